"""The days of a calendar, since peak targets are set anew at each midnight."""

from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from evcs_torch.data._tariff import Clock, clock_of


class Calendar(NamedTuple):
    clock: Clock  # of each slot
    day: np.ndarray  # of each slot, from 0
    days_left: np.ndarray  # (days,) in the month, that day included
    month_days: np.ndarray  # (days,) the length of the month
    week: Clock  # of the slots of any one week


def calendar_of(times: pd.DatetimeIndex) -> Calendar:
    """Number the local days of these slots."""
    wall, step = times.tz_localize(None), times[1] - times[0]
    date = wall.day.to_numpy()
    is_new = np.diff(date, prepend=0) != 0
    month_days = wall.days_in_month.to_numpy()[is_new]
    day, days_left = np.cumsum(is_new) - 1, month_days - date[is_new] + 1
    return Calendar(clock_of(wall), day, days_left, month_days, _any_week(step))


@cache
def _any_week(step: pd.Timedelta) -> Clock:
    return clock_of(pd.date_range("2024-01-01", periods=pd.Timedelta(days=7) // step, freq=step))
