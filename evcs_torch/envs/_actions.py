"""The forms that an action can take, and what each asks of the simulator."""

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor

from evcs_torch.data._site import Site
from evcs_torch.envs._scaling import Scaling
from evcs_torch.envs._task import Task
from evcs_torch.sim._allocation import PRIORITY_RULES, score_priority
from evcs_torch.sim._state import Rules, State
from evcs_torch.sim._world import slot_energy


def action_space(task: Task, scaling: Scaling, ports: int) -> spaces.Space:
    if task.action == "levels":
        return spaces.Discrete(task.levels)
    if task.action == "total":
        return spaces.Box(0, scaling.ports, (1,), np.float32)
    return spaces.Box(-1, 1, (ports, 2) if task.action == "per-vehicle" else (1,), np.float32)


def with_action_form(rules: Rules, site: Site, task: Task, scaling: Scaling) -> Rules:
    if task.action == "levels":
        return rules._replace(action_scale=1 / (task.levels - 1), action_offset=0.0)
    if task.action == "total":
        one_vehicle = float(slot_energy(site, scaling.rate_kw))
        return rules._replace(action_scale=one_vehicle, action_offset=0.0, raw_total=True)
    return rules


def split_action(task: Task, state: State, action: Tensor) -> tuple[Tensor, Tensor]:
    """The amount to deliver, and the priorities to deliver it by.

    A per-vehicle action is (num_envs, ports, 2): power, from -1 for none to 1 for the top rate,
    and a score, of which the highest is served first when the cap binds.
    """
    num_envs, ports = state.laxity.shape
    if action.dtype != torch.float32:
        action = action.float()
    if task.action == "per-vehicle":
        if action.shape != (num_envs, ports, 2):
            raise ValueError(f"Expected actions of shape {(num_envs, ports, 2)}: {action.shape}.")
        return (action[..., 0] + 1) / 2, score_priority(action[..., 1])
    if action.numel() != num_envs:
        raise ValueError(f"Expected actions of shape {(num_envs, 1)}, not {tuple(action.shape)}.")
    return action.reshape(num_envs), PRIORITY_RULES[task.priority](state)
