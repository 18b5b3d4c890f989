"""A study's runs, pooled over seeds, as a matrix with its paired differences."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from evcs_torch.data._timeline import Timeline
from evcs_torch.envs._task import label
from evcs_torch.study._compare._results import Figures, Result, Trained
from evcs_torch.study._compare._study import Study
from evcs_torch.study._report._bootstrap import Bootstrap, Estimate


@dataclass
class Pool:
    """The runs that differ only by seed, or a baseline's one result."""

    label: str
    runs: dict[int, Result] = field(default_factory=dict)
    failed: int = 0
    captured: Estimate | None = None

    def mean(self, figure: str) -> float:
        return float(np.mean([getattr(run.figures, figure) for run in self.runs.values()]))

    @property
    def trained(self) -> list[Trained]:
        return [run.trained for run in self.runs.values() if run.trained]

    @property
    def worst(self) -> Figures:
        """Of the seed with the worst day."""
        figures = (run.figures for run in self.runs.values())
        return max(figures, key=lambda each: each.worst_day_extra_cost)

    @property
    def validation_cost(self) -> float:
        kept = (each.progress.best for each in self.trained)
        return float(
            np.mean([best.cost if best.net_cost is None else best.net_cost for best in kept])
        )

    @property
    def power_kw(self) -> np.ndarray:
        """Of the first seed, since a mean of schedules is no policy's schedule."""
        return np.array(self.runs[min(self.runs)].power_kw)

    def weights(self) -> dict[str, list[float]]:
        """Of the kept checkpoints, by feature and then by seed. Empty unless they are linear."""
        kept = [each.progress.best.weights for each in self.trained]
        return {name: [weights[name] for weights in kept] for name in kept[0]} if kept else {}


@dataclass
class Row:
    label: str
    agent: str
    priority: str
    pools: dict[str, Pool] = field(default_factory=dict)  # by representation

    @property
    def kind(self) -> str:
        return next((each.kind for pool in self.pools.values() for each in pool.trained), "")


class Difference(NamedTuple):
    subject: str  # what the two have in common
    first: str
    second: str
    estimate: Estimate | None  # of first less second


def dates_of(timeline: Timeline) -> pd.DatetimeIndex:
    return timeline.times[timeline.day_start[:-1][timeline.used]]


def pool_of(study: Study, title: str, names: dict[int, str], bootstrap: Bootstrap) -> Pool:
    """Pool the jobs with these `names`, by seed."""
    runs = {seed: study.results[name] for seed, name in names.items() if name in study.results}
    return Pool(title, runs, len(names) - len(runs), bootstrap.captured(runs))


def baseline_pools(study: Study, bootstrap: Bootstrap) -> list[Pool]:
    several = len({cell.settings.task.priority for cell in study.cells}) > 1
    return [
        pool_of(
            study, f"{policy}, {label(rule)}" if rule and several else policy, {0: name}, bootstrap
        )
        for name, policy, rule in study.baselines
    ]


class Matrix:
    """A row for each agent and priority rule, and a column for each representation."""

    def __init__(self, study: Study) -> None:
        self.bootstrap = Bootstrap(dates_of(study.test))
        self.baselines = baseline_pools(study, self.bootstrap)
        self.guests = [
            Pool(guest.name, {0: guest.result}, 0, self.bootstrap.captured({0: guest.result}))
            for guest in study.guests
        ]
        names: dict[tuple[str, str, str], dict[int, str]] = {}
        for name, settings in study.cells:
            key = (
                settings.agent.name,
                label(settings.task.priority),
                label(settings.task.representation),
            )
            names.setdefault(key, {})[settings.train.seed] = name
        self.priorities = list(dict.fromkeys(priority for _, priority, _ in names))
        self.representations = list(dict.fromkeys(column for _, _, column in names))
        rows: dict[tuple[str, str], Row] = {}
        for (agent, priority, column), seeds in names.items():
            title = f"{agent}, {priority}" if len(self.priorities) > 1 else agent
            row = rows.setdefault((agent, priority), Row(title, agent, priority))
            row.pools[column] = pool_of(study, f"{title}, {column}", seeds, self.bootstrap)
        self.rows = list(rows.values())

    @property
    def finished(self) -> list[Pool]:
        return [pool for row in self.rows for pool in row.pools.values() if pool.runs]

    @property
    def learners(self) -> list[Row]:
        """The rows to which the representation makes a difference."""
        return [row for row in self.rows if row.kind != "feature-q"]

    @property
    def pairs(self) -> list[tuple[str, str]]:
        """Every two representations, with the paper's first."""
        return list(combinations(sorted(self.representations, key=lambda c: c != "laxity"), 2))

    def difference(self, row: Row, first: str, second: str) -> Difference:
        estimate = self.bootstrap.difference(row.pools[first].runs, row.pools[second].runs)
        return Difference(row.label, first, second, estimate)

    def priority_differences(self) -> Iterator[list[Difference]]:
        """Each later rule against an agent's first, in each representation."""
        firsts: dict[str, Row] = {}
        for row in self.rows:
            first = firsts.setdefault(row.agent, row)
            if first is not row and row.kind != "per-vehicle":
                yield [
                    Difference(
                        row.agent,
                        row.priority,
                        first.priority,
                        self.bootstrap.difference(pool.runs, first.pools[column].runs),
                    )
                    for column, pool in row.pools.items()
                ]
