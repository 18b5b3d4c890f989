import pytest

from evcs_torch._errors import InputError
from evcs_torch.reading import read_counts
from evcs_torch.reading._options import ReadOptions

WIDE = """\
time,vans,cars,total,speed,hour
2024-01-15 08:00:03,1,2,3,50,8
2024-01-15 09:00:05,3,4,7,60,9
"""


@pytest.mark.parametrize(
    "text",
    [
        WIDE,
        "Date;Hour ending;vans;cars\n15.01.2024;09:00;1;2\n15.01.2024;10:00;3;4\n",
        "time (UTC),vans,cars\n2024-01-15 07:00,1,2\n2024-01-15 08:00,3,4\n",
        "time,class,count\n"
        + "".join(
            f"2024-01-15 0{8 + n // 2}:00,{name},{n + 1}\n"
            for n, name in enumerate(["vans", "cars"] * 2)
        ),
    ],
)
def test_counts_by_class_on_the_local_clock(save, text):
    counts = read_counts([save(text)], ReadOptions(timezone="Europe/Oslo"))
    assert [str(time) for time in counts.index] == ["2024-01-15 08:00:00", "2024-01-15 09:00:00"]
    assert counts.to_dict("list") == {"vans": [1, 3], "cars": [2, 4]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (WIDE.replace(",3,4,", ",-3,4,"), "negative.*row 3"),
        (WIDE.replace("15 09", "16 09"), "every hour"),
    ],
)
def test_refusals(save, text, message):
    with pytest.raises(InputError, match=message):
        read_counts([save(text)], ReadOptions())
