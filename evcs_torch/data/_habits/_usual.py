"""The habits of a site's drivers as a whole. A run stores them, and they name nobody.

They are quantiles, by the hour of arrival and by the size of what the driver stated. Class 0 is of
drivers who stated nothing, and holds amounts. The other classes hold factors on the statement.
"""

from typing import Annotated, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from evcs_torch._schema import Section
from evcs_torch.data._habits._curves import HOURS, KWH, Grid, weight_beyond
from evcs_torch.data._habits._own import hours_apart, nearness
from evcs_torch.data._tariff import clock_of
from evcs_torch.data._timeline import Timeline

_QUANTILES = 32
_SHARES = (np.arange(_QUANTILES) + 0.5) / _QUANTILES
_ALIKE_HOURS = 1.0  # the standard deviation of a stay's weight for another hour of arrival
_ALL_HOURS_STAYS = 5  # the stays of every hour together count as so many, for hours that have few
_LEAST_STAYS = 20  # of a class of statements; with fewer, it takes the factors of all classes
_LARGEST = 1e6

_Row = Annotated[
    tuple[Annotated[float, Field(ge=0, le=_LARGEST)], ...],
    Field(min_length=_QUANTILES, max_length=_QUANTILES),
]
_Table = tuple[Annotated[tuple[_Row, ...], Field(min_length=24, max_length=24)], ...]


class _Measure(NamedTuple):
    grid: Grid
    edges: tuple[float, ...]  # between the classes of statements
    guess: float  # for a site with no earlier days


_LENGTH = _Measure(HOURS, (2, 4, 6, 8, 10), 6.0)
_ENERGY = _Measure(KWH, (7, 12, 18, 28, 45), 12.0)


class UsualHabits(Section):
    """Each table is (classes, 24 hours, quantiles), with one class if nobody stated anything."""

    hours: _Table
    energy_kwh: _Table
    names_drivers: bool = False  # whether the log of these days did

    @model_validator(mode="after")
    def _has_its_classes(self) -> Self:
        for table, measure in ((self.hours, _LENGTH), (self.energy_kwh, _ENERGY)):
            if len(table) not in (1, len(measure.edges) + 2):
                raise ValueError("its tables have another number of classes")
        return self

    def weight_beyond(
        self, hour: np.ndarray, stated_hours: np.ndarray, stated_kwh: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """For the length and the energy of stays that begin in `hour`. The weights add up to 1."""
        return (
            _weight_beyond(_LENGTH, self.hours, hour, stated_hours),
            _weight_beyond(_ENERGY, self.energy_kwh, hour, stated_kwh),
        )


def usual_habits(timeline: Timeline | None) -> UsualHabits:
    """Those of these days. With none, a stay is taken to vary widely about a first guess."""
    if timeline is None or not len(timeline.stays.id):
        spread = _SHARES / (1 - _SHARES)
        hours, energy_kwh = ([[each.guess * spread] * 24] for each in (_LENGTH, _ENERGY))
        return UsualHabits(
            hours=np.round(hours, 3).tolist(), energy_kwh=np.round(energy_kwh, 3).tolist()
        )
    stays = timeline.stays
    clock = clock_of(timeline.times[stays.arrival]).hour
    hours = (stays.departure - stays.arrival) * timeline.site.slot_hours
    stated_hours, stated_kwh = timeline.statements
    return UsualHabits(
        hours=_table(_LENGTH, clock, hours, stated_hours),
        energy_kwh=_table(_ENERGY, clock, stays.energy_kwh, stated_kwh),
        names_drivers=timeline.log is not None,
    )


def _table(measure: _Measure, clock: np.ndarray, amount: np.ndarray, stated: np.ndarray) -> list:
    classes, stated_class = [_by_hour(clock, amount)], _class_of(measure, stated)
    if (stated_class > 0).sum() >= _LEAST_STAYS:
        for number in range(1, len(measure.edges) + 2):
            own = stated_class == number
            own = own if own.sum() >= _LEAST_STAYS else stated_class > 0
            classes.append(_by_hour(clock[own], amount[own] / stated[own]))
    return np.round(classes, 3).clip(max=_LARGEST).tolist()


def _by_hour(clock: np.ndarray, values: np.ndarray) -> np.ndarray:
    """(24, quantiles) of the values of the stays that began near the middle of each hour."""
    rows = []
    for hour in np.arange(24) + 0.5:
        weights = nearness(hours_apart(clock, hour), _ALIKE_HOURS) + _ALL_HOURS_STAYS / len(clock)
        rows.append(np.quantile(values, _SHARES, weights=weights, method="inverted_cdf"))
    return np.array(rows)


def _class_of(measure: _Measure, stated: np.ndarray) -> np.ndarray:
    """Return each statement's class. It is rounded first, since a live one comes as a float sum."""
    return np.where(stated > 0, 1 + np.searchsorted(measure.edges, stated.round(3)), 0)


def _weight_beyond(
    measure: _Measure, table: _Table, hour: np.ndarray, stated: np.ndarray
) -> np.ndarray:
    stated_class = _class_of(measure, stated)
    if len(table) > 1:
        guesses = np.array(table)[stated_class, hour] * np.where(stated_class, stated, 1)[:, None]
    else:  # nothing is known of how drivers err here, so a statement is believed
        guesses = np.where(stated_class[:, None], stated[:, None], np.array(table[0])[hour])
    return weight_beyond(measure.grid, guesses, np.full(guesses.shape, 1 / _QUANTILES))
