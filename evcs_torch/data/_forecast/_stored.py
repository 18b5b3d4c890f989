"""The forecast that a policy is shown.

It is fitted on the training days, for each season, and stored with the run. Each midnight the last
eight weeks correct that fit, so the forecast follows a market that changes, and yet depends on
nothing but the stored weights and `PAST_DAYS` of prices.
"""

from functools import lru_cache, partial
from typing import Annotated, Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from evcs_torch._errors import InputError
from evcs_torch._schema import Section
from evcs_torch.data._forecast._features import PriceSeries
from evcs_torch.data._forecast._one_slot import OneSlot
from evcs_torch.data._forecast._recent import MEMORY_DAYS, RecentFeatures
from evcs_torch.data._forecast._regression import Regression, season_weights, solve
from evcs_torch.data._site import Site
from evcs_torch.data._timeline import Timeline, followed_by_days, published_slots, tariff_price

FORECAST_DAYS = 2  # it reaches no further
_CORRECTION_DAYS = 56
PAST_DAYS = _CORRECTION_DAYS + MEMORY_DAYS
# The correction is halved, and is held back by a ridge of so many quarter-hours of data.
_CAUTION, _CORRECTION_RIDGE = 2.0, 1000.0
_SEASONS, _DAYS_A_BLOCK = 6, 7
_DATA_SHARE = 0.5  # which doubles the planner's ridge, as there are more regressors
# Up to so many hours ahead, a slot is forecast every so many minutes.
_STEPS = ((8, 15), (16, 30), (24, 60), (36, 120))
_Weights = tuple[tuple[tuple[float, ...], ...], ...]  # by season, horizon and regressor


class PriceModel(Section):
    scale: Annotated[float, Field(gt=0)]
    weights: _Weights = Field(min_length=1)
    day_ahead_weights: _Weights = ()  # for targets whose day-ahead price is published

    @model_validator(mode="after")
    def _are_tables(self) -> Self:
        for weights in (self.weights, self.day_ahead_weights):
            if len({(len(season), len(row)) for season in weights for row in season}) > 1:
                raise ValueError("its rows of weights differ in length")
        return self


