"""What a reader of a study's answer must also know."""

from collections.abc import Sequence
from statistics import fmean, median

from evcs_torch._output import in_a_row
from evcs_torch.agents._rule_actor import FITTED_RULES
from evcs_torch.study._report._findings import Findings
from evcs_torch.study._report._trivial import ALIKE_SHARE

_NOTABLE_UNMET = 0.001  # of the energy requested
_MOST_ARMS = 4


def cautions(findings: Findings) -> list[str]:
    """Return the cautions, each as a sentence or two."""
    texts = [
        *findings.warnings,
        _trivial_arms(findings),
        _unmet_energy(findings),
        _promise(findings),
    ]
    texts += [_nothing_learned(findings), _good_before_training(findings), _note_of_a_run(findings)]
    return [text for text in dict.fromkeys(texts) if text]


def _note_of_a_run(findings: Findings) -> str:
    noted = [pool for pool in findings.matrix.finished if pool.first.notes]
    if not noted:
        return ""
    others = f", and likewise {len(noted) - 1} more" if noted[1:] else ""
    return f"About {noted[0].label}{others}: {' '.join(noted[0].first.notes)}"


def _trivial_arms(findings: Findings) -> str:
    arms = [
        (row.pools[column], likeness)
        for row, columns in findings.likenesses.items()
        for column, likeness in columns.items()
    ]
    if not arms:
        return ""
    arms.sort(key=lambda arm: -arm[1].seeds / len(arm[0].runs))
    clauses = [
        f"{likeness.seeds} of {len(pool.runs)} seeds of {pool.label} act like {likeness.meaning}"
        for pool, likeness in arms[:_MOST_ARMS]
    ]
    if more := len(arms[_MOST_ARMS:]):
        clauses.append(f"seeds of {more} more cases are as trivial")
    return (
        f"Some runs act like a trivial rule, which means that they move under {ALIKE_SHARE:.0%} "
        f"of the energy to other times than that rule does: {_listed(clauses)}. These runs "
        "learned almost nothing, so a difference from them does not show what their "
        "representation can do."
    )


def _good_before_training(findings: Findings) -> str:
    """Say if a network starts as a planner, since it then saves much before any learning."""
    for pool in findings.matrix.finished:
        first = fmean(each.progress.history[0].net_captured or 0 for each in pool.trained)
        kept = fmean(each.progress.kept.net_captured or 0 for each in pool.trained)
        if pool.trained[0].kind == "look-ahead" and first > 0:
            return (
                f"The network of {pool.label} starts as a planner. On the validation days it "
                f"captures {first:.3f} before any training, and {kept:.3f} after."
            )
    return ""


def _nothing_learned(findings: Findings) -> str:
    pools = findings.matrix.finished
    idle = [pool for pool in pools if median(t.progress.kept.steps for t in pool.trained) == 0]
    if not idle:
        return ""
    return (
        f"In {len(idle)} of {len(pools)} cases (such as {idle[0].label}), most seeds kept their "
        "first weights, because training never improved on them on the validation days."
    )


def _unmet_energy(findings: Findings) -> str:
    worst = max(findings.matrix.finished, key=lambda pool: pool.unmet_share, default=None)
    if worst is None or (share := worst.unmet_share) <= _NOTABLE_UNMET:
        return ""
    return (
        f"Up to {share:.1%} of the energy is left unmet ({worst.label}). The captured shares "
        f"already include a penalty of {worst.mean('unmet_penalty_per_kwh'):.3g} for each unmet "
        "kWh."
    )


def _promise(findings: Findings) -> str:
    """Say if the promise is broken on the test days, although it was kept in validation."""
    matrix = findings.matrix
    sites = dict.fromkeys(row.site for row in matrix.rows)
    rules = [
        pool for site in sites for pool in matrix.baselines(site) if pool.label in FITTED_RULES
    ]
    broken = [
        f"{pool.label} leaves {pool.mean('short_share'):.2%} of drivers short"
        for pool in matrix.finished + rules
        if pool.runs and pool.promise and pool.mean("short_share") > pool.promise
    ]
    return f"On the test days the promise is broken: {_listed(broken)}." if broken else ""


def _listed(clauses: Sequence[str]) -> str:
    """Join the clauses with semicolons, since the names of cases hold commas."""
    return in_a_row(clauses, "; ", "; and ")
