"""What a policy knows of prices and the clock. Every feature uses only what is known by then.

Trends compare levels, `asinh(price / scale)`. A level is like a logarithm that allows negative
prices, so a trend is much the same in a dear year and a cheap one, and a spike swamps nothing.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from evcs_torch._errors import InputError
from evcs_torch.data._forecast._load import lately
from evcs_torch.data._forecast._stored import PriceModel, expected_prices, forecast_slots
from evcs_torch.data._site import Site
from evcs_torch.data._tariff import clock_of
from evcs_torch.data._timeline import followed_by_days, published_slots, tariff_price
from evcs_torch.envs._task import Task

_USUAL_DAYS = 14
_USUAL_FADE_DAYS = 8
_USUAL_WEIGHTS = np.exp(-np.arange(_USUAL_DAYS) / _USUAL_FADE_DAYS)
_SPIKE_LEVEL = 4.5  # 45 times the scale
HISTORY_DAYS = _USUAL_DAYS + 1  # no feature but the forecast looks further back
# Windows of the coming hours. If tomorrow's day-ahead prices are out by 14:00, all are published.
AHEAD_HOURS = ((0, 1), (1, 2), (2, 4), (4, 6), (6, 10))


class Feature(NamedTuple):
    name: str
    values: np.ndarray  # (slots,)
    is_price: bool = False  # per MWh, rather than a pure number


class Extras(NamedTuple):
    """The optional features and the scale of prices, both of which the training days decide."""

    day_ahead: bool
    tariff: bool
    demand_charge: bool
    season: bool
    price_per_mwh: float
    market: bool = True  # only the context `site` leaves out a market that the site does not pay
    price_model: PriceModel | None = None


def forecast_name(slots: int) -> str:
    return f"forecast_rise_{slots}"


def context_features(
    site: Site,
    task: Task,
    extras: Extras,
    times: pd.DatetimeIndex,
    market_price: np.ndarray,
    day_ahead: np.ndarray | None,
    net_load_kw: np.ndarray | None = None,
    wanted: np.ndarray | None = None,
    expected: np.ndarray | None = None,
) -> list[Feature]:
    """The features of each slot in `times`. Prices before the first are taken to equal it.

    The forecast takes a while, so it is left at 0 outside any mask of `wanted` slots.
    `expected` is that forecast, if it comes from a longer past than `times`.
    """

    def level(price: np.ndarray) -> np.ndarray:
        return np.arcsinh(price / extras.price_per_mwh)

    slots, day, wall = len(times), site.slots_per_day, times.tz_localize(None)
    seen = site.market_share * _earlier(market_price, site.price_delay_slots)
    price = seen + tariff_price(site, wall)
    lags = range(1, task.price_history + 1)
    features = [Feature("price", price, True)]
    features += [Feature(f"price_lag_{lag}", _earlier(price, lag), True) for lag in lags]
    if task.context != "price":
        waves = _waves(wall)
        features += [Feature(f"clock_{name}", wave) for name, wave in waves.items()]
        features.append(Feature("weekend", (wall.day_of_week >= 5).astype(float)))
        features += _trends(site, waves, level(seen)) if extras.market else []
        if extras.season:
            angle = 2 * np.pi * wall.day_of_year.to_numpy() / 365.25
            features += [Feature(f"season_{f.__name__}", f(angle)) for f in (np.sin, np.cos)]
        if extras.tariff:
            tariff = tariff_price(site, followed_by_days(site, times)) / extras.price_per_mwh
            features += _outlook("tariff", site, tariff, slots)
    if extras.day_ahead:
        if day_ahead is None:
            raise InputError("This policy was trained with day-ahead prices. Give --day-ahead.")
        forecast = level(site.market_share * np.pad(day_ahead, (0, day), "edge"))
        features.append(Feature("price_vs_day_ahead", level(seen) - forecast[:slots]))
        features += _published_outlook(site, times, forecast)
    if task.context == "site":
        net_load_kw = np.zeros(slots) if net_load_kw is None else net_load_kw
        features += _building(site, times, net_load_kw)
        features += _recent_load(site, times, net_load_kw) if task.recent_load else []
    if extras.demand_charge or (task.context == "site" and site.charges):
        days_left = (wall.days_in_month - wall.day + 1) / wall.days_in_month
        features.append(Feature("month_left", days_left.to_numpy()))
    if task.shows_forecast:
        rows = np.arange(slots) if wanted is None else np.flatnonzero(wanted)
        ahead = forecast_slots(site.slot_minutes)
        if expected is None:
            series = times, market_price, day_ahead
            expected = expected_prices(site, extras.price_model, *series, rows)
        levels, rises = level(expected).T, np.zeros((len(ahead), slots), np.float32)
        rises[:, rows] = levels[1:] - levels[0]
        features.append(Feature("clock_minute", wall.minute.to_numpy() / 60))
        angle = 2 * np.pi * (wall.day_of_week + wall.hour / 24).to_numpy() / 7
        features += [Feature(f"week_{f.__name__}", f(angle)) for f in (np.sin, np.cos)]
        features += map(Feature, map(forecast_name, ahead), rises)
    return features


def squash(features: list[Feature], price_scale: float) -> np.ndarray:
    """Return (slots, features), with each price compressed to `asinh(price / price_scale)`."""
    columns = [np.arcsinh(f.values / price_scale) if f.is_price else f.values for f in features]
    return np.stack(columns).T


def _waves(times: pd.DatetimeIndex) -> dict[str, np.ndarray]:
    angle = 2 * np.pi * (times.hour + times.minute / 60).to_numpy() / 24
    return {f"{f.__name__}_{k}": f(k * angle) for k in (1, 2) for f in (np.sin, np.cos)}


def _building(site: Site, times: pd.DatetimeIndex, net_load_kw: np.ndarray) -> list[Feature]:
    """The net load, how it has been moving and usually moves, and when each charge counts."""
    slots, hour = len(times), site.slots_per_day // 24
    usual = lately(site, net_load_kw, _USUAL_WEIGHTS)
    means = {f"{hours}h": _recent_mean(net_load_kw, hours * hour) for hours in (1, 4, 24)}
    references = {"last": _earlier(net_load_kw, 1), **means, "usual": usual[:slots]}
    features = [
        Feature("net_load_kw", net_load_kw),
        Feature("surplus_kw", (-net_load_kw).clip(min=0)),
    ]
    features += [
        Feature(f"net_load_vs_{name}", net_load_kw - kw) for name, kw in references.items()
    ]
    features += _outlook("net_load", site, usual, slots)
    in_charges = site.in_charges(followed_by_days(site, times))
    for number, counts in enumerate(in_charges.T.astype(float), 1):
        features.append(Feature(f"charge_{number}_counts", counts[:slots]))
        features += _outlook(f"charge_{number}", site, counts, slots)
    return features


def _recent_load(site: Site, times: pd.DatetimeIndex, net_load_kw: np.ndarray) -> list[Feature]:
    """The highest and the mean net load of the last two weeks, in each demand charge's hours.

    Seasons are left out, so that a charge which is about to begin has a past too.
    """
    width, step = _USUAL_DAYS * site.slots_per_day, pd.Timedelta(minutes=site.slot_minutes)
    clock = clock_of(pd.date_range(end=times[0] - step, periods=width, freq=step).append(times))
    load_kw, features = pd.Series(np.pad(net_load_kw, (width, 0), "edge")), []
    for number, charge in enumerate(site.charges, 1):
        weeks = load_kw.where(charge.all_year.holds(clock)).rolling(width, 1)
        for name, kw in (("high", weeks.max()), ("mean", weeks.mean())):
            values = kw.fillna(load_kw).to_numpy()[width:]
            features.append(Feature(f"charge_{number}_recent_{name}_kw", values))
    return features


def _trends(site: Site, waves: dict[str, np.ndarray], level: np.ndarray) -> list[Feature]:
    slots, hour = len(level), site.slots_per_day // 24
    profiles = _daily_profiles(site, level)
    gaps = {
        "last": level - _earlier(level, 1),
        **{f"{hours}h": level - _recent_mean(level, hours * hour) for hours in (1, 4, 24)},
        **{name: level - profile[:slots] for name, profile in profiles.items()},
    }
    return [
        *(Feature(f"price_vs_{name}", gap) for name, gap in gaps.items()),
        # Small moves are common and tell much; on the scale of spikes they would be lost.
        Feature("price_turn", np.tanh(10 * gaps["last"])),
        Feature("price_turn_1h", np.tanh(10 * gaps["1h"])),
        Feature("volatility", np.sqrt(_recent_mean(gaps["last"] ** 2, 3 * hour) + 1e-6)),
        Feature("last_4h_vs_usual", _recent_mean(gaps["usual"], 4 * hour)),
        # A dear morning and a dear evening foretell different things.
        *(
            Feature(f"price_vs_{gap}_by_{name}", gaps[gap] * wave)
            for gap in ("4h", "usual")
            for name, wave in waves.items()
        ),
        *(f for name, profile in profiles.items() for f in _outlook(name, site, profile, slots)),
    ]


def _daily_profiles(site: Site, level: np.ndarray) -> dict[str, np.ndarray]:
    """The level at each slot's time of day, yesterday and lately, out to a day past the last."""
    spiky = lately(site, np.sinh(level.clip(max=_SPIKE_LEVEL)), _USUAL_WEIGHTS)
    return {
        "yesterday": lately(site, level, np.ones(1)),
        "usual": lately(site, level, _USUAL_WEIGHTS),
        # A mean of prices, not levels, remembers the hours at which spikes have been coming.
        "spiky": np.arcsinh(spiky),
    }