def forecast_slots(slot_minutes: int) -> np.ndarray:
    """The later slots that are forecast, counted from the present one."""
    minutes = [slot_minutes, *(m for hours, step in _STEPS for m in range(0, 60 * hours + 1, step))]
    return np.unique(np.array(minutes) // slot_minutes)[1:]


def fit_price_model(timeline: Timeline) -> PriceModel:
    used = timeline.used[timeline.day_of_slot]
    sizes = np.abs(timeline.market_price[used])
    scale = 0.5 * float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0
    series = timeline.times, timeline.market_price, timeline.day_ahead
    features = _features(timeline.site, scale, _series(timeline.site, *series, used))
    starts = timeline.day_start[:-1:_DAYS_A_BLOCK]
    ends = np.append(starts[1:], len(used))
    year = features.year[(starts + ends) // 2]

    def fitted(on_day_ahead: bool) -> list[list[list[float]]]:
        moments = np.stack(list(map(Regression(features, on_day_ahead).moments, starts, ends)))
        shares = (season_weights(year, season / _SEASONS) for season in range(_SEASONS))
        weights = [solve(np.tensordot(_DATA_SHARE * each, moments, 1)) for each in shares]
        return np.round(weights, 5).tolist()

    on_day_ahead = () if timeline.day_ahead is None else fitted(True)
    return PriceModel(scale=scale, weights=fitted(False), day_ahead_weights=on_day_ahead)


def expected_prices(
    site: Site,
    model: PriceModel | None,
    times: pd.DatetimeIndex,
    market_price: np.ndarray,
    day_ahead: np.ndarray | None,
    slots: np.ndarray,
) -> np.ndarray:
    """(slots, 1 + forecast slots): what the site expects to pay in each of `slots`, and later."""
    ahead = np.append(0, forecast_slots(site.slot_minutes))
    first = slots.min(initial=len(times) - 1)
    tariff = tariff_price(site, followed_by_days(site, times[first:], FORECAST_DAYS))
    market = expected_market_prices(site, model, times, market_price, day_ahead, slots)
    return tariff.astype(np.float32)[slots[:, None] - first + ahead] + site.market_share * market


def expected_market_prices(
    site: Site,
    model: PriceModel | None,
    times: pd.DatetimeIndex,
    market_price: np.ndarray,
    day_ahead: np.ndarray | None,
    slots: np.ndarray,
) -> np.ndarray:
    """The market's part of those. Without a model, its price is expected to stay as it is."""
    ahead = np.append(0, forecast_slots(site.slot_minutes))
    origins = (slots - site.price_delay_slots).clip(min=0)
    if model is None or not site.market_share or not len(slots):
        return np.broadcast_to(market_price[origins, None], (len(slots), len(ahead)))
    known, day_ahead = np.ones(len(times), bool), day_ahead if model.day_ahead_weights else None
    series = _series(site, times, market_price, day_ahead, known)
    features_of, horizon = partial(_features, site, model.scale), site.price_delay_slots + ahead
    if len(slots) == 1:
        needed = series.take(slice(origins[0] + horizon[-1] + 1))
        settings = model.scale, site.slot_minutes, site.price_delay_slots
        slot = OneSlot(needed, origins[0], features_of, settings, site.slots_per_day // 24)
        predict = partial(_predict_one, slot)
    else:
        predict = partial(_predict, features_of(series), origins)
    market = predict(model.weights, False, horizon)
    if model.day_ahead_weights:
        better = predict(model.day_ahead_weights, True, horizon)
        market = np.where(ahead < published_slots(site, times[slots])[:, None], better, market)
    return market


def _predict(
    features: RecentFeatures,
    origins: np.ndarray,
    by_season: _Weights,
    on_day_ahead: bool,
    horizon: np.ndarray,
) -> np.ndarray:
    """(origins, horizons) market prices. The origins are in order."""
    regression = Regression(features, on_day_ahead)
    recent, seen = regression.no_moments(), range(0)
    day_start = np.flatnonzero(np.diff(features.day, prepend=-1))

    @lru_cache(maxsize=2 * _CORRECTION_DAYS)
    def moments_of(day: int) -> np.ndarray:
        return regression.moments(day_start[day], day_start[day + 1])

    prices = np.empty((len(origins), len(horizon)), np.float32)
    days, firsts = np.unique(features.day[origins], return_index=True)
    for day, rows in zip(days, np.split(np.arange(len(origins)), firsts[1:]), strict=True):
        window = range(max(day - _CORRECTION_DAYS, 0), day)
        for sign, changed in ((-1, {*seen} - {*window}), (1, {*window} - {*seen})):
            for other in sorted(changed):
                recent += sign * moments_of(other)
        seen, weights = window, _of_season(by_season, features.year[day_start[day]])
        prices[rows] = regression.predict(_corrected(weights, recent), origins[rows], horizon)
    return prices


def _predict_one(
    slot: OneSlot, by_season: _Weights, on_day_ahead: bool, horizon: np.ndarray
) -> np.ndarray:
    """The same for one origin, in a few milliseconds."""
    weights = _of_season(by_season, slot.features.year[slot.midnight])
    weights = slot.fitted(_CORRECTION_DAYS, on_day_ahead, weights, _corrected)
    regression = Regression(slot.features, on_day_ahead)
    return regression.predict(weights, np.array([slot.origin]), horizon).astype(np.float32)


def _of_season(by_season: _Weights, year: float) -> np.ndarray:
    """Blend the weights of the two seasons that are nearest to this point of the year."""
    before, share = divmod(year * len(by_season), 1)
    nearest = np.array([by_season[(int(before) + step) % len(by_season)] for step in (0, 1)])
    return (1 - share) * nearest[0] + share * nearest[1]


def _corrected(weights: np.ndarray, recent: np.ndarray) -> np.ndarray:
    """Correct the weights by a cautious fit to the errors that they made on the `recent`
    moments.
    """
    if weights.shape != recent[:, 1:, 0].shape:
        raise InputError("The stored price model does not fit these settings.")
    gram, cross = recent[:, :-1, :-1], recent[:, :-1, -1:]
    ridge = _CORRECTION_RIDGE * np.eye(gram.shape[1])
    change = np.linalg.solve(_CAUTION * gram + ridge, cross - gram @ weights[..., None])
    return weights + change[..., 0]


def _series(
    site: Site,
    times: pd.DatetimeIndex,
    market_price: np.ndarray,
    day_ahead: np.ndarray | None,
    usable: np.ndarray,
) -> PriceSeries:
    """Return the series, extended past `times`, since a target's weekday and time are known."""
    wall = followed_by_days(site, times, FORECAST_DAYS).tz_localize(None)
    minutes = wall.to_numpy().astype("datetime64[m]").astype(np.int64)
    later = (0, len(wall) - len(times))
    day_ahead = np.full(len(times), np.nan) if day_ahead is None else day_ahead
    return PriceSeries(
        price=np.pad(market_price, later, "edge"),
        day_ahead=np.pad(day_ahead, later, "edge"),
        real=np.pad(usable, later),
        date=minutes // (24 * 60),
        clock=minutes % (24 * 60) // site.slot_minutes,
    )


def _features(site: Site, scale: float, series: PriceSeries, first: int = 0) -> RecentFeatures:
    reach_days = FORECAST_DAYS - (-site.price_delay_slots // site.slots_per_day)
    return RecentFeatures(series, site.slots_per_day, scale, reach_days, first)
