"""The paper's 25 days: 20 to train on, of which the last 4 validate, and 5 to test on."""

from dataclasses import replace
from datetime import date

import numpy as np

from evcs_torch._errors import InputError
from evcs_torch.data._timeline import Timeline
from evcs_torch.envs._station import Days, Station, whole_timeline

TRAINING_DAYS, VALIDATION_DAYS, TEST_DAYS = 20, 4, 5
DAYS = TRAINING_DAYS + TEST_DAYS
SLOTS = 96


def paper_days(station: Station, first_day: date | None) -> Days:
    """The first usable days of 96 slots from `first_day` on, with hourly prices."""
    timeline = _hourly(whole_timeline(station))
    usable = timeline.used & (np.diff(timeline.day_start) == SLOTS)
    if first_day:
        usable &= timeline.times[timeline.day_start[:-1]].date >= first_day
    days = np.flatnonzero(usable)[:DAYS]
    if len(days) < DAYS:
        since = f" from {first_day} on" if first_day else ""
        raise InputError(
            f"The paper's experiment needs {DAYS} whole days of prices, and there are "
            f"{len(days)}{since}."
        )
    timeline = replace(timeline, used=usable)
    edges = [*days[[0, TRAINING_DAYS - VALIDATION_DAYS, TRAINING_DAYS]], days[-1] + 1]
    return Days(*(timeline.select(int(edges[part]), int(edges[part + 1])) for part in range(3)))


def _hourly(timeline: Timeline) -> Timeline:
    hour = np.cumsum(timeline.times.minute == 0) - (timeline.times[0].minute == 0)
    price = (np.bincount(hour, timeline.market_price) / np.bincount(hour))[hour]
    if np.allclose(price, timeline.market_price):
        return timeline
    note = "Prices are averaged over each hour, since the paper's are hourly."
    return replace(timeline, market_price=price, notes=(*timeline.notes, note))
