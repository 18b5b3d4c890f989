"""The actions that come nearest to a given schedule, in any of the action forms."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from evcs_torch.baselines._plans import following
from evcs_torch.data._schedule import Schedule
from evcs_torch.envs._actions import battery_level, total_below_level
from evcs_torch.envs._batch import Batch
from evcs_torch.sim._state import UNITS_PER_KWH, Rules, State

_HALVINGS = 24  # of the range of `laxity-level`, down to the last digit of a float32


class Choice(NamedTuple):
    """For each station, in one slot."""

    action: Tensor
    is_outside: Tensor  # whether the schedule's total lay outside the bounds


class Imitator:
    """Asks in each slot for what a schedule offered there or, if that is not known, delivered.

    A total beyond the lower or the upper bound becomes that bound, and the difference is not made
    up later. The action `per-vehicle` asks for each vehicle's own energy.
    """

    def __init__(self, schedule: Schedule, batch: Batch) -> None:
        timeline, task, self._bounds = batch.timeline, batch.task, batch.bounds
        self._task, self._site, slots = task, timeline.site, len(timeline.times)
        asked_kwh = schedule.energy_kwh if schedule.offered_kwh is None else schedule.offered_kwh
        total_kwh = np.bincount(schedule.slot, asked_kwh, slots)
        self._totals = torch.from_numpy(total_kwh * UNITS_PER_KWH)
        self._battery_kwh = (
            np.zeros(slots) if schedule.battery_kwh is None else schedule.battery_kwh
        )
        self._energy_kwh: dict[tuple[int, int], float] = {}  # by slot and stay
        if task.action == "per-vehicle":
            entries = zip(schedule.slot.tolist(), schedule.stay.tolist(), strict=True)
            self._energy_kwh = dict(zip(entries, asked_kwh.tolist(), strict=True))

    def __call__(self, obs: Tensor, state: State, rules: Rules) -> Tensor:
        return self.choose(obs, state, rules).action

    def choose(self, obs: Tensor, state: State, rules: Rules) -> Choice:
        """Each action has the shape that the task's action space gives it."""
        wanted, (floor, ceiling) = self._totals[state.slot], self._bounds(state)
        held = wanted.maximum(floor).minimum(ceiling)
        is_outside = (wanted - held).abs() > state.count + 1  # each vehicle's energy is rounded
        if self._task.action == "per-vehicle":
            return Choice(following(self._plans)(obs, state, rules).clamp(-1, 1), is_outside)
        state = state._replace(floor=floor, ceiling=ceiling)
        action, battery = self._action_for(held, state, rules), self._site.battery
        share = torch.zeros_like(held)
        if battery:
            flow_kwh = torch.from_numpy(self._battery_kwh)[state.slot]
            share = (flow_kwh / (battery.max_kw * self._site.slot_hours)).clamp(-1, 1)
        if self._task.action == "levels":
            level = action.round() + self._task.levels * battery_level(share)
            return Choice(level.long(), is_outside)
        return Choice(torch.stack([action, share] if battery else [action], 1).float(), is_outside)

    def _action_for(self, total: Tensor, state: State, rules: Rules) -> Tensor:
        """Undo what the simulator does with an action. With no choice, ask for the most."""
        if self._task.action == "laxity-level":
            return self._level_for(total, state)
        span = state.ceiling - state.floor
        share = ((total - state.floor) / span.clamp(min=1)).where(span > 0, 1.0)
        return ((total if rules.raw_total else share) - rules.action_offset) / rules.action_scale

    def _level_for(self, total: Tensor, state: State) -> Tensor:
        """The lowest level of laxity that asks for `total`, by bisection."""
        low, high = torch.full_like(total, -1.0), torch.ones_like(total)
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            is_enough = total_below_level(state, middle, self._site.slot_hours) >= total - 1
            low, high = low.where(is_enough, middle), middle.where(is_enough, high)
        return high

    def _plans(self, state: State, rules: Rules) -> Iterator[np.ndarray]:
        # The optimum ignores a charger's minimum, below which a vehicle would get nothing.
        least_kwh = rules.least / UNITS_PER_KWH
        columns = state.slot.tolist(), state.count.tolist(), state.stay.tolist()
        for slot, count, stays in zip(*columns, strict=True):
            plan = [self._energy_kwh.get((slot, stay), 0.0) for stay in stays[:count]]
            plan = [kwh and max(kwh, least_kwh) for kwh in plan]
            yield np.array(plan + [self._battery_kwh[slot]] * bool(rules.battery))
