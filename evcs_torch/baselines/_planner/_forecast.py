"""A causal price forecast: a ridge regression for each horizon, refitted as time goes on."""

from functools import lru_cache

import numpy as np

from evcs_torch._errors import InputError
from evcs_torch.baselines._planner._price_features import PriceFeatures, price_series
from evcs_torch.data._timeline import Timeline, published_slots, tariff_price

HORIZON_HOURS = (0, 0.25, 0.5, 0.75, 1, 1.5, 2, 3, 4, 6, 8, 11, 14, 19, 24, 36)
RIDGE = 30.0  # in quarter-hours of data
FADE_HOURS = 4.0  # before any fit, how fast a surprise in the price is taken to fade
SPIKE_WEIGHT = 0.35
SEASONS = 24
BATCH = 16  # origins forecast together


class Forecast:
    """The price that the site expects to pay, from what is known in a given slot."""

    def __init__(self, timeline: Timeline, history: Timeline | None = None) -> None:
        site = self._site = timeline.site
        if history is not None and history.site.slot_minutes != site.slot_minutes:
            raise InputError(
                f"The planner's history has slots of {history.site.slot_minutes} minutes, "
                f"but the station has slots of {site.slot_minutes}."
            )
        self._timeline = timeline
        self._tariff = tariff_price(site, timeline.times)
        if not site.market_share:
            return
        series, self._offset = price_series(timeline, history)
        features = PriceFeatures(series, site.slots_per_day)
        first = self._offset + timeline.day_start[timeline.used.argmax()] - site.price_delay_slots
        self._fitted = _Regression(features, first, on_day_ahead=False)
        self._corrected = None
        if timeline.day_ahead is not None:
            self._corrected = _Regression(features, first, on_day_ahead=True)
        self._published = published_slots(site, timeline.times)

    def prices(self, slot: int, count: int) -> np.ndarray:
        """(count,) per MWh, for `slot` and the slots after it."""
        tariff = self._tariff.take(np.arange(slot, slot + count), mode="clip")
        if not self._site.market_share:
            return tariff
        delay = self._site.price_delay_slots
        origin = self._offset + slot - delay
        market = np.zeros(count)  # while no price at all is known, every slot looks alike
        if origin >= 0:
            market[:] = self._fitted.predict(origin, delay + count)[delay:]
        if self._corrected is not None and self._timeline.day_ahead is not None:
            known = min(count, self._published[slot], len(self._published) - slot)
            if origin >= 0:
                market[:known] = self._corrected.predict(origin, delay + known)[delay:]
            else:
                market[:known] = self._timeline.day_ahead[slot : slot + known]
                market[known:] = market[:known].mean()
        return self._site.market_share * market + tariff


