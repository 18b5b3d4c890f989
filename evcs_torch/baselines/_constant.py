"""What a learner's task gives with no learning: one action, taken in every slot."""

from typing import NamedTuple

from evcs_torch.baselines._bill import bill
from evcs_torch.data._schedule import Schedule
from evcs_torch.data._site import Site
from evcs_torch.data._site_bill import penalty_per_kwh
from evcs_torch.data._timeline import Timeline
from evcs_torch.envs._replay import Replay
from evcs_torch.envs._scaling import fit_scaling
from evcs_torch.envs._task import Task

# The actions that are tried, as shares of their range. Ties go to the first, which charges at once.
_SHARES = (1, 3 / 4, 1 / 2, 3 / 8, 1 / 4, 3 / 16, 1 / 8, 1 / 16, 1 / 32, 0)


class Constant(NamedTuple):
    """The parts of a task that decide what a constant action does."""

    is_total: bool  # a fixed total power, and not a fixed share of the way from floor to ceiling
    holds_peaks: bool

    @classmethod
    def of(cls, task: Task, site: Site) -> "Constant":
        is_total = task.action in ("total", "scaled-total")
        return cls(is_total, task.hold_peaks and bool(site.charges))

    @property
    def name(self) -> str:
        return "constant" + "-total" * self.is_total + "-held" * self.holds_peaks

    def schedule(self, timeline: Timeline, priority: str, train: Timeline) -> Schedule:
        """Under the action that has the least net cost on the training days."""
        form = "total" if self.is_total else "fraction"
        task = Task(
            representation="totals", action=form, priority=priority, hold_peaks=self.holds_peaks
        )
        scaling, penalty = fit_scaling(train, task), penalty_per_kwh(train)
        low, high = (0, scaling.ports) if self.is_total else (-1, 1)
        on_training_days = Replay(train, task, scaling)

        def net_cost(action: float) -> float:
            own = bill(train, play_constant(on_training_days, action))
            return own.cost + penalty * own.unmet_kwh

        best = min((low + share * (high - low) for share in _SHARES), key=net_cost)
        return play_constant(Replay(timeline, task, scaling), best)


def play_constant(replay: Replay, action: float) -> Schedule:
    return replay(lambda obs, vehicles: obs.new_full((len(obs),), action))


CONSTANTS = {
    each.name: each
    for each in (Constant(total, held) for held in (False, True) for total in (False, True))
}
