"""Intervals for the net captured share, from resampling test days and training seeds."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from evcs_torch.study._compare._results import Result

RESAMPLES = 2000
_LEAST_DAYS_FOR_WEEKS = 56
_TAIL = 0.025
_ROUNDING = 1e-9

BySeed = Mapping[int, Result]


class Estimate(NamedTuple):
    """A mean over seeds and its 95% interval, which is None if nothing can be resampled."""

    mean: float
    interval: tuple[float, float] | None
    seeds: int

    @property
    def verdict(self) -> str:
        """How a difference reads: `better`, `worse`, `within noise`, `identical` or `one seed`."""
        low, high = self.interval or (self.mean, self.mean)
        if max(abs(low), abs(high)) < _ROUNDING:
            return "identical"
        if self.seeds < 2:
            return "one seed"
        return "better" if low > 0 else "worse" if high < 0 else "within noise"


class Bootstrap:
    """Every estimate uses the same resampled days, so differences are paired by day."""

    def __init__(self, dates: pd.DatetimeIndex) -> None:
        # Neighbouring days share their weather and prices, so weeks are drawn if there are enough.
        self.unit = "week" if len(dates) >= _LEAST_DAYS_FOR_WEEKS else "day"
        block = pd.factorize(dates.strftime("%G-%V" if self.unit == "week" else "%Y-%j"))[0]
        self.blocks = int(block.max()) + 1
        evenly = np.full(self.blocks, 1 / self.blocks)
        counts = np.random.default_rng(0).multinomial(self.blocks, evenly, RESAMPLES)
        self._weights = counts[:, block].astype(float)  # (resamples, days)

    def captured(self, runs: BySeed) -> Estimate | None:
        """None if there are no runs, or the optimum saves nothing."""
        saved = [np.subtract(run.day_immediate_cost, run.day_net_cost) for run in runs.values()]
        return self._share(saved, runs)

    def difference(self, runs: BySeed, others: BySeed) -> Estimate | None:
        """What `runs` capture beyond `others`, over the seeds that both have."""
        seeds = sorted(runs.keys() & others.keys())
        saved = [np.subtract(others[seed].day_net_cost, runs[seed].day_net_cost) for seed in seeds]
        return self._share(saved, runs)

    def _share(self, saved: list[np.ndarray], runs: BySeed) -> Estimate | None:
        if not saved or (any_run := next(iter(runs.values()))).figures.net_captured is None:
            return None
        attainable = np.subtract(any_run.day_immediate_cost, any_run.day_optimal_net_cost)
        seeds, mean = len(saved), float(np.mean(saved, 0).sum() / attainable.sum())
        weights = self._weights[self._weights @ attainable > _ROUNDING * attainable.sum()]
        if seeds == self.blocks == 1:
            return Estimate(mean, None, seeds)
        shares = weights @ np.transpose(saved) / (weights @ attainable)[:, None]  # (draws, seeds)
        centre = shares.mean(1)
        chosen = np.random.default_rng(1).integers(seeds, size=shares.shape)
        luck = np.take_along_axis(shares, chosen, 1).mean(1) - centre
        low, high = np.quantile(centre + _widening(seeds) * luck, [_TAIL, 1 - _TAIL])
        return Estimate(mean, (float(low), float(high)), seeds)


def _widening(seeds: int) -> float:
    """What takes the spread of resampled seeds to Student's t.

    Without it, three seeds that agree by chance, as they do one time in four, are a finding.
    """
    if seeds < 2:
        return 0.0
    quantile_ratio = stats.t.ppf(1 - _TAIL, seeds - 1) / stats.norm.ppf(1 - _TAIL)
    return float(np.sqrt(seeds / (seeds - 1)) * quantile_ratio)
