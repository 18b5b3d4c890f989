"""A stay's habits: its driver's own, with the site's usual ones counted as a few more stays."""

from typing import NamedTuple

import numpy as np

from evcs_torch._errors import InputError
from evcs_torch.data._habits._curves import HOURS, KWH, curves_of, quantiles
from evcs_torch.data._habits._own import Evidence, own_evidence, remembered
from evcs_torch.data._habits._usual import UsualHabits
from evcs_torch.data._site import Site
from evcs_torch.data._timeline import Timeline

MAX_HABIT_STAYS = 1_000_000  # each takes 512 bytes, and as many again on its device
_USUAL_STAYS, _USUAL_ENERGY_STAYS = 3.0, 1.5  # how many of a driver's own the site's count as
# A belief is cautious: the stay is shorter with the first chance, and needs less with the second.
_BELIEVED_HOURS_SHARE, _BELIEVED_KWH_SHARE = 0.25, 0.97
_STAYS_AT_ONCE = 20_000


class Habits(NamedTuple):
    """What is expected of some stays when they begin."""

    hours: np.ndarray  # (stays, KNOTS) curves, as is the next
    energy_kwh: np.ndarray  # from the grid
    known_stays: np.ndarray  # (stays,) the weight of the driver's own stays in `hours`
    stated_hours: np.ndarray  # (stays,) or NaN, as is the next
    stated_kwh: np.ndarray

    def take(self, which: np.ndarray | list[int]) -> "Habits":
        return Habits._make(table[which] for table in self)

    def guesses(self, stays: list[int], count: int, slot_hours: float) -> np.ndarray:
        """(stays, 2, count) equally likely slots and kWh of each."""
        shares = (np.arange(count) + 0.5) / count
        slots = np.rint(quantiles(HOURS, self.hours[stays], shares) / slot_hours).clip(min=1)
        return np.stack([slots, quantiles(KWH, self.energy_kwh[stays], shares)], 1)

    def beliefs(self, site: Site) -> tuple[np.ndarray, np.ndarray]:
        """Each stay's slots and kWh, as laxity and its counts take them.

        With `enforce_floor`, the lower bound guarantees what a driver has stated. So no belief then
        has a later departure or a smaller need than the statement.
        """
        hours = quantiles(HOURS, self.hours, [_BELIEVED_HOURS_SHARE])[:, 0]
        energy_kwh = quantiles(KWH, self.energy_kwh, [_BELIEVED_KWH_SHARE])[:, 0]
        if site.enforce_floor:
            hours, energy_kwh = (
                np.fmin(hours, self.stated_hours),
                np.fmax(energy_kwh, self.stated_kwh),
            )
        return np.rint(hours / site.slot_hours).clip(min=1).astype(np.int64), energy_kwh


def mixed(
    usual: UsualHabits,
    own: Evidence | None,
    hour: np.ndarray,
    stated_hours: np.ndarray,
    stated_kwh: np.ndarray,
) -> Habits:
    """The habits of stays that begin in the local `hour`. A statement that is missing is NaN."""
    hours, energy_kwh = usual.weight_beyond(hour, stated_hours, stated_kwh)
    own = own or Evidence(0 * hours, 0 * energy_kwh)
    return Habits(
        curves_of(own.hours + _USUAL_STAYS * hours),
        curves_of(own.energy_kwh + _USUAL_ENERGY_STAYS * energy_kwh),
        own.hours[:, 0].astype(np.float32),
        stated_hours,
        stated_kwh,
    )


def habits_of(timeline: Timeline, usual: UsualHabits) -> Habits:
    """The habits of each stay of a calendar."""
    stays, log = timeline.stays, timeline.log
    if len(stays.id) > MAX_HABIT_STAYS:
        raise InputError(
            f"Habits can be worked out for {MAX_HABIT_STAYS:,} stays, and there are "
            f"{len(stays.id):,}. Use a shorter period, a lower augment, or habits = false."
        )
    hour, is_told = timeline.times.hour.to_numpy()[stays.arrival], timeline.site.drivers == "stated"
    parts = []
    for part in np.array_split(np.arange(len(hour)), len(hour) // _STAYS_AT_ONCE + 1):
        own = None
        if log is not None and stays.log_row is not None:
            rows = stays.log_row[part]
            own = own_evidence(log, rows, remembered(log, rows), is_told)
        parts.append(mixed(usual, own, hour[part], *(each[part] for each in timeline.statements)))
    return Habits._make(map(np.concatenate, zip(*parts, strict=True)))
