"""What a site is told of each stay on arrival, with what is usual standing in for the rest."""

from typing import Annotated

import numpy as np
from pydantic import Field

from evcs_torch._schema import Section
from evcs_torch.data._habits._mixed import Habits, habits_of
from evcs_torch.data._habits._usual import UsualHabits, usual_habits
from evcs_torch.data._timeline import Timeline

_ByHour = Annotated[
    tuple[Annotated[float, Field(gt=0, le=1e6)], ...], Field(min_length=24, max_length=24)
]
_LEAST_STAYS = 10


class UsualStays(Section):
    """The usual stay for each local hour of arrival. The defaults apply with no earlier days."""

    hours: _ByHour = (6.0,) * 24
    energy_kwh: _ByHour = (12.0,) * 24  # from the grid
    habits: UsualHabits | None = None  # if there are any, beliefs come from them instead


def usual_stays(timeline: Timeline | None, with_habits: bool = False) -> UsualStays:
    """The medians of these days. An hour with few arrivals takes those of all hours."""
    habits = usual_habits(timeline) if with_habits else None
    if timeline is None or not len(timeline.stays.id):
        return UsualStays(habits=habits)
    stays = timeline.stays
    hour = timeline.times.hour.to_numpy()[stays.arrival]
    groups = [
        own if (own := hour == each).sum() >= _LEAST_STAYS else hour >= 0 for each in range(24)
    ]
    hours = (stays.departure - stays.arrival) * timeline.site.slot_hours
    return UsualStays(
        hours=[np.median(hours[group]) for group in groups],
        energy_kwh=[np.median(stays.energy_kwh[group]) for group in groups],
        habits=habits,
    )


def expected_habits(timeline: Timeline, usual: UsualStays) -> Habits | None:
    """Each stay's habits, or None where beliefs do not come from habits."""
    if usual.habits is None or timeline.site.drivers == "exact":
        return None
    return habits_of(timeline, usual.habits)


def as_told(timeline: Timeline, usual: UsualStays) -> tuple[np.ndarray, np.ndarray]:
    """Each stay's slots and kWh, as far as `site.drivers` lets them be known."""
    site, stays = timeline.site, timeline.stays
    if site.drivers == "exact":
        return stays.departure - stays.arrival, stays.energy_kwh
    if habits := expected_habits(timeline, usual):
        return habits.beliefs(site)
    hour = timeline.times.hour.to_numpy()[stays.arrival]
    slots, energy_kwh = usual_slots(usual, hour, site.slot_hours), np.take(usual.energy_kwh, hour)
    if site.drivers == "stated" and stays.stated_slots is not None and stays.stated_kwh is not None:
        slots = np.where(np.isnan(stays.stated_slots), slots, stays.stated_slots)
        energy_kwh = np.where(np.isnan(stays.stated_kwh), energy_kwh, stays.stated_kwh)
    return slots.astype(np.int64), energy_kwh


def usual_slots(usual: UsualStays, hour: np.ndarray | int, slot_hours: float) -> np.ndarray:
    return np.rint(np.take(usual.hours, hour) / slot_hours).clip(min=1)
