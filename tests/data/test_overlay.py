import numpy as np
import pandas as pd
import pytest
from tables import log_of

from evcs_torch import InputError
from evcs_torch.data._overlay import overlay_weeks
from evcs_torch.envs._station import Station, split_days

ZONE = "America/Chicago"
MONDAYS = pd.date_range("2024-02-26 09:00", periods=4, freq="7D")  # clocks change on 10 March


def weekly_log():
    """A stay each Monday from 09:00 to 17:00, which asks for as many kWh as its week's number."""
    stays = [(day, day + pd.Timedelta(hours=8), week) for week, day in enumerate(MONDAYS, 1)]
    return log_of(*stays, zone=ZONE)


def test_each_week_gets_the_stays_of_the_last_weeks_at_their_own_hours():
    table = overlay_weeks(weekly_log(), 2).table
    by_day = table.groupby(table.arrival.dt.tz_localize(None)).energy_kwh.apply(sorted)
    assert by_day.to_dict() == dict(zip(MONDAYS, [[1, 2], [1, 2], [2, 3], [3, 4]], strict=True))
    assert (table.departure.dt.hour == 17).all()
    assert table.id.is_unique


def test_a_short_log_is_repeated_and_what_drivers_said_moves_along():
    log = weekly_log()
    log.table["stated_departure"] = log.table.departure + pd.Timedelta(hours=1)
    table = overlay_weeks(log, 6).table
    assert table.groupby("arrival").size().tolist() == [6] * 4
    assert (table.stated_departure - table.arrival == pd.Timedelta(hours=9)).all()


def test_too_many_stays_are_refused():
    with pytest.raises(InputError, match="beyond the limit"):
        overlay_weeks(weekly_log(), 10**9)


def days_of(**tables):
    return split_days(Station(**{"generator": {"days": 70}} | tables))


def test_a_busier_station_has_the_same_days_and_prices():
    plain, busy = days_of(), days_of(data={"overlaid_weeks": 3})
    np.testing.assert_array_equal(plain.test.price[:960], busy.test.price[:960])
    assert len(busy.train.stays.id) / len(plain.train.stays.id) == pytest.approx(3, rel=0.1)


def test_fewer_training_days_are_the_last_and_leave_the_other_parts_alone():
    plain, short = days_of(), days_of(split={"train_days": 20})

    def dates(part):
        return part.times[part.day_start[:-1][part.used]].tolist()

    assert dates(short.train) == dates(plain.train)[-20:]
    assert [dates(part) for part in short[1:]] == [dates(part) for part in plain[1:]]
