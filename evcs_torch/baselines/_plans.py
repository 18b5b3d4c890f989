"""Carrying out a baseline that plans each vehicle's energy."""

from collections.abc import Callable, Iterable

import numpy as np
import torch
from torch import Tensor

from evcs_torch.envs._replay import Decide
from evcs_torch.sim._allocation import PRIORITY_PER_SCORE
from evcs_torch.sim._state import BATTERY_RATE, RATE, UNITS_PER_KWH, Rules, State


def following(plans: Callable[[State, Rules], Iterable[np.ndarray]]) -> Decide:
    """The policy that follows `plans`, which gives the vehicles' kWh for each station in turn.

    Where there is a battery, each plan has its flow as one more entry.
    """
    return lambda obs, state, rules: _as_action(state, rules, plans(state, rules))


def _as_action(state: State, rules: Rules, plans: Iterable[np.ndarray]) -> Tensor:
    """The per-vehicle action for each station's kWh. Under a cap the least lax go first."""
    num_envs, ports = state.laxity.shape
    action = np.zeros((num_envs, ports + bool(rules.battery), 2), np.float32)
    action[:, :ports, 1] = -state.laxity.numpy() / PRIORITY_PER_SCORE
    for env, energy_kwh in enumerate(plans):
        if rules.battery:
            rate = max(state.battery.numpy()[env, BATTERY_RATE], 1)
            action[env, ports, 0], energy_kwh = (
                energy_kwh[-1] * UNITS_PER_KWH / rate,
                energy_kwh[:-1],
            )
        slot_kwh = state.vehicles.numpy()[env, RATE, : len(energy_kwh)] / UNITS_PER_KWH
        action[env, : len(energy_kwh), 0] = 2 * energy_kwh / slot_kwh - 1
    return torch.from_numpy(action)
