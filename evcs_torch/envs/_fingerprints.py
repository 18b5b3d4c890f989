"""Knowing a user's function again by what it returns, wherever its file is and however it reads.

Runs store these numbers, so the stations below must never change.
"""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from evcs_torch._code import name_of
from evcs_torch.data._site import Site
from evcs_torch.envs._actions import Controls
from evcs_torch.envs._own_functions import OwnFunction
from evcs_torch.envs._scaling import Scaling
from evcs_torch.envs._step_figures import Step
from evcs_torch.envs._task import Task
from evcs_torch.sim._bounds import stations_with
from evcs_torch.sim._state import (
    CIRCUIT_WEIGHT_UNIT,
    PART_ROWS,
    REAL_ROWS,
    Circuits,
    Flow,
    Rules,
    SiteTables,
    World,
)
from evcs_torch.sim._world import port_count, split_in_two

Fingerprints = dict[str, tuple[float, ...]]  # by the setting that names the function
_STATIONS, _SLOTS, _RATE = 8, 64, 165_000
_TOLERANCE = 1e-4  # processors round differently


def fingerprints(task: Task, scaling: Scaling) -> Fingerprints:
    """Return a fingerprint of each function that `task` names. They must have been imported."""
    found = {}
    for setting, reference in task.own_code.items():
        function = OwnFunction(setting, reference)
        step = _example_step(port_count(scaling.ports), scaling.circuits)
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            found[setting] = _summary(_result(setting, function, step))
    return found


def changed_function(
    task: Task, scaling: Scaling, stored: Mapping[str, tuple[float, ...]]
) -> str | None:
    """Which of the functions of `task`, if any, no longer returns what it did."""
    for setting, now in fingerprints(task, scaling).items():
        then = stored.get(setting, now)
        if len(then) != len(now) or not np.allclose(now, then, 0, _TOLERANCE * now[0]):
            name = name_of(getattr(task, setting))
            return f"the {setting} '{name}' returns other values than it did in training"
    return None


def _result(setting: str, function: OwnFunction, step: Step) -> Tensor:
    if setting == "representation":
        return torch.cat(list(function.features(step.vehicles).values()), 1)
    return function.scores(step.vehicles) if setting == "priority" else function.rewards(step)


def _summary(result: Tensor) -> tuple[float, ...]:
    """Return the size and three differently weighted sums, in which small values count too."""
    values = np.arcsinh(result.double().nan_to_num(0, 1e30, -1e30).flatten().numpy())
    weights = np.cos(np.outer([1, 2, 3], np.arange(len(values))))
    return (float(np.linalg.norm(values)), *(weights @ values).tolist())


def _example_step(ports: int, circuits: int) -> Step:
    """Stations from empty to full, with vehicles of every urgency, and a slot played at each."""
    station, port = torch.arange(_STATIONS), torch.arange(ports)
    number = station[:, None] * ports + port
    slots_left, rate = number * 7 % (_SLOTS - 1) + 1, _RATE * (2 + number % 3) // 3
    need = (rate * slots_left * (number * 5 % 16 + 1) // 16).clamp(min=1)
    present = port < station[:, None] * ports // (_STATIONS - 1)
    so_far = rate * (number % 5) // 2, number % 11
    vehicles = torch.stack([need, rate, slots_left, number, *so_far], 1).int() * present[:, None]
    rules = Rules(unmet_price=1e-5)
    if circuits:  # every vehicle is on each of them
        weights = torch.full((circuits, 1), CIRCUIT_WEIGHT_UNIT, dtype=torch.float64)
        rules = rules._replace(circuits=Circuits(weights, 0 * weights[:, 0], 1))
        vehicles = torch.nn.functional.pad(vehicles, (0, 0, 0, PART_ROWS - REAL_ROWS))
    state = stations_with(rules, vehicles)
    state = state._replace(circuit_limits=state.circuit_limits + 10 * _RATE)
    state = state._replace(
        slot=station, room=state.ceiling // 2, peaks=station[:, None] + 40 * _RATE
    )
    price = (30 + 40 * torch.arange(2 * _SLOTS).double().sin()) * 1e-8
    truth = torch.stack([need + so_far[0], slots_left + so_far[1]], 2).flatten(0, 1)
    net_load, counts = (station - 2) * 8 * _RATE, (station % 2 == 0)[:, None]
    charges = counts, counts * 1e-5, 0 * state.peaks, counts, 0 * state.peaks
    site, unused = SiteTables(truth, net_load, net_load, price / 2, *charges), torch.zeros(0)
    price_sum = torch.nn.functional.pad(price.cumsum(0), (1, 0))
    split_sum = torch.from_numpy(split_in_two(price_sum.numpy()))
    world = World(unused, unused, unused, price, price_sum, split_sum, unused, unused, site)
    energy = (state.need.minimum(state.rate) * (number % 2)).int()
    total = energy.sum(1)
    cost, power_kw = (total * price[station]).float(), total * rules.kw_per_unit
    flow = Flow(-cost, cost, power_kw, station % 3 * 1.5, station % 4 == 3)
    return Step(world, rules, Controls(Site(), Task(), rules).moment(state), energy, flow)
