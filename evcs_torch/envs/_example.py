"""A small made-up calendar, for trying out a kernel or a policy without any data."""

from dataclasses import replace

import numpy as np
import pandas as pd

from evcs_torch.data._site import Site
from evcs_torch.data._timeline import Stays, Timeline

_DAYS = 2


def example_timeline(site: Site, per_day: int, price: float = 40, swing: float = 20) -> Timeline:
    """Two days over the end of a month. Some stays begin at midnight, and all end by the next."""
    rng, day = np.random.default_rng(0), site.slots_per_day
    count, slots = _DAYS * per_day, _DAYS * day
    midnight = np.arange(count) % _DAYS * day
    arrival = midnight + rng.integers(-day // 8, day * 3 // 4, count).clip(min=0)
    departure = np.minimum(arrival + rng.integers(1, day * 2 // 3, count), midnight + day)
    max_kw = site.max_kw * (np.ones(count) if site.whole_slots else rng.choice([0.5, 1, 2], count))
    demand_slots = (departure - arrival) * rng.uniform(0.05, 1, count)
    demand_slots = np.ceil(demand_slots) if site.whole_slots else demand_slots
    energy_kwh = demand_slots * max_kw * site.slot_hours
    stays = Stays(np.arange(count).astype(str), arrival, departure, energy_kwh, max_kw)
    if site.has_circuits:
        stays = stays._replace(charger=np.resize(np.array([*site.wiring.chargers], object), count))
    times = pd.date_range("2024-01-31", periods=slots, freq=f"{site.slot_minutes}min", tz="UTC")
    market, day_ahead = price + swing * rng.standard_normal((2, slots))
    by_arrival, none = stays.take(arrival.argsort(kind="stable")), np.zeros(_DAYS)
    timeline = Timeline(site, times, market, day_ahead, by_arrival, none == 0, none, none, none)
    return (
        replace(timeline, net_load_kw=2 * per_day * rng.uniform(-0.2, 1, slots))
        if site.is_real
        else timeline
    )
