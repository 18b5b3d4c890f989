"""The sums behind one slot's forecast, which a live station needs again and again.

A day's moments follow from its prices and those of the weeks before it. They are remembered under
a digest of just those, so a result never depends on what was asked earlier.
"""

import hashlib
from collections.abc import Callable, Hashable
from threading import Lock

import numpy as np
from cachetools import LRUCache

from evcs_torch.data._forecast._features import PriceSeries
from evcs_torch.data._forecast._recent import MEMORY_DAYS, RecentFeatures
from evcs_torch.data._forecast._regression import HORIZON_HOURS, Regression

_DAYS_KEPT = 60  # a little over one forecast's, at under half a megabyte each
_LOCK = Lock()
# With and without day-ahead prices.
_DAYS: dict[bool, LRUCache] = {kind: LRUCache(_DAYS_KEPT) for kind in (False, True)}
_FITS: dict[bool, LRUCache] = {kind: LRUCache(2) for kind in (False, True)}


class OneSlot:
    """Works out features for no more of `series` than is needed.

    Args:
        features_of: From some rows of the series, and the first origin in them, to their features.
        settings: Whatever else those depend on.
        slots_per_hour: Of the series.
    """

    def __init__(
        self,
        series: PriceSeries,
        origin: int,
        features_of: Callable[[PriceSeries, int], RecentFeatures],
        settings: Hashable,
        slots_per_hour: int,
    ) -> None:
        self._series, self._features_of, self._settings = series, features_of, settings
        self._starts = np.flatnonzero(np.diff(series.date, prepend=-(2**62)))
        self._today = int(np.searchsorted(self._starts, origin, "right")) - 1
        self._longest_horizon = round(HORIZON_HOURS[-1] * slots_per_hour)
        # A day's first slot is the first to need the moments of the day before.
        is_first = origin == self._starts[self._today]
        self._first_origin = self._first_origin_of(self._today - 1) if is_first else origin
        self._features, self._first_row = self._worked_out(self._today - 1, self._first_origin)
        self.features, self.origin = self._features, origin - self._first_row
        self.midnight = self._starts[self._today] - self._first_row

    def fitted(
        self,
        days: int,
        on_day_ahead: bool,
        weights: np.ndarray,
        correct: Callable[[np.ndarray, np.ndarray], np.ndarray],
    ) -> np.ndarray:
        """`correct(weights, moments)`, with the moments of so many days before the origin's."""
        window = range(max(self._today - days, 0), self._today)
        first_day = max(window.start + 1 - MEMORY_DAYS, 0)
        rows = self._rows(self._starts[first_day], self._starts[self._today])
        key = self._settings, days, _digest(rows), _digest(weights)
        with _LOCK:
            fits = _FITS[on_day_ahead]
            if key not in fits:
                fits[key] = correct(weights, self._moments(window, on_day_ahead))
            return fits[key]

    def _moments(self, window: range, on_day_ahead: bool) -> np.ndarray:
        keys, kept = self._keys(window), _DAYS[on_day_ahead]
        # Looking them all up first keeps a new day from pushing out one that is needed.
        found = {day: kept.get(key) for day, key in keys.items()}
        total = Regression(self.features, on_day_ahead).no_moments()
        # They are symmetric, and adding up half of each takes half as long.
        rows, columns = np.triu_indices(total.shape[1])
        half = np.zeros((len(total), len(rows)))
        for day, moments in found.items():
            if moments is None:
                features, first_row = self._features_for(day)
                start, end = self._starts[day : day + 2] - first_row
                moments = Regression(features, on_day_ahead).moments(start, end)
                kept[keys[day]] = moments = np.ascontiguousarray(moments[:, rows, columns])
            half += moments
        total[:, rows, columns] = total[:, columns, rows] = half
        return total

    def _rows(self, first: int, end: int) -> np.ndarray:
        return np.stack(self._series.take(slice(first, end)), 1, dtype=float)

    def _keys(self, days: range) -> dict[int, Hashable]:
        """Return each day's cache key.

        A day with no recent change in price adds nothing, and has none.
        """
        starts, price = self._starts, self._series.price
        parts = np.split(self._rows(0, starts[self._today]), starts[1 : self._today])
        digests = [_digest(part) for part in parts]
        highest, lowest = np.maximum.reduceat(price, starts), np.minimum.reduceat(price, starts)
        highest, lowest = highest.tolist(), lowest.tolist()
        return {
            day: (self._settings, b"".join(digests[max(day + 1 - MEMORY_DAYS, 0) : day + 1]))
            for day in days
            if max(highest[max(day - 2, 0) : day + 1]) > min(lowest[max(day - 2, 0) : day + 1])
        }

    def _first_origin_of(self, day: int) -> int:
        """The earliest from which a slot of that day is forecast."""
        return max(int(self._starts[max(day, 0)]) - self._longest_horizon, 0)

    def _features_for(self, day: int) -> tuple[RecentFeatures, int]:
        """Those that are right for that day and later ones, and the row at which they begin."""
        if self._first_origin_of(day) < self._first_origin:
            self._first_origin = self._first_origin_of(day)
            self._features, self._first_row = self._worked_out(day, self._first_origin)
        return self._features, self._first_row

    def _worked_out(self, day: int, first_origin: int) -> tuple[RecentFeatures, int]:
        first_row = int(self._starts[max(day + 1 - MEMORY_DAYS, 0)])
        rows = self._series.take(slice(first_row, None))
        return self._features_of(rows, first_origin - first_row), first_row


def _digest(table: np.ndarray) -> bytes:
    return hashlib.sha256(np.ascontiguousarray(table).data).digest()
