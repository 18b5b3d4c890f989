import numpy as np
import pandas as pd
import pytest

from evcs_torch._errors import InputError
from evcs_torch.reading import read_meter, write_meter
from evcs_torch.reading._options import ReadOptions

BERLIN = "Europe/Berlin"
NAN = np.nan


def rows(header, values, first="2024-07-15 00:00", minutes=15):
    """A row for each value, on the wall clock. None leaves the row out."""
    times = pd.date_range(first, periods=len(values), freq=f"{minutes}min")
    lines = [f"{t:%Y-%m-%d %H:%M},{v}" for t, v in zip(times, values, strict=True) if v is not None]
    return [f"Time,{header}", *lines] if header else lines


def check(found, kw, first="2024-07-15T00:00:00+02:00"):
    np.testing.assert_allclose(found.series, kw)
    assert found.series.index[0].isoformat() == first
    assert found.series.index.to_series().diff().nunique() <= 1


def said(found, text):
    return any(text in note for note in found.notes)


@pytest.mark.parametrize(
    ("header", "factor"),
    [
        ("Load (W)", 0.001),
        ("kW", 1),
        ("Load (K W)", 1),
        ("Demand [MW]", 1000),
        ("energy_Wh", 0.004),
        ("Verbrauch kWh", 4),
        ("MWh", 4000),
        ("Usage (kilowatt-hours)", 4),
        ("kWh/h", 1),
    ],
)
def test_units(meter, header, factor):
    check(meter(rows(header, [2, -1, 3]), timezone=BERLIN), np.array([2, -1, 3]) * factor)


@pytest.mark.parametrize(
    "lines",
    [
        ["Time,Power", "hh:mm,W", *rows("", [2000, 1000])],
        ["UOM,kWh", *rows("Consumption", [0.5, 0.25])],
        ["Werte in kW,", *rows("Wert", [2, 1])],
        rows("Usage,Units,Cost", ["0.5,kWh,$0.10", "0.25,kWh,$0.05"]),
        rows("Value", ["2 kW", "1 kW"]),
        rows("Voltage (V),Reactive (kvar),Price (EUR/kWh),kW", ["230,4,0.3,2", "231,5,0.2,1"]),
    ],
)
def test_the_unit_and_the_column_are_found(meter, lines):
    check(meter(lines, timezone=BERLIN), [2, 1])


@pytest.mark.parametrize("header", ["", "Consumption"])
def test_power_or_energy_is_asked_only_where_it_matters(meter, header):
    lines = ["System size (kW),8", *rows(header, [2, 1, 3])] if header else rows("", [2, 1, 3])
    with pytest.raises(InputError, match="--meter-unit kW or --meter-unit kWh"):
        meter(lines, timezone=BERLIN)
    check(meter(lines, timezone=BERLIN, meter_unit="kW"), [2, 1, 3])
    check(meter(lines, timezone=BERLIN, meter_unit="kWh"), [8, 4, 12])
    hourly = meter(rows(header, [2, 1, 3], minutes=60), timezone=BERLIN)
    check(hourly, [2, 1, 3])
    assert said(hourly, "taken as kW")


def test_the_zone_and_the_column_are_asked(meter):
    lines = rows("Office (kW),Workshop (kW)", ["2,0", "1,5"])
    with pytest.raises(InputError, match=r"'Office \(kW\)', 'Workshop \(kW\)'.*--value-column"):
        meter(lines)
    with pytest.raises(InputError, match="--timezone"):
        meter(lines, value_column="Workshop")
    check(meter(lines, value_column="Workshop", timezone=BERLIN), [0, 5])


def test_stamps_at_the_end(meter):
    lines = rows("kW", [2, 1], "2024-07-15 00:15")
    check(meter(lines, timezone=BERLIN), [2, 1], "2024-07-15T00:15:00+02:00")
    check(meter(lines, timezone=BERLIN, meter_stamps="end"), [2, 1])
    check(meter(["Interval end,kW", *lines[1:]], timezone=BERLIN), [2, 1])
    whole_day = meter(rows("kW", [2, 1] * 48, "2024-07-15 00:15"), timezone=BERLIN)
    check(whole_day, [2, 1] * 48)
    assert said(whole_day, "taken as the end")


