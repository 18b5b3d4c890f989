"""Publishers' own files, against answers that were worked out without this code."""

import pandas as pd
import pytest

from evcs_torch._errors import InputError
from evcs_torch.reading import read_counts
from evcs_torch.reading._options import ReadOptions

HOUSTON = "HB_HOUSTON"


@pytest.mark.parametrize(
    ("pattern", "node", "intervals", "first_utc", "mean"),
    [
        ("ercot-real-time-2021-02.csv", HOUSTON, 2688, "2021-02-01 06:00", 1516.4097),
        ("ercot-day-ahead-2021-02.csv", HOUSTON, 672, "2021-02-01 06:00", 1482.9357),
        ("ercot-day-ahead-2022.xlsx", HOUSTON, 8760, "2022-01-01 06:00", 69.9203),
        ("ercot-real-time-2010-12.xlsx", HOUSTON, 2976, "2010-12-01 06:00", 29.4417),
        ("ercot-api-day-ahead-2024.csv", None, 10128, "2024-01-01 06:00", 28.6201),
        ("gridstatus-ercot-2024.parquet", HOUSTON, 35136, "2024-01-01 06:00", 26.8919),
        ("caiso-oasis-2019-11.csv", "NP15SLAK_5_N001", 721, "2019-11-01 07:00", 41.8749),
        ("nyiso-2017-11-*.csv", "N.Y.C.", 73, "2017-11-04 04:00", 21.4530),
        ("entsoe-de-2023.csv", None, 35040, "2022-12-31 23:00", 95.0374),
        ("smard-2020.csv", "Deutschland/Luxemburg", 8784, "2019-12-31 23:00", 30.4707),
    ],
)
def test_prices(reference_data, prices, pattern, node, intervals, first_utc, mean):
    series = prices(*(reference_data / "prices").glob(pattern), node=node).series
    assert series.count() == len(series) == intervals
    assert series.index[0] == pd.Timestamp(first_utc, tz="UTC")
    assert series.index[0].hour == 0
    assert series.mean() == pytest.approx(mean, abs=5e-5)


@pytest.mark.parametrize(
    ("name", "given", "zone", "usable", "kwh"),
    [
        ("charging/acn-jpl.csv", True, "America/Los_Angeles", 27965, 399_682.9),
        ("charging/acn-office.json", False, "America/Los_Angeles", 1481, 25_099.7),
        ("charging/norway-apartments.csv", True, "Europe/Oslo", 6827, 87_107.3),
        ("charging/boulder.csv", False, "America/Denver", 21974, 187_365.8),
    ],
)
def test_logs(reference_data, sessions, name, given, zone, usable, kwh):
    table = sessions(reference_data / name, timezone=zone if given else None).table
    assert (len(table), str(table["arrival"].dt.tz)) == (usable, zone)
    assert table["energy_kwh"].sum() == pytest.approx(kwh, abs=0.05)


def test_files_that_need_a_message(reference_data, prices, sessions):
    with pytest.raises(InputError, match="2017-03-12 has 23 hours"):
        prices(reference_data / "prices/caiso-report-2017.xlsx", node="DLAP_SCE-APND")
    with pytest.raises(InputError, match="--repeated-prices"):
        prices(reference_data / "prices/gridstatus-ercot-2024.parquet", node="LZ_HOUSTON")
    with pytest.raises(InputError, match="day and month look swapped"):
        sessions(reference_data / "charging/dundee.csv", timezone="Europe/London")


def test_road_counts(reference_data):
    path = reference_data / "arrivals/traffic-counts-2016-01.csv"
    counts = read_counts([path], ReadOptions())
    assert list(counts.columns) == ["flow1", "flow2", "flow3"]
    assert counts.sum().sum() == pytest.approx(pd.read_csv(path)["totalflow"].sum(), rel=1e-3)


@pytest.mark.parametrize(
    ("name", "options", "intervals", "first", "kwh"),
    [
        (
            "green-button-sdge.csv",
            {"timezone": "America/Los_Angeles"},
            721,
            "2022-11-01T00:00-07:00",
            817.415,
        ),
        ("green-button-sample.xml", {}, 216, "2014-01-01T05:00Z", 199.563),
        (
            "lastgang-2012.csv",
            {"timezone": "Europe/Berlin", "meter_unit": "kW"},
            35136,
            "2012-01-01T00:00+01:00",
            1_398_843.8,
        ),
        (
            "sma-5min.csv",
            {"timezone": "Europe/Berlin", "value_column": "Metering.TotWhOut"},
            4031,
            "2025-06-30T00:00+02:00",
            600.502,
        ),
        (
            "pvwatts-hourly.csv",
            {"timezone": "Asia/Dubai"},
            8760,
            "2025-01-01T00:00+04:00",
            14_088.198,
        ),
    ],
)
def test_meters(reference_data, meter, name, options, intervals, first, kwh):
    series = meter(reference_data / "meters" / name, **options).series
    assert series.count() == len(series) == intervals
    assert series.index[0] == pd.Timestamp(first)
    hours = (series.index[1] - series.index[0]) / pd.Timedelta(hours=1)
    assert series.sum() * hours == pytest.approx(kwh, abs=5e-4)


@pytest.mark.parametrize("part", ["train", "test"])
@pytest.mark.parametrize("name", ["load.csv", "solar.csv"])
def test_tidy_meters_are_read_exactly(reference_data, meter, part, name):
    path = reference_data / "campus" / part / name
    series, written = meter(path).series, pd.read_csv(path, dtype=str)
    assert series.tolist() == list(map(float, written["kw"]))
    assert [time.isoformat() for time in series.index] == written["time"].tolist()


@pytest.mark.parametrize(
    ("name", "statements", "kwh"),
    [("acn-office.json", 385, 25_549.43), ("sustaingym-jpl-2019.csv", 5832, 153_816.07)],
)
def test_statements(reference_data, sessions, name, statements, kwh):
    table = sessions(reference_data / "charging" / name).table
    assert table["stated_departure"].count() == table["stated_kwh"].count() == statements
    assert table["stated_kwh"].sum() == pytest.approx(kwh, abs=0.005)
