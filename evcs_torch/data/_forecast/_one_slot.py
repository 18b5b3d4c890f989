"""The sums behind one slot's forecast, which a live station needs again and again.

A day's moments follow from its prices and those of the weeks before it. They are remembered under
a digest of just those, so a result never depends on what was asked earlier.
"""

import hashlib
from collections.abc import Callable, Hashable
from threading import Lock

import numpy as np
import pandas as pd
from cachetools import LRUCache

from evcs_torch.data._forecast._recent import MEMORY_DAYS, RecentFeatures
from evcs_torch.data._forecast._regression import Regression

_DAYS_KEPT = 60  # a little over one forecast's, at under half a megabyte each
_LOCK = Lock()
# With and without day-ahead prices.
_DAYS: dict[bool, LRUCache] = {kind: LRUCache(_DAYS_KEPT) for kind in (False, True)}
_SUMS: dict[bool, LRUCache] = {kind: LRUCache(2) for kind in (False, True)}


class OneSlot:
    """Works out features for no more of `series` than is needed.

    Args:
        features_of: From some rows of the series to their features.
        settings: Whatever else those depend on.
    """

    def __init__(
        self,
        series: pd.DataFrame,
        origin: int,
        features_of: Callable[[pd.DataFrame], RecentFeatures],
        settings: Hashable,
    ) -> None:
        self._series, self._features_of, self._settings = series, features_of, settings
        self._starts = np.flatnonzero(np.diff(series.date.to_numpy(), prepend=-(2**62)))
        self._today = int(np.searchsorted(self._starts, origin, "right")) - 1
        self._features: RecentFeatures | None = None
        self._first_row = len(series)
        self.features, first_row = self._features_from(self._today - 1)
        self.origin = origin - first_row
        self.midnight = self._starts[self._today] - first_row

    def moments(self, days: int, on_day_ahead: bool) -> np.ndarray:
        """Of so many days before the origin's."""
        keys = self._keys(range(max(self._today - days, 0), self._today))
        with _LOCK:
            kept, sums, whole = _DAYS[on_day_ahead], _SUMS[on_day_ahead], tuple(keys.values())
            if whole and whole in sums:
                return sums[whole]
            # Looking them all up first keeps a new day from pushing out one that is needed.
            found = {day: kept.get(key) for day, key in keys.items()}
            total = Regression(self.features, on_day_ahead).no_moments()
            # They are symmetric, and adding up half of each takes half as long.
            rows, columns = np.triu_indices(total.shape[1])
            half = np.zeros((len(total), len(rows)))
            for day, moments in found.items():
                if moments is None:
                    features, first_row = self._features_from(day)
                    start, end = self._starts[day : day + 2] - first_row
                    moments = Regression(features, on_day_ahead).moments(start, end)
                    kept[keys[day]] = moments = np.ascontiguousarray(moments[:, rows, columns])
                half += moments
            total[:, rows, columns] = total[:, columns, rows] = half
            sums[whole] = total
            return total

    def _keys(self, days: range) -> dict[int, Hashable]:
        """A day whose price has not moved since the day before adds nothing, and has none."""
        rows, starts = np.ascontiguousarray(self._series.to_numpy(float)), self._starts
        parts = np.split(rows[: starts[self._today]], starts[1 : self._today])
        digests = [hashlib.blake2b(part.tobytes(), digest_size=16).digest() for part in parts]
        price = self._series.price.to_numpy()
        return {
            day: (self._settings, b"".join(digests[max(day + 1 - MEMORY_DAYS, 0) : day + 1]))
            for day in days
            if np.ptp(price[starts[max(day - 2, 0)] : starts[day + 1]])
        }

    def _features_from(self, day: int) -> tuple[RecentFeatures, int]:
        """Those that are right from that day on, and the row of the series at which they begin."""
        first_row = int(self._starts[max(day + 1 - MEMORY_DAYS, 0)])
        if self._features is None or first_row < self._first_row:
            rows = self._series[first_row:].reset_index(drop=True)
            self._features, self._first_row = self._features_of(rows), first_row
        return self._features, self._first_row
