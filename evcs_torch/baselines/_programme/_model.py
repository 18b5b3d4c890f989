"""A linear programme that is written in blocks of variables and rows, and solved by HiGHS.

A block is an array of numbers that the caller keeps under a name, and indexes like any array.
Modelling libraries read alike, but they take as long to build one slot's programme for `mpc` as it
may take in all, and they cannot pass on a starting basis.
"""

from enum import IntEnum
from typing import NamedTuple, TypeAlias

import highspy
import numpy as np
from numpy.typing import ArrayLike

Variables: TypeAlias = np.ndarray
Rows: TypeAlias = np.ndarray
_MOST_NODES = 200  # of the search for whole numbers


class Start(IntEnum):
    """Where the simplex method first has a variable, or the sum of a row."""

    AT_LOW = 0
    BASIC = 1  # wherever the others put it
    AT_HIGH = 2


_STATUSES = np.array([highspy.HighsBasisStatus(each.value) for each in Start])


class _Block(NamedTuple):
    low: np.ndarray
    high: np.ndarray
    start: np.ndarray
    cost: np.ndarray
    is_whole: np.ndarray


class _Terms(NamedTuple):
    row: np.ndarray
    variable: np.ndarray
    weight: np.ndarray


class Model:
    """Minimises the cost of its variables, with the sum of each row's terms within its bounds.

    The starts must make a basis: as many variables and rows are `BASIC` as there are rows.
    """

    def __init__(self) -> None:
        self._variables: list[_Block] = []
        self._rows: list[_Block] = []
        self._terms: list[_Terms] = []

    def add_variables(
        self,
        cost: np.ndarray,
        low: ArrayLike = 0.0,
        high: ArrayLike = np.inf,
        start: ArrayLike = Start.AT_LOW,
        is_whole: bool = False,
    ) -> Variables:
        """Add a variable for each `cost`."""
        return _append(self._variables, len(cost), low, high, start, cost, is_whole)

    def add_rows(
        self, high: np.ndarray, low: ArrayLike = -np.inf, start: ArrayLike = Start.BASIC
    ) -> Rows:
        """Add a row with no terms for each `high`."""
        return _append(self._rows, len(high), low, high, start, 0.0, False)

    def add_terms(self, rows: Rows, variables: Variables, weight: ArrayLike = 1.0) -> None:
        """Add each variable, times its weight, to the row in the same place."""
        self._terms.append(_Terms(rows, variables, np.full(len(rows), weight, float)))

    def solve(self, usual_cost: float, whole_numbers: bool = True) -> np.ndarray:
        """Return the value of every variable, which a block of variables can index.

        Args:
            usual_cost: The size of the costs that matter. The solver's tolerances are absolute, so
                costs are divided by it, and any currency gives the same result.
            whole_numbers: False lets the variables that should be whole take any value.
        """
        variables, rows = (
            _Block._make(map(np.concatenate, zip(*blocks, strict=True)))
            for blocks in (self._variables, self._rows)
        )
        variables = variables._replace(
            cost=variables.cost / usual_cost, is_whole=variables.is_whole & whole_numbers
        )
        terms = _Terms._make(map(np.concatenate, zip(*self._terms, strict=True)))
        solver = _solver_for(variables, rows, terms)
        solver.run()
        if solver.getInfo().primal_solution_status != highspy.kSolutionStatusFeasible:
            raise RuntimeError(f"HiGHS found no schedule: {solver.getModelStatus().name}")
        return np.clip(solver.getSolution().col_value, variables.low, variables.high)


def _append(blocks: list[_Block], count: int, *fields: ArrayLike) -> np.ndarray:
    """Add a block whose fields are arrays or single values, and return its numbers."""
    first = sum(len(block.low) for block in blocks)
    blocks.append(_Block._make(np.full(count, field) for field in fields))
    return np.arange(first, first + count)


def _solver_for(variables: _Block, rows: _Block, terms: _Terms) -> highspy.Highs:
    """Hand the programme and its starting basis to a new solver."""
    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    solver.setOptionValue("mip_max_nodes", _MOST_NODES)
    # The worth of the energy dwarfs the bill, so a small share of the objective is a large gap.
    solver.setOptionValue("mip_rel_gap", 0.0)
    by_variable = np.argsort(terms.variable, kind="stable")
    first_term = np.searchsorted(terms.variable[by_variable], np.arange(len(variables.low)))
    solver.passModel(
        *(len(variables.low), len(rows.low), len(by_variable)),
        *(int(highspy.MatrixFormat.kColwise), int(highspy.ObjSense.kMinimize), 0.0),
        *(variables.cost, variables.low, variables.high, rows.low, rows.high),
        *(first_term, terms.row[by_variable], terms.weight[by_variable], variables.is_whole),
    )
    basis = highspy.HighsBasis()
    basis.col_status = _STATUSES[variables.start].tolist()
    basis.row_status = _STATUSES[rows.start].tolist()
    basis.alien = False
    solver.setBasis(basis)
    return solver
