"""A study's results in three plain sentences, for the top of its report and for the terminal."""

from collections.abc import Sequence
from statistics import median

from evcs_torch._output import in_a_row
from evcs_torch.study._report._differences import Difference
from evcs_torch.study._report._findings import Findings
from evcs_torch.study._report._intervals import Estimate
from evcs_torch.study._report._matrix import Row
from evcs_torch.study._report._pool import Pool
from evcs_torch.study._report._words import LAXITY, learner_with, seen

# How each verdict reads after "a learner ...": as the first of a sentence, and as a later one.
_CLAUSES = {
    "better": ("saves more than {other}", "it saves more"),
    "worse": ("saves less than {other}", "it saves less"),
    "level": ("saves about as much as {other}", "the two save about the same"),
    "open": (
        "does not clearly save more or less than {other}",
        "the difference is too uncertain to call",
    ),
    "one seed": (
        "cannot be ranked against {other}, since there is only one seed",
        "one seed is too few",
    ),
}


def question(findings: Findings) -> str:
    """What the study asks."""
    headline = findings.headline
    if not headline:
        return "What do the learners save?"
    if headline[0].axis != "representation":
        return f"Does the setting {headline[0].axis} matter?"
    if headline[0].first == "laxity":
        return f"Does it help to count the vehicles by laxity, which is {LAXITY}?"
    return f"Does it help a learner to see {seen(headline[0].first)}?"


def answer(findings: Findings) -> list[str]:
    """Which side saves more, what the best learner saves, and what is saved with no learning."""
    if not findings.matrix.finished:
        return ["No run finished, so there is nothing to compare."]
    row, pool = findings.best or (None, None)
    if not any(pool.captured for pool in findings.matrix.finished):
        return [
            "These test days cannot tell: even perfect foresight saves nothing against charging "
            "on arrival, so there is no share to capture. Compare the net costs instead."
        ]
    sentences = [who_saves_more(findings.headline)] if findings.headline else []
    if row and pool and pool.captured:
        sentences += [_best_learner(findings, row, pool), _without_learning(findings, row)]
        sentences += [] if findings.headline else [_lead_of_learning(findings, row, pool)]
    return [sentence for sentence in sentences if sentence]


def who_saves_more(headline: Sequence[Difference]) -> str:
    """Return a short answer, followed by the number of cases with each verdict."""
    verdicts = [_verdict(each.captured) for each in headline if each.captured]
    found = [verdict for verdict in _CLAUSES if verdict in verdicts]
    first, second = _sides(headline[0])
    clauses = [f"a learner {first} {_CLAUSES[found[0]][0].format(other=f'one {second}')}"]
    clauses += [_CLAUSES[verdict][1] for verdict in found[1:]]
    counts = [verdicts.count(verdict) for verdict in found]
    if found[1:]:
        places = [f"{counts[0]} of {len(verdicts)} cases", *map(str, counts[1:-1])]
        places.append("the other" if counts[-1] == 1 else f"the other {counts[-1]}")
        clauses = [f"{each} in {place}" for each, place in zip(clauses, places, strict=True)]
    elif counts[0] > 1:
        clauses[0] += " in both cases" if counts[0] == 2 else f" in all {counts[0]} cases"
    return f"{_in_a_word(found)}: {_joined(clauses)}."


def _verdict(estimate: Estimate) -> str:
    return "level" if estimate.verdict == "identical" else estimate.verdict


def _in_a_word(found: Sequence[str]) -> str:
    if "better" in found:
        return "It depends" if "worse" in found else "In part" if found[1:] else "Yes"
    is_open = "one seed" in found or ("open" in found and "worse" not in found)
    return "Not settled" if is_open else "No"


def _sides(difference: Difference) -> list[str]:
    """The words after "a learner" for each of the two that are compared."""
    if difference.axis == "representation":
        return [f"that sees {seen(name)}" for name in (difference.first, difference.second)]
    return [learner_with(values.items()) for values in difference.sides]


def _best_learner(findings: Findings, row: Row, pool: Pool) -> str:
    """Describe the best learner, by what sets it apart from the study's other learners."""
    assert pool.captured
    column = next(column for column, own in row.pools.items() if own is pool)
    has_rivals = len(row.pools) > 1 and row.kind != "feature-q"
    apart = {"representation": column} if has_rivals else {}
    unsaid = {"agent", *findings.companions}
    apart |= {key: value for key, value in row.place.items() if key not in unsaid}
    text = f"The learner that did best in validation, {row.agent}, {_saves(pool)}"
    text += " of what perfect foresight would save" if pool.captured.mean >= 0 else ""
    return f"{text}. It is the one {learner_with(apart.items())}." if apart else f"{text}."


def _without_learning(findings: Findings, row: Row) -> str:
    rivals = {
        "the best constant action": findings.matrix.without_learning(row),
        "a planner that follows a price forecast": findings.matrix.baseline("planner", row),
    }
    clauses = [f"{name} {_saves(pool)}" for name, pool in rivals.items() if pool and pool.captured]
    return f"With no learning, {_joined(clauses)}." if clauses else ""


def _lead_of_learning(findings: Findings, row: Row, pool: Pool) -> str:
    constant = findings.matrix.without_learning(row)
    lead = constant and pool.less(constant)
    if not lead:
        return ""
    return f"The learner {_CLAUSES[_verdict(lead)][0].format(other='the constant action')}."


def _saves(pool: Pool) -> str:
    assert pool.captured
    share = round(pool.captured.mean, 2)
    return f"saves {share:z.0%}" if share >= 0 else "costs more than charging on arrival"


def what_would_settle_it(headline: Sequence[Difference]) -> str:
    """How to decide the cases that the answer leaves open, or nothing if there are none."""
    estimates = [each.captured for each in headline if each.captured]
    if any(each.verdict == "one seed" for each in estimates):
        return (
            "One seed cannot show how much the results vary between trainings. Run the study "
            "again with more seeds."
        )
    undecided = [each.seeds_to_settle for each in estimates if each.verdict == "open"]
    needed = [seeds for seeds in undecided if seeds]
    if not undecided:
        return ""
    if not needed:
        return "More seeds would not settle the unclear cases. That would take more test days."
    which = (
        "the unclear cases"
        if len(needed) == len(undecided)
        else f"{len(needed)} of the unclear cases"
    )
    return f"About {max(needed)} seeds would settle {which}."


def who_learns_sooner(headline: Sequence[Difference]) -> str:
    """Say which side learns sooner, by the area under the learning curves and by the time."""
    verdicts = [each.area.verdict for each in headline if each.area and each.area.seeds > 1]
    ratios = [each.seconds_ratio for each in headline if each.seconds_ratio]
    if not (verdicts and ratios):
        return ""
    first, second = _sides(headline[0])
    return (
        f"A learner {first} learns sooner than one {second} in {verdicts.count('better')} of "
        f"{len(verdicts)} cases, and later in {verdicts.count('worse')}. Its training takes "
        f"{median(ratios):.2f} times as long."
    )


def _joined(clauses: Sequence[str]) -> str:
    return in_a_row(clauses, before_last=", and ")
