"""What a learner's task gives with no learning: one action, taken in every slot."""

from collections.abc import Callable
from itertools import product, starmap
from typing import NamedTuple

import numpy as np
import torch

from evcs_torch.baselines._bill import bill
from evcs_torch.baselines._promise import AIM_SHARE, Rehearsal
from evcs_torch.data._drivers import UsualStays
from evcs_torch.data._schedule import Schedule
from evcs_torch.data._site import Site
from evcs_torch.data._site_bill import penalty_per_kwh
from evcs_torch.data._timeline import Timeline, without_battery
from evcs_torch.envs._replay import Replay
from evcs_torch.envs._scaling import Scaling, fit_scaling
from evcs_torch.envs._task import Action, Task
from evcs_torch.sim._episodes import stretch_episodes

# The actions that are tried, as shares of their range. Ties go to the first, which charges at once.
_SHARES = (1, 3 / 4, 1 / 2, 3 / 8, 1 / 4, 3 / 16, 1 / 8, 1 / 16, 1 / 32, 0)

# What each action form adds to the name of its baseline.
_FORMS: dict[Action, str] = {"fraction": "", "total": "-total", "laxity-level": "-level"}


class Constant(NamedTuple):
    """The parts of a task that decide what a constant action does."""

    form: Action  # one of `_FORMS`
    holds_peaks: bool
    habits: bool = False

    @classmethod
    def of(cls, task: Task, site: Site) -> "Constant":
        """The constant baseline that goes with a learner's task."""
        form = "total" if task.action == "scaled-total" else task.action
        has_habits = task.habits and site.drivers != "exact"
        holds_peaks = task.hold_peaks and bool(site.charges)
        return cls(form if form in _FORMS else "fraction", holds_peaks, has_habits)

    @property
    def name(self) -> str:
        return "constant" + _FORMS[self.form] + "-held" * self.holds_peaks + "-habits" * self.habits

    def player(
        self, priority: str, train: Timeline, validation: Timeline
    ) -> Callable[[Timeline], Schedule]:
        """Play the action whose lesser saving, on the training or the validation days, is best.

        One season's prices can favour an action that is ruinous in another, and a baseline that
        chose it would make every learner look better than it is. An action that breaks a promise is
        not taken. Under the peak limit, a battery is kept as full as that allows, and so shaves the
        peaks. Otherwise it is idle.
        """

        def as_played(days: Timeline) -> Timeline:
            return days if self.holds_peaks else without_battery(days)

        train, validation = as_played(train), as_played(validation)
        task = Task(
            representation="totals",
            action=self.form,
            priority=priority,
            hold_peaks=self.holds_peaks,
            habits=self.habits,
        )
        scaling = fit_scaling(train, task)
        low, high = (0, scaling.ports) if self.form == "total" else (-1, 1)
        actions = [low + share * (high - low) for share in _SHARES]
        if promise := train.site.max_short_share:
            rehearsal = Rehearsal(train, validation)
            replay = rehearsal.replay(task, scaling)
            shares = [rehearsal.short_share(play_constant(replay, each)) for each in actions]
            allowed = max(AIM_SHARE * promise, shares[0])
            actions = [
                each for each, share in zip(actions, shares, strict=True) if share <= allowed
            ]
        savings = [_daily_savings(days, task, scaling, actions) for days in (train, validation)]
        best = actions[np.minimum(*savings).argmax()]
        return lambda timeline: play_constant(Replay(as_played(timeline), task, scaling), best)


def _daily_savings(
    days: Timeline, task: Task, scaling: Scaling, actions: list[float]
) -> np.ndarray:
    """The net saving of each action against the first, for each day."""
    months = stretch_episodes(days, 1) if days.site.battery else None  # or each would take minutes
    replay, penalty = Replay(days, task, scaling, episodes=months), penalty_per_kwh(days)
    bills = [bill(days, play_constant(replay, action)) for action in actions]
    net_costs = np.array([each.cost + penalty * each.unmet_kwh for each in bills])
    return (net_costs[0] - net_costs) / days.used.sum()


def play_constant(replay: Replay, action: float) -> Schedule:
    """The schedule that taking `action` in every slot gives. Any battery is kept full."""
    both = torch.tensor([action, 1.0] if replay.batch.rules.battery else [action]).float()
    return replay(lambda obs, vehicles: both.expand(len(obs), -1))


def at_once(timeline: Timeline) -> Schedule:
    """Charging on arrival within the site's limits, least laxity first, with no earlier days."""
    timeline, task = without_battery(timeline), Task(representation="totals")
    scaling = fit_scaling(timeline, task).model_copy(update={"usual_stays": UsualStays()})
    return play_constant(Replay(timeline, task, scaling), 1.0)


_EVERY = starmap(Constant, product(_FORMS, (False, True), (False, True)))
CONSTANTS = {each.name: each for each in _EVERY}
