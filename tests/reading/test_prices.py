import numpy as np
import pandas as pd
import pytest

from evcs_torch._errors import InputError


def hourly(values, first="2024-01-15T00:00Z", minutes=60):
    """Tidy lines; None leaves the row out."""
    times = pd.date_range(first, periods=len(values), freq=f"{minutes}min")
    return [f"{t.isoformat()},{v}" for t, v in zip(times, values, strict=True) if v is not None]


def column(header, *cells, separator=","):
    lines = [f"2024-01-15 {hour:02}:00Z{separator}{cell}" for hour, cell in enumerate(cells)]
    return [f"start{separator}{header}", *lines]


@pytest.mark.parametrize(
    ("header", "cells", "separator", "expected"),
    [
        ("price", ['"1,899.35"', "-20", "1e2"], ",", [1899.35, -20, 100]),
        ("price", ["1.899,35", "\u221220,5", "1.234"], ";", [1899.35, -20.5, 1234]),
        ("price", ["1 899,35", "20,5-", "1,234"], ";", [1899.35, -20.5, 1.234]),
        ("price", ["$30.5", "($20.00)", "-$4"], ",", [30.5, -20, -4]),
        ("price", ["1'899.35", "\uff12\uff10", "30 EUR/MWh"], "\t", [1899.35, 20, 30]),
        ("Price (EUR/kWh)", ["0.07", "0.125"], ",", [70, 125]),
        ("Preis ct/kWh", ["7,1", "12"], ";", [71, 120]),
        ("price_cents_per_kwh", ["7.1", "12"], ",", [71, 120]),
        ("Rate (¢/kWh)", ["7.1", "12"], ",", [71, 120]),
        ("Price (cents)", ["7.1", "12"], ",", [71, 120]),
        ("price", ["7.1 p/kWh", "12 p/kWh"], ",", [71, 120]),
    ],
)
def test_numbers_and_units(prices, header, cells, separator, expected):
    assert prices(column(header, *cells, separator=separator)).series.tolist() == expected


@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y-%m-%d %H:%M", "%Y/%m/%d %H:%M:%S.000", "%d.%m.%Y %H.%M", "%d/%m/%y %H:%M"),
        *("%m/%d/%Y %I:%M %p", "%d-%b-%Y %H:%M", "%d %B %Y %I%p", "%a, %d %b %Y %T"),
        *("%B %d, %Y at %I:%M %p", "%Y%m%d%H%M", "%Y%m%dT%H%M%S", "%d.%m.%Y - %H:%M"),
        *(
            "%Y-%m-%d %H:%M CET",
            "%Y-%m-%dT%H:%M+0100",
            "%Y-%m-%d %H:%M UTC+1",
            "%Y年%m月%d日 %H:%M",
        ),
    ],
)
def test_spellings_of_a_time(prices, spelling):
    times = pd.date_range("2024-01-15", periods=24, freq="h", tz="Europe/Paris")
    lines = ["time\tprice", *(f"{time.strftime(spelling)}\t{time.hour + 10}" for time in times)]
    series = prices(lines, timezone="Europe/Paris").series
    assert list(series.index) == list(times)
    assert series.tolist() == list(range(10, 34))


def test_spreadsheet_day_numbers(prices):
    series = prices("Date,Price\n45306,10\n45306.0416666667,20\n", timezone="UTC").series
    assert [str(time) for time in series.index.tz_localize(None)] == [
        "2024-01-15 00:00:00",
        "2024-01-15 01:00:00",
    ]


OPEN_DATES = "time,price\n01/02/2024 00:00,10\n01/02/2024 01:00,20\n"
SPRING = ["date,hour,price", *(f"2024-03-10,{hour},{hour + 10}" for hour in range(1, 25))]
TWO_MARKETS = ["time,node,market,price"] + [
    f"2024-01-15T0{hour}:00Z,A,{market},{hour + base}"
    for hour in range(3)
    for market, base in (("DAM", 10), ("RTM", 20))
]


