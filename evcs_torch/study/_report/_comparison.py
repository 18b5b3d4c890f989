"""The report of `evcs compare`."""

from typing import NamedTuple

import numpy as np

from evcs_torch.study._compare._study import Study
from evcs_torch.study._report._answer import answer
from evcs_torch.study._report._figures import day_profiles, learning_curves
from evcs_torch.study._report._matrix import Matrix, Pool
from evcs_torch.study._report._page import write_page

_MOST_WEIGHTS = 80  # enough for the rich context and the laxity counts
_LARGEST_WEIGHTS = 20


class Weights(NamedTuple):
    label: str
    shown: dict[str, list[float]]  # by feature, then by seed
    features: int
    reach: float  # the largest size among them


def write_report(study: Study, command: str) -> None:
    matrix = Matrix(study)
    finished = matrix.finished
    # By validation days: the best on the test days would be chosen by the very days shown.
    best = sorted(finished, key=lambda pool: pool.validation_cost)[:1]
    references = {
        pool.label.partition(",")[0]: pool for pool in matrix.baselines[::-1] if pool.runs
    }
    shown = [*best, *matrix.guests, *reversed(references.values())]
    write_page(
        "compare.html",
        study,
        command,
        matrix=matrix,
        answer=answer(matrix),
        priority_differences=list(matrix.priority_differences()),
        curves=learning_curves(matrix) if finished else None,
        day=day_profiles(study.test, shown) if shown else None,
        best=best,
        weights={row.label: cards for row in matrix.rows if (cards := _cards(row.pools, row.kind))},
    )


def _cards(pools: dict[str, Pool], kind: str) -> list[Weights]:
    cards = []
    for column, pool in pools.items():
        if weights := pool.weights():
            names = list(weights)
            if len(names) > _MOST_WEIGHTS:
                names = sorted(names, key=lambda n: -abs(np.mean(weights[n])))[:_LARGEST_WEIGHTS]
            shown = {name: weights[name] for name in names}
            reach = float(np.abs(list(shown.values())).max()) or 1.0
            label = "its own features" if kind == "feature-q" else column
            cards.append(Weights(label, shown, len(weights), reach))
    return cards[:1] if kind == "feature-q" else cards
