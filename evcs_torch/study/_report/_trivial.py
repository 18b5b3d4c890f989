"""Finding runs that act like a rule which needs no learning."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from evcs_torch.study._compare._results import Result
from evcs_torch.study._report._matrix import Matrix, Row
from evcs_torch.study._report._pool import Pool

ALIKE_SHARE = 0.02  # of the energy; with less moved to other slots, two schedules are alike
_MEANINGS = {"immediate": "charging on arrival", "latest": "charging at the last moment"}


class Likeness(NamedTuple):
    """Of the seeds of one agent on one representation."""

    seeds: int  # that act like any such rule
    rule: str  # the baseline that most of those act like

    @property
    def meaning(self) -> str:
        return _MEANINGS.get(self.rule, "a constant action")


def likenesses(matrix: Matrix, row: Row) -> dict[str, Likeness]:
    """By representation, for those of which any seed acts like such a rule."""
    baselines = {name: matrix.baseline(name, row) for name in (*_MEANINGS, row.constant)}
    rules = {name: pool.first for name, pool in baselines.items() if pool}
    found = {column: _likeness(pool, rules) for column, pool in row.pools.items()}
    return {column: likeness for column, likeness in found.items() if likeness}


def _likeness(pool: Pool, rules: dict[str, Result]) -> Likeness | None:
    counts = Counter[str]()
    for run in pool.runs.values():
        moved = {name: moved_share(_flows_kw(run), _flows_kw(rule)) for name, rule in rules.items()}
        if moved and min(moved.values()) < ALIKE_SHARE:
            counts[min(moved, key=moved.__getitem__)] += 1
    return Likeness(counts.total(), counts.most_common(1)[0][0]) if counts else None


def _flows_kw(result: Result) -> tuple[float, ...]:
    """A run that charges vehicles as a rule does may still differ in what its battery does."""
    return (*result.power_kw, *map(abs, result.battery_kw))


def moved_share(power_kw: Sequence[float], other_kw: Sequence[float]) -> float:
    """The share of the energy that flows at other times: 0 for equal schedules, and at most 1."""
    both_kw = sum(power_kw) + sum(other_kw)
    return float(np.abs(np.subtract(power_kw, other_kw)).sum() / both_kw) if both_kw else 0.0
