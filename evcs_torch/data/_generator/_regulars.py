"""Giving generated stays to regular drivers, so that each driver's stays are alike."""

from dataclasses import replace

import numpy as np
import pandas as pd

from evcs_torch._errors import InputError
from evcs_torch.data._generator._settings import GeneratorSettings
from evcs_torch.data._habits._mixed import MAX_HABIT_STAYS
from evcs_torch.data._tariff import clock_of
from evcs_torch.reading._calendar import instants_us
from evcs_torch.reading._tidy import Sessions

_MOST_CHOICES = 10**9  # stays times drivers, which takes about ten seconds


def with_regulars(
    sessions: Sessions, settings: GeneratorSettings, rng: np.random.Generator
) -> Sessions:
    """Add a `driver` to each stay. The stays themselves are left as they were drawn.

    Each driver's usual stay is one of the log's, drawn by chance. A stay goes to the driver whose
    usual stay is most like it or, with a chance of `1 - regularity`, to any. No driver is in two
    stays at once, and a stay that finds them all plugged in gets none.
    """
    table, count = sessions.table, settings.regulars
    if not count:
        return sessions
    if len(table) > MAX_HABIT_STAYS or len(table) * count > _MOST_CHOICES:
        raise InputError(
            f"{len(table):,} stays are too many to share among {count:,} regular drivers. Lower "
            "generator.regulars, generator.days or data.arrival_scale."
        )
    arrival_us, departure_us = instants_us(table["arrival"]), instants_us(table["departure"])
    clock = clock_of(pd.DatetimeIndex(table["arrival"])).hour
    figures = np.stack([clock, departure_us - arrival_us, table["energy_kwh"]], 1)
    traits = pd.DataFrame(figures).rank(pct=True).to_numpy()
    usual = traits[rng.integers(len(table), size=count)]
    is_regular, free_from_us = rng.random(len(table)) < settings.regularity, np.full(count, -np.inf)
    drivers = []
    for stay, start_us in enumerate(arrival_us):
        distance = np.abs(usual - traits[stay]).sum(1) if is_regular[stay] else rng.random(count)
        driver = int(np.where(free_from_us <= start_us, distance, np.inf).argmin())
        is_free = free_from_us[driver] <= start_us
        if is_free:
            free_from_us[driver] = departure_us[stay]
        drivers.append(f"driver-{driver + 1}" if is_free else "")
    return replace(sessions, table=table.assign(driver=drivers))
