"""Where the saving is lost between the optimum and a learner."""

from typing import NamedTuple

from evcs_torch.study._report._intervals import Estimate
from evcs_torch.study._report._matrix import Matrix, Row
from evcs_torch.study._report._pool import best_of


class Losses(NamedTuple):
    """They add up to all that is not captured. Any but the first can be negative."""

    action: Estimate  # the optimum, less its totals handed out by the row's rule
    state: Estimate  # the learner's best representation, less this one
    rest: Estimate  # those totals, less that best: foresight, and what learning misses


def losses_of(matrix: Matrix, row: Row) -> dict[str, Losses]:
    """By representation. Empty for a learner that chooses more than a total."""
    optimum, totals = matrix.baseline("optimal", row), matrix.baseline("optimal-totals", row)
    best = best_of(list(row.pools.values()))
    if not (optimum and totals and best) or row.kind == "per-vehicle":
        return {}
    action, rest = optimum.less(totals), totals.less(best)
    states = {column: best.less(pool) for column, pool in row.pools.items()}
    if not (action and rest):
        return {}
    return {column: Losses(action, state, rest) for column, state in states.items() if state}
