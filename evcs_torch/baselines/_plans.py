"""Carrying out a baseline that plans each vehicle's energy."""

from collections.abc import Callable, Iterable

import numpy as np
import torch
from torch import Tensor

from evcs_torch.envs._replay import Decide
from evcs_torch.sim._allocation import PRIORITY_PER_SCORE
from evcs_torch.sim._state import RATE, UNITS_PER_KWH, Rules, State


def following(plans: Callable[[State, Rules], Iterable[np.ndarray]]) -> Decide:
    """The policy that follows `plans`, which gives the vehicles' kWh for each station in turn."""
    return lambda obs, state, rules: _as_action(state, plans(state, rules))


def _as_action(state: State, plans: Iterable[np.ndarray]) -> Tensor:
    """The per-vehicle action for each station's kWh. Under a cap the least lax go first."""
    action = np.zeros((*state.laxity.shape, 2), np.float32)
    action[..., 1] = -state.laxity.numpy() / PRIORITY_PER_SCORE
    for env, energy_kwh in enumerate(plans):
        slot_kwh = state.vehicles.numpy()[env, RATE, : len(energy_kwh)] / UNITS_PER_KWH
        action[env, : len(energy_kwh), 0] = 2 * energy_kwh / slot_kwh - 1
    return torch.from_numpy(action)
