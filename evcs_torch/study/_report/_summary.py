"""A study's findings as tables: `summary.csv` and `differences.csv`."""

from typing import Any

import pandas as pd

from evcs_torch.study._compare._study import Study
from evcs_torch.study._compare._tables import with_axes
from evcs_torch.study._report._efficiency import Efficiency
from evcs_torch.study._report._findings import Findings
from evcs_torch.study._report._intervals import Estimate
from evcs_torch.study._report._losses import Losses
from evcs_torch.study._report._matrix import Row

_DIFFERENCE_COLUMNS = (
    *("axis", "first", "second", "agent", "representation", "priority", "measure"),
    *("difference", "difference_low", "difference_high", "verdict", "seeds", "seeds_to_settle"),
)


def summary_table(study: Study, findings: Findings) -> pd.DataFrame:
    """A row for the runs that differ only by seed."""
    rows, variants = [], []
    for row in findings.matrix.rows:
        for column, pool in row.pools.items():
            losses = findings.losses[row].get(column) or [None] * len(Losses._fields)
            line = _names(row, column) | {"seeds": len(pool.runs)}
            line |= _columns("net_captured", pool.captured)
            line |= _efficiency_columns(findings.efficiency[row].get(column))
            line["training_seconds"] = pool.seconds if pool.runs else None
            for name, loss in zip(Losses._fields, losses, strict=True):
                line |= _columns(f"lost_to_{name}", loss)
            constant = findings.matrix.without_learning(row)
            line |= _columns("no_learning", constant.captured if constant else None)
            likeness = findings.likenesses[row].get(column)
            line["trivial_seeds"], line["trivial_rule"] = likeness or (0, None)
            rows.append(line)
            variants.append(row.variant)
    table = pd.DataFrame(rows).astype({"seeds_at_target": "Int64"})
    return with_axes(table, study, variants, "priority")


def difference_table(study: Study, findings: Findings) -> pd.DataFrame:
    """A row for each difference in each measure. The settings are those of the first side."""
    along_axes = [each for axis in findings.axes for each in axis]
    rows, variants = [], []
    rivals = [*findings.planner, *findings.rules, *findings.learning]
    for each in [*findings.representations, *along_axes, *rivals]:
        sides = {"axis": each.axis, "first": each.first, "second": each.second}
        sides |= _names(each.row, each.place.get("representation", each.first))
        for measure, gain in (("net_captured", each.captured), ("curve_area", each.area)):
            if gain:
                verdict = {"verdict": gain.verdict, "seeds": gain.seeds}
                verdict["seeds_to_settle"] = gain.seeds_to_settle
                rows.append(sides | {"measure": measure} | _columns("difference", gain) | verdict)
                variants.append(each.row.variant)
    table = pd.DataFrame(rows, columns=_DIFFERENCE_COLUMNS).astype({"seeds_to_settle": "Int64"})
    return with_axes(table, study, variants, "priority")


def _names(row: Row, representation: str) -> dict[str, Any]:
    return {"agent": row.agent, "representation": representation, "priority": row.priority}


def _efficiency_columns(own: Efficiency | None) -> dict[str, Any]:
    area, target, reached, steps, seconds = own or [None] * len(Efficiency._fields)
    columns = _columns("curve_area", area) | {"target": target, "seeds_at_target": reached}
    return columns | _columns("steps_to_target", steps) | _columns("seconds_to_target", seconds)


def _columns(name: str, estimate: Estimate | None) -> dict[str, Any]:
    low, high = (estimate and estimate.interval) or (None, None)
    return {name: estimate.mean if estimate else None, f"{name}_low": low, f"{name}_high": high}
