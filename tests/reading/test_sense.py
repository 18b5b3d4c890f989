"""Dates in odd places, columns that are not what their names say, and senseless results."""

import pandas as pd
import pytest

from evcs_torch import InputError

UTC, NEW_YORK = {"timezone": "UTC"}, {"timezone": "America/New_York"}
HOURS = ["Hour,Price (EUR/MWh)", *(f"{hour},{50 + hour}" for hour in range(1, 25))]


def day_of(header, row):
    return [header, *(f"2024-06-01 {hour:02}:00,{row(hour)}" for hour in range(24))]


@pytest.mark.parametrize(
    "title",
    [
        ["Prices for 17 May 2021"],
        ["Published 2021-05-16, delivery 2021-05-17"],
        ["Report of 16.05.2021 13:10", "Monday, May 17, 2021"],
        ["Delivery day;17/05/2021", "Date of issue: 16/05/2021"],
    ],
)
def test_the_date_can_be_in_the_title(prices, title):
    series = prices([*title, *HOURS], **UTC).series
    assert (series.index[0], len(series)) == (pd.Timestamp("2021-05-17", tz="UTC"), 24)


def test_each_days_report_has_its_own_title(prices):
    series = prices(*([f"Day 5/{day}/2021", *HOURS] for day in (12, 13)), **UTC).series
    assert (series.index[0], len(series)) == (pd.Timestamp("2021-05-12", tz="UTC"), 48)


def test_two_likely_dates_in_a_title_get_a_question_that_a_flag_answers(prices):
    report = ["Auction 16/05/2021 for 17/05/2021", *HOURS]
    with pytest.raises(InputError, match=r"'16/05/2021', '17/05/2021'.*--time-column"):
        prices(report, **UTC)
    assert prices(report, time_column="17/05/2021", **UTC).series.index[0].day == 17


def test_a_log_can_have_its_date_in_the_title(sessions):
    table = sessions(["Stays on 2024-06-01", "Start,End,kWh", "22:10,06:00,9"], **UTC).table
    assert table.departure[0] == pd.Timestamp("2024-06-02 06:00Z")


def test_a_bare_file_can_count_quarter_hours_after_its_date(prices):
    series = prices([f"2025;10;02;{n};{60 + n}.5" for n in range(1, 97)], **UTC).series
    assert (series.index[1], series.iloc[1]) == (pd.Timestamp("2025-10-02 00:15Z"), 62.5)


@pytest.mark.parametrize("name", ["", " (CEST)", " (heure d'été d'Europe centrale)"])
def test_javascript_dates(sessions, name):
    stamps = [f"Mon May 14 2018 {hour}:10:49 GMT+0200{name}" for hour in (10, 12)]
    table = sessions(["Start;End;kWh", ";".join([*stamps, "5"])]).table
    assert table.arrival[0] == pd.Timestamp("2018-05-14 08:10:49Z")


@pytest.mark.parametrize("spring", [(1, 3, 4), (1, 2, 4)])
@pytest.mark.parametrize("autumn", [(1, 1, 2, 3), (1, 2, 2, 3)])
def test_hour_ending_stamps_in_either_form_at_either_change(prices, spring, autumn):
    stamps = [f"2022-03-13 {h}:00" for h in spring] + [f"2022-11-06 {h}:00" for h in autumn]
    rows = [f"{stamp},{60 + n * n}" for n, stamp in enumerate(stamps)]
    series = prices(["Time,Price", *rows], stamps="end", **NEW_YORK).series.dropna()
    starts = [
        pd.date_range(t, periods=n, freq="h")
        for t, n in (("2022-03-13 05:00Z", 3), ("2022-11-06 04:00Z", 4))
    ]
    assert series.index.tolist() == [*starts[0], *starts[1]]
    assert series.tolist() == [60 + n * n for n in range(7)]


@pytest.mark.parametrize(("first_four", "kept"), [((60, 70, 80, 55), 80), ((60, 90, 80, 70), 90)])
def test_the_spring_hour_that_is_dropped_is_the_made_up_one(prices, first_four, kept):
    rows = [f"2022-03-13,{n},{p}" for n, p in enumerate([*first_four, *[65] * 20], 1)]
    assert (
        prices(["Date,Hour,Price", *rows], skipped_hour="drop", **NEW_YORK).series.iloc[1] == kept
    )


def test_a_local_column_beside_utc_gives_the_zone(prices, sessions):
    ends = pd.date_range("2024-03-10 07:00Z", periods=5, freq="h")
    local = (ends - pd.Timedelta(hours=1)).tz_convert("America/Chicago").tz_localize(None)
    pairs = zip(local + pd.Timedelta(hours=1), ends, strict=True)
    rows = [f"{own},{end:%Y-%m-%d %H:%M},70" for own, end in pairs]
    assert str(prices(["Interval,End (GMT),Price", *rows]).series.index.tz) == "America/Chicago"
    log = [
        "Start UTC,End UTC,Start local,kWh",
        "2024-06-01 06:10,2024-06-01 09:00,2024-06-01 08:10,5",
    ]
    assert sessions(log).table.arrival[0].hour == 8


