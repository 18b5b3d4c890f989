"""From an action to the energy that each vehicle is offered, within every limit."""

import torch
from torch import Tensor

from evcs_torch.sim import _vehicles
from evcs_torch.sim._allocation import allocate, allocate_smoothly
from evcs_torch.sim._amounts import reaches, rounded, station_sum
from evcs_torch.sim._state import Rules, State

_HUGE = 1e30  # an action beyond every ceiling


def deliver(rules: Rules, state: State, action: Tensor, priority: Tensor) -> Tensor:
    """(num_envs, ports) the energy that each vehicle is offered in this slot.

    `action` is (num_envs,) for the station's total, or (num_envs, ports) for each vehicle's share
    of its own rate. A NaN asks for as much as can flow.
    """
    least, most = state.forced, _vehicles.most_now(state.need, state.rate)
    is_total = action.ndim == 1
    if rules.cap and (rules.enforce_floor or not rules.pausing):
        # Whatever the priorities, the floor goes to the least lax: it exists for their sake.
        below, above = _under_the_floor(rules, state, most)
        if is_total and priority is state.laxity:  # then one pass hands out the floor and the rest
            least, most = below, above
        else:
            least = allocate(below, above, state.laxity, state.need, state.floor)
    if is_total and rules.smoothed:
        energy = allocate_smoothly(least, most, state, _total(rules, state, action))
    elif is_total:
        energy = allocate(least, most, priority, state.need, _total(rules, state, action))
    else:
        wish = _vehicles.asked_for(rules, state, action).maximum(least)
        energy = allocate(least, wish, priority, state.need, state.ceiling) if rules.cap else wish
    return _vehicles.signalled(rules, state, energy)


def _under_the_floor(rules: Rules, state: State, most: Tensor) -> tuple[Tensor, Tensor]:
    """The least and the most that each gets. A floor short of what is forced is the ceiling too."""
    covers = reaches(state.floor, station_sum(state.forced))[:, None]
    below, above = state.forced * covers, torch.where(covers, most, state.forced)
    if rules.pausing:
        return below, above
    going = _vehicles.unpausable(rules, state)  # they come before those that cannot wait
    fits = reaches(state.floor, station_sum(going))[:, None]
    return below.maximum(going * fits), torch.where(fits, above, going)


def _total(rules: Rules, state: State, action: Tensor) -> Tensor:
    """(num_envs,) the energy that `action` asks for, held between the floor and the ceiling."""
    span = state.ceiling - state.floor
    amount = action.double().nan_to_num(_HUGE, _HUGE, -_HUGE) * rules.action_scale
    amount = amount + rules.action_offset
    extra = amount - state.floor if rules.raw_total else amount * span
    extra = extra.clamp(min=0).minimum(span)
    quanta = rounded(extra / rules.quantum if rules.quantum > 1 else extra, span)
    return state.floor.add(quanta, alpha=rules.quantum)
