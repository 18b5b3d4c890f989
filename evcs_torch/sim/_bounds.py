"""Laxity, and the floor and ceiling between which every action is held."""

import torch
from torch import Tensor

from evcs_torch.sim._state import DELIVERED, NEED, TICK_BITS, TICKS_PER_SLOT, Rules, State


def with_bounds(rules: Rules, state: State, cap: Tensor | None = None) -> State:
    """Fill in all that follows from `state.vehicles`. `cap` is this slot's, if it varies."""
    need, rate, slots_left = state.need, state.rate, state.slots_left
    work = (need / rate.clamp(min=1) * TICKS_PER_SLOT + 0.5).int()
    most = need.minimum(rate)
    ceiling = most.sum(1)
    if rules.cap:
        ceiling = ceiling.clamp(max=rules.cap) if cap is None else ceiling.minimum(cap)
    if rules.enforce_floor:
        # Counting no more later slots than are needed keeps the product within int32.
        later_slots = (slots_left - 1).minimum((work >> TICK_BITS) + 1)
        forced = (need - rate * later_slots).clamp(min=0).minimum(most)
        floor = _capped_floor(rules, state, cap).minimum(ceiling) if rules.cap else forced.sum(1)
    else:
        forced, floor = torch.zeros_like(need), torch.zeros_like(ceiling)
    if rules.least:
        forced = forced.maximum(least_energy(rules, state) * (forced > 0)).maximum(
            held(rules, state)
        )
        floor = floor.maximum(forced.sum(1)).minimum(ceiling)
    laxity = (slots_left << TICK_BITS) - work
    return state._replace(laxity=laxity, forced=forced, floor=floor, ceiling=ceiling)


def least_energy(rules: Rules, state: State) -> Tensor:
    """(num_envs, ports): the least that each vehicle can take, if it takes anything."""
    return state.need.minimum(state.rate).clamp(max=rules.least)


def held(rules: Rules, state: State) -> Tensor:
    """(num_envs, ports): what each must go on taking, where one that has started cannot pause."""
    if rules.pausing:
        return torch.zeros_like(state.need)
    return least_energy(rules, state) * (state.vehicles[:, DELIVERED] > 0)


def _capped_floor(rules: Rules, state: State, cap: Tensor | None) -> Tensor:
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
    later = rules.future_cap if cap is None else (cap.double() * rules.future_share).long()[:, None]
    due = ((draw - later).cumsum(1) + later).amax(1)
    return (due + (rules.quantum - 1)) // rules.quantum * rules.quantum


def stations_with(
    rules: Rules, vehicles: Tensor, slot: int = 0, peak: int = 0, cap: Tensor | None = None
) -> State:
    """Stations outside any episode, from their `State.vehicles`, with no demand charges."""
    count = (vehicles[:, NEED] > 0).sum(1)
    zero = torch.zeros_like(count)
    state = with_bounds(
        rules, unbounded(vehicles, count, zero + peak, zero + slot, zero, zero), cap
    )
    return state._replace(room=state.ceiling)


def unbounded(
    vehicles: Tensor, count: Tensor, peak: Tensor, slot: Tensor, episode: Tensor, random: Tensor
) -> State:
    """A state with zeros for all that follows from the rest."""
    none, zero = torch.zeros_like(vehicles[:, NEED]), torch.zeros_like(count)
    peaks, room = count.new_zeros(len(count), 0), torch.zeros_like(count)
    return State(vehicles, none, none, count, zero, zero, peak, slot, episode, random, peaks, room)