class _Regression:
    """Corrects a guess that needs no fit: a reference price, plus the present surprise, fading.

    The reference is the recent days' profile, or the day-ahead price less its last day's bias. With
    little data the ridge leaves that guess alone, which is the cold start.
    """

    def __init__(self, features: PriceFeatures, first: int, on_day_ahead: bool) -> None:
        self._features, self._on_day_ahead = features, on_day_ahead
        slots = np.round(np.array(HORIZON_HOURS) * features.slots_per_hour)
        self._horizons = np.unique(np.maximum(slots, 1)).astype(np.int64)
        self._fit_at, self._weights = self._fit(first)
        self._batch = lru_cache(maxsize=512)(self._predict_batch)

    def predict(self, origin: int, count: int) -> np.ndarray:
        """(count,) market prices from `origin` on, whose own price is known."""
        # Rounding the length up lets the next slots' calls find their answer in the cache.
        return self._batch(origin // BATCH, -(-count // 64) * 64)[origin % BATCH, :count]

    def _guess(self, origin: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The unfitted forecast, and the regressors that depend on the target."""
        features = self._features
        level, regressors = features.level[origin], features.of_target(origin, target)
        change, surprise = regressors[..., 0], features.of_origin[origin, 0]
        if self._on_day_ahead:
            bias = features.day_ahead_errors[origin, -1]
            change = features.compress(features.day_ahead[target], origin) + bias - level
            surprise = features.day_ahead_errors[origin, 0] - bias
            errors = np.broadcast_to(features.day_ahead_errors[origin], (*change.shape, 4))
            regressors = np.concatenate([regressors, change[..., None], errors], axis=-1)
        fade = np.exp((origin - target) / (FADE_HOURS * features.slots_per_hour))
        return level + change + fade * surprise, regressors

    def _moments(self, start: int, end: int) -> np.ndarray:
        """(horizons, regressors + 1, regressors + 1) cross products over targets `[start, end)`.

        The last row and column belong to the error of the guess.
        """
        features, moments = self._features, []
        quarter_hour = max(features.slots_per_hour // 4, 1)
        for horizon in self._horizons:
            # Neighbouring rows say much the same about a distant target, so some are skipped.
            step = quarter_hour * (3 if horizon > 4 * features.slots_per_hour else 1)
            target = np.arange(max(start, horizon), end, step)
            origin = target - horizon
            guess, regressors = self._guess(origin, target)
            error = features.compress(features.price[target], origin) - guess
            # A bill follows the mean price, and compression hides most of a spike's part in that.
            error += SPIKE_WEIGHT * np.clip(error, 0, 3) ** 2
            usable = features.real[origin] & features.real[target] & np.isfinite(error)
            usable &= features.day[origin] > 0  # the first day has no profile to correct
            rows = np.column_stack([features.of_origin[origin], regressors, error])[usable]
            moments.append(rows.T @ rows * (4 * step / features.slots_per_hour))
        return np.stack(moments)

    def _fit(self, first: int) -> tuple[np.ndarray, np.ndarray]:
        """The origin from which each fit holds, and its weights: (fits, horizons, regressors).

        A fit sees only earlier prices. Days from the same time of year count the most.
        """
        features = self._features
        days = np.r_[0:7, 7 : features.day[-1] + 1 : 7]
        edges = np.unique(np.searchsorted(features.day, days) // BATCH * BATCH)
        edges = edges[edges < len(features.day)]
        skipped = max(int(np.searchsorted(edges, first, side="right")) - 1, 0)
        by_season = np.zeros((SEASONS, *self._moments(0, 0).shape))
        year = features.date / 365.25 % 1
        weights = []
        for fit, end in enumerate(edges):
            start = edges[max(fit - 1, 0)]
            by_season[int(year[(start + end) // 2] * SEASONS)] += self._moments(start, end)
            if fit < skipped:
                continue
            apart = 2 * np.pi * ((np.arange(SEASONS) + 0.5) / SEASONS - year[end])
            moments = np.tensordot(0.3 + np.exp(4 * (np.cos(apart) - 1)), by_season, 1)
            gram, cross = moments[:, :-1, :-1], moments[:, :-1, -1:]
            weights.append(np.linalg.solve(gram + RIDGE * np.eye(gram.shape[1]), cross)[..., 0])
        return edges[skipped:], np.stack(weights)

    def _predict_batch(self, batch: int, count: int) -> np.ndarray:
        features, horizon = self._features, np.arange(count)
        last = len(features.level) - 1
        origin = np.minimum(batch * BATCH + np.arange(BATCH), last)[:, None]
        guess, regressors = self._guess(origin, np.minimum(origin + horizon, last))
        fit = max(int(np.searchsorted(self._fit_at, batch * BATCH, side="right")) - 1, 0)
        # Horizons between two fitted ones blend their weights.
        place = np.interp(horizon, self._horizons, np.arange(len(self._horizons)))
        blend = np.maximum(1 - np.abs(place[:, None] - np.arange(len(self._horizons))), 0)
        of_origin, of_target = np.split(
            blend @ self._weights[fit], [features.of_origin.shape[1]], 1
        )
        level = guess + features.of_origin[origin[:, 0]] @ of_origin.T
        level += np.einsum("ohr,hr->oh", regressors, of_target)
        price = features.scale[origin] * np.sinh(level)
        price[:, :1] = features.price[origin]
        return price