@pytest.mark.parametrize(
    ("content", "given", "message", "answer", "first_utc", "values"),
    [
        (
            OPEN_DATES,
            {"timezone": "UTC"},
            "--date-order",
            {"date_order": "dmy"},
            "02-01 00",
            [10, 20],
        ),
        (
            OPEN_DATES,
            {"date_order": "mdy"},
            "--timezone",
            {"timezone": "cet"},
            "01-01 23",
            [10, 20],
        ),
        (
            column("price", "1,234", "2,345", separator=";"),
            {},
            "--decimal",
            {"decimal": "."},
            "01-15 00",
            [1234, 2345],
        ),
        (
            column("price", 0.1, 0.2),
            {},
            "--price-unit",
            {"price_unit": "kWh"},
            "01-15 00",
            [100, 200],
        ),
        (
            column("foo", 10, 20),
            {},
            "--price-column.*'foo'",
            {"price_column": "FOO"},
            "01-15 00",
            [10, 20],
        ),
        (
            column("HB_A,HB_B", "10,30", "20,40"),
            {},
            "--node.*'HB_A', 'HB_B'",
            {"node": "hb_b"},
            "01-15 00",
            [30, 40],
        ),
        (
            TWO_MARKETS,
            {"node": "A"},
            "'A:DAM', 'A:RTM'",
            {"node": "A:RTM"},
            "01-15 00",
            [20, 21, 22],
        ),
        (
            TWO_MARKETS,
            {"node": "B"},
            "no series 'B'.*'A'",
            {"node": "DAM"},
            "01-15 00",
            [10, 11, 12],
        ),
        (
            ["time,price", *hourly([10, 20]), *hourly([30])],
            {},
            "10 and 30.*--repeated-prices",
            {"repeated_prices": "mean"},
            "01-15 00",
            [20, 20],
        ),
        (
            "date,hour,price\n2024-01-15,1,10\n2024-01-15,2,20",
            {"timezone": "UTC"},
            "--stamps",
            {"stamps": "start"},
            "01-15 01",
            [10, 20],
        ),
        (
            SPRING,
            {"timezone": "America/Chicago"},
            "2024-03-10 has 23 hours",
            {"skipped_hour": "drop"},
            "03-10 06",
            [11, 12, *range(14, 35)],
        ),
        (
            SPRING,
            {"timezone": "America/Chicago"},
            "--price-timezone UTC-06:00",
            {"price_timezone": "UTC-06:00"},
            "03-10 06",
            [*range(11, 35)],
        ),
        (
            [*SPRING[:-1], "2024-03-10,24,"],
            {"timezone": "America/Chicago"},
            "--skipped-hour shift",
            {"skipped_hour": "shift"},
            "03-10 06",
            [*range(11, 34)],
        ),
    ],
)
def test_ambiguity_names_the_flag_that_settles_it(
    prices, content, given, message, answer, first_utc, values
):
    with pytest.raises(InputError, match=message):
        prices(content, **given)
    series = prices(content, **given | answer).series
    assert f"{series.index[0].tz_convert('UTC'):%m-%d %H}" == first_utc
    assert series.tolist() == values


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (["time,price", *hourly([10, 20, 30], minutes=1440)], {}, "at least every hour"),
        (["time,price", *hourly([None, 10])], {}, "only one price"),
        (["time,price", *hourly([10, 20, 30]), "1970-01-01T00:00Z,5"], {}, "span 54 years"),
        (["time,price", *hourly(["", ""])], {}, "no prices|no rows"),
        (column("price", 10, 20), {"timezone": "Europe/Olso"}, "Did you mean 'Europe/Oslo'"),
        (column("price", 10, 20), {"timezone": "EST"}, "America/New_York or --timezone UTC-05"),
        (column("price", 10, 20), {"price_unit": "therm"}, "Unknown --price-unit"),
        ("time,price\n13/01/2024 00:00Z,10\n01/13/2024 01:00Z,20", {}, "day first, but"),
        ("date,price\n2024-01-15,10\n2024-01-16,20", {}, "time of day"),
        ("time,price\n2024-01-15T00:00Z,1,899.35\n2024-01-15T01:00Z,20", {}, "row 2, has 3 cells"),
    ],
)
def test_refusals(prices, content, options, message):
    with pytest.raises(InputError, match=message):
        prices(content, **options)


def test_short_gaps_take_the_price_before_and_long_ones_stay_empty(prices):
    read = prices(["time,price", *hourly([1, 2, None, "n/a", "", 3, 4, *[None] * 4, 5, 6, 7])])
    expected = [1, 2, 2, 2, 2, 3, 4, *[np.nan] * 4, 5, 6, 7]
    np.testing.assert_array_equal(read.series, expected)
    assert any(note.startswith("Filled 3 missing") for note in read.notes)
    assert any(note.startswith("Left 4 intervals empty") for note in read.notes)


def test_an_unreadable_price_is_reported_with_its_row(prices):
    read = prices(["time,price", *hourly([1, 2, "about 3", 4, "inf", 6])])
    assert read.series.tolist() == [1, 2, 2, 4, 4, 6]
    assert any("2 of the cells" in note and "row 4" in note for note in read.notes)


