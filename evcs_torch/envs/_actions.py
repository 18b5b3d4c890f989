"""From an action to the amount and the priorities that the simulator takes."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from evcs_torch.data._site import Site
from evcs_torch.envs._habits import HabitTables
from evcs_torch.envs._own_functions import OwnFunction
from evcs_torch.envs._task import Task
from evcs_torch.envs._vehicles import Moment, Vehicles
from evcs_torch.sim import _battery
from evcs_torch.sim._allocation import PRIORITY_RULES, rank_priority, score_priority
from evcs_torch.sim._amounts import quotient
from evcs_torch.sim._delivery import deliver, reachable
from evcs_torch.sim._state import TICKS_PER_SLOT, Rules, State

_MIDDLE_LEVEL_HOURS = 4.0  # the laxity that an action of 0 adds to the level
BATTERY_LEVELS = 3  # idle, charging and discharging; each is a block of the form `levels`


class Controls:
    """Turns a task's actions into what the simulator takes, and its states into views."""

    def __init__(
        self,
        site: Site,
        task: Task,
        rules: Rules,
        stays: Tensor | None = None,
        habits: HabitTables | None = None,
        takes_battery: bool = False,
    ) -> None:
        """With `takes_battery`, an action may have a part for a battery that the site lacks."""
        self._slot_hours, self._rules, self._stays = site.slot_hours, rules, stays
        self._habits, self._is_level = habits, task.action == "laxity-level"
        self._levels = task.levels if task.action == "levels" else None
        self._takes_battery = takes_battery or rules.battery is not None
        self._is_per_vehicle, self._own_rule = task.action == "per-vehicle", None
        self._built_in_rule = PRIORITY_RULES.get(task.priority)
        if self._built_in_rule is None and not self._is_per_vehicle:
            self._own_rule = OwnFunction("priority", task.priority)

    def moment(self, state: State) -> Moment:
        return Moment(state, self._rules, self._slot_hours, self._stays, self.offers, self._habits)

    def own_priority(self, state: State) -> Tensor | None:
        """Return the priorities of a user's rule. Unlike `split`, this is never compiled."""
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
        if self._takes_battery:
            action = action[:, :-1] if self._is_per_vehicle else action[:, 0]
        if self._is_per_vehicle:
            return (action[..., 0] + 1) / 2, score_priority(action[..., 1])
        if self._is_level:
            action = total_below_level(state, action, self._slot_hours)
        return action, self._priority(state, own_priority)

    def _priority(self, state: State, own_priority: Tensor | None) -> Tensor:
        if own_priority is not None:
            return own_priority
        assert self._built_in_rule is not None
        return self._built_in_rule(state)

    def bounds(self, state: State) -> tuple[Tensor, Tensor]:
        """The least and the most energy that an action can bring about."""
        if self._rules.circuits and not self._is_per_vehicle:
            state = reachable(self._rules, state, self._priority(state, self.own_priority(state)))
        return state.floor, state.ceiling

    def battery_share(self, action: Tensor) -> Tensor | None:
        """(num_envs,) the share of its top rate at which any battery is asked to charge."""
        if self._rules.battery is None:
            return None
        return action[:, -1, 0] if self._is_per_vehicle else action[:, 1]

    def shaped(self, state: State, action: Tensor) -> Tensor:
        """`action` in the one shape and type that `split` takes."""
        num_envs, ports = state.laxity.shape
        keeps_digits = action.dtype == state.laxity.dtype == torch.float64  # for gradients
        if action.dtype != torch.float32 and not keeps_digits:
            action = action.float()
        if self._takes_battery:
            return self._with_battery(action, num_envs, ports)
        if self._is_per_vehicle:
            if action.shape != (num_envs, ports, 2):
                expected = (num_envs, ports, 2)
                raise ValueError(
                    f"Expected actions of shape {expected}, not {tuple(action.shape)}."
                )
            return action
        if action.numel() != num_envs:
            expected_shape, shape = (num_envs, 1), tuple(action.shape)
            raise ValueError(f"Expected actions of shape {expected_shape}, not {shape}.")
        return action.reshape(num_envs)

    def _with_battery(self, action: Tensor, num_envs: int, ports: int) -> Tensor:
        """Put the battery's number last. An action that has none leaves the battery idle."""
        shape = (num_envs, ports + 1, 2) if self._is_per_vehicle else (num_envs, 2)
        if self._levels and action.numel() == num_envs:
            level = action.reshape(num_envs).nan_to_num(self._levels - 1)
            level = level.clamp(0, BATTERY_LEVELS * self._levels - 1)
            block = level.div(self._levels, rounding_mode="floor")
            share = (block == 1).to(action.dtype) - (block == 2).to(action.dtype)
            return torch.stack([level - block * self._levels, share], 1)
        if self._is_per_vehicle and action.shape == (num_envs, ports, 2):
            return pad(action, (0, 0, 0, 1))
        if not self._is_per_vehicle and action.shape in ((num_envs,), (num_envs, 1)):
            return pad(action.reshape(num_envs, 1), (0, 1))
        if action.shape != shape and not (num_envs == 1 and action.shape == shape[1:]):
            expected = (num_envs,) if self._levels else shape
            raise ValueError(f"Expected actions of shape {expected}, not {tuple(action.shape)}.")
        return action.reshape(shape)

    def offers(self, state: State, actions: Tensor) -> tuple[Tensor, Tensor]:
        """What each vehicle is offered under each candidate action, and any battery's flow.

        They are (candidates, num_envs, ports) and (candidates, num_envs).
        """
        candidates, num_envs = len(actions), len(state.count)
        each = state.take(torch.arange(num_envs, device=state.count.device).repeat(candidates))
        action = self.shaped(each, actions.to(state.count.device).flatten(0, 1))
        energy = deliver(self._rules, each, *self.split(each, action, self.own_priority(each)))
        flow = torch.zeros_like(each.floor)
        if self._rules.battery:
            flow = _battery.flow(self._rules, each, self.battery_share(action), energy)
        return energy.unflatten(0, (candidates, num_envs)), flow.view(candidates, num_envs)


def battery_level(share: Tensor) -> Tensor:
    """The block of the form `levels` that comes nearest to a share of the battery's top rate."""
    return share.round().remainder(BATTERY_LEVELS)


def total_below_level(state: State, action: Tensor, slot_hours: float) -> Tensor:
    """(num_envs,) the energy that serves every vehicle whose laxity is below a level.

    An action of -1 serves those that are believed unable to wait, and 1 serves all. Noise on it
    moves only the vehicles near the level, while noise on a total spills over to the most lax.
    """
    share = (action.nan_to_num(1.0).clamp(-1, 1) + 1) / 2
    level_slots = 1 + quotient(
        _MIDDLE_LEVEL_HOURS / slot_hours * share, (1 - share).clamp(min=1e-9)
    )
    below = (level_slots[:, None] - state.laxity / TICKS_PER_SLOT).clamp(0, 1)
    return (below * state.rate).minimum(state.need).double().sum(1).to(action.dtype)
