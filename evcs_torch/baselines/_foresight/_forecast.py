"""The planner's price forecast, which is refitted as time goes on."""

from functools import lru_cache

import numpy as np

from evcs_torch._errors import InputError
from evcs_torch.baselines._foresight._history import price_series
from evcs_torch.data._forecast._features import PriceFeatures, PriceSeries
from evcs_torch.data._forecast._regression import Regression, season_weights, solve
from evcs_torch.data._timeline import Timeline, published_slots, tariff_price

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
        columns = PriceSeries._make(series[name].to_numpy() for name in PriceSeries._fields)
        features = PriceFeatures(columns, site.slots_per_day)
        first = self._offset + timeline.day_start[timeline.used.argmax()] - site.price_delay_slots
        self._fitted = _Refitted(features, first, on_day_ahead=False)
        self._corrected = None
        if timeline.day_ahead is not None:
            self._corrected = _Refitted(features, first, on_day_ahead=True)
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


class _Refitted:
    """The regression, fitted again each week."""

    def __init__(self, features: PriceFeatures, first: int, on_day_ahead: bool) -> None:
        self._features, self._regression = features, Regression(features, on_day_ahead)
        self._fit_at, self._weights = self._fit(first)
        self._batch = lru_cache(maxsize=512)(self._predict_batch)

    def predict(self, origin: int, count: int) -> np.ndarray:
        """(count,) market prices from `origin` on, whose own price is known."""
        # Rounding the length up lets the next slots' calls find their answer in the cache.
        return self._batch(origin // BATCH, -(-count // 64) * 64)[origin % BATCH, :count]

    def _fit(self, first: int) -> tuple[np.ndarray, np.ndarray]:
        """The origin from which each fit holds, and its weights: (fits, horizons, regressors).

        A fit sees only earlier prices. Days from the same time of year count the most.
        """
        features = self._features
        days = np.r_[0:7, 7 : features.day[-1] + 1 : 7]
        edges = np.unique(np.searchsorted(features.day, days) // BATCH * BATCH)
        edges = edges[edges < len(features.day)]
        skipped = max(int(np.searchsorted(edges, first, side="right")) - 1, 0)
        by_season = np.zeros((SEASONS, *self._regression.no_moments().shape))
        year, seasons, weights = features.year, (np.arange(SEASONS) + 0.5) / SEASONS, []
        for fit, end in enumerate(edges):
            start = edges[max(fit - 1, 0)]
            by_season[int(year[(start + end) // 2] * SEASONS)] += self._regression.moments(
                start, end
            )
            if fit < skipped:
                continue
            weights.append(solve(np.tensordot(season_weights(seasons, year[end]), by_season, 1)))
        return edges[skipped:], np.stack(weights)

    def _predict_batch(self, batch: int, count: int) -> np.ndarray:
        origin = np.minimum(batch * BATCH + np.arange(BATCH), len(self._features.level) - 1)
        fit = max(int(np.searchsorted(self._fit_at, batch * BATCH, side="right")) - 1, 0)
        return self._regression.predict(self._weights[fit], origin, np.arange(count))
