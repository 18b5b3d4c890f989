"""Drawing stays. They start and end on slot boundaries, and each can hold its request."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import ndtr

from evcs_torch._errors import InputError
from evcs_torch.data._generator._settings import GeneratorSettings, VehicleClass
from evcs_torch.data._pairing import MAX_STAYS
from evcs_torch.data._requests import slots_needed
from evcs_torch.data._site import Site
from evcs_torch.reading._calendar import (
    DAY_US,
    HOUR_US,
    MINUTE_US,
    Zone,
    in_zone,
    slot_starts_us,
    wall_clock_us,
    weekday_of,
)
from evcs_torch.reading._tidy import TAILS, Sessions

_DEFAULT_LAXITY_HOURS = (0.0, 8.0)
_NOTABLE_ROUNDING = 0.03  # of the energy requested


def weekly_rates(vehicles: Sequence[VehicleClass]) -> np.ndarray:
    """(classes, 7, 24) mean arrivals in each hour of the week, from Monday."""
    return np.array(
        [np.outer(v.weekday_scale, np.resize(v.arrivals_per_hour, 24)) for v in vehicles]
    )


def generate_stays(
    settings: GeneratorSettings,
    rates: np.ndarray,
    site: Site,
    days: range,
    zone: Zone,
    rng: np.random.Generator,
) -> Sessions:
    """Stays that arrive on `days` at `rates`. Each id is the name of a class, `-` and a number."""
    starts_us = slot_starts_us(days, zone, site.slot_minutes)
    wall_us = wall_clock_us(starts_us, zone)
    day = wall_us // DAY_US
    busyness = quantile(settings.busyness, rng.random(len(days)))[day - days.start]
    hour_of_week = weekday_of(day) * 24 + wall_us // HOUR_US % 24
    exposure = busyness * site.slot_hours
    rates = rates.reshape(len(rates), -1)
    expected = rates.sum(axis=0)[hour_of_week] @ exposure
    expected += len(days) * sum(vehicles.per_day or 0 for vehicles in settings.vehicles)
    if expected > MAX_STAYS:
        raise InputError(
            f"The generator would make about {expected:,.0f} stays, beyond the limit of "
            f"{MAX_STAYS:,}. Lower data.arrival_scale or generator.days."
        )
    to_midnight = np.searchsorted(day, day, side="right") - np.arange(len(day))
    parts = []
    for index, vehicles in enumerate(settings.vehicles):
        mean = rates[index, hour_of_week] * exposure
        counts = _of_a_fleet(vehicles, mean, day, rng) if vehicles.per_day else rng.poisson(mean)
        arrival = np.repeat(np.arange(len(day)), counts)
        longest = to_midnight[arrival] if settings.end_by_midnight else np.inf
        needs = _draw_needs(vehicles, len(arrival), longest, site, rng)
        parts.append((np.full(len(arrival), index), arrival, *needs))
    columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
    if not len(columns[0]):
        raise InputError(
            "The generator made no stays. Raise data.arrival_scale, generator.days or the "
            "classes' arrivals_per_hour."
        )
    # Ties are shuffled, or the first class would always take the last free port.
    order = np.argsort(columns[1] + rng.random(len(columns[1])))
    kind, arrival, slots, energy_kwh, max_kw, drawn_kwh = (column[order] for column in columns)
    names = [vehicles.name for vehicles in settings.vehicles]
    arrival_us = starts_us[arrival]
    table = {
        "id": pd.Series([f"{names[k]}-{n}" for n, k in enumerate(kind.tolist())], dtype=object),
        "arrival": in_zone(arrival_us, zone),
        "departure": in_zone(arrival_us + slots * site.slot_minutes * MINUTE_US, zone),
        "energy_kwh": energy_kwh,
        "max_kw": max_kw,
    }
    if any(vehicles.tail_kw for vehicles in settings.vehicles):
        for name in TAILS:
            table[name] = np.array([getattr(each, name) for each in settings.vehicles], float)[kind]
    return Sessions(pd.DataFrame(table), _rounding_notes(energy_kwh.sum() / drawn_kwh.sum(), site))


def _of_a_fleet(
    vehicles: VehicleClass, weight: np.ndarray, day: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """(slots,) arrivals that add up to `per_day`, times the weekday's scale, on each day."""
    counts = np.zeros(len(day), np.int64)
    for slots in np.split(np.arange(len(day)), np.flatnonzero(np.diff(day)) + 1):
        if total := weight[slots].sum():
            scale = vehicles.weekday_scale[weekday_of(day[slots])[0]]
            count = round((vehicles.per_day or 0) * scale)
            counts[slots] = rng.multinomial(count, weight[slots] / total)
    return counts


def _rounding_notes(share: float, site: Site) -> tuple[str, ...]:
    if abs(share - 1) < _NOTABLE_ROUNDING:
        return ()
    return (
        f"site.whole_slots rounded the generated requests to slots of {site.slot_minutes} minutes, "
        f"so they ask for {abs(share - 1):.0%} {'more' if share > 1 else 'less'} energy.",
    )


def _draw_needs(
    vehicles: VehicleClass,
    count: int,
    longest: np.ndarray | float,
    site: Site,
    rng: np.random.Generator,
) -> tuple[np.ndarray, ...]:
    """The slots, request and rate of each of `count` arrivals, and its request before rounding."""
    score, other = rng.standard_normal((2, count))
    linked = vehicles.correlation * score + np.sqrt(1 - vehicles.correlation**2) * other
    energy_kwh = drawn_kwh = quantile(vehicles.energy_kwh, ndtr(score)).round(3).clip(min=0.001)
    hours = vehicles.stay_hours or vehicles.laxity_hours or _DEFAULT_LAXITY_HOURS
    slots = np.rint(quantile(hours, ndtr(linked)) / site.slot_hours)

    choices_kw = np.sort(
        vehicles.max_kw if vehicles.max_kw and not site.whole_slots else [site.max_kw]
    )
    choices_kwh = choices_kw * site.slot_hours * site.efficiency  # into the battery in a slot
    choice = rng.integers(len(choices_kw), size=count)
    if vehicles.stay_hours:
        # A large request in a short stay belongs to a fast charger, if the class has one.
        fast_enough = np.searchsorted(choices_kwh[:-1], energy_kwh / slots.clip(min=1))
        choice = np.maximum(choice, fast_enough)
    slot_kwh = choices_kwh[choice]
    if site.whole_slots:
        energy_kwh = np.rint(energy_kwh / slot_kwh).clip(min=1) * slot_kwh
    tails = (np.full(count, getattr(vehicles, name), float) for name in TAILS)
    taper = site.taper(choices_kw[choice], *tails)
    if not vehicles.stay_hours and taper:
        slots += np.ceil(taper.work(energy_kwh / site.efficiency))
    elif not vehicles.stay_hours:
        slots += slots_needed(energy_kwh, slot_kwh)
    slots = np.clip(slots, 1, longest).astype(np.int64)
    room_kwh = taper.reach(slots) * site.efficiency if taper else slots * slot_kwh
    return (
        slots,
        np.minimum(energy_kwh, room_kwh),
        choices_kw[choice],
        np.minimum(drawn_kwh, room_kwh),
    )


def quantile(quantiles: Sequence[float], share: np.ndarray) -> np.ndarray:
    return np.interp(share, np.linspace(0, 1, len(quantiles)), quantiles)
