"""Keeping a promise to drivers: that at most `max_short_share` of them leave short.

A Lagrange multiplier raises the cost of unmet energy. In an evaluation rollout (`Rehearsal` in the
code), a policy is played without exploration on the training and the validation days. The
multiplier is then moved until the share of drivers left short is at the target share (`aim` in the
code). A learner moves it as it trains, and a rule is fitted again for each value.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from pydantic import Field

from evcs_torch._schema import Section
from evcs_torch.baselines._bill import is_short
from evcs_torch.data._augment import shortened
from evcs_torch.data._schedule import Schedule
from evcs_torch.data._site import Site
from evcs_torch.data._timeline import Timeline
from evcs_torch.envs._replay import Replay, one_of
from evcs_torch.envs._scaling import Scaling
from evcs_torch.envs._task import Task
from evcs_torch.reading._notes import warning
from evcs_torch.sim._episodes import stretch_episodes

# The target share, as a part of the promise, since new days leave more drivers short than the
# fitted days.
AIM_SHARE = 0.75
_LEARNED_PEAKS_AIM_SHARE = 0.65  # a learner fits its limit more closely to one year than a rule
HIGHEST_MULTIPLIER = 255.0
_HIGHEST_LOG = math.log1p(HIGHEST_MULTIPLIER)
_PROPORTIONAL_GAIN, _INTEGRAL_GAIN = 0.8, 0.25
# How often a rule's search halves the range of the multiplier's logarithm. It does so less often
# with a year of days, whose evaluation rollout takes long.
_HALVINGS, _HALVINGS_OF_A_YEAR = 8, 5
# An evaluation rollout plays the latest days. Drivers come and go, so recent days say the most,
# unless the seasons set a demand charge's peaks.
_RECENT_DAYS, _YEAR_DAYS = 90, 366


class Rehearsal:
    """The days of an evaluation rollout, cut into stretches that are played side by side."""

    def __init__(self, train: Timeline, validation: Timeline | None) -> None:
        days = train.followed_by(validation) if validation else train
        recent = max(_RECENT_DAYS, 2 * int(validation.used.sum()) if validation else 0)
        days = days.latest(_YEAR_DAYS if train.site.charges else recent)
        self.timeline = shortened(days)
        self._is_whole = self.timeline.stays.departure == days.stays.departure
        first = validation.stays.arrival.min(initial=len(days.times)) if validation else 0
        self._is_validation = self.timeline.stays.arrival >= first

    def replay(self, task: Task, scaling: Scaling, stretch_days: int = 7) -> Replay:
        """Shorter stretches are quicker, but suit only vehicles that do not affect each other."""
        episodes = stretch_episodes(self.timeline, stretch_days)
        return Replay(self.timeline, task, scaling, episodes=episodes)

    def short_share(self, schedule: Schedule) -> float:
        """Return the share left short on all days or, if higher, on the validation days.

        A stay that was shortened is never counted as short, since it had time left.
        """
        short = is_short(self.timeline, schedule) & self._is_whole
        later = short[self._is_validation]
        return float(max(short.mean(), later.mean() if len(later) else 0))


def learners_aim(site: Site) -> float | None:
    """Return a learner's target share of drivers left short, if there is a promise."""
    share = _LEARNED_PEAKS_AIM_SHARE if site.charges else AIM_SHARE
    return site.max_short_share and share * site.max_short_share


class Multiplier(Section):
    """A learner's multiplier, moved by a proportional and an integral term.

    A policy follows slowly, so dual ascent alone, which is the integral, would swing about the
    target share. Both terms work on logarithms, and so suit any site and currency.
    """

    integral: float = Field(0.0, ge=0, le=_HIGHEST_LOG)
    error: float = Field(0.0, ge=-1, le=1)  # the logarithm of the latest share over the target
    short_share: float = Field(0.0, ge=0, le=1)  # in the latest evaluation rollout
    steps: int = Field(0, ge=0)  # of training, when it was last moved

    @property
    def value(self) -> float:
        return math.expm1(np.clip(self.integral + _PROPORTIONAL_GAIN * self.error, 0, _HIGHEST_LOG))

    def moved(self, short_share: float, aim: float, steps: int) -> "Multiplier":
        """Return the multiplier after a rollout that left `short_share` of the drivers short."""
        error = np.clip(math.log(max(short_share / aim, 1 / math.e)), -1, 1)
        integral = np.clip(self.integral + _INTEGRAL_GAIN * error, 0, _HIGHEST_LOG)
        return Multiplier(integral=integral, error=error, short_share=short_share, steps=steps)


def least_multiplier(short_share: Callable[[float], float], site: Site) -> float:
    """Find about the least multiplier that meets the target share, or else the highest."""
    aim = AIM_SHARE * (site.max_short_share or math.inf)
    halvings = _HALVINGS_OF_A_YEAR if site.charges else _HALVINGS

    def is_enough(multiplier: float, attempt: int) -> bool:
        with one_of(attempt, 1 + halvings):
            return short_share(multiplier) <= aim

    if is_enough(0.0, 0):
        return 0.0
    low, high = 1.0, 1 + HIGHEST_MULTIPLIER
    for attempt in range(1, 1 + halvings):
        middle = math.sqrt(low * high)
        low, high = (low, middle) if is_enough(middle - 1, attempt) else (middle, high)
    return high - 1


def forfeit(saving: float, short_share: float, aim: float) -> float:
    """Return the part of a checkpoint's saving that is lost by missing the target share."""
    return max(saving, 0) * (1 - aim / max(short_share, aim))


def promised_figures(site: Site, short_share: float, multiplier: float) -> dict[str, Any]:
    """What a run keeps of a validation under a promise, beyond the usual figures."""
    if site.max_short_share is None:
        return {}
    excess = max(short_share - site.max_short_share, 0)
    return {"multiplier": multiplier, "excess_short_share": excess}


def broken_promise(short_share: float | None, promise: float | None, days: str) -> list[str]:
    """A note that says so, if the promise is broken on these `days`."""
    if promise is None or short_share is None or short_share <= promise:
        return []
    return [
        warning(
            f"The promise is broken on {days}: {short_share:.2%} of drivers leave with over 10% "
            f"of their energy missing, and max_short_share allows {promise:.2%}."
        )
    ]
