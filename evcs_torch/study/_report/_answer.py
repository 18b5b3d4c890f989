"""A study's results in three sentences, for the top of its report and for the terminal."""

from collections.abc import Sequence
from statistics import fmean, median

from evcs_torch.agents._rule_actor import FITTED_RULES
from evcs_torch.study._report._differences import Difference
from evcs_torch.study._report._findings import Findings
from evcs_torch.study._report._intervals import NEGLIGIBLE, Estimate
from evcs_torch.study._report._matrix import place_label
from evcs_torch.study._report._trivial import ALIKE_SHARE

_NOTABLE_UNMET = 0.001  # of the energy requested
_MOST_NAMED, _MOST_ARMS = 2, 4

Case = tuple[Difference, Estimate]


def question(findings: Findings) -> str:
    headline = findings.headline
    if not headline:
        return "What do the learners save?"
    if headline[0].axis != "representation":
        return f"Does {headline[0].axis} matter?"
    first = headline[0].first
    return f"Does {'the laxity aggregation' if first == 'laxity' else first} help?"


def answer(findings: Findings) -> list[str]:
    """Which side saves more; which learns sooner; and where the rest of the saving is lost."""
    if not findings.matrix.finished:
        return ["No run finished, so there is nothing to compare."]
    if not any(pool.captured for pool in findings.matrix.finished):
        return [
            "These test days cannot tell: even perfect foresight saves nothing against charging "
            "on arrival, so there is no share to capture. Compare the net costs instead."
        ]
    headline = findings.headline
    sentences = [who_saves_more(headline), who_learns_sooner(headline)] if headline else []
    return [sentence for sentence in (*sentences, _what_is_lost(findings)) if sentence]


def cautions(findings: Findings) -> list[str]:
    """What a reader of the answer must also know."""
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
    return f"Of {noted[0].label}{others}: {' '.join(noted[0].first.notes)}"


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
        f"Some runs act like a trivial rule, and move under {ALIKE_SHARE:.0%} of the energy to "
        f"other times than it does: {_listed(clauses)}. A difference from such runs shows that "
        "they learned next to nothing, and not what their representation can do."
    )


def _good_before_training(findings: Findings) -> str:
    """Some networks start as a planner, so a constant action understates what they get for free."""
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
        "first weights, since training never beat them on the validation days."
    )


def _unmet_energy(findings: Findings) -> str:
    worst = max(findings.matrix.finished, key=lambda pool: pool.unmet_share, default=None)
    if worst is None or (share := worst.unmet_share) <= _NOTABLE_UNMET:
        return ""
    return (
        f"Up to {share:.1%} of the energy is left unmet ({worst.label}). Each share is net of a "
        f"penalty of {worst.mean('unmet_penalty_per_kwh'):.3g} for each such kWh."
    )


def _promise(findings: Findings) -> str:
    """A policy can keep it on the validation days, and still break it on others."""
    matrix = findings.matrix
    sites = dict.fromkeys(row.site for row in matrix.rows)
    rules = [
        pool for site in sites for pool in matrix.baselines(site) if pool.label in FITTED_RULES
    ]
    broken = [
        f"{pool.label} leaves {pool.mean('short_share'):.2%} short"
        for pool in matrix.finished + rules
        if pool.runs and pool.promise and pool.mean("short_share") > pool.promise
    ]
    return f"On the test days the promise is broken: {_listed(broken)}." if broken else ""


