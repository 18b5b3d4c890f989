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
AMSTERDAM, BUDAPEST = {"timezone": "Europe/Amsterdam"}, {"timezone": "Europe/Budapest"}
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
    "days_across_date_in_title.csv": (BUDAPEST, 72, "2023-02-05 23:00", 72.5),
    "hours_across_date_in_corner.csv": (
        {"timezone": "Europe/Berlin"},
        24,
        "2023-02-05 23:00",
        62.5,
    ),
    "omie_report_h1q1.txt": ({}, 96, "2025-11-01 23:00", 149.0),
    "elexon_part.csv": ({}, 24, "2025-07-14 23:00", 112.5),
    "elexon_part2.csv": ({}, 34, "2025-07-14 23:00", 117.5),
    "miso_5min.csv": ({}, 24, "2025-07-01 05:00", 111.5),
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
    "bare_utc_log.json": ({"timezone": "Europe/Oslo"}, 2, "2023-06-05 06:00:00.5", 20),
    "one_cdr.json": (AMSTERDAM, 1, "2023-02-06 08:00", 21.5),
    "stays_keyed_by_id.json": (AMSTERDAM, 3, "2023-02-01 07:00", 64.5),
}
LOS_ANGELES = {"timezone": "America/Los_Angeles"}
# The options, the number of intervals, their minutes, the first instant, and the net kWh.
METERS = {
    "gas_beside_tariff_registers.csv": (AMSTERDAM, 6, 60, "2023-02-05 23:00", 14),
    "spring_hour_labelled_2.csv": (LOS_ANGELES, 6, 60, "2023-03-12 08:00", 21),
    "two_tariff_counters.csv": (AMSTERDAM, 4, 15, "2023-02-05 23:00", 2.5),
    "direction_in_rows.csv": ({"timezone": "Europe/Brussels"}, 4, 15, "2023-02-15 23:00", 1),
    "nem12.csv": ({"timezone": "Australia/Brisbane"}, 96, 30, "2023-02-05 14:00", 44),
    "zone_name_and_offset.json": (AMSTERDAM, 4, 60, "2023-06-05 07:00", 10),
    "pvgis_stamps.json": (AMSTERDAM, 4, 60, "2019-06-05 09:00", 10),
    "phase_a_taken_for_amperes.csv": (AMSTERDAM, 6, 10, "2023-02-06 00:00", 1),
}
GREEN_BUTTON_KW = {
    "gb_register_few.xml": [40, 60, 50, 40, 70],
    "gb_nodst.xml": [5, 6, 4],
    "gb_net_kinds.xml": [4, 3, 2],
    "gb_net_lengths.xml": [4 - 0.4, 8 - 0.4, 6 - 0.4, 4.8 - 0.4],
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


@pytest.mark.parametrize("name", METERS)
def test_meters(meter, name):
    options, intervals, minutes, first_utc, kwh = METERS[name]
    series = meter(CASES / name, **options).series
    expected = pd.date_range(first_utc, periods=intervals, freq=f"{minutes}min", tz="UTC")
    assert list(series.index) == list(expected)
    assert series.sum(skipna=False) * minutes / 60 == pytest.approx(kwh)


@pytest.mark.parametrize("name", GREEN_BUTTON_KW)
def test_green_button(meter, name):
    series = meter(CASES / name).series
    assert series.tolist() == pytest.approx(GREEN_BUTTON_KW[name])
    # A counter is read at the end of its interval, so its first interval has no power.
    hour = "01" if "register" in name else "00"
    assert series.index[0].isoformat() == f"2025-07-01T{hour}:00:00-07:00"


def test_a_green_button_file_of_gas_is_refused(meter):
    with pytest.raises(InputError, match="no Green Button readings of electricity"):
        meter(CASES / "gb_gas.xml")


def test_one_of_several_days_across_keeps_its_own_date(prices):
    series = prices(CASES / "days_across_date_in_title.csv", node="Mon 06/02", **BUDAPEST).series
    assert (len(series), series.mean()) == (24, 52.5)
    assert series.index[0] == pd.Timestamp("2023-02-05 23:00Z")


def test_omies_hourly_and_quarter_hourly_days_join(prices):
    series = prices(CASES / "omie_pdbc_24.1", CASES / "omie_pdbc_96.1").series
    hours = [price for price in range(101, 125) for _ in range(4)]
    assert series.tolist() == [*hours, *range(201, 297)]
    assert series.index[0] == pd.Timestamp("2025-09-29 22:00Z")


@pytest.mark.parametrize(
    ("name", "minutes"),
    [("elexon_part.csv", 30), ("elexon_part2.csv", 30), ("omie_report_h1q1.txt", 15)],
)
def test_the_length_of_a_numbered_period(prices, name, minutes):
    times = prices(CASES / name).series.index
    assert set(times[1:] - times[:-1]) == {pd.Timedelta(minutes=minutes)}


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
        ("hours_across_date_in_corner.csv", "Kept 24 intervals", "Dropped"),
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
    [
        ([], "faster than 6.6 kW, and they are short"),
        (["--max-kw", "50"], "cause is that they are short"),
    ],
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
