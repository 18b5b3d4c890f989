"""Made-up files in the layouts of public ones, against answers that were worked out apart."""

import re
from pathlib import Path

import pandas as pd
import pytest

from evcs_torch import InputError, evaluate
from evcs_torch.cli._main import main

CASES = Path(__file__).with_name("cases")
LONDON, MADRID = {"timezone": "Europe/London"}, {"timezone": "Europe/Madrid"}
CHICAGO = {"timezone": "America/Chicago", "date_order": "mdy"}
ALBERTA = {"timezone": "America/Edmonton", "stamps": "end", "date_order": "dmy"}
DAY_AHEAD = {"price_column": "DA_LMP"}
PRICES = {
    "isone_dew_point.csv": (DAY_AHEAD, 24, "2022-02-15 05:00", 56.6313),
    "aeso_hour_ending_both_changes.csv": (ALBERTA, 31, "2022-03-13 06:00", 51.3948),
    "marginalpdbc_20221030.1": (MADRID, 25, "2022-10-29 22:00", 57.5088),
    "omie_daily_report.txt": (MADRID, 24, "2021-05-16 22:00", 52.3908),
    "date_in_title_opcom.csv": ({"timezone": "Europe/Berlin"}, 24, "2023-04-17 22:00", 55.0633),
    "aemo_dashboard_forecast.csv": ({"timezone": "Australia/Brisbane"}, 24, "2023-06-20", 58.8687),
    "agile_no_header.csv": ({}, 48, "2020-01-15", 184.0312),
    "spp_local_beside_gmt.csv": ({}, 24, "2024-07-16 05:00", 50.7783),
    "ercot_one_row_for_repeated_hour.csv": (CHICAGO, 19, "2022-11-05 23:00", 57.4158),
    "isone_spring_padding.csv": (
        DAY_AHEAD | {"skipped_hour": "drop"},
        23,
        "2022-03-13 05:00",
        59.2078,
    ),
}
LOGS = {
    "paris_javascript_dates.csv": ({}, 12, "2018-05-14 06:10:49", 94.01),
    "elaad_time_in_header.csv": ({}, 12, "2019-05-14 08:10", 86.7),
    "chargepoint_meter_rows.csv": ({"energy_column": "Energy (kWh)"}, 10, "2019-05-14 14:10", 80.4),
    "mixed_date_orders": (LONDON | {"date_order": "dmy"}, 42, "2019-07-02 07:10", 312.05),
    "same_stays_twice": (LONDON, 12, "2021-05-14 07:10:32", 76.83),
    "filler_rows.csv": (LONDON, 10, "2022-05-14 07:10:21", 67.5),
    "places_from_address_2.csv": ({}, 15, "2022-05-14 08:10:52", 132.73),
    "energy_named_power_kwh.csv": ({"timezone": "Asia/Shanghai"}, 10, "2021-05-14 00:10:44", 66.99),
    "dc_fast_short_stays.csv": ({}, 30, "2023-06-12 13:04", 386.47),
}


@pytest.mark.parametrize("name", PRICES)
def test_prices(prices, name):
    options, intervals, first_utc, mean = PRICES[name]
    series = prices(CASES / name, **options).series
    assert (series.count(), series.index[0]) == (intervals, pd.Timestamp(first_utc, tz="UTC"))
    assert series.mean() == pytest.approx(mean, abs=1e-4)


@pytest.mark.parametrize("name", LOGS)
def test_logs(sessions, name):
    options, stays, first_utc, kwh = LOGS[name]
    table = sessions(CASES / name, **options).table
    assert (len(table), table.arrival[0]) == (stays, pd.Timestamp(first_utc, tz="UTC"))
    assert table.energy_kwh.sum() == pytest.approx(kwh)


@pytest.mark.parametrize(
    ("name", "said", "unsaid"),
    [
        ("aemo_dashboard_forecast.csv", "^Warning: Left out 6 rows .* 'FORECAST'", "the start"),
        ("spp_local_beside_gmt.csv", "Time zone: America/Chicago", "names no local"),
        ("ercot_one_row_for_repeated_hour.csv", "has its prices once", "order of rows"),
        (
            "mixed_date_orders",
            "month first in \\S*2019_month_first.csv, so --date-order",
            "Dropped",
        ),
        ("same_stays_twice", "Merged 12 stays", "suffix"),
        ("filler_rows.csv", "Passed over 30 rows", "Dropped"),
        ("chargepoint_meter_rows.csv", "departure from 'End Time'", "Dropped"),
        ("places_from_address_2.csv", "5 places in 'station_name'", "in 'address_2'"),
    ],
)
def test_what_the_report_says(prices, sessions, name, said, unsaid):
    read = prices if name in PRICES else sessions
    report = "\n".join(read(CASES / name, **(PRICES | LOGS)[name][0]).notes)
    assert re.search(said, report) and unsaid not in report


@pytest.mark.parametrize("named", [None, "START TIME"])
def test_dates_without_times_are_refused(sessions, named):
    with pytest.raises(
        InputError, match=r"no time of day.* midnight.* --arrival-column DATE\+TIME"
    ):
        sessions(CASES / "dates_without_times.csv", arrival_column=named, **MADRID)


@pytest.mark.parametrize(
    ("given", "cause"),
    [([], "faster than 6.6 kW, and they are short"), (["--max-kw", "50"], "cause: they are short")],
)
def test_a_large_cut_is_said_first_with_flags_that_cure_it(capsys, given, cause):
    command = ["evaluate", "immediate", "--sessions", str(CASES / "dc_fast_short_stays.csv")]
    assert main([*command, "--days", "all", *given]) == 0
    first = capsys.readouterr().err.splitlines()[0]
    assert first.startswith("note: Warning: Cut ") and cause in first
    flags, promised = re.search(r"With (--.*), (\S+) is cut", first).groups()
    assert main([*command, "--days", "all", *given, *flags.split()]) == 0
    notes = capsys.readouterr().err
    assert "Warning" not in notes and f"({promised})" in notes and float(promised[:-1]) <= 5


def test_a_run_repeats_cautions_and_warnings_but_not_plain_notes():
    notes = evaluate("immediate", sessions=CASES / "same_stays_twice", days="all", **LONDON).notes
    assert "Stays: Merged 12 stays that another file also has." in notes
    assert not any("Columns" in note or "Time zone" in note for note in notes)
