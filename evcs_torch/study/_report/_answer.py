"""A study's results in words, for the top of its report and for the terminal."""

import pandas as pd

from evcs_torch.study._report._matrix import Difference, Matrix, Pool

# What `laxity` is measured against, most telling first.
_OTHERS = {
    "vehicles": "the list of vehicles that it aggregates",
    "totals": "only the floor and the ceiling",
    "laxity-demand": "counts by laxity and demand",
    "set": "an aggregation that is learned",
}
_PHRASES = {
    "better": "better for",
    "worse": "worse for",
    "within noise": "within noise for",
    "identical": "identical for",
    "one seed": "measured on only one seed for",
}
_NOTABLE_UNMET = 0.001  # of the energy requested


def answer(matrix: Matrix) -> list[str]:
    """Whether the laxity aggregation helps, in one sentence; then for whom, and by how much."""
    if not matrix.finished:
        return ["No run finished, so there is nothing to compare."]
    if matrix.finished[0].captured is None:
        return [
            "These test days cannot tell: even perfect foresight saves nothing against charging "
            "on arrival, so there is no share to capture. Compare the net costs instead."
        ]
    against = {}
    for other in [*_OTHERS, *(c for c in matrix.representations if c not in (*_OTHERS, "laxity"))]:
        if {"laxity", other} <= set(matrix.representations):
            each = (matrix.difference(row, "laxity", other) for row in matrix.learners)
            if measured := [difference for difference in each if difference.estimate]:
                against[other] = measured
    if not against:
        lead = (
            "This study cannot tell: it takes finished runs on laxity and on another "
            "representation, by an agent that uses them."
        )
    else:
        lead = _lead(*next(iter(against.items())))
    details = [_against(other, differences) for other, differences in against.items()]
    return [lead, *details, _best(matrix), *_unmet(matrix)]


def table_text(matrix: Matrix) -> str:
    """The matrix and the baselines, for a terminal."""
    runs = {
        printable(row.label): {column: _cell(pool) for column, pool in row.pools.items()}
        for row in matrix.rows
    }
    return (
        "Net share of the attainable saving captured, mean of seeds (energy unmet)\n\n"
        f"{pd.DataFrame(runs).T.to_string(col_space=17)}\n\n"
        f"{pools_text(matrix.guests + matrix.baselines)}"
    )


def pools_text(pools: list[Pool]) -> str:
    return pd.Series({printable(pool.label): _cell(pool) for pool in pools}).to_string()


def printable(text: str) -> str:
    """Without control characters, which terminals act on and SVG cannot hold."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def _cell(pool: Pool) -> str:
    if not pool.runs:
        return "failed"
    value = (
        f"{pool.captured.mean:z.3f}" if pool.captured else f"net cost {pool.mean('net_cost'):,.2f}"
    )
    failed = f", {pool.failed} failed" if pool.failed else ""
    return f"{value} ({pool.mean('unmet_kwh'):,.1f} kWh{failed})"


def _lead(other: str, differences: list[Difference]) -> str:
    verdicts = [each.estimate.verdict for each in differences if each.estimate]
    better, worse, count = verdicts.count("better"), verdicts.count("worse"), len(verdicts)
    learners = f"{count} learners" if count > 1 else "1 learner"
    if better and worse:
        return (
            f"It depends: laxity beats {other} for {better} of {learners}, and loses for {worse}."
        )
    if better:
        word = "Yes" if better == count else "For some"
        return f"{word}: laxity beats {other} beyond noise for {better} of {learners}."
    if worse:
        return f"No: laxity loses to {other} for {worse} of {learners}, and wins for none."
    if "one seed" in verdicts and "within noise" not in verdicts:
        return "One seed cannot tell a difference from the luck of training. Run more seeds."
    return f"Not measurably: laxity is within noise of {other} for {count} of {learners}."


def _against(other: str, differences: list[Difference]) -> str:
    clauses = []
    for verdict, phrase in _PHRASES.items():
        if named := [
            f"{each.subject} ({each.estimate.mean:+z.3f})"
            for each in differences
            if each.estimate and each.estimate.verdict == verdict
        ]:
            clauses.append(f"{phrase} {', '.join(named)}")
    meaning = _OTHERS.get(other, "your own")
    return f"Against {other} ({meaning}), its captured share is {'; '.join(clauses)}."


def _best(matrix: Matrix) -> str:
    best = min(matrix.finished, key=lambda pool: pool.mean("net_cost"))
    assert best.captured
    text = f"The most that a learner captures is {best.captured.mean:z.3f} ({best.label})"
    for pool in matrix.baselines:
        if pool.label in ("threshold", "planner") and pool.captured:
            name = pool.label.replace("threshold", "threshold rule")
            text += f"; the {name} captures {pool.captured.mean:z.3f}"
    return f"{text}.{_over_the_planner(matrix, best)}"


def _over_the_planner(matrix: Matrix, learner: Pool) -> str:
    planner = next((pool for pool in matrix.baselines if pool.label == "planner"), None)
    if planner is None or not planner.runs:
        return ""
    lead = matrix.bootstrap.difference(learner.runs, dict.fromkeys(learner.runs, planner.runs[0]))
    if lead is None or lead.interval is None:
        return ""
    low, high = lead.interval
    return (
        f" Paired by day, the learner's lead over the planner is {lead.mean:+z.3f} "
        f"({low:+z.3f} to {high:+z.3f}): {lead.verdict}."
    )


def _unmet(matrix: Matrix) -> list[str]:
    worst = max(matrix.finished, key=lambda pool: pool.mean("unmet_kwh"))
    unmet_kwh, requested_kwh = worst.mean("unmet_kwh"), worst.mean("requested_kwh")
    penalty = worst.mean("unmet_penalty_per_kwh")
    if unmet_kwh <= _NOTABLE_UNMET * requested_kwh:
        return []
    return [
        f"Up to {unmet_kwh / requested_kwh:.1%} of the energy is left unmet ({worst.label}). "
        f"Each share is net of a penalty of {penalty:.3g} for each such kWh."
    ]