def _outlook(name: str, site: Site, profile: np.ndarray, slots: int) -> list[Feature]:
    """How far `profile` rises from each slot to each window of the coming hours."""
    hour = site.slots_per_day // 24
    return [
        Feature(
            f"{name}_rise_{start}_{end}h",
            _means(profile[start * hour + 1 :], (end - start) * hour)[:slots] - profile[:slots],
        )
        for start, end in AHEAD_HOURS
    ]


def _published_outlook(site: Site, times: pd.DatetimeIndex, forecast: np.ndarray) -> list[Feature]:
    """The outlook of day-ahead prices, with the last published one held for those still to come."""
    features, hour = _outlook("day_ahead", site, forecast, len(times)), site.slots_per_day // 24
    published = published_slots(site, times)
    for feature, (start, end) in zip(features, AHEAD_HOURS, strict=True):
        early = np.flatnonzero(published <= end * hour)
        ahead = np.minimum(np.arange(start * hour, end * hour) + 1, published[early, None] - 1)
        feature.values[early] = forecast[early[:, None] + ahead].mean(1) - forecast[early]
    return features


def _recent_mean(values: np.ndarray, width: int) -> np.ndarray:
    """The mean of the `width` slots before each."""
    return _means(np.pad(values, (width, 0), "edge"), width)[:-1]


def _means(values: np.ndarray, width: int) -> np.ndarray:
    sums = np.append(0, values.cumsum())
    return (sums[width:] - sums[:-width]) / width


def _earlier(values: np.ndarray, slots: int) -> np.ndarray:
    return np.pad(values, (slots, 0), "edge")[: len(values)]