@pytest.mark.parametrize("stamps", ["start", "end"])
def test_a_change_of_resolution_splits_the_longer_intervals(prices, stamps):
    ends = stamps == "end"
    coarse = hourly(range(24), f"2025-09-30T{int(ends):02}:00Z")
    fine = hourly(range(100, 196), f"2025-10-01T00:{15 * ends:02}Z", 15)
    series = prices(["time,price", *fine, *coarse], stamps=stamps).series
    assert series.index[0] == pd.Timestamp("2025-09-30T00:00Z")
    assert series.tolist() == [*np.repeat(range(24), 4), *range(100, 196)]


def test_irregular_intervals_are_weighted_by_time(prices):
    lines = ["time,price", *hourly([10] * 20, "2024-01-15T00:05Z", 5), "2024-01-15T00:11:00Z,60"]
    series = prices(lines, stamps="end").series
    assert series.tolist() == [10, 10, (60 * 1 + 10 * 4) / 5, *[10] * 17]


def test_files_that_overlap_or_differ_in_layout_are_joined(prices):
    other = "Start (UTC);Price (EUR/kWh)\n15.01.2024 02:00;0,03\n15.01.2024 03:00;0,04\n"
    read = prices(other, ["time,price", *hourly([10, 20, 30])], ["time,price", *hourly([10, 20])])
    assert read.series.tolist() == [10, 20, 30, 40]


def test_a_flagged_repeat_survives_any_order_of_rows(prices):
    lines = [
        "Delivery Date,Hour Ending,Repeated Hour Flag,Settlement Point,Settlement Point Price",
        *(
            f"11/03/2024,{row}"
            for row in ("02:00,Y,A,3", "03:00,N,A,4", "02:00,N,A,2", "01:00,N,A,1")
        ),
    ]
    read = prices(lines)
    assert read.series.tolist() == [1, 2, 3, 4]
    assert not any("order of rows" in note for note in read.notes)
    del lines[1]  # without the repeat, hour ending 02:00 is still the first pass
    assert prices(lines).series.tolist() == [1, 2, 2, 4]


def test_options_for_a_log_leave_tidy_prices_alone(prices):
    lines = ["time,price", *hourly([0.1, 0.2], "2024-01-15T00:00-06:00")]
    options = {"timezone": "Europe/Oslo", "date_order": "dmy", "decimal": ",", "node": "X"}
    series = prices(lines, encoding="cp1251", price_column="LMP", site="A", **options).series
    assert series.index[0].isoformat() == "2024-01-15T00:00:00-06:00"
    assert series.tolist() == [0.1, 0.2]


def test_midnight_after_the_last_hour_of_a_date_closes_that_date(prices):
    lines = ["Date,Hour Ending,Price", *(f"2024-01-15,{h % 24:02}:00,{h}" for h in range(1, 25))]
    series = prices(lines, timezone="UTC").series
    assert (series.index[0], series.tolist()) == (
        pd.Timestamp("2024-01-15T00:00Z"),
        [*range(1, 25)],
    )


@pytest.mark.parametrize(
    ("title", "offset"),
    [
        ("All times are Eastern Standard Time", "-05:00"),
        ("All times are Eastern", "-04:00"),
        ("Time zone: Europe/Helsinki", "+03:00"),
        ("Times in Central European Time (CET)", "+02:00"),
    ],
)
def test_a_title_can_state_the_zone(prices, title, offset):
    series = prices([title, "time,price", "2024-07-15 00:00,10", "2024-07-15 01:00,20"]).series
    assert series.index[0].isoformat() == f"2024-07-15T00:00:00{offset}"


def test_the_only_series_must_not_be_of_another_place(prices):
    with pytest.raises(InputError, match=r"no series 'Polen'.*'Belgien'"):
        prices(column("Belgien [€/MWh]", 10, 20), node="Polen")
    with pytest.raises(InputError, match="per MWh and per kWh"):
        prices(column("price", "10 €/MWh", "0.02 €/kWh"))


@pytest.mark.parametrize(
    ("cells", "first_utc"),
    [
        (["10-27 00:00-01:00", "10-27 01:00-02:00"], "10-26 22"),
        (["10-27 01:00", "10-27 2A:00", "10-27 2B:00", "10-27 03:00"], "10-26 23"),
        (["11-03 01:00-05:00", "11-03 01:00-06:00"], "11-03 06"),
    ],
)
def test_ranges_and_lettered_hours_are_told_from_offsets(prices, cells, first_utc):
    lines = ["time,price", *(f"2024-{cell},{n + 10}" for n, cell in enumerate(cells))]
    series = prices(lines, timezone="Europe/Vienna").series
    assert f"{series.index[0].tz_convert('UTC'):%m-%d %H}" == first_utc
    assert series.tolist() == list(range(10, 10 + len(cells)))
