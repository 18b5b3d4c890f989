"""What a site is told of each stay on arrival, with what is usual standing in for the rest."""

from typing import Annotated

import numpy as np
from pydantic import Field

from evcs_torch._schema import Section
from evcs_torch.data._timeline import Timeline

_ByHour = Annotated[
    tuple[Annotated[float, Field(gt=0, le=1e6)], ...], Field(min_length=24, max_length=24)
]
_LEAST_STAYS = 10


class UsualStays(Section):
    """By the local hour of arrival. The defaults serve where there are no earlier days at all."""

    hours: _ByHour = (6.0,) * 24
    energy_kwh: _ByHour = (12.0,) * 24  # from the grid


def usual_stays(timeline: Timeline | None) -> UsualStays:
    """The medians of these days. An hour with few arrivals takes those of all hours."""
    if timeline is None or not len(timeline.stays.id):
        return UsualStays()
    stays = timeline.stays
    hour = timeline.times.hour.to_numpy()[stays.arrival]
    groups = [
        own if (own := hour == each).sum() >= _LEAST_STAYS else hour >= 0 for each in range(24)
    ]
    hours = (stays.departure - stays.arrival) * timeline.site.slot_hours
    return UsualStays(
        hours=[np.median(hours[group]) for group in groups],
        energy_kwh=[np.median(stays.energy_kwh[group]) for group in groups],
    )


def as_told(timeline: Timeline, usual: UsualStays) -> tuple[np.ndarray, np.ndarray]:
    """Each stay's slots and kWh, as far as `site.drivers` lets them be known."""
    site, stays = timeline.site, timeline.stays
    if site.drivers == "exact":
        return stays.departure - stays.arrival, stays.energy_kwh
    hour = timeline.times.hour.to_numpy()[stays.arrival]
    slots, energy_kwh = usual_slots(usual, hour, site.slot_hours), np.take(usual.energy_kwh, hour)
    if site.drivers == "stated" and stays.stated_slots is not None and stays.stated_kwh is not None:
        slots = np.where(np.isnan(stays.stated_slots), slots, stays.stated_slots)
        energy_kwh = np.where(np.isnan(stays.stated_kwh), energy_kwh, stays.stated_kwh)
    return slots.astype(np.int64), energy_kwh


def usual_slots(usual: UsualStays, hour: np.ndarray | int, slot_hours: float) -> np.ndarray:
    return np.rint(np.take(usual.hours, hour) / slot_hours).clip(min=1)
