"""From an action to the energy that each vehicle is offered, within every limit."""

import torch
from torch import Tensor

from evcs_torch.sim import _circuits, _vehicles
from evcs_torch.sim._allocation import allocate, allocate_smoothly, queue
from evcs_torch.sim._amounts import down_to, product, quotient, reaches, rounded, station_sum
from evcs_torch.sim._state import Circuits, Rules, State

_HUGE = 1e30  # an action beyond every upper bound


def deliver(rules: Rules, state: State, action: Tensor, priority: Tensor) -> Tensor:
    """(num_envs, ports) the energy that each vehicle is offered in this slot.

    `action` is (num_envs,) for the station's total, or (num_envs, ports) for each vehicle's share
    of its own rate. A NaN asks for as much as can flow.
    """
    most, is_total = _vehicles.most(rules, state), action.ndim == 1
    if rules.circuits and is_total:
        state, most = _total_on_circuits(rules, rules.circuits, state, most, priority)
    least = state.forced
    if rules.cap and (rules.enforce_floor or not rules.pausing):
        # The energy of the lower bound goes to the vehicles with the least laxity, whatever the
        # priorities, because the bound exists to meet their deadlines.
        below, above = _under_the_floor(rules, state, most)
        if is_total and priority is state.laxity:  # then one pass hands out the whole total
            least, most = below, above
        else:
            least = allocate(below, above, state.laxity, state.need, state.floor)
    if is_total and rules.smoothed:
        energy = allocate_smoothly(least, most, state, _total(rules, state, action))
    elif is_total:
        energy = allocate(least, most, priority, state.need, _total(rules, state, action))
    else:
        wish = _vehicles.asked_for(rules, state, action)
        if rules.circuits:
            wish = _wishes_on_circuits(rules, rules.circuits, state, wish, priority, least)
            least = least.minimum(wish)
        wish = wish.maximum(least)
        energy = allocate(least, wish, priority, state.need, state.ceiling) if rules.cap else wish
    return _vehicles.signalled(rules, state, energy)


def reachable(rules: Rules, state: State, priority: Tensor) -> State:
    """Return `state` with the lower and upper bounds that a total can actually reach.

    Under circuits they depend on which vehicles are served first.
    """
    if not rules.circuits:
        return state
    return _total_on_circuits(rules, rules.circuits, state, _vehicles.most(rules, state), priority)[
        0
    ]


def _total_on_circuits(
    rules: Rules, circuits: Circuits, state: State, most: Tensor, priority: Tensor
) -> tuple[State, Tensor]:
    """Cut what is forced, each vehicle's `most` and the bounds to what the circuits carry."""
    forced = _running(rules, circuits, state)
    if rules.enforce_floor:
        forced = _carried(rules, circuits, state, forced, state.forced, state.laxity)
    most = _carried(rules, circuits, state, forced, most, priority)
    ceiling = state.ceiling.minimum(station_sum(most))
    return state._replace(forced=forced, floor=state.floor.minimum(ceiling), ceiling=ceiling), most


def _wishes_on_circuits(
    rules: Rules, circuits: Circuits, state: State, wish: Tensor, priority: Tensor, least: Tensor
) -> Tensor:
    """Serve a policy's own wishes first, and then the lower bound's `least` from the rest.

    Urgent vehicles that share a phase would otherwise fill it, and so shut the other phases too.
    """
    given = _carried(rules, circuits, state, _running(rules, circuits, state), wish, priority)
    if rules.enforce_floor:
        return _carried(rules, circuits, state, given, least, state.laxity)
    return given


def _running(rules: Rules, circuits: Circuits, state: State) -> Tensor:
    """Return the energy of the vehicles that cannot pause. They are served before all others."""
    nothing = torch.zeros_like(state.need)
    if rules.pausing:
        return nothing
    going = _vehicles.unpausable(rules, state)
    return _carried(rules, circuits, state, nothing, going, state.laxity)


def _carried(
    rules: Rules, circuits: Circuits, state: State, taken: Tensor, wish: Tensor, priority: Tensor
) -> Tensor:
    """Call `_circuits.carried`, and round to amounts that a charger can give."""
    given = _circuits.carried(circuits, state, taken, wish, queue(priority, state.need))
    return _vehicles.signalled(rules, state, down_to(given, rules.quantum))


def _under_the_floor(rules: Rules, state: State, most: Tensor) -> tuple[Tensor, Tensor]:
    """Return the least and the most that each vehicle gets.

    If the lower bound is less than the energy that is forced, it is the upper bound too.
    """
    covers = reaches(state.floor, station_sum(state.forced))[:, None]
    below, above = state.forced * covers, torch.where(covers, most, state.forced)
    if rules.pausing:
        return below, above
    going = _vehicles.unpausable(rules, state)  # they come before those that cannot wait
    fits = reaches(state.floor, station_sum(going))[:, None]
    return below.maximum(going * fits), torch.where(fits, above, going)


def _total(rules: Rules, state: State, action: Tensor) -> Tensor:
    """Return the energy that `action` asks for, clipped to the bounds, as (num_envs,)."""
    span = state.ceiling - state.floor
    amount = product(action.double().nan_to_num(_HUGE, _HUGE, -_HUGE), rules.action_scale)
    amount = amount + rules.action_offset
    extra = amount - state.floor if rules.raw_total else amount * span
    extra = extra.clamp(min=0).minimum(span)
    quanta = rounded(quotient(extra, rules.quantum) if rules.quantum > 1 else extra, span)
    return state.floor.add(quanta, alpha=rules.quantum)
