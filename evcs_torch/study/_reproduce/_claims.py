"""The paper's claims, each judged by a stated rule."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from evcs_torch.study._report._pool import Pool
from evcs_torch.study._reproduce._measured import Measured, saving_percent
from evcs_torch.study._reproduce._methods import ALGORITHM_2, MAX_LAXITY, QE, SWEPT_LAXITIES

_PAPER_SAVING_PERCENT = 4.26
_FALLING = -0.7  # a rank correlation with laxity
_LITTLE_LOSS = 0.05  # of captured share
_MERGED = [laxity for laxity in SWEPT_LAXITIES if 4 <= laxity < MAX_LAXITY]
_BY_SEEDS = (
    "The claim holds if this is true for every seed, and partly holds if it is true for some."
)

Finding = tuple[str, str]  # a verdict, and what was measured
_NO_RUNS = ("untested", "the runs that it needs failed")


class Claim(NamedTuple):
    claim: str
    rule: str
    method: str
    verdict: str  # held, partly, not held or untested
    measured: str


def judge_claims(measured: Measured) -> list[Claim]:
    saving_rule = (
        f"The claim holds if the five test days cost at least {_PAPER_SAVING_PERCENT}% less. It "
        "partly holds if they cost less by a smaller margin that is still beyond noise."
    )
    rules = {
        f"Algorithm 2 costs {_PAPER_SAVING_PERCENT}% less than QE (binary)": saving_rule,
        "The same against QE with real-valued features": saving_rule,
        "The most negative weight is on the price": _BY_SEEDS,
        "The most positive weight is on zero laxity": _BY_SEEDS,
        "The weights fall with laxity": (
            f"Their rank correlation with laxity is {_FALLING} or below. {_BY_SEEDS}"
        ),
        "Merging high-laxity groups loses little": (
            f"The claim holds if merging the laxities from {' or '.join(map(str, _MERGED))} up "
            f"loses at most {_LITTLE_LOSS} of the captured share. It is untested if there is no "
            "saving to lose."
        ),
    }
    findings = {}
    for method in ALGORITHM_2:
        ours, weights = measured.pools[method.name], measured.weights
        merged = [measured.swept[method.name, laxity] for laxity in _MERGED]
        findings[method.label] = [
            *(cheaper(ours, measured.pools[rival.name]) for rival in QE),
            *weight_findings(weights[weights.method == method.name]),
            little_loss(ours, merged),
        ]
    return [
        Claim(claim, rule, label, *found[index])
        for index, (claim, rule) in enumerate(rules.items())
        for label, found in findings.items()
    ]


def cheaper(ours: Pool, rival: Pool) -> Finding:
    if not (ours.runs and rival.runs):
        return _NO_RUNS
    percent = float(saving_percent(ours.mean("cost"), rival.mean("cost")))
    possible = float(saving_percent(rival.mean("optimal_cost"), rival.mean("cost")))
    if np.isnan(percent):
        return "untested", "QE costs nothing"
    difference = ours.less(rival)
    noise = difference.verdict if difference else "identical"
    verdict = "partly" if noise == "better" else "not held"
    words = "beyond noise" if noise in ("better", "worse") else noise
    text = (
        f"{abs(percent):.2f}% {'less' if percent >= 0 else 'more'} ({words}); "
        f"the optimum costs {possible:z.2f}% less"
    )
    return "held" if percent >= _PAPER_SAVING_PERCENT else verdict, text


def weight_findings(weights: pd.DataFrame) -> list[Finding]:
    """Of rows of `seed`, `feature` and `weight`, with the price first and then the laxities."""
    if weights.empty:
        return [_NO_RUNS] * 3
    table = weights.pivot(index="feature", columns="seed", values="weight")
    table = table.loc[weights.feature.unique()]
    counts, mean = table.drop("price"), table.mean(axis=1)
    falling = counts.rank().corrwith(pd.Series(range(len(counts)), counts.index))
    return [
        _by_seeds(
            (table.idxmin() == "price") & (table.min() < 0),
            f"price {mean['price']:+.2f}, lowest count {mean.drop('price').min():+.2f}",
        ),
        _by_seeds(
            (table.idxmax() == "laxity_0") & (table.max() > 0),
            f"laxity_0 {mean['laxity_0']:+.2f}, highest other {mean.drop('laxity_0').max():+.2f}",
        ),
        _by_seeds(falling <= _FALLING, f"rank correlation {falling.mean():+.2f}"),
    ]


def little_loss(whole: Pool, merged: Sequence[Pool]) -> Finding:
    if not all(pool.runs for pool in (whole, *merged)):
        return _NO_RUNS
    if not whole.captured or whole.captured.mean <= 0:
        return (
            "untested",
            f"with max_laxity {MAX_LAXITY} it saves nothing against charging on arrival",
        )
    shares = [pool.captured.mean for pool in merged if pool.captured]
    pairs = zip([*shares, whole.captured.mean], [*_MERGED, MAX_LAXITY], strict=True)
    text = "captures " + ", ".join(
        f"{share:.3f} with max_laxity {laxity}" for share, laxity in pairs
    )
    return "held" if whole.captured.mean - min(shares) <= _LITTLE_LOSS else "not held", text


def _by_seeds(holds: pd.Series, means: str) -> Finding:
    verdict = "held" if holds.all() else "partly" if holds.any() else "not held"
    return verdict, f"in {holds.sum()} of {len(holds)} seeds; means: {means}"