def test_a_measurement_is_no_node_but_a_numbered_zone_is(prices):
    weather = day_of("Time,Price,Dew Point", lambda hour: f"70,{hour // 8}")
    assert len(prices(weather, **UTC).series) == 24
    zones = day_of("Time,Price,Area", lambda _: "70,1") + day_of("", lambda _: "80,2")[1:]
    with pytest.raises(InputError, match="--node: '1', '2'"):
        prices(zones, **UTC)
    assert prices(zones, node="2", **UTC).series.mean() == 80


def test_a_mostly_empty_column_is_no_node_and_no_time(prices, sessions):
    remarks = day_of("Time,Price,Location", lambda hour: f"70,{'AB'[hour] if hour < 2 else ''}")
    assert len(prices(remarks, **UTC).series) == 24
    rows = [f"2024-06-0{day} 08:10,,2024-06-0{day} 12:00,5" for day in range(2, 8)]
    log = ["Start,Unplugged,End,kWh", "2024-06-01 08:10,2024-06-01 13:00,2024-06-01 12:00,5", *rows]
    assert len(sessions(log, **UTC).table) == 7


def test_a_rate_per_kwh_is_no_energy(sessions):
    with pytest.raises(InputError, match="--energy-column"):
        sessions(["Start,End,km/kWh", "2024-06-01 08:10,2024-06-01 12:00,5"], **UTC)


@pytest.mark.parametrize(
    ("column", "settled", "unsettled"),
    [("Status", "Final", "Provisional"), ("is_forecast", "0", "1"), ("Verified", "Y", "N")],
)
def test_rows_that_are_not_final_are_left_out_with_a_warning(prices, column, settled, unsettled):
    rows = day_of(
        f"Time,Price,{column}", lambda h: f"70,{settled}" if h < 20 else f"300,{unsettled}"
    )
    read = prices(rows, **UTC)
    assert read.series.tolist() == [70] * 20 and read.notes[0].startswith(
        "Warning: Left out 4 rows"
    )
    assert prices(rows, node=unsettled, **UTC).series.tolist() == [300] * 4
    assert prices([rows[0], *rows[21:]], **UTC).notes[0].startswith("Warning: No price is final")


@pytest.mark.parametrize(
    ("name", "price", "warns"),
    [
        ("Price", 24, True),
        ("Price", 80, False),
        ("Price (EUR/MWh)", 0.08, True),
        ("Price (EUR/MWh)", 24, False),
        ("Price (EUR/MWh)", 9000, False),
        ("Price (EUR/kWh)", 24, True),
        ("Price (ct/kWh)", 0.24, True),
        ("Price (ct/kWh)", 24, False),
    ],
)
def test_a_level_that_fits_another_unit_better_gets_a_warning(prices, name, price, warns):
    first = prices(day_of(f"Time,{name}", lambda _: price), **UTC).notes[0]
    assert (first.startswith("Warning: ") and "--price-unit" in first) == warns


def test_arrivals_that_are_spelled_out_as_midnight_get_a_warning(sessions):
    rows = [f"2024-06-0{day} 00:00,2024-06-0{day} 06:00,5" for day in range(1, 7)]
    first = sessions(["Start,End,kWh", *rows], **UTC).notes[0]
    assert first.startswith("Warning: 6 of the 6 stays") and "midnight" in first


def test_a_log_that_is_mostly_dropped_names_the_flags_to_check(sessions):
    rows = [f"2024-06-0{day} 08:10,2024-06-01 12:00,5" for day in range(1, 5)]
    first = sessions(["Start,End,kWh", *rows], **UTC).notes[0]
    assert first.startswith("Warning: Only 25%") and "--departure-column" in first


def test_a_row_of_totals_is_no_interval_and_no_node(prices):
    rows = [f"Cluj,{n},{60 + n}" for n in range(1, 25)]
    titled = ["Prices for 2021-05-17", "Zone,Interval,Price", *rows, "Total,300,1740"]
    bare = [*(f"2021.0;5.0;17.0;{n};{60 + n}" for n in range(1, 25)), "Total;120;408;300;1740"]
    assert prices(titled, **UTC).series.sum() == prices(bare, **UTC).series.sum() == 1740


def test_accents_and_units_that_are_written_twice_over(prices):
    nodes = ("Malm\u00f6", "Malmo\u0308")
    rows = day_of("Time,Price (EUR/MWh),Zone", lambda hour: f"70,{nodes[hour % 2]}")
    rows.insert(1, ",EUR/MWh,")
    for node in (None, nodes[0]):
        assert len(prices(rows, node=node, price_column="Price (EUR/MWh)", **UTC).series) == 24
