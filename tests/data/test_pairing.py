import numpy as np
import pandas as pd
import pytest
from tables import daily_log, log_of, prices_from

from evcs_torch._errors import InputError
from evcs_torch.data._align import build_timeline
from evcs_torch.data._site import Site

CHICAGO = "America/Chicago"
YEAR = prices_from("2024-01-01", days=366, minutes=60, zone=CHICAGO)


def laid(log, prices=YEAR):
    """The timeline, each stay's arrival on it, and its arrival in the log."""
    timeline = build_timeline(log, prices, Site())
    logged = log.table.set_index("id").arrival[[id.split("~")[0] for id in timeline.stays.id]]
    return timeline, timeline.times[timeline.stays.arrival], pd.DatetimeIndex(logged)


@pytest.mark.parametrize("zone", [CHICAGO, "Etc/GMT+5", "UTC", "America/New_York"])
def test_one_stay_in_a_year_of_prices_keeps_its_true_time(zone):
    timeline, arrival, logged = laid(daily_log(["2024-07-04"], zone=zone))
    assert list(arrival) == list(logged)
    assert timeline.used.sum() == 1
    hours_into_the_year = (logged[0] - YEAR.series.index[0]) / pd.Timedelta(hours=1)
    assert timeline.market_price[timeline.stays.arrival] == [hours_into_the_year]
    assert str(timeline.times.tz) == (zone if zone == "America/New_York" else CHICAGO)


def test_london_in_winter_is_not_taken_for_utc():
    prices = prices_from("2024-01-01", days=3, zone="Europe/Berlin")
    _, arrival, _ = laid(daily_log(["2024-01-02"], zone="Europe/London"), prices)
    assert (arrival[0].hour, str(arrival.tz)) == (9, "Europe/London")


@pytest.mark.parametrize("year", [2018, 2024])
def test_another_year_or_continent_goes_by_weekday_season_and_clock(year):
    log = daily_log(pd.date_range(f"{year}-01-01", f"{year}-12-31"), zone="Europe/Oslo")
    timeline, arrival, logged = laid(log)
    assert timeline.used.tolist() == [True] * 366
    assert set(arrival.hour) == {9}
    assert (arrival.day_of_week == logged.day_of_week).all()
    days_apart = np.abs((arrival.day_of_year - logged.day_of_year + 183) % 366 - 183)
    assert days_apart.max() <= 7
    assert "by weekday and local time" in timeline.notes[0]


def test_a_short_log_repeats_evenly_under_unique_ids():
    log = daily_log(pd.bdate_range("2019-03-04", "2019-03-15"))
    log.table.loc[1, "id"] = "s0~2"
    timeline = build_timeline(log, YEAR, Site())
    assert len(set(timeline.stays.id)) == len(timeline.stays.id) == 262  # weekdays in 2024
    uses = pd.Series([id.split("~~")[0] for id in timeline.stays.id]).value_counts()
    assert uses.between(25, 28).all()
    assert timeline.used.all()


def test_a_log_of_one_day_serves_another_weekday_if_it_must():
    timeline, arrival, _ = laid(daily_log(["2019-03-05"]), prices_from("2024-01-01"))
    assert list(arrival) == [pd.Timestamp("2024-01-01 09:00", tz="UTC")]
    assert "by local time" in timeline.notes[0]


@pytest.mark.parametrize(
    ("first", "last", "stays", "true_time"),
    [
        ("2023-12-01", "2024-03-31", 91, True),  # most stays have prices
        ("2021-01-01", "2024-09-30", 274, True),  # most prices have stays
        ("2023-01-01", "2024-01-31", 366, False),
    ],
)
def test_partial_overlap(first, last, stays, true_time):
    _, arrival, logged = laid(daily_log(pd.date_range(first, last), zone=CHICAGO))
    assert len(arrival) == stays
    assert (arrival == logged).all() == true_time


def test_missing_months_are_not_quiet_days_but_weekends_are():
    days = pd.bdate_range("2024-01-01", "2024-01-31").union(
        pd.bdate_range("2024-04-01", "2024-04-30")
    )
    timeline, *_ = laid(daily_log(days, zone=CHICAGO))
    assert timeline.used.tolist() == [True] * 31 + [False] * 60 + [True] * 30
    assert "2024-02-01 to 2024-03-31" in timeline.notes[0]
    january, *_ = laid(
        daily_log(days, zone=CHICAGO), prices_from("2024-01-01", days=31, zone=CHICAGO)
    )
    assert not any("silent" in note for note in january.notes)
    _, arrival, _ = laid(daily_log(days - pd.Timedelta(weeks=260), zone=CHICAGO))
    assert len(arrival) == 262


def test_a_small_site_keeps_its_quiet_fortnights():
    days = pd.Timestamp("2024-01-01") + pd.to_timedelta([0, 3, 9, 24, 28, 35, 49], unit="D")
    timeline, *_ = laid(daily_log(days, zone=CHICAGO))
    assert timeline.used.tolist() == [True] * 50


def test_a_moved_stay_keeps_its_length_across_a_change_of_clocks():
    log = log_of(("2019-03-10 02:30", "2019-03-10 08:30", 30))
    timeline, arrival, _ = laid(log, prices_from("2024-03-10", zone=CHICAGO))
    assert arrival[0].strftime("%H:%M") == "03:00"
    assert timeline.stays.departure - timeline.stays.arrival == [24]


def test_repeating_a_log_beyond_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr("evcs_torch.data._pairing.MAX_STAYS", 52)
    with pytest.raises(InputError, match="makes 53 stays"):
        laid(daily_log(["2019-03-04"]))
