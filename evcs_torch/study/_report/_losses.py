"""Where the saving is lost between the optimum and a learner."""

from typing import NamedTuple

from evcs_torch.study._report._intervals import Estimate
from evcs_torch.study._report._matrix import Matrix, Row
from evcs_torch.study._report._pool import best_of


class Losses(NamedTuple):
    """The three losses. With the captured share they add up to 1. The last two can be negative."""

    action: Estimate  # the optimum minus its totals, shared out by the row's rule
    state: Estimate  # the learner's best representation minus this one
    rest: Estimate  # those totals minus that best: lack of foresight and imperfect learning


def losses_of(matrix: Matrix, row: Row) -> dict[str, Losses]:
    """Return the losses by representation. A learner that chooses more than a total has none."""
    optimum, totals = matrix.baseline("optimal", row), matrix.baseline("optimal-totals", row)
    best = best_of(list(row.pools.values()))
    if not (optimum and totals and best) or row.kind == "per-vehicle":
        return {}
    action, rest = optimum.less(totals), totals.less(best)
    states = {column: best.less(pool) for column, pool in row.pools.items()}
    if not (action and rest):
        return {}
    return {column: Losses(action, state, rest) for column, state in states.items() if state}
