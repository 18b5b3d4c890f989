"""What a learner's task gives with no learning: one action, taken in every slot."""

from typing import NamedTuple

import numpy as np

from evcs_torch.baselines._bill import bill
from evcs_torch.data._schedule import Schedule
from evcs_torch.data._site import Site
from evcs_torch.data._site_bill import penalty_per_kwh
from evcs_torch.data._timeline import Timeline
from evcs_torch.envs._replay import Replay
from evcs_torch.envs._scaling import Scaling, fit_scaling
from evcs_torch.envs._task import Task

# The actions that are tried, as shares of their range. Ties go to the first, which charges at once.
_SHARES = (1, 3 / 4, 1 / 2, 3 / 8, 1 / 4, 3 / 16, 1 / 8, 1 / 16, 1 / 32, 0)


class Constant(NamedTuple):
    """The parts of a task that decide what a constant action does."""

    is_total: bool  # a fixed total power, and not a fixed share of the way from floor to ceiling
    holds_peaks: bool

    @classmethod
    def of(cls, task: Task, site: Site) -> "Constant":
        """The constant baseline that goes with a learner's task."""
        is_total = task.action in ("total", "scaled-total")
        return cls(is_total, task.hold_peaks and bool(site.charges))

    @property
    def name(self) -> str:
        return "constant" + "-total" * self.is_total + "-held" * self.holds_peaks

    def schedule(
        self, timeline: Timeline, priority: str, train: Timeline, validation: Timeline
    ) -> Schedule:
        """Under the action whose lesser saving, on the training or the validation days, is best.

        One season's prices can favour an action that is ruinous in another, and a baseline that
        fell for it would flatter every learner.
        """
        form = "total" if self.is_total else "fraction"
        task = Task(
            representation="totals", action=form, priority=priority, hold_peaks=self.holds_peaks
        )
        scaling = fit_scaling(train, task)
        low, high = (0, scaling.ports) if self.is_total else (-1, 1)
        actions = [low + share * (high - low) for share in _SHARES]
        savings = [_daily_savings(days, task, scaling, actions) for days in (train, validation)]
        best = actions[np.minimum(*savings).argmax()]
        return play_constant(Replay(timeline, task, scaling), best)


def _daily_savings(
    days: Timeline, task: Task, scaling: Scaling, actions: list[float]
) -> np.ndarray:
    """The net saving of each action against the first, for each day."""
    replay, penalty = Replay(days, task, scaling), penalty_per_kwh(days)
    bills = [bill(days, play_constant(replay, action)) for action in actions]
    net_costs = np.array([each.cost + penalty * each.unmet_kwh for each in bills])
    return (net_costs[0] - net_costs) / days.used.sum()


def play_constant(replay: Replay, action: float) -> Schedule:
    """The schedule that taking `action` in every slot gives."""
    return replay(lambda obs, vehicles: obs.new_full((len(obs),), action))


CONSTANTS = {
    each.name: each
    for each in (Constant(total, held) for held in (False, True) for total in (False, True))
}
