"""From an action to the amount and the priorities that the simulator takes."""

import torch
from torch import Tensor

from evcs_torch.data._site import Site
from evcs_torch.envs._habits import HabitTables
from evcs_torch.envs._own_functions import OwnFunction
from evcs_torch.envs._task import Task
from evcs_torch.envs._vehicles import Moment, Vehicles
from evcs_torch.sim._allocation import PRIORITY_RULES, rank_priority, score_priority
from evcs_torch.sim._delivery import deliver
from evcs_torch.sim._state import TICKS_PER_SLOT, Rules, State

_MIDDLE_LEVEL_HOURS = 4.0  # the laxity that an action of 0 adds to the level


class Controls:
    """Turns a task's actions into what the simulator takes, and its states into views."""

    def __init__(
        self,
        site: Site,
        task: Task,
        rules: Rules,
        stays: Tensor | None = None,
        habits: HabitTables | None = None,
    ) -> None:
        self._slot_hours, self._rules, self._stays = site.slot_hours, rules, stays
        self._habits, self._is_level = habits, task.action == "laxity-level"
        self._is_per_vehicle, self._own_rule = task.action == "per-vehicle", None
        self._built_in_rule = PRIORITY_RULES.get(task.priority)
        if self._built_in_rule is None and not self._is_per_vehicle:
            self._own_rule = OwnFunction("priority", task.priority)

    def moment(self, state: State) -> Moment:
        return Moment(
            state, self._rules, self._slot_hours, self._stays, self.energies, self._habits
        )

    def own_priority(self, state: State) -> Tensor | None:
        """That of a user's rule. It is apart from `split`, so that it need not be compiled."""
        if self._own_rule is None:
            return None
        return rank_priority(self._own_rule.scores(Vehicles(self.moment(state))))

    def split(
        self, state: State, action: Tensor, own_priority: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """The amount to deliver, and the priorities to deliver it by.

        A per-vehicle action is (num_envs, ports, 2): power, from -1 for none to 1 for the top rate,
        and a score, of which the highest is served first when the cap binds.
        """
        if self._is_per_vehicle:
            return (action[..., 0] + 1) / 2, score_priority(action[..., 1])
        if self._is_level:
            action = total_below_level(state, action, self._slot_hours)
        if own_priority is not None:
            return action, own_priority
        assert self._built_in_rule is not None
        return action, self._built_in_rule(state)

    def shaped(self, state: State, action: Tensor) -> Tensor:
        """`action` in the one shape and type that `split` takes."""
        num_envs, ports = state.laxity.shape
        keeps_digits = action.dtype == state.laxity.dtype == torch.float64  # for gradients
        if action.dtype != torch.float32 and not keeps_digits:
            action = action.float()
        if self._is_per_vehicle:
            if action.shape != (num_envs, ports, 2):
                expected = (num_envs, ports, 2)
                raise ValueError(f"Expected actions of shape {expected}: {action.shape}.")
            return action
        if action.numel() != num_envs:
            expected_shape, shape = (num_envs, 1), tuple(action.shape)
            raise ValueError(f"Expected actions of shape {expected_shape}, not {shape}.")
        return action.reshape(num_envs)

    def energies(self, state: State, actions: Tensor) -> Tensor:
        """(candidates, num_envs, ports): what each vehicle is offered under each candidate."""
        candidates, num_envs = len(actions), len(state.count)
        each = state.take(torch.arange(num_envs, device=state.count.device).repeat(candidates))
        action = self.shaped(each, actions.to(state.count.device).flatten(0, 1))
        energy = deliver(self._rules, each, *self.split(each, action, self.own_priority(each)))
        return energy.unflatten(0, (candidates, num_envs))


def total_below_level(state: State, action: Tensor, slot_hours: float) -> Tensor:
    """(num_envs,) the energy that serves every vehicle whose laxity is below a level.

    An action of -1 serves those that are believed unable to wait, and 1 serves all. Noise on it
    moves only the vehicles near the level, while noise on a total spills over to the most lax.
    """
    share = (action.nan_to_num(1.0).clamp(-1, 1) + 1) / 2
    level_slots = 1 + _MIDDLE_LEVEL_HOURS / slot_hours * share / (1 - share).clamp(min=1e-9)
    below = (level_slots[:, None] - state.laxity / TICKS_PER_SLOT).clamp(0, 1)
    return (below * state.rate).minimum(state.need).double().sum(1).to(action.dtype)
