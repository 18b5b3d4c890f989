"""Laxity, and the floor and ceiling between which every action is held."""

import torch
from torch import Tensor

from evcs_torch.sim._state import NEED, TICK_BITS, TICKS_PER_SLOT, Rules, State


def with_bounds(rules: Rules, state: State) -> State:
    """Fill in all that follows from `state.vehicles`."""
    need, rate, slots_left = state.need, state.rate, state.slots_left
    work = (need / rate.clamp(min=1) * TICKS_PER_SLOT + 0.5).int()
    most = need.minimum(rate)
    ceiling = most.sum(1).clamp(max=rules.cap) if rules.cap else most.sum(1)
    if rules.enforce_floor:
        # Counting no more later slots than are needed keeps the product within int32.
        later_slots = (slots_left - 1).minimum((work >> TICK_BITS) + 1)
        forced = (need - rate * later_slots).clamp(min=0).minimum(most)
        floor = _capped_floor(rules, state).minimum(ceiling) if rules.cap else forced.sum(1)
    else:
        forced, floor = torch.zeros_like(need), torch.zeros_like(ceiling)
    laxity = (slots_left << TICK_BITS) - work
    return state._replace(laxity=laxity, forced=forced, floor=floor, ceiling=ceiling)


def _capped_floor(rules: Rules, state: State) -> Tensor:
    """What must flow now so that the rest fits under the cap later.

    Put every vehicle's charging as late as it can go. By the end of each coming slot, whatever
    that schedule has drawn beyond the capacity of the slots after this one is due now.
    """
    rate, slots_left = state.rate.long(), state.slots_left.long()
    need = state.need.minimum(rate * slots_left)
    full_slots = need // rate.clamp(min=1)
    rest = need - full_slots * rate
    begin = slots_left - full_slots
    when = torch.cat([begin - 1, begin, slots_left], 1).clamp(0, rules.look_ahead_slots)
    change = rate.new_zeros(len(rate), rules.look_ahead_slots + 1)
    draw = change.scatter_add(1, when, torch.cat([rest, rate - rest, -rate], 1))[:, :-1].cumsum(1)
    due = (draw - rules.future_cap).cumsum(1).amax(1) + rules.future_cap
    return (due + (rules.quantum - 1)) // rules.quantum * rules.quantum


def stations_with(rules: Rules, vehicles: Tensor, slot: int = 0, peak: int = 0) -> State:
    """Stations outside any episode, from their `State.vehicles`."""
    count, none = (vehicles[:, NEED] > 0).sum(1), torch.zeros_like(vehicles[:, NEED])
    zero = torch.zeros_like(count)
    unbounded = State(vehicles, none, none, count, zero, zero, zero + peak, zero + slot, zero, zero)
    return with_bounds(rules, unbounded)
