"""What the forecast knows about prices at each moment, and nothing later.

An *origin* is the last slot whose price is known; a *target* is the slot to be forecast. Both index
one series, a table of `price`, `day_ahead`, `date` (in days since 1970), `clock` (in slots since
midnight) and whether the row is `real`.
"""

import numpy as np
import pandas as pd
from scipy.ndimage import convolve1d

SMOOTHING_HOURS = 0.5  # to either side, in the smoothed daily profiles


class PriceFeatures:
    """Regressors on the compressed price `asinh(price / scale)`, which tames spikes."""

    def __init__(self, series: pd.DataFrame, slots_per_day: int) -> None:
        self.slots_per_hour = slots_per_day // 24
        self.real = series.real.to_numpy()
        self.date, self.clock = series.date.to_numpy(), series.clock.to_numpy()
        self.year = self.date / 365.25 % 1  # how far the year has come
        self.day = np.cumsum(np.diff(self.date, prepend=self.date[0]) != 0)
        self.price, self.day_ahead = series.price.to_numpy(), series.day_ahead.to_numpy()
        self.scale = self._scale(series)
        self.level = np.arcsinh(self.price / self.scale)
        self._profiles = self._daily_profiles(slots_per_day)
        self.of_origin = self._origin_features(slots_per_day)  # (rows, features)
        error = self.level - np.arcsinh(self.day_ahead / self.scale)
        averages = [self._average(error, hours) for hours in (1, 4, 24)]
        self.day_ahead_errors = np.column_stack([error, *averages])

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

    def _scale(self, series: pd.DataFrame) -> np.ndarray:
        """It follows the prices seen so far, so that any currency behaves the same."""
        size = series.price.abs().where(series.real & (series.price != 0))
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

    def _origin_features(self, slots_per_day: int) -> np.ndarray:
        """The first feature is the level above the ten-day profile."""
        level, row = self.level, np.arange(len(self.level))
        profiles = -self.of_target(row, row).T
        unusual = profiles[0]
        lags = [level - level[np.maximum(row - self._slots(q / 4), 0)] for q in (1, 2, 3, 4)]
        hour, hours, day, week = (level - self._average(level, h) for h in (1, 4, 24, 168))
        angle = 2 * np.pi * self.clock / slots_per_day
        waves = [wave(k * angle) for k in (1, 2) for wave in (np.sin, np.cos)]
        weekend = (self.date + 3) % 7 >= 5
        columns = [
            *profiles,
            *lags,
            *(np.ones(len(row)), level, hour, hours, day, week),
            *(self._average(unusual, h) for h in (1, 4, 24)),
            *(wave * gap for wave in waves for gap in (unusual, hour, hours, day)),
            *(weekend, *(wave * weekend for wave in waves)),
            # These let a small move and a large one, or a rise and a fall, say different things.
            *(np.tanh(10 * lags[0]) / 4, np.tanh(10 * hour) / 4),
            *(np.tanh(5 * hours) / 2, np.tanh(4 * unusual) / 2),
            *(np.maximum(gap, 0) for gap in (unusual, hour, day)),
            np.sqrt(self._average(lags[0] ** 2, 2).clip(min=0)),
        ]
        return np.stack(columns, axis=1, dtype=np.float32)
