"""What the forecast knows about prices at each moment, and nothing later.

An *origin* is the last slot whose price is known; a *target* is the slot to be forecast. Both index
one `PriceSeries`.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.ndimage import convolve1d

SMOOTHING_HOURS = 0.5  # to either side, in the smoothed daily profiles


class PriceSeries(NamedTuple):
    """Each is (rows,)."""

    price: np.ndarray
    day_ahead: np.ndarray  # NaN where there is none
    real: np.ndarray  # whether the row may be learnt from
    date: np.ndarray  # in days since 1970
    clock: np.ndarray  # in slots since midnight

    def take(self, rows: slice) -> "PriceSeries":
        return PriceSeries._make(column[rows] for column in self)


class PriceFeatures:
    """Regressors on the compressed price `asinh(price / scale)`, which tames spikes."""

    def __init__(self, series: PriceSeries, slots_per_day: int, first: int = 0) -> None:
        """Origins before the row `first` get no features of their own, which saves time."""
        self.slots_per_hour = slots_per_day // 24
        self.price, self.day_ahead, self.real, self.date, self.clock = series
        self.year = self.date / 365.25 % 1  # how far the year has come
        self.day = np.cumsum(np.diff(self.date, prepend=self.date[0]) != 0)
        self.scale = self._scale()
        self.level = np.arcsinh(self.price / self.scale)
        self._profiles = self._daily_profiles(slots_per_day)
        rows = np.arange(len(self.level))
        above_profiles = -self.of_target(rows, rows).T
        self.unusual = above_profiles[0]  # the level above the ten-day profile
        self.of_origin = self._origin_features(above_profiles, slots_per_day, first)

    @cached_property
    def day_ahead_errors(self) -> np.ndarray:
        """(rows, 4) how far the level lies above the day-ahead price's, now and lately."""
        error = self.level - np.arcsinh(self.day_ahead / self.scale)
        averages = [self._average(error, hours) for hours in (1, 4, 24)]
        return np.column_stack([error, *averages])

    def compress(self, price: np.ndarray, origin: np.ndarray) -> np.ndarray:
        return np.arcsinh(price / self.scale[origin])

    def of_target(self, origin: np.ndarray, target: np.ndarray) -> np.ndarray:
        """(..., profiles) recent days' level at the target's time of day, less the origin's level.

        The first profile is the ten-day average.
        """
        clock = self.clock[target]
        seen_today = clock + self._slots(SMOOTHING_HOURS) < self.clock[origin]
        day = self.day[origin]
        profiles = self._profiles[day + (seen_today & (day > 0)), clock]
        relative = profiles - self.level[origin, None]
        return np.where(np.isnan(relative), 0, relative)  # the first day has no profile yet

    def regressors(self, origin: np.ndarray, target: np.ndarray) -> np.ndarray:
        """(..., regressors) all that depends on the target, beginning with `of_target`."""
        return self.of_target(origin, target)

    def _scale(self) -> np.ndarray:
        """It follows the prices seen so far, so that any currency behaves the same."""
        size = pd.Series(np.abs(self.price)).where(self.real & (self.price != 0))
        return 0.5 * size.expanding().median().fillna(1.0).to_numpy()

    def _slots(self, hours: float) -> int:
        return max(1, round(hours * self.slots_per_hour))

    def _average(self, values: np.ndarray, hours: float) -> np.ndarray:
        return pd.Series(values).ewm(alpha=1 / (self._slots(hours) + 0.5)).mean().to_numpy()

    def _daily_profiles(self, slots_per_day: int) -> np.ndarray:
        """(days + 1, clock, profiles) summaries of the days before each day."""
        grid = np.full((self.day[-1] + 2, slots_per_day), np.nan)
        # When clocks go back an hour comes twice, and only its first pass is sure to be over.
        _, row = np.unique(self.day * slots_per_day + self.clock, return_index=True)
        row = row[self.real[row]]
        # The scale swings during the first day, so that day is measured once it is over.
        settled = np.maximum(row, np.count_nonzero(self.day == 0) - 1)
        grid[self.day[row] + 1, self.clock[row]] = self.compress(self.price[row], settled)
        days = pd.DataFrame(grid).ffill()
        averages = [days.ewm(alpha=1 / span).mean() for span in (10, 3, 1, 30)]
        width = 2 * self._slots(SMOOTHING_HOURS) + 1
        smooth = convolve1d(np.stack(averages[:3]), np.ones(width) / width, mode="nearest")
        median = days.rolling(7, min_periods=1).median()
        # An average of raw prices remembers the hours at which spikes have been coming.
        spiky = np.arcsinh(np.sinh(days.clip(-4, 4)).ewm(alpha=1 / 7).mean())
        return np.stack([*averages, *smooth, median, spiky], axis=-1)

    def _origin_features(self, profiles: np.ndarray, slots_per_day: int, first: int) -> np.ndarray:
        """(rows, features), of which the first is `unusual`."""
        level, unusual, row = self.level, self.unusual, np.arange(len(self.level))
        lags = [level - level[np.maximum(row - self._slots(q / 4), 0)] for q in (1, 2, 3, 4)]
        hour, hours, day, week = (level - self._average(level, h) for h in (1, 4, 24, 168))
        usual_gaps = [self._average(unusual, h)[first:] for h in (1, 4, 24)]
        volatility = np.sqrt(self._average(lags[0] ** 2, 2).clip(min=0))[first:]
        # All that follows reads no other row than its own.
        profiles, lags = profiles[:, first:], [lag[first:] for lag in lags]
        level, unusual, hour, hours, day, week = (
            each[first:] for each in (level, unusual, hour, hours, day, week)
        )
        angle = 2 * np.pi * self.clock[first:] / slots_per_day
        waves = [wave(k * angle) for k in (1, 2) for wave in (np.sin, np.cos)]
        weekend = (self.date[first:] + 3) % 7 >= 5
        columns = [
            *profiles,
            *lags,
            *(np.ones(len(level)), level, hour, hours, day, week),
            *usual_gaps,
            *(wave * gap for wave in waves for gap in (unusual, hour, hours, day)),
            *(weekend, *(wave * weekend for wave in waves)),
            # These let a small move and a large one, or a rise and a fall, say different things.
            *(np.tanh(10 * lags[0]) / 4, np.tanh(10 * hour) / 4),
            *(np.tanh(5 * hours) / 2, np.tanh(4 * unusual) / 2),
            *(np.maximum(gap, 0) for gap in (unusual, hour, day)),
            volatility,
        ]
        return from_row(first, np.stack(columns, axis=1, dtype=np.float32))


def from_row(first: int, table: np.ndarray) -> np.ndarray:
    """A table that begins at the row `first`, with zeros in the rows before it."""
    return (
        np.concatenate([np.zeros((first, table.shape[1]), table.dtype), table]) if first else table
    )
