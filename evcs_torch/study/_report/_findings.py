"""All that is worked out from a study's results, once, for its tables, report and summary."""

from functools import partial

from evcs_torch.reading._notes import is_warning
from evcs_torch.study._compare._study import Study
from evcs_torch.study._report._differences import (
    Difference,
    along,
    between_representations,
    over,
)
from evcs_torch.study._report._efficiency import efficiencies
from evcs_torch.study._report._losses import losses_of
from evcs_torch.study._report._matrix import Matrix, Row
from evcs_torch.study._report._pool import Pool, best_of
from evcs_torch.study._report._trivial import likenesses

_SIMPLE_RULES = ("timer", "threshold")  # under a promise they can rival the planner


class Findings:
    def __init__(self, study: Study) -> None:
        self.matrix = matrix = Matrix(study)
        self.representations = between_representations(matrix)
        axes = [("priority",), *(axis.keys for axis in study.axes)]
        self.axes = [differences for keys in axes if (differences := along(matrix, keys))]
        # Settings that only move along with another one, and so name no case by themselves.
        self.companions = {key for axis in study.axes for key in axis.keys[1:]}
        self.planner = over(matrix, "planner", partial(matrix.baseline, "planner"))
        rules = _SIMPLE_RULES if any(pool.promise for pool in matrix.finished) else ()
        self.rules = [
            each for rule in rules for each in over(matrix, rule, partial(matrix.baseline, rule))
        ]
        self.learning = over(matrix, "no learning", matrix.without_learning)
        self.likenesses = {row: likenesses(matrix, row) for row in matrix.rows}
        self.efficiency = {row: efficiencies(row) for row in matrix.rows}
        self.warnings = [n for site in study.sites.values() for n in site.notes if is_warning(n)]
        self.losses = {row: losses_of(matrix, row) for row in matrix.rows}

    @property
    def leading(self) -> list[Difference]:
        """What the study is about: one representation against the rest, or else the first axis."""
        first = self.representations[0].first if self.representations else None
        differences = [each for each in self.representations if each.first == first]
        return [each for each in differences or next(iter(self.axes), []) if each.captured]

    @property
    def headline(self) -> list[Difference]:
        """The most telling comparison among those, in each case in which it is made."""
        leading = self.leading
        return [each for each in leading if each.title == leading[0].title]

    @property
    def best(self) -> tuple[Row, Pool] | None:
        """The best learner on the validation days of the first site at which a run finished."""
        rows = [row for row in self.matrix.rows if row.kind]
        rows = [row for row in rows if row.site == rows[0].site]
        pool = best_of([pool for row in rows for pool in row.pools.values()])
        return next(((row, own) for row in rows for own in row.pools.values() if own is pool), None)
