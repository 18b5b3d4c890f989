import io
import json

import pytest
from stations import random_timeline
from tiny_runs import refusal, untrained_run

from evcs_torch.cli._main import main

STATE = """{"time": "2024-01-02T10:00:00Z", "prices": [31, NaN],
"vehicles": [{"id": "Zoë", "energy_kwh": 1, "departure": "2024-01-02T10:15:00Z"}]}"""


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    return str(untrained_run(folder, random_timeline(0), context="price", price_history=0))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("piped", [False, True])
def test_a_state_from_a_file_or_a_pipe(run, tmp_path, capsys, monkeypatch, encoding, piped):
    content = STATE.replace("\n", "\r\n").encode(encoding)
    (tmp_path / "state.json").write_bytes(content)
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(content)))
    assert main(["dispatch", run, "-" if piped else str(tmp_path / "state.json")]) == 0
    assert json.loads(capsys.readouterr().out) == {
        "kw": {"Zoë": 4},
        "total_kw": 4,
        "until": "2024-01-02T10:15:00+00:00",
        "warnings": [
            "No price for 2024-01-02T10:00:00+00:00 is given, so the last known price, 31, is used."
        ],
    }


def test_the_example_in_the_help_runs(run, tmp_path, capsys):
    with pytest.raises(SystemExit):
        main(["dispatch", "--help"])
    (tmp_path / "state.json").write_text(
        capsys.readouterr().out.split("An example of a state:")[1].split("\n\n")[0]
    )
    main(["dispatch", run, str(tmp_path / "state.json")])
    assert json.loads(capsys.readouterr().out)["kw"]["B"] == 6.6  # 3.3 kWh in half an hour


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        (f"```json\n{STATE}\n```", "The line is '```json'."),
        (STATE[:-9], "line 2"),
        ("[" * 100_000, "is not valid JSON"),
        ("[]", "must be an object"),
        (STATE.replace('"prices"', '"price"'), "Did you mean 'prices'?"),
        (STATE.replace('"prices"', '"cap_kw": 1, "cap_kw": 2, "prices"'), "'cap_kw' appears twice"),
        ('{"time": "2024-01-02T10:00Z", "prices": []}', "'vehicles' is missing"),
    ],
    ids=range(8),
)
def test_a_malformed_state(run, tmp_path, capsys, text, message):
    (tmp_path / "state.json").write_text(text, "utf-8")
    assert message in refusal(capsys, "dispatch", run, tmp_path / "state.json")
