"""What a driver's own earlier stays say about a new one. Runs depend on these constants.

Each earlier stay is a guess at the new one, with a weight for how alike the two arrivals are. The
constants were chosen by their likelihood on the training days of apartment garages in Trondheim.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from evcs_torch.data._habits._curves import HOURS, KWH, weight_beyond
from evcs_torch.data._log import Log
from evcs_torch.reading._calendar import DAY_US, HOUR_US, weekday_of

REMEMBERED_STAYS = 60
_FADE_STAYS = 40  # after so many later ones, a stay counts 1/e as much
# The standard deviations, in hours of arrival, of the weights for the length and for the energy.
_ALIKE_HOURS, _ALIKE_ENERGY_HOURS = 2.0, 4.0
_OTHER_KIND_OF_DAY = 0.2  # the weight of a working day's length for a day off, and the reverse
# A shorter stay says how long the driver stays. One twice as long says when the driver leaves.
_ERRAND_HOURS = 3.0
_SATURDAY = 5


class Evidence(NamedTuple):
    """Each is (stays, KNOTS), as from `weight_beyond`."""

    hours: np.ndarray
    energy_kwh: np.ndarray


def remembered(log: Log, rows: np.ndarray) -> np.ndarray:
    """(rows, REMEMBERED_STAYS) the driver's stays that had ended when each began, or -1.

    The latest comes first. A stay that holds no whole slot says nothing, and is left out.
    """
    driver = pd.factorize(log.driver)[0]
    usable = np.flatnonzero((log.driver != "") & (log.hours > 0))
    if not len(usable):
        return np.full((len(rows), REMEMBERED_STAYS), -1)
    times, rank = np.unique([log.departure_us, log.arrival_us], return_inverse=True)
    ended, began = driver * len(times) + rank.reshape(2, -1)  # ordered by driver, then by time
    usable = usable[np.lexsort((log.arrival_us[usable], ended[usable]))]
    first = np.searchsorted(ended[usable], driver[rows] * len(times))
    end = np.searchsorted(ended[usable], began[rows], "right")
    place = end[:, None] - 1 - np.arange(REMEMBERED_STAYS)
    return np.where(place >= first[:, None], usable[place.clip(min=0)], -1)


def own_evidence(log: Log, rows: np.ndarray, past: np.ndarray, is_told: bool) -> Evidence:
    """What the stays in `past`, as `remembered` gives them, say about those in `rows`.

    With `is_told`, a driver who stated something then and now is taken to err by the same factor.
    """
    new, old = log.take(rows[:, None]), log.take(past)
    later_by = hours_apart(clock_hour(old.first_slot_us), clock_hour(new.first_slot_us))
    hours, energy_kwh = leaving_alike(old.hours, later_by), old.energy_kwh
    if is_told:
        hours = _scaled(old.hours, new.stated_hours / old.stated_hours, hours)
        energy_kwh = _scaled(old.energy_kwh, new.stated_kwh / old.stated_kwh, energy_kwh)

    recency = (past >= 0) * np.exp(-np.arange(past.shape[1]) / _FADE_STAYS)
    is_same_kind = _meets_a_day_off(old.first_slot_us) == _meets_a_day_off(new.first_slot_us)
    kind = np.where(is_same_kind, 1, _OTHER_KIND_OF_DAY)
    return Evidence(
        weight_beyond(HOURS, hours, recency * kind * nearness(later_by, _ALIKE_HOURS)),
        weight_beyond(KWH, energy_kwh, recency * nearness(later_by, _ALIKE_ENERGY_HOURS)),
    )


def clock_hour(wall_us: np.ndarray) -> np.ndarray:
    """The time of day, in hours with their fraction."""
    return wall_us % DAY_US / HOUR_US


def hours_apart(hour: np.ndarray, other: np.ndarray) -> np.ndarray:
    """How much later in the day `hour` is than `other`, from -12 to 12."""
    return (hour - other + 12) % 24 - 12


def nearness(apart: np.ndarray, deviation: float) -> np.ndarray:
    """A Gaussian weight, which is 1 at no distance."""
    return np.exp(-0.5 * (apart / deviation) ** 2)


def leaving_alike(hours: np.ndarray, later_by: np.ndarray) -> np.ndarray:
    """Return how long an earlier stay, which lasted `hours` and began `later_by` hours later in the
    day, suggests that this one lasts.
    """
    by_the_clock = (hours / _ERRAND_HOURS - 1).clip(0, 1)
    return (hours + by_the_clock * later_by).clip(min=0)


def _meets_a_day_off(wall_us: np.ndarray) -> np.ndarray:
    """Whether it is the weekend 12 hours later: Friday evening counts, and Sunday evening not."""
    return weekday_of((wall_us + DAY_US // 2) // DAY_US) >= _SATURDAY


def _scaled(amount: np.ndarray, factor: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(factor), amount * factor, otherwise)
