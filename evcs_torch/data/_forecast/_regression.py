"""The regression itself: gathering what it is fitted from, solving it, and predicting."""

import numpy as np

from evcs_torch.data._forecast._features import PriceFeatures

HORIZON_HOURS = (0, 0.25, 0.5, 0.75, 1, 1.5, 2, 3, 4, 6, 8, 11, 14, 19, 24, 36)
RIDGE = 30.0  # in quarter-hours of data
FADE_HOURS = 4.0  # before any fit, how fast a surprise in the price is taken to fade
SPIKE_WEIGHT = 0.35


def solve(moments: np.ndarray) -> np.ndarray:
    """(horizons, regressors) weights, from `Regression.moments` or a weighted sum of such."""
    gram, cross = moments[:, :-1, :-1], moments[:, :-1, -1:]
    return np.linalg.solve(gram + RIDGE * np.eye(gram.shape[1]), cross)[..., 0]


def season_weights(year: np.ndarray, now: float) -> np.ndarray:
    """How much data from these points of the year counts towards a fit for that one."""
    return 0.3 + np.exp(4 * (np.cos(2 * np.pi * (year - now)) - 1))


class Regression:
    """Corrects a guess that needs no fit: a reference price, plus the present surprise, fading.

    The reference is the recent days' profile, or the day-ahead price less its last day's bias. With
    little data the ridge leaves that guess alone, which is the cold start.
    """

    def __init__(self, features: PriceFeatures, on_day_ahead: bool) -> None:
        self._features, self._on_day_ahead = features, on_day_ahead
        slots = np.round(np.array(HORIZON_HOURS) * features.slots_per_hour)
        self._horizons = np.unique(np.maximum(slots, 1)).astype(np.int64)

    def predict(self, weights: np.ndarray, origin: np.ndarray, horizon: np.ndarray) -> np.ndarray:
        """(origins, horizons) market prices. That of an origin itself is known."""
        features, origin = self._features, origin[:, None]
        guess, regressors = self._guess(
            origin, np.minimum(origin + horizon, len(features.level) - 1)
        )
        # Horizons between two fitted ones blend their weights.
        place = np.interp(horizon, self._horizons, np.arange(len(self._horizons)))
        blend = np.maximum(1 - np.abs(place[:, None] - np.arange(len(self._horizons))), 0)
        of_origin, of_target = np.split(blend @ weights, [features.of_origin.shape[1]], 1)
        level = guess + features.of_origin[origin[:, 0]] @ of_origin.T
        level += np.einsum("ohr,hr->oh", regressors, of_target)
        price = features.scale[origin] * np.sinh(level)
        price[:, horizon == 0] = features.price[origin]
        return price

    def moments(self, start: int, end: int) -> np.ndarray:
        """(horizons, regressors + 1, regressors + 1) cross products over targets `[start, end)`.

        The last row and column belong to the error of the guess.
        """
        features, horizons = self._features, self._horizons
        quarter_hour = max(features.slots_per_hour // 4, 1)
        # Neighbouring rows say much the same about a distant target, so some are skipped.
        steps = quarter_hour * np.where(horizons > 4 * features.slots_per_hour, 3, 1)
        targets = [
            np.arange(max(start, h), end, step) for h, step in zip(horizons, steps, strict=True)
        ]
        counts = [len(each) for each in targets]
        target = np.concatenate(targets)
        origin = target - horizons.repeat(counts)

        guess, regressors = self._guess(origin, target)
        error = features.compress(features.price[target], origin) - guess
        # A bill follows the mean price, and compression hides most of a spike's part in that.
        error += SPIKE_WEIGHT * np.clip(error, 0, 3) ** 2
        usable = features.real[origin] & features.real[target] & np.isfinite(error)
        usable &= features.day[origin] > 0  # the first day has no profile to correct
        table = np.column_stack([features.of_origin[origin], regressors, error])

        moments, ends = [], np.cumsum(counts)
        for first, last, step in zip(ends - counts, ends, steps.tolist(), strict=True):
            rows = table[first:last][usable[first:last]]
            moments.append(rows.T @ rows * (4 * step / features.slots_per_hour))
        return np.stack(moments)

    def no_moments(self) -> np.ndarray:
        """Those of no targets at all."""
        _, regressors = self._guess(np.zeros(1, int), np.zeros(1, int))
        size = self._features.of_origin.shape[1] + regressors.shape[1] + 1
        return np.zeros((len(self._horizons), size, size))

    def _guess(self, origin: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The unfitted forecast, and the regressors that depend on the target."""
        features = self._features
        level, regressors = features.level[origin], features.regressors(origin, target)
        change, surprise = regressors[..., 0], features.of_origin[origin, 0]
        if self._on_day_ahead:
            bias = features.day_ahead_errors[origin, -1]
            change = features.compress(features.day_ahead[target], origin) + bias - level
            surprise = features.day_ahead_errors[origin, 0] - bias
            errors = np.broadcast_to(features.day_ahead_errors[origin], (*change.shape, 4))
            regressors = np.concatenate([regressors, change[..., None], errors], axis=-1)
        fade = np.exp((origin - target) / (FADE_HOURS * features.slots_per_hour))
        return level + change + fade * surprise, regressors
