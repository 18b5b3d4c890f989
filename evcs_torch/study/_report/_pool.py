"""Runs pooled over their seeds."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from evcs_torch.envs._task import label
from evcs_torch.study._compare._cells import Baseline, Cell
from evcs_torch.study._compare._results import Figures, Result, Trained
from evcs_torch.study._compare._sites import StudySite
from evcs_torch.study._compare._study import Study
from evcs_torch.study._report._intervals import Estimate, Savings, estimate


@dataclass
class Pool:
    """The runs that differ only by seed, or a baseline's one result."""

    label: str
    site: StudySite
    runs: dict[int, Result]
    failed: int = 0

    @cached_property
    def savings(self) -> Savings | None:
        """None if there are no runs, or the optimum saves nothing."""
        if not self.runs or self.first.figures.net_captured is None:
            return None
        immediate = np.array(self.first.day_reference_net_cost or self.first.day_immediate_cost)
        return Savings(
            dates=self.site.test_dates,
            saved={seed: immediate - run.day_net_cost for seed, run in self.runs.items()},
            attainable=immediate - self.first.day_optimal_net_cost,
            is_trained=bool(self.trained),
            has_peaks=bool(self.site.test.site.charges),
        )

    @cached_property
    def captured(self) -> Estimate | None:
        return contrast([self], [])

    def less(self, other: "Pool") -> Estimate | None:
        return contrast([self], [other])

    def mean(self, figure: str) -> float:
        return float(np.mean([getattr(run.figures, figure) for run in self.runs.values()]))

    @property
    def promise(self) -> float | None:
        """The site's `max_short_share`."""
        return self.site.test.site.max_short_share

    @property
    def unmet_share(self) -> float:
        return self.mean("unmet_kwh") / self.mean("requested_kwh")

    @property
    def first(self) -> Result:
        return self.runs[min(self.runs)]

    @property
    def trained(self) -> list[Trained]:
        return [run.trained for run in self.runs.values() if run.trained]

    @property
    def seconds(self) -> float:
        """The seconds of training after the first validation, which includes loading the kernel."""
        spans = (each.progress.seconds - each.progress.history[0].seconds for each in self.trained)
        return float(np.mean(list(spans)))

    @property
    def worst(self) -> Figures:
        """The figures of the seed with the worst day."""
        figures = (run.figures for run in self.runs.values())
        return max(figures, key=lambda each: each.worst_day_extra_cost)

    @property
    def validation_cost(self) -> float:
        kept = (each.progress.kept for each in self.trained)
        return float(np.mean([at.cost if at.net_cost is None else at.net_cost for at in kept]))

    @property
    def validation_excess(self) -> float:
        """The share of drivers left short on the validation days, beyond any promise."""
        return float(np.mean([each.progress.kept.excess_short_share for each in self.trained]))

    def weights(self) -> dict[str, list[float]]:
        """Of the kept checkpoints, by feature and then by seed. Empty unless they are linear."""
        kept = [each.progress.kept.weights for each in self.trained]
        return {name: [weights[name] for weights in kept] for name in kept[0]} if kept else {}


def contrast(added: Sequence[Pool], subtracted: Sequence[Pool]) -> Estimate | None:
    """Estimate a difference of captured shares. It is None if any of the pools has no share."""
    signed = [(1.0, pool) for pool in added] + [(-1.0, pool) for pool in subtracted]
    terms = [(sign, pool.savings) for sign, pool in signed if pool.savings]
    return estimate(*terms) if len(terms) == len(signed) else None


def best_of(pools: Sequence[Pool]) -> Pool | None:
    """Choose the best pool of a site by validation days, since test days would reward luck."""
    finished = [pool for pool in pools if pool.runs]
    return min(finished, key=lambda p: (p.validation_excess, p.validation_cost), default=None)


def pool_of(study: Study, title: str, jobs: Sequence[Cell] | Sequence[Baseline]) -> Pool:
    runs = {
        job.settings.train.seed if isinstance(job, Cell) else 0: study.results[job.name]
        for job in jobs
        if job.name in study.results
    }
    return Pool(title, study.sites[jobs[0].site], runs, len(jobs) - len(runs))


def baseline_pools(study: Study) -> dict[Baseline, Pool]:
    several = len({cell.settings.task.priority for cell in study.cells}) > 1
    pools = {}
    for each in study.baselines:
        title = f"{each.policy}, {label(each.priority)}" if each.priority and several else None
        pools[each] = pool_of(study, title or each.policy, [each])
    return pools
