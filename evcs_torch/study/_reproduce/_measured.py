"""The paper's tables, from our runs."""

from collections.abc import Mapping, Sequence
from itertools import product

import numpy as np
import pandas as pd

from evcs_torch.envs._observer import Observer, Transform
from evcs_torch.runs._run import read_manifest
from evcs_torch.study._compare._cells import Cell
from evcs_torch.study._compare._folder import run_folder
from evcs_torch.study._compare._study import Study
from evcs_torch.study._report._pool import Pool, baseline_pools, pool_of
from evcs_torch.study._reproduce._methods import (
    ALGORITHM_2,
    MAX_LAXITY,
    METHODS,
    QE,
    SWEPT_LAXITIES,
)

# Table I of the paper: the price, then the laxities from 0 to 12.
PAPER_WEIGHTS = (
    *(-1.9735, 1.8628, 0.5772, 0.3674, 0.2651, 0.3485, 0.1191),
    *(0.2021, 0.1404, 0.1386, 0.1592, 0.0975, 0.0693, 0.0797),
)
_LABELS = {method.name: method.label for method in METHODS}


class Measured:
    """`swept` holds the runs of each method and largest laxity, and `pools` those at L = 12."""

    def __init__(self, study: Study, groups: Mapping[tuple[str, int], Sequence[Cell]]) -> None:
        self.study, self.baselines = study, list(baseline_pools(study).values())
        self.swept: dict[tuple[str, int], Pool] = {}
        for key, cells in groups.items():
            self.swept[key] = pool_of(study, _LABELS[key[0]], cells)
        self.pools = {method.name: self.swept[method.name, MAX_LAXITY] for method in METHODS}
        cells = [cell for method in ALGORITHM_2 for cell in groups[method.name, MAX_LAXITY]]
        self.weights = pd.DataFrame(
            [row for cell in cells for row in self._weights(cell)],
            columns=["method", "seed", "feature", "weight", "scaled_weight", "paper"],
        )

    def arrivals(self) -> pd.DataFrame:
        """The mean number of each class in each hour of a training day."""
        train = self.study.first_site.days.train
        kind = pd.Series(train.stays.id, name="class").str.rpartition("-")[0]
        counts = pd.crosstab(train.times.hour[train.stays.arrival], kind).reindex(range(24))
        means = counts.fillna(0) / train.used.sum()
        return means.rename_axis(index="hour", columns=None).reset_index()

    def weight_summary(self) -> pd.DataFrame:
        """Return the mean and the range over seeds of each feature's weight, for each method."""
        by_feature = self.weights.groupby(["method", "feature"], sort=False)
        return by_feature.agg(
            paper=("paper", "first"),
            mean=("weight", "mean"),
            low=("weight", "min"),
            high=("weight", "max"),
            scaled=("scaled_weight", "mean"),
        ).reset_index()

    def test_days(self) -> pd.DataFrame:
        """Table II: each policy's reward on each test day, then Algorithm 2's gain on QE."""
        pools = [pool for pool in (*self.pools.values(), *self.baselines) if pool.runs]
        rows = {pool.label: -_day_costs(pool) for pool in pools}
        for ours, rival in product(ALGORITHM_2, QE):
            if {ours.label, rival.label} <= rows.keys():
                percent = saving_percent(-rows[ours.label], -rows[rival.label])
                rows[f"Increase (%): {ours.label}, over {rival.label}"] = percent
        columns = [*self.study.first_site.test_dates.strftime("%Y-%m-%d"), "average"]
        table = pd.DataFrame.from_dict(rows, orient="index", columns=columns)
        return table.rename_axis("row").reset_index()

    def sweep(self) -> pd.DataFrame:
        rows = []
        for method, laxity in product(ALGORITHM_2, SWEPT_LAXITIES):
            pool = self.swept[method.name, laxity]
            cost = pool.mean("cost") if pool.runs else np.nan
            share = pool.captured.mean if pool.captured else np.nan
            interval = (pool.captured and pool.captured.interval) or (np.nan, np.nan)
            rows.append((method.name, laxity, cost, share, *interval))
        names = ["method", "max_laxity", "cost", "captured", "captured_low", "captured_high"]
        return pd.DataFrame(rows, columns=names)

    def _weights(self, cell: Cell) -> list[tuple]:
        """At the end of training, as the paper's are. The bias has no counterpart there."""
        result = self.study.results.get(cell.name)
        if not (result and result.trained):
            return []
        manifest, settings = read_manifest(run_folder(self.study.folder, cell)), cell.settings
        observer = Observer(settings.site, settings.task, manifest.scaling)
        last = result.trained.progress.history[-1].weights
        scaled = np.array([last[name] for name in observer.names])
        own = scaled * slopes(observer.transform, manifest.scaling.usual_price_per_mwh)
        rows = zip(observer.names, own, scaled, PAPER_WEIGHTS, strict=True)
        return [(settings.agent.name, settings.train.seed, *row) for row in rows]


def slopes(transform: Transform, price_per_mwh: float) -> np.ndarray:
    """How much each observation moves per unit of its feature, with prices at this one."""
    is_price = transform.squash != 0
    # The derivative of asinh(price / squash).
    return transform.scale / np.where(is_price, np.hypot(price_per_mwh, transform.squash), 1)


def saving_percent(cost: np.ndarray | float, rival_cost: np.ndarray | float) -> np.ndarray:
    """NaN where the rival pays nothing."""
    return 100 * (rival_cost - cost) / np.where(rival_cost == 0, np.nan, np.abs(rival_cost))


def _day_costs(pool: Pool) -> np.ndarray:
    """The mean over seeds for each day, and then over days."""
    by_day = np.mean([run.day_cost for run in pool.runs.values()], 0)
    return np.append(by_day, by_day.mean())