def test_options_for_other_files_change_nothing(meter):
    others = {"stamps": "end", "time_column": "x", "energy_unit": "Wh", "price_timezone": "UTC"}
    check(meter(rows("kWh", [2, 1]), timezone=BERLIN, market="ercot", **others), [8, 4])
    other_meter = {"meter_unit": "kWh", "meter_stamps": "end", "timezone": BERLIN}
    check(meter(["Start,W", *rows("", [2000, 1000])], **other_meter), [2, 1])
    tidy = ["time,kw", "2024-07-14T22:00:00Z,2", "2024-07-14T22:15:00Z,1"]
    check(meter(tidy, value_column="x", meter_time_column="y", **other_meter), [2, 1])


@pytest.mark.parametrize("joint", [" ", ","])
def test_springs_padding_is_dropped(meter, joint):
    lines = rows("", [5, 6, 0, 0, 7], "2024-03-31 01:30", 30)
    found = meter(
        [line.replace(" ", joint) for line in lines],
        timezone=BERLIN,
        meter_unit="kW",
        meter_stamps="end",
    )
    check(found, [5, 6, 7], "2024-03-31T01:00:00+01:00")


@pytest.mark.parametrize("night", [0, 4])
def test_a_meter_on_standard_time_is_asked_about(meter, night):
    lines = rows("kW", [night, night, night, 7], "2024-03-31 01:00", 60)
    with pytest.raises(InputError, match=r"--meter-timezone UTC\+01:00.*--meter-skipped-hour"):
        meter(lines, timezone=BERLIN)
    first = "2024-03-31T01:00:00+01:00"
    check(meter(lines, timezone=BERLIN, meter_timezone="UTC+01:00"), [night] * 3 + [7], first)
    check(meter(lines, timezone=BERLIN, meter_skipped_hour="drop"), [night] * 2 + [7], first)


@pytest.mark.parametrize(
    ("header", "values", "kw"),
    [
        ("kW", [1, 2, 3, 3, 3, 6], [1, 2, 3, 3, 3, 6]),
        ("Register (kWh)", [10, 11, 13, 16, 20, 25], [2, 4, 6, 8, 10]),
    ],
)
def test_autumns_hour_is_kept_twice(meter, header, values, kw):
    clocks = ["01:30", "02:00", "02:30", "02:00", "02:30", "03:00"]
    lines = [f"2024-10-27 {clock},{value}" for clock, value in zip(clocks, values, strict=True)]
    check(meter([f"Time,{header}", *lines], timezone=BERLIN), kw, "2024-10-27T01:30:00+02:00")


def test_gaps_hold_the_past_and_read_back(meter, tmp_path):
    values = [1, 0.1, "", None, 3, -4, *[None] * 4, 5, 1 / 3]
    found = meter(rows("kW", values, minutes=60), timezone=BERLIN)
    check(found, [1, 0.1, 0.1, 0.1, 3, -4, *[NAN] * 4, 5, 1 / 3])
    assert said(found, "Filled 2 missing")
    assert said(found, "Left 4 intervals empty")
    write_meter(found, tmp_path / "tidy.csv")
    again = meter(tmp_path / "tidy.csv", timezone=BERLIN)
    pd.testing.assert_series_equal(again.series, found.series, check_exact=True)


def test_energy_follows_a_change_of_resolution(meter):
    hourly = rows("kWh", [4, 8] * 7, minutes=60)
    quarters = rows("", [1, 2] * 8, "2024-07-15 14:00")
    check(meter(hourly + quarters, timezone=BERLIN), ([4] * 4 + [8] * 4) * 7 + [4, 8] * 8)


