"""How soon a learner gets good, from its learning curves on the validation days."""

from typing import NamedTuple

import numpy as np
from scipy.integrate import trapezoid

from evcs_torch.study._report._intervals import Estimate, over_seeds
from evcs_torch.study._report._matrix import Row
from evcs_torch.study._report._pool import Pool

TARGET_SHARE = 0.9  # of the best result
LOWEST_SHARE = -1.0  # an untrained policy can be far below, and would outweigh all the rest


class Curve(NamedTuple):
    """Each is (validations,)."""

    steps: np.ndarray
    seconds: np.ndarray  # from the first validation, which pays for loading the kernel
    share: np.ndarray

    @property
    def area(self) -> float:
        """The mean share over the steps of training."""
        return float(trapezoid(self.share.clip(min=LOWEST_SHARE), self.steps) / self.steps[-1])


class Efficiency(NamedTuple):
    area: Estimate
    target: float | None = None  # None if no representation saves anything
    reached: int = 0  # seeds. The others count with their whole training, so that understates
    steps: Estimate | None = None
    seconds: Estimate | None = None


def curves_of(pool: Pool) -> dict[int, Curve]:
    """By seed. Empty if the validation days hold nothing to save."""
    curves = {}
    for seed, run in pool.runs.items():
        history = run.trained.progress.history if run.trained else ()
        if len(history) > 1 and history[0].share is not None:
            steps, seconds, share = np.array([(v.steps, v.seconds, v.share) for v in history]).T
            curves[seed] = Curve(steps, seconds - seconds[0], share)
    return curves


def efficiencies(row: Row) -> dict[str, Efficiency]:
    """By representation. All have one target, set by whichever climbs highest."""
    curves = {column: list(curves_of(pool).values()) for column, pool in row.pools.items()}
    curves = {column: own for column, own in curves.items() if own}
    peaks = [np.mean([curve.share.max() for curve in own]) for own in curves.values()]
    target = TARGET_SHARE * float(max(peaks, default=0))
    return {column: efficiency(own, target) for column, own in curves.items()}


def efficiency(curves: list[Curve], target: float) -> Efficiency:
    area = over_seeds([curve.area for curve in curves])
    if target <= 0:
        return Efficiency(area)
    reached = sum(bool(curve.share.max() >= target) for curve in curves)
    if not reached:
        return Efficiency(area, target)
    steps, seconds = (_time_to(target, curves, clock) for clock in ("steps", "seconds"))
    return Efficiency(area, target, reached, steps, seconds)


def area_difference(first: Pool, second: Pool) -> Estimate | None:
    own, others = curves_of(first), curves_of(second)
    gains = [own[seed].area - others[seed].area for seed in own if seed in others]
    return over_seeds(gains) if gains else None


def _time_to(target: float, curves: list[Curve], clock: str) -> Estimate:
    """A curve crosses between two validations, so the interval reaches back to the one before."""
    before, by = [], []
    for curve in curves:
        times, above = getattr(curve, clock), np.flatnonzero(curve.share >= target)
        by.append(times[above[0]] if len(above) else times[-1])
        before.append(times[max(above[0] - 1, 0)] if len(above) else times[-1])
    early, late = over_seeds(before), over_seeds(by)
    if not (early.interval and late.interval):
        return late
    low = max(min(early.interval[0], late.interval[0]), 0.0)
    return Estimate(late.mean, (low, late.interval[1]), late.seeds)