def who_saves_more(headline: Sequence[Difference]) -> str:
    cases = [(each, each.captured) for each in headline if each.captured]
    first, second = headline[0].first, headline[0].second
    better, worse, level, still_open, untold = (
        _with_verdict(cases, *verdicts)
        for verdicts in (["better"], ["worse"], ["level", "identical"], ["open"], ["one seed"])
    )
    clauses = [
        better and f"saves more {_where(better, cases)} (by {_size(better)})",
        worse and f"saves less {_where(worse, cases)} (by {_size(worse)})",
        level and f"is level to within {NEGLIGIBLE} {_where(level, cases)}",
        still_open
        and f"may be better or worse {_where(still_open, cases)} ({_remedy(still_open)})",
        untold and f"is untested {_where(untold, cases)} ({_span(untold)} on one seed; run more)",
    ]
    if better:
        word = "It depends" if worse else "Yes" if len(better) == len(cases) else "In part"
    else:
        word = "Not settled" if untold or (still_open and not worse) else "No"
    return f"{word}: against {second}, {first} {_listed([c for c in clauses if c])}."


def who_learns_sooner(headline: Sequence[Difference]) -> str:
    cases = [(each, each.area) for each in headline if each.area and each.area.seeds > 1]
    ratios = [each.seconds_ratio for each in headline if each.seconds_ratio]
    if not (cases and ratios):
        return ""
    larger, smaller = _with_verdict(cases, "better"), _with_verdict(cases, "worse")
    clauses = [
        f"{word} {_where(some, cases)}"
        for word, some in (("larger", larger), ("smaller", smaller))
        if some
    ]
    area = _listed(clauses) if clauses else "not measurably different"
    return (
        f"The area under its learning curve is {area}, and it trains in "
        f"{median(ratios):.2f} times the seconds."
    )


def _what_is_lost(findings: Findings) -> str:
    row, pool = findings.best or (None, None)
    if not (row and pool and pool.captured):
        return ""
    text = f"The best learner in validation ({pool.label}) captures {pool.captured.mean:z.2f} of "
    text += "what perfect foresight saves"
    constant = findings.matrix.without_learning(row)
    if constant and constant.captured:
        text += f", a constant action with no learning {constant.captured.mean:z.2f}"
    planner = findings.matrix.baseline("planner", row)
    if planner and planner.captured:
        text += f", and the planner {planner.captured.mean:z.2f}"
    return f"{text}."


def _with_verdict(cases: Sequence[Case], *verdicts: str) -> list[Case]:
    return [(each, estimate) for each, estimate in cases if estimate.verdict in verdicts]


def _where(some: Sequence[Case], cases: Sequence[Case]) -> str:
    """Name what sets these cases apart, if anything does; or else the cases, or their number."""
    places = [each.place for each, _ in some]
    if len(some) == len(cases) > _MOST_NAMED:
        return f"in all {len(cases)} cases"
    shared = {k: v for k, v in places[0].items() if all(own.get(k) == v for own in places)}
    alike = [each for each, _ in cases if shared.items() <= each.place.items()]
    if shared and len(alike) == len(some):
        return f"{'for' if 'agent' in shared else 'with'} {place_label(shared)}"
    if len(some) <= _MOST_NAMED:
        return f"for {' and for '.join(map(place_label, places))}"
    return f"in {len(some)} of {len(cases)} cases"


def _size(cases: Sequence[Case]) -> str:
    sizes = [abs(estimate.mean) for _, estimate in cases]
    if len(cases) == 1:
        return f"{sizes[0]:.3f} ± {cases[0][1].half_width:.3f}"
    return f"{min(sizes):.3f} to {max(sizes):.3f}"


def _span(cases: Sequence[Case]) -> str:
    means = sorted(estimate.mean for _, estimate in cases)
    return " to ".join(dict.fromkeys(f"{mean:+z.3f}" for mean in (means[0], means[-1])))


def _remedy(cases: Sequence[Case]) -> str:
    needed = [estimate.seeds_to_settle for _, estimate in cases if estimate.seeds_to_settle]
    if not needed:
        return f"{_span(cases)}; that takes more test days"
    which = "that" if len(needed) == len(cases) else f"{len(needed)} of these"
    return f"{_span(cases)}; about {max(needed)} seeds would settle {which}"


def _listed(clauses: Sequence[str]) -> str:
    """With semicolons, since the names of cases hold commas."""
    return "; and ".join(filter(None, ["; ".join(clauses[:-1]), clauses[-1]]))
