"""What a policy knows of prices and the clock. Every feature uses only what is known by then."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from evcs_torch._errors import InputError
from evcs_torch.data._site import Site
from evcs_torch.data._timeline import tariff_price

if TYPE_CHECKING:
    from evcs_torch.envs._task import Task

HISTORY_DAYS = 7
# Windows of the coming hours. Tomorrow's day-ahead prices are out by 14:00, so ten hours ahead
# are always published.
AHEAD_HOURS = ((0, 1), (1, 3), (3, 6), (6, 10))


class Feature(NamedTuple):
    name: str
    values: np.ndarray  # (slots,)
    is_price: bool = True  # per MWh, rather than a pure number


class Extras(NamedTuple):
    """Which optional features a policy has. They are settled by the site that it is trained on."""

    day_ahead: bool
    tariff: bool
    demand_charge: bool


def context_features(
    site: Site,
    task: "Task",
    extras: Extras,
    times: pd.DatetimeIndex,
    market_price: np.ndarray,
    day_ahead: np.ndarray | None,
) -> list[Feature]:
    """The features of each slot in `times`. Prices before the first are taken to equal it."""
    seen = site.market_share * _earlier(market_price, site.price_delay_slots)
    price = seen + tariff_price(site, times)
    features = [Feature("price", price)]
    features += [
        Feature(f"price_lag_{lag}", _earlier(price, lag))
        for lag in range(1, task.price_history + 1)
    ]
    if task.context == "rich":
        features += _clock(times) + _trends(site, seen)
        if extras.tariff:
            coming = pd.date_range(
                times[0], periods=len(times) + site.slots_per_day, freq=f"{site.slot_minutes}min"
            )
            features += _outlook("tariff", site, tariff_price(site, coming), len(times))
    if extras.day_ahead:
        if day_ahead is None:
            raise InputError("This policy was trained with day-ahead prices. Give --day-ahead.")
        forecast = site.market_share * day_ahead
        padded = np.pad(forecast, (0, site.slots_per_day), "edge")
        features.append(Feature("price_vs_day_ahead", seen - forecast))
        features += _outlook("day_ahead", site, padded, len(times))
    if extras.demand_charge:
        days_left = (times.days_in_month - times.day + 1) / times.days_in_month
        features.append(Feature("month_left", days_left.to_numpy(), False))
    return features


def squash(features: list[Feature], price_scale: float) -> np.ndarray:
    """(slots, features), with prices compressed so that a spike does not swamp the rest."""
    return np.stack(
        [np.arcsinh(f.values / price_scale) if f.is_price else f.values for f in features], 1
    )


def _clock(times: pd.DatetimeIndex) -> list[Feature]:
    angle = 2 * np.pi * (times.hour + times.minute / 60).to_numpy() / 24
    waves = [
        Feature(f"clock_{wave.__name__}_{harmonic}", wave(harmonic * angle), False)
        for harmonic in (1, 2)
        for wave in (np.sin, np.cos)
    ]
    return [*waves, Feature("weekend", (times.day_of_week >= 5).astype(float), False)]


def _trends(site: Site, price: np.ndarray) -> list[Feature]:
    """The price against its recent past, and how it has lately moved on from this time of day."""
    day, slots = site.slots_per_day, len(price)
    features = [Feature("price_vs_last", price - _earlier(price, 1))]
    for hours in (1, 4, 24):
        width = hours * day // 24
        mean = _window_mean(np.pad(price, (width, 0), "edge"), 0, width, slots)
        features.append(Feature(f"price_vs_{hours}h", price - mean))
    # Entry t of each is the price that many days before slot t, out to a day past the last slot.
    past = np.pad(price, (HISTORY_DAYS * day, 0), "edge")
    days_ago = [past[(HISTORY_DAYS - k) * day :][: slots + day] for k in range(1, HISTORY_DAYS + 1)]
    for name, profile in (("yesterday", days_ago[0]), ("usual", np.median(days_ago, axis=0))):
        features.append(Feature(f"price_vs_{name}", price - profile[:slots]))
        features += _outlook(name, site, profile, slots)
    return features


def _outlook(name: str, site: Site, profile: np.ndarray, slots: int) -> list[Feature]:
    """How far `profile` rises from each slot to each window of the coming hours."""
    hour = site.slots_per_day // 24
    return [
        Feature(
            f"{name}_rise_{start}_{end}h",
            _window_mean(profile, start * hour + 1, end * hour + 1, slots) - profile[:slots],
        )
        for start, end in AHEAD_HOURS
    ]


def _window_mean(values: np.ndarray, start: int, end: int, slots: int) -> np.ndarray:
    """Entry t is the mean of `values[t + start : t + end]`."""
    return np.convolve(values[start:], np.ones(end - start), "valid")[:slots] / (end - start)


def _earlier(values: np.ndarray, slots: int) -> np.ndarray:
    return np.pad(values, (slots, 0), "edge")[: len(values)]