@pytest.mark.parametrize(
    ("header", "readings", "kw"),
    [
        ("kWh", [5000, 5001, 5003, 5003], [1, 2, 0]),
        ("kWh", range(0, 28, 2), [2] * 13),
        ("Total (Wh)", [0, 1000, 3000], [1, 2]),
        ("Today (kWh)", [5, 7, 10, 1, 3], [2, 3, 1, 2]),  # a reset within the interval
        ("Today (kWh)", [5, 7, 10, 0, 1], [2, 3, 3, 1]),  # at its end, which hides it
        ("Counter (kWh)", [900, 902, 905, 70, 71], [2, 3, 3, 1]),  # a new meter
        ("Counter (kWh)", [900, 902, 905, 80_000, 80_001], [2, 3, 3, 1]),
        ("Counter (kWh)", [900, 902, 0, 909, 910], [2, 2, 2, 1]),  # a dropout
        ("Counter (kWh)", [900, 902, 901, 898, 899], [2, -1, -3, 1]),  # net of export
        ("kWh", [900, 901, 903, None, 953, 954], [1, 2, 2, 2, 1]),
        ("kWh", [900, 901, 903, *[""] * 4, 953, 954], [1, 2, *[NAN] * 5, 1]),
        ("kWh", [900, 901, 903, *[None] * 4, 903, 904], [1, 2, *[0] * 5, 1]),
    ],
)
def test_counters(meter, header, readings, kw):
    check(meter(rows(header, readings, minutes=60), timezone=BERLIN), kw)


def test_what_a_counter_gains_in_a_gap_is_reported(meter):
    found = meter(rows("kWh", [900, 901, 903, None, 953, 954]), timezone=BERLIN)
    assert said(found, "Dropped 50.000 kWh")


def test_a_days_sun_is_told_from_its_count(meter):
    day = [0] * 7 + [1, 2, 3, 4, 5, 4, 3, 2, 1] + [0] * 8
    check(meter(rows("Yield (kWh)", day * 3, minutes=60), timezone=BERLIN), day * 3)
    counted = [0, *np.cumsum(day)[:-1]] * 3
    check(meter(rows("kWh", counted, minutes=60), timezone=BERLIN), (day * 3)[:-1])


def test_a_counter_that_runs_both_ways_is_asked_about(meter):
    lines = rows("kWh", [5000, 5002, 5001, 4998], minutes=60)
    with pytest.raises(InputError, match="--meter-values counter or"):
        meter(lines, timezone=BERLIN)
    check(meter(lines, timezone=BERLIN, meter_values="counter"), [2, -1, -3])
    check(meter(lines, timezone=BERLIN, meter_values="interval"), [5000, 5002, 5001, 4998])


@pytest.mark.parametrize(
    ("header", "cycle"), [("kWh", [1, 2, 3, 4, 5, 6, 7]), ("Total kWh", [0, 1, 2.7, 2.75, 0])]
)
def test_ramps_many_times_a_day_are_asked_about(meter, header, cycle):
    with pytest.raises(InputError, match="--meter-values"):
        meter(rows(header, cycle * 10), timezone=BERLIN)


def test_stamps_that_wander_keep_the_energy(meter):
    lines = [f"2024-07-15 00:{5 * n:02}:0{n % 3},1" for n in range(12)]
    check(meter(["Time,kWh", *lines], timezone=BERLIN), [12] * 12)


def test_gas_is_refused(meter):
    with pytest.raises(InputError, match="therms, which is not electricity"):
        meter(rows("Usage,Units", ["1,therms", "3,therms"], minutes=60), timezone=BERLIN)


def test_two_meters_in_one_column_are_refused(meter):
    with pytest.raises(InputError, match="more than one reading"):
        meter(rows("kW", [1, 2]) + rows("", [3, 4]), timezone=BERLIN)


@pytest.mark.parametrize("zone", ["America/Denver", "Australia/Sydney"])
def test_a_typical_year(save, zone):
    hours = pd.date_range("2001-01-01", periods=8760, freq="h")
    lines = [f"{t.month},{t.day},{t.hour},1,{t:%m%d%H}000" for t in hours]
    path = save(["Month,Day,Hour,DC Array Output (W),AC System Output (W)", *lines])
    found = read_meter([path], ReadOptions(timezone=zone, year=1999), range(2023, 2025))
    assert found.typical_year
    assert found.series.count() == len(found.series) == 8760 + 8784
    assert found.series.index[0] == pd.Timestamp("2023-01-01", tz=zone)
    summer, winter = ("07", "01") if zone == "America/Denver" else ("01", "07")
    assert found.series[f"2024-{winter}-15 12:00"] == int(f"{winter}1512")
    assert found.series[f"2023-{summer}-15 12:00"] == int(f"{summer}1511")
    assert found.series["2024-02-29 12:00"] == found.series["2024-02-28 12:00"]
    assert found.series["2024-03-01 12:00"] // 100 == 301
    for year, laid_on in ((None, 2025), (2020, 2020)):
        series = read_meter([path], ReadOptions(timezone=zone, year=year)).series
        assert set(series.index.year) == {laid_on}
    with pytest.raises(InputError, match="--timezone"):
        read_meter([path], ReadOptions())


