"""The forecast's features from four weeks of prices, however many more there are."""

import numpy as np
import pandas as pd

from evcs_torch.data._forecast._features import (
    SMOOTHING_HOURS,
    PriceFeatures,
    PriceSeries,
    from_row,
)

MEMORY_DAYS = 28  # no row of the regression looks further back from its target
_PROFILE_DAYS, _WEEKLY_DAYS = 18, 14
_WEEKLY_FADE_DAYS = 8
_AVERAGE_SPANS, _LONGEST_AVERAGE_HOURS = 4, 24 * 18  # where a moving average is cut off
# An origin's average over a day spans some days, and each of their rows reads the day before.
_PROFILES_BACK_DAYS = _AVERAGE_SPANS + 2


class RecentFeatures(PriceFeatures):
    """With a fixed scale, and a few more regressors: for the day of the week, and the situation.

    Prices before the first are taken to equal it. A price that has not moved for a day stands in
    for missing ones, and is left out of the profiles.

    Args:
        reach_days: No target lies further from its origin.
        first: The features are right only for origins from this row on.
    """

    def __init__(
        self, series: PriceSeries, slots_per_day: int, scale: float, reach_days: int, first: int = 0
    ) -> None:
        self._day, self._fixed_scale = slots_per_day, scale
        self._moves = _moves(series.price, slots_per_day)
        has_profile = np.pad(self._moves, (slots_per_day, 0))[: len(series.price)]
        real = series.real & self._moves & has_profile
        if not np.isnan(series.day_ahead).all():
            real &= _moves(series.day_ahead, slots_per_day)
        self._first_profile = max(first - _PROFILES_BACK_DAYS * slots_per_day, 0)
        super().__init__(series._replace(real=real), slots_per_day, first)
        self._weekday = (self.date + 3) % 7
        self._weekly = from_row(first, self._weekly_profiles(reach_days, first))
        unusual, angle = self.unusual.astype(np.float32), 2 * np.pi * self.clock / slots_per_day
        moods = unusual, self._average(unusual, 24), self.level - 2
        self._situation = np.column_stack([*np.tanh(moods), np.sin(angle), np.cos(angle)])

    def of_target(self, origin: np.ndarray, target: np.ndarray) -> np.ndarray:
        days_back = -((origin - target - self._slots(SMOOTHING_HOURS)) // self._day)
        latest = (target - days_back * self._day).clip(min=0)  # at the target's time of day
        return np.nan_to_num(self._profiles[latest] - self.level[origin, None], copy=False)

    def regressors(self, origin: np.ndarray, target: np.ndarray) -> np.ndarray:
        profiles = self.of_target(origin, target)
        # How far the usual rise comes about depends on the level, the hour and the day.
        rise = profiles[..., :1] + self.of_origin[origin, :1]
        by_situation = rise * self._situation[origin], rise * (self._weekday[target, None] >= 5)
        weekly = np.broadcast_arrays(self._weekly[target], self._weekly[origin])
        return np.concatenate([profiles, *by_situation, *weekly], axis=-1, dtype=np.float32)

    def _scale(self) -> np.ndarray:
        return np.full(len(self.price), self._fixed_scale)

    def _average(self, values: np.ndarray, hours: float) -> np.ndarray:
        from scipy.signal import lfilter  # slow to import, and only a forecast needs it

        width = self._slots(min(_AVERAGE_SPANS * hours, _LONGEST_AVERAGE_HOURS))
        keep = 1 - 1 / (self._slots(hours) + 0.5)
        padded = np.concatenate([np.full(width, values[0]), values], dtype=float)
        sums, _ = lfilter([1 - keep], [1, -keep], padded, zi=[keep * padded[0]])
        return (sums[width:] - keep**width * sums[:-width]) / (1 - keep**width)

    def _earlier_days(self, count: int, first: int) -> np.ndarray:
        """(count, rows from `first`) each one's level, that of a day before, and so on; or NaN."""
        level = np.where(self._moves, self.level, np.nan).astype(np.float32)
        padded = np.pad(level, ((count - 1) * self._day, 0), constant_values=np.nan)
        return np.lib.stride_tricks.sliding_window_view(padded, len(level))[:: -self._day, first:]

    def _daily_profiles(self, slots_per_day: int) -> np.ndarray:
        """(rows, profiles) summaries of each row's time of day, up to and with its own day."""
        days, ago = self._earlier_days(_PROFILE_DAYS, self._first_profile), np.arange(_PROFILE_DAYS)
        averages = _mean(days, (1 - 1 / np.array([[10], [3], [1], [30]])) ** ago)
        width = 2 * self._slots(SMOOTHING_HOURS) + 1
        smooth = pd.DataFrame(np.transpose(averages[:3])).rolling(width, 1, center=True).mean()
        week = np.sort(days[:7], 0)  # with NaN last
        median = week[(np.isfinite(week).sum(0) - 1) // 2, np.arange(week.shape[1])]
        spiky = np.arcsinh(_mean(np.sinh(days.clip(-4, 4)), (1 - 1 / 7) ** ago))
        profiles = np.column_stack([*averages, smooth, median, spiky]).astype(np.float32)
        return from_row(self._first_profile, profiles)

    def _weekly_profiles(self, reach_days: int, first: int) -> np.ndarray:
        """(rows from `first`, 2) how far days of its kind, and its weekday, have stood out."""
        ago = np.arange(reach_days, reach_days + _WEEKLY_DAYS)
        days = self._earlier_days(ago[-1] + 1, first)[reach_days:]
        kind = np.maximum(np.arange(7) - 4, 0)  # a working day, Saturday or Sunday
        weekday = self._weekday[first:]
        is_alike = kind[(weekday - ago[:, None]) % 7] == kind[weekday]
        fading = np.exp(-ago / _WEEKLY_FADE_DAYS)
        profiles = _mean(np.where(is_alike, days, np.nan), fading), _mean(days, ago % 7 == 0)
        return np.nan_to_num(np.column_stack(profiles) - _mean(days, fading)[:, None])


def _moves(price: np.ndarray, slots_per_day: int) -> np.ndarray:
    last_day = pd.Series(price).rolling(slots_per_day + 1, min_periods=1)
    return (last_day.max() > last_day.min()).to_numpy()


def _mean(days: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Over the days that are known; NaN if none is. `weights` may have a row for each mean."""
    known = np.isfinite(days)
    total, weight = (weights.astype(float) @ each for each in (np.where(known, days, 0), known))
    return total / np.where(weight > 0, weight, np.nan)
