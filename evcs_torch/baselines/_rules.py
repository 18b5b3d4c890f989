"""The policies that need no training."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from evcs_torch.baselines._optimum import optimal_schedule
from evcs_torch.data._schedule import Schedule
from evcs_torch.data._timeline import Timeline
from evcs_torch.envs._replay import Decide, Replay
from evcs_torch.envs._scaling import fit_scaling
from evcs_torch.envs._task import Task
from evcs_torch.sim._state import NEED, RATE, SLOTS_LEFT, UNITS_PER_KWH, Rules, State


def _replay(timeline: Timeline, task: Task, decide: Decide) -> Schedule:
    return Replay(timeline, task, fit_scaling(timeline, task)).with_state(decide)


def _constant(
    level: float, timeline: Timeline, priority: str, history: Timeline | None
) -> Schedule:
    task = Task(representation="totals", priority=priority)
    return _replay(timeline, task, lambda obs, state, rules: obs.new_full((len(obs),), level))


def _planned(timeline: Timeline, priority: str, history: Timeline | None) -> Schedule:
    from evcs_torch.baselines._planner._planner import (
        Planner,
    )  # only this baseline needs its compiled solver

    planner = Planner(timeline, history)

    def decide(obs: Tensor, state: State, rules: Rules) -> Tensor:
        vehicles, action = state.vehicles.numpy(), np.zeros((*state.laxity.shape, 2), np.float32)
        peaks_kw = (state.peak * rules.kw_per_unit).tolist()
        for env, (slot, count) in enumerate(
            zip(state.slot.tolist(), state.count.tolist(), strict=True)
        ):
            if count:
                need_kwh, slot_kwh = vehicles[env, [NEED, RATE], :count] / UNITS_PER_KWH
                slots_left = vehicles[env, SLOTS_LEFT, :count].astype(np.int64)
                energy_kwh = planner.plan(slot, need_kwh, slot_kwh, slots_left, peaks_kw[env])
                action[env, :count, 0] = 2 * energy_kwh / slot_kwh - 1
        action[..., 1] = -state.laxity.numpy() / 2**20
        return torch.from_numpy(action)

    return _replay(timeline, Task(representation="totals", action="per-vehicle"), decide)


# Each takes the days to run on, a priority rule, and any earlier days to learn a forecast from.
BASELINES: dict[str, Callable[[Timeline, str, Timeline | None], Schedule]] = {
    "immediate": partial(_constant, 1.0),
    "latest": partial(_constant, -1.0),
    "planner": _planned,
    "optimal": lambda timeline, priority, history: optimal_schedule(timeline),
}
