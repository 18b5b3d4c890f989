"""Laxity, and the floor and ceiling between which every action is held."""

import torch
from torch import Tensor

from evcs_torch.sim._state import (
    DELIVERED,
    NEED,
    PACE_UNIT,
    TICK_BITS,
    TICKS_PER_SLOT,
    Rules,
    State,
    station_sum,
)


def with_bounds(rules: Rules, state: State, cap: Tensor | None = None) -> State:
    """Fill in all that follows from `state.vehicles`. `cap` is this slot's, if it varies."""
    work = _work(state)
    ceiling = station_sum(state.need.minimum(state.rate))
    if rules.cap:
        ceiling = ceiling.clamp(max=rules.cap) if cap is None else ceiling.minimum(cap)
    forced = _forced(rules, state, work)
    floor = station_sum(forced)
    if rules.cap and rules.enforce_floor:
        capped = _capped_floor(rules, state, cap)
        floor = floor.maximum(capped) if rules.least else capped
    floor = floor.minimum(ceiling) if rules.cap or rules.least else floor
    laxity = (state.slots_left << TICK_BITS) - work
    return state._replace(laxity=laxity, forced=forced, floor=floor, ceiling=ceiling)


def pace(rules: Rules, state: State) -> Tensor:
    """The least limit under which the vehicles may be held: for now, and for their deadlines."""
    least = station_sum(_forced(rules, state, _work(state)))
    if rules.enforce_floor:
        ahead = torch.arange(rules.look_ahead_slots, device=least.device)
        weight = PACE_UNIT + rules.pace_growth * ahead.clamp(max=rules.pace_slots)
        steady = _latest_draw(rules, state).cumsum(1) * weight // (PACE_UNIT * (ahead + 1))
        least = least.maximum(steady.amax(1))
    return (least + (rules.quantum - 1)) // rules.quantum * rules.quantum


def _work(state: State) -> Tensor:
    """The ticks of charging that each vehicle still needs."""
    return (state.need / state.rate.clamp(min=1) * TICKS_PER_SLOT + 0.5).int()


def _forced(rules: Rules, state: State, work: Tensor) -> Tensor:
    need, rate = state.need, state.rate
    if rules.enforce_floor:
        # Counting no more later slots than are needed keeps the product within int32.
        later_slots = (state.slots_left - 1).minimum((work >> TICK_BITS) + 1)
        forced = (need - rate * later_slots).clamp(min=0).minimum(need.minimum(rate))
    else:
        forced = torch.zeros_like(need)
    if not rules.least:
        return forced
    return forced.maximum(least_energy(rules, state) * (forced > 0)).maximum(held(rules, state))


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

    By the end of each coming slot, whatever the latest schedule has drawn beyond the capacity of
    the slots after this one is due now.
    """
    later = rules.future_cap if cap is None else (cap.double() * rules.future_share).long()[:, None]
    due = ((_latest_draw(rules, state) - later).cumsum(1) + later).amax(1)
    return (due + (rules.quantum - 1)) // rules.quantum * rules.quantum


def _latest_draw(rules: Rules, state: State) -> Tensor:
    """(num_envs, coming slots): the draw if every vehicle charged as late as it can."""
    need, rate, slots_left = state.need, state.rate, state.slots_left
    full_slots = need.div(rate.clamp(min=1), rounding_mode="trunc").minimum(slots_left)
    rest = (need - full_slots * rate) * (full_slots < slots_left)
    begin = slots_left - full_slots
    when = torch.cat([begin - 1, begin, slots_left], 1).clamp(0, rules.look_ahead_slots)
    change = rate.new_zeros(len(rate), rules.look_ahead_slots + 1)
    change = change.scatter_add(1, when, torch.cat([rest, rate - rest, -rate], 1))
    return change[:, :-1].cumsum(1, dtype=torch.int32).long()


def stations_with(rules: Rules, vehicles: Tensor, slot: int = 0, peak: int = 0) -> State:
    """Stations outside any episode, from their `State.vehicles`, with no demand charges."""
    count = (vehicles[:, NEED] > 0).sum(1)
    zero = torch.zeros_like(count)
    state = with_bounds(rules, unbounded(vehicles, count, zero + peak, zero + slot, zero, zero))
    return state._replace(room=state.ceiling)


def unbounded(
    vehicles: Tensor, count: Tensor, peak: Tensor, slot: Tensor, episode: Tensor, random: Tensor
) -> State:
    """A state with zeros for all that follows from the rest."""
    none, zero = torch.zeros_like(vehicles[:, NEED]), torch.zeros_like(count)
    peaks, room = count.new_zeros(len(count), 0), torch.zeros_like(count)
    return State(vehicles, none, none, count, zero, zero, peak, slot, episode, random, peaks, room)
