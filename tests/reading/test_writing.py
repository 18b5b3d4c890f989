import csv

import numpy as np
import pandas as pd
import pytest

from evcs_torch.reading import write_prices, write_sessions
from evcs_torch.reading._tidy import Prices, Sessions


@pytest.mark.parametrize(
    "zone", ["America/Chicago", "Europe/London", "Australia/Lord_Howe", "Asia/Kolkata", "UTC"]
)
def test_prices_round_trip_with_their_clock_and_long_gaps(prices, tmp_path, zone):
    times = pd.date_range("2024-03-01", "2024-04-10", freq="30min", tz=zone)
    values = np.random.default_rng(0).normal(30, 50, len(times))
    values[100:1200] = np.nan
    write_prices(Prices(pd.Series(values, times)), tmp_path / "out.csv")
    series = prices(tmp_path / "out.csv").series
    assert [t.isoformat() for t in series.index] == [t.isoformat() for t in times]
    np.testing.assert_array_equal(series, values)


def test_sessions_round_trip_with_ids_that_no_spreadsheet_runs(sessions, tmp_path):
    ids = ["=1+1", "'=1+1", "@x", "-5", "-x", "'a", "007", 'a,"b"', "NA", "ø"]
    arrival = pd.date_range("2024-03-09 15:00:00.25", periods=10, freq="h", tz="America/Denver")
    table = pd.DataFrame(
        {
            "id": ids,
            "arrival": arrival,
            "departure": arrival + pd.Timedelta(hours=8),
            "energy_kwh": 1.234,
            "max_kw": [np.nan, 7.2] * 5,
        }
    )
    path = tmp_path / "out.csv"
    write_sessions(Sessions(table), path)
    with path.open(encoding="utf-8") as file:
        assert [row[0] for row in csv.reader(file)][1:6] == ["'=1+1", "''=1+1", "'@x", "-5", "'-x"]
    read = sessions(path, energy_unit="Wh", energy_column="other", site="other").table
    pd.testing.assert_frame_equal(read, table, check_dtype=False)
