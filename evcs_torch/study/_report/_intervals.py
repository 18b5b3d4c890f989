"""95% intervals that allow for the variation between test days and between training seeds."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

NEGLIGIBLE = 0.02  # of the attainable saving
MOST_SEEDS = 100
_LEAST_BLOCKS = 3
_PERIODS = {"month": "M", "week": "W", "third": "D"}
_ROUNDING = 1e-9


class Savings(NamedTuple):
    """What a policy saves on each test day, and what the optimum does."""

    dates: pd.DatetimeIndex
    saved: Mapping[int, np.ndarray]  # by seed
    attainable: np.ndarray
    is_trained: bool = True  # if not, its one result stands for every seed
    has_peaks: bool = False


class Estimate(NamedTuple):
    """A mean over seeds and its 95% interval, which is None if nothing shows how it varies."""

    mean: float
    interval: tuple[float, float] | None
    seeds: int  # 0 if nothing was trained
    seeds_to_settle: int | None = None  # for an open difference, unless seeds alone cannot

    @property
    def half_width(self) -> float | None:
        return None if self.interval is None else (self.interval[1] - self.interval[0]) / 2

    @property
    def verdict(self) -> str:
        """How a difference reads: `better`, `worse`, `level`, `open`, `identical` or `one seed`."""
        low, high = self.interval or (self.mean, self.mean)
        reach = max(abs(low), abs(high))
        if reach < _ROUNDING:
            return "identical"
        if self.seeds == 1:
            return "one seed"
        if self.interval is None:
            return "open"
        if low > 0 or high < 0:
            return "better" if low > 0 else "worse"
        return "level" if reach < NEGLIGIBLE else "open"


def estimate(*terms: tuple[float, Savings]) -> Estimate | None:
    """Estimate a weighted sum of captured shares, paired by date and by the seeds that all have."""
    trained = [set(savings.saved) for _, savings in terms if savings.is_trained]
    seeds = sorted(set.intersection(*trained)) if trained else []
    if trained and not seeds:
        return None
    by_seed = sum(
        weight * _saved(savings, seeds).sum(1) / savings.attainable.sum()
        for weight, savings in terms
    )
    return _combine(np.asarray(by_seed), len(seeds), _luck_of_days(terms, seeds))


def over_seeds(values: Sequence[float]) -> Estimate:
    """Estimate a figure that each seed gives on the same days."""
    return _combine(np.array(values), len(values), 0.0 if len(values) > 1 else None)


def block_unit(dates: pd.DatetimeIndex, has_peaks: bool) -> str:
    """Choose the jackknife's blocks. Nearby days share prices, and a month's days share a peak."""
    if has_peaks and dates.month.nunique() >= _LEAST_BLOCKS:
        return "month"
    return "week" if len(dates) >= 7 * _LEAST_BLOCKS else "third"


def _saved(savings: Savings, seeds: Sequence[int]) -> np.ndarray:
    """(seeds, days), or one row if it is not trained."""
    return np.array([savings.saved[s] for s in (seeds if savings.is_trained else savings.saved)])


def _combine(by_seed: np.ndarray, seeds: int, from_days: float | None) -> Estimate:
    """Each source has its own Student's t, and they add in squares (Banerjee's interval).

    One t for both would be narrower, but it is too narrow whenever a few seeds agree by chance.
    """
    mean = float(by_seed.mean())
    if from_days is None:
        return Estimate(mean, None, seeds)
    if seeds < 2:
        return Estimate(mean, (mean - from_days, mean + from_days), seeds)
    counts = np.arange(seeds, max(seeds, MOST_SEEDS) + 1)
    from_seeds = _student(counts - 1) * by_seed.std(ddof=1) / np.sqrt(counts)
    half_widths = np.hypot(from_days, from_seeds)
    enough = counts[half_widths < max(abs(mean), NEGLIGIBLE - abs(mean))]
    needed = int(enough[0]) if len(enough) and enough[0] > seeds else None
    return Estimate(mean, (mean - half_widths[0], mean + half_widths[0]), seeds, needed)


def _luck_of_days(terms: Sequence[tuple[float, Savings]], seeds: Sequence[int]) -> float | None:
    """A half-width, from leaving out each block of days in turn (the jackknife)."""
    blocks, count = _blocks([savings for _, savings in terms])
    left_out, effective = np.zeros(count), float(count)
    for (weight, savings), block in zip(terms, blocks, strict=True):
        saved = np.bincount(block, _saved(savings, seeds).mean(0), count)
        attainable = np.bincount(block, savings.attainable, count)
        others = attainable.sum() - attainable
        if others.min() <= _ROUNDING * attainable.sum():
            return None  # all that there is to save lies in one block
        left_out += weight * (saved.sum() - saved) / others
        # A few spikes may hold most of the saving, and then count as few blocks (Kish).
        effective = min(effective, np.abs(attainable).sum() ** 2 / (attainable**2).sum())
    return float(_student(max(effective - 1, 1)) * np.sqrt((count - 1) * left_out.var()))


def _blocks(parts: Sequence[Savings]) -> tuple[list[np.ndarray], int]:
    """The block of each day of each part, on one calendar, and how many blocks there are."""
    days = [part.dates.tz_localize(None) for part in parts]
    shortest = min(days, key=len)
    unit = block_unit(shortest, any(part.has_peaks for part in parts))
    periods = [each.to_period(_PERIODS[unit]).asi8 for each in days]
    known = np.unique(np.concatenate(periods))
    count = min(len(known), _LEAST_BLOCKS) if unit == "third" else len(known)
    return [np.searchsorted(known, each) * count // len(known) for each in periods], count


def _student(degrees: np.ndarray | float) -> np.ndarray:
    return stats.t.ppf(0.975, degrees)