def green_button(*series, prologue=""):
    """Each series is its uom, flowDirection, powerOfTenMultiplier and quarter-hourly values."""
    entries = [
        "<content><e:LocalTimeParameters><e:dstOffset>3600</e:dstOffset>"
        "<e:tzOffset>-28800</e:tzOffset></e:LocalTimeParameters></content>"
    ]
    for n, (uom, flow, power, values) in enumerate(series):
        readings = "".join(
            f"<e:IntervalReading><e:timePeriod><e:duration>900</e:duration><e:start>"
            f"{1721026800 + 900 * at}</e:start></e:timePeriod><e:value>{value}</e:value>"
            "</e:IntervalReading>"
            for at, value in enumerate(values)
            if value is not None
        )
        entries += [
            f'<link rel="up" href="/MeterReading/{n}/IntervalBlock"/>'
            f"<content><e:IntervalBlock>{readings}</e:IntervalBlock></content>",
            f'<link rel="self" href="/MeterReading/{n}"/><link rel="related" href="/Type/{n}"/>'
            "<content><e:MeterReading/></content>",
            f'<link rel="self" href="/Type/{n}"/><content><e:ReadingType><e:uom>{uom}</e:uom>'
            f"<e:flowDirection>{flow}</e:flowDirection><e:powerOfTenMultiplier>{power}"
            "</e:powerOfTenMultiplier></e:ReadingType></content>",
        ]
    body = "".join(f"<entry>{entry}</entry>" for entry in entries)
    spaces = 'xmlns="http://www.w3.org/2005/Atom" xmlns:e="http://naesb.org/espi"'
    return f'<?xml version="1.0"?>{prologue}<feed {spaces}>{body}</feed>'


BOTH_WAYS = [(72, 19, 3, [0, 1]), (72, 1, 0, [500, 250])]


@pytest.mark.parametrize(
    ("series", "column", "kw"),
    [
        ([(72, 1, -3, [500_000, 250_000])], None, [2, 1]),
        ([(38, 1, 3, [2, 1])], None, [2, 1]),
        ([(72, 1, 0, [500, None, 250])], None, [2, 2, 1]),
        ([(169, 1, 0, [7, 7]), (72, 1, 0, [500, 250])], None, [2, 1]),
        ([(72, 19, 0, [500, 250])], None, [2, 1]),
        (BOTH_WAYS, None, [2, -3]),
        (BOTH_WAYS, "received", [0, 4]),
    ],
)
def test_green_button_xml(meter, series, column, kw):
    found = meter(green_button(*series), value_column=column)
    check(found, kw, "2024-07-15T00:00:00-07:00")
    assert str(found.series.index.tz) == "America/Los_Angeles"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (green_button((169, 1, 0, [1, 2])), "no Green Button readings of electricity"),
        (green_button((72, 1, 0, [1, 2]), (72, 1, 0, [3, 4])), "--value-column"),
        (green_button((72, 1, 0, [1, "x"])), "'x' in <value>"),
        (green_button((72, 1, 0, [1, 2]))[:-9], "cut short"),
        (green_button((72, 1, 0, ["&a;"]), prologue='<!DOCTYPE f [<!ENTITY a "1">]>'), "entities"),
        (
            green_button((72, 1, 0, ["&a;"]), prologue='<!DOCTYPE f [<!ENTITY a SYSTEM "a.txt">]>'),
            "entities",
        ),
        ("<html></html>", "HTML"),
    ],
)
def test_xml_that_is_refused(meter, content, message):
    with pytest.raises(InputError, match=message):
        meter(content)
