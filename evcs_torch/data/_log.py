"""A charging log in its own order, before its stays are repeated, paired or overlaid.

Drivers' habits are worked out from it, since on the calendar a stay may follow its own copy.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from evcs_torch.data._requests import whole_slots
from evcs_torch.data._site import Site
from evcs_torch.reading._calendar import MINUTE_US, Zone, instants_us, wall_clock_us


class Log(NamedTuple):
    """One entry for each stay. It is only ever held in memory, and never stored with a run."""

    driver: np.ndarray  # text; "" for nobody
    arrival_us: np.ndarray
    departure_us: np.ndarray
    first_slot_us: np.ndarray  # when its first whole slot begins, on the site's wall clock
    hours: np.ndarray  # of its whole slots
    energy_kwh: np.ndarray  # from the grid
    stated_hours: np.ndarray  # NaN where the driver said nothing, as is the next
    stated_kwh: np.ndarray

    def take(self, which: np.ndarray) -> "Log":
        return Log._make(column[which] for column in self)

    def with_earlier(self, earlier: "Log") -> "Log":
        """Add the stays of `earlier` that it lacks. They go last, so its own keep their rows."""
        both = Log._make(map(np.concatenate, zip(self, earlier, strict=True)))
        is_repeat = pd.MultiIndex.from_arrays([both.driver, both.arrival_us]).duplicated()
        return both.take(~is_repeat | (np.arange(len(is_repeat)) < len(self.driver)))


def log_of(table: pd.DataFrame, site: Site, zone: Zone) -> Log | None:
    """The log of a tidy table of stays, or None if it names no drivers."""
    if "driver" not in table:
        return None
    return log_from(site, zone, table["driver"].to_numpy(object), *stay_columns(table))


def stay_columns(table: pd.DataFrame) -> tuple[np.ndarray, ...]:
    """The columns of a tidy table of stays that `log_from` takes after the driver."""
    stated_us = stated_kwh = np.full(len(table), np.nan)
    if "stated_kwh" in table:
        stated = table["stated_departure"]
        stated_us = np.where(stated.isna(), np.nan, instants_us(stated.fillna(table["arrival"])))
        stated_kwh = table["stated_kwh"].to_numpy(float)
    times_us = instants_us(table["arrival"]), instants_us(table["departure"])
    return *times_us, table["energy_kwh"].to_numpy(float), stated_us, stated_kwh


def log_from(
    site: Site,
    zone: Zone,
    driver: np.ndarray,
    arrival_us: np.ndarray,
    departure_us: np.ndarray,
    energy_kwh: np.ndarray,
    stated_departure_us: np.ndarray,
    stated_kwh: np.ndarray,
) -> Log:
    """Round stays inwards to the site's slots. The energies are those that reach the battery."""
    slot_us = site.slot_minutes * MINUTE_US
    wall_us = wall_clock_us(arrival_us, zone)
    waited_us = -wall_us % slot_us
    slots = whole_slots(wall_us, wall_us + departure_us - arrival_us, site.slot_minutes)
    stated_slots = np.floor((stated_departure_us - arrival_us - waited_us) / slot_us).clip(min=1)
    return Log(
        driver=driver,
        arrival_us=arrival_us,
        departure_us=departure_us,
        first_slot_us=wall_us + waited_us,
        hours=slots * site.slot_hours,
        energy_kwh=energy_kwh / site.efficiency,
        stated_hours=stated_slots * site.slot_hours,
        stated_kwh=stated_kwh / site.efficiency,
    )
