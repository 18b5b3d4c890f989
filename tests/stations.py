"""Small timelines written out by hand or drawn at random, for tests."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from evcs_torch.data._site import Site
from evcs_torch.data._timeline import Stays, Timeline


def timeline_of(
    stays, prices=(), *, days=1, start="2024-01-01", zone="UTC", day_ahead=None, **site
):
    """Stays are (arrival slot, departure slot, kWh, kW). Prices past the given ones are 50."""
    site = Site(**site)
    first = pd.Timestamp(start, tz=zone)
    times = pd.date_range(
        first, first + pd.DateOffset(days=days), freq=f"{site.slot_minutes}min", inclusive="left"
    )
    price = np.full(len(times), 50.0)
    price[: len(prices)] = prices
    rows = np.array(sorted(stays, key=lambda stay: stay[0]), dtype=float).reshape(-1, 4)
    ids = np.arange(len(rows)).astype(str).astype(object)
    table = Stays(ids, rows[:, 0].astype(int), rows[:, 1].astype(int), rows[:, 2], rows[:, 3])
    nothing = np.zeros(days)
    if site.has_circuits:
        table = table._replace(
            charger=np.resize(np.array([*site.wiring.chargers], object), len(ids))
        )
    taper = site.taper(table.max_kw)
    if taper:
        held_kwh = taper.reach(table.departure - table.arrival)
        table = table._replace(
            energy_kwh=np.minimum(table.energy_kwh, np.floor(1000 * held_kwh) / 1000)
        )
    return Timeline(site, times, price, day_ahead, table, np.ones(days, bool), *[nothing] * 3)


def random_timeline(seed, *, days=3, per_day=20, longest=40, **site):
    """Mixed rates and fractional requests, unless `whole_slots`; some stays run overnight."""
    rng = np.random.default_rng(seed)
    count, slots = days * per_day, days * 96
    arrival = rng.integers(0, slots - 1, count)
    departure = np.minimum(arrival + rng.integers(1, longest + 1, count), slots)
    if site.get("whole_slots"):
        kw = np.full(count, 6.6)
        kwh = rng.integers(1, departure - arrival + 1) * 1.65
    else:
        kw = rng.choice([3.3, 6.6, 11.0, 22.0], count)
        kwh = np.round(rng.uniform(0.05, 1, count) * (departure - arrival) * kw / 4, 3)
    prices = 40 + 30 * np.sin(np.arange(slots) * 2 * np.pi / 96) + rng.normal(0, 15, slots)
    return timeline_of(zip(arrival, departure, kwh, kw, strict=True), prices, days=days, **site)


CHARGES = ({"per_kw": 2.0}, {"per_kw": 3.0, "start_hour": 16, "end_hour": 21, "months": [1]})


# A main fuse over every kind of phase, a fuse for a few chargers, and a circuit with weights.
WIRING = {
    "phases": {"L1": ["a", "b"], "L2": ["c"], "L1-L2": ["d"], "L3-L1": ["e"], "L1-L2-L3": ["f"]},
    "fuses": [{"amps": 160}, {"amps": 40, "chargers": ["a", "d", "e"]}],
    "circuits": [{"limit_kw": 12, "chargers": {"b": 1, "c": 0.5, "f": 0.733}}],
}
BATTERY = {"capacity_kwh": 40, "max_kw": 20, "efficiency": 0.9, "wear_per_kwh": 0.01}
TAPER = {"tail_kw": 0.9, "tail_per_hour": 1.6}


def line_amps(site, chargers, kw, three_phase_kw=0):
    """(slots, 3) the size of the current in each line. `kw` is (slots, chargers)."""
    volts = site.volts * np.exp(-2j * np.pi / 3 * np.arange(3))
    phase_of = {name: phase for phase, names in site.phases.items() for name in names}
    per_watt = np.zeros((len(chargers), 3), complex)
    for row, name in zip(per_watt, chargers, strict=True):
        lines = [int(line[1]) - 1 for line in phase_of[name].split("-")]
        if len(lines) == 2:
            row[lines] = np.array([1, -1]) / np.conj(volts[lines[0]] - volts[lines[1]])
        else:
            row[lines] = 1 / len(lines) / np.conj(volts[lines])
    return 1000 * np.abs(kw @ per_watt + np.outer(three_phase_kw, 1 / 3 / np.conj(volts)))


def real_timeline(seed, **options):
    """A random timeline with a building, solar at noon, and drivers who say other than they do."""
    timeline, rng = random_timeline(seed, **options), np.random.default_rng(seed + 1)
    stays, hour = timeline.stays, timeline.times.hour.to_numpy()
    count, slots = len(stays.id), stays.departure - stays.arrival
    said = np.where(rng.random(count) < 0.9, 1, np.nan)
    stays = stays._replace(
        stated_slots=said * (slots + rng.integers(-10, 11, count)).clip(min=1),
        stated_kwh=said * (stays.energy_kwh * rng.uniform(0.6, 2.5, count)).round(2),
    )
    net_load_kw = 60 - 100 * (abs(hour - 12) < 3) + rng.normal(0, 12, len(hour)).round(2)
    return replace(timeline, stays=stays, net_load_kw=net_load_kw)


def env_of(timeline, num_envs=1, backend="fused", device="cpu", differentiable=False, **task):
    # Imported here so that tests of the data layer need no PyTorch.
    from evcs_torch.envs._batch import Batch
    from evcs_torch.envs._scaling import fit_scaling
    from evcs_torch.envs._task import Task, with_code
    from evcs_torch.envs._tensor_env import StationEnv

    task = Task(**with_code(task, Path()))
    scaling, place = fit_scaling(timeline, task), (device, backend)
    return StationEnv(
        Batch(timeline, task, scaling, num_envs, *place, differentiable=differentiable)
    )
