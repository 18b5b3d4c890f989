"""The site's battery, as a part of a site: what it can take and give, and what it then holds.

Its flow is the energy at the meter in one slot, and is positive while it charges. The functions
up to `lent` take tensors, arrays or numbers in any one unit. The others give `(num_envs,)` tensors.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from evcs_torch.sim import _circuits
from evcs_torch.sim._amounts import (
    at_least,
    at_most,
    down_to,
    nearest,
    settled,
    station_sum,
    truncated,
)
from evcs_torch.sim._connection import Grid, unclamped_room
from evcs_torch.sim._random import next_random, uniform_below
from evcs_torch.sim._state import (
    BATTERY_COLUMNS,
    BATTERY_RATE,
    LOWEST_FLOW,
    MOST_GIVEN,
    SHARED_ROOM,
    Rules,
    State,
    Storage,
)

_COARSE_BITS = 8  # that are left out of a draw, which keeps its product within int64
_NO_PEAK = 2**50  # the limit in a slot that counts towards no demand charge


def most_in(charge: Any, rate: Any, capacity: float, efficiency: float) -> Any:
    """Return the most energy that the battery can take in this slot."""
    return at_most((capacity - charge) / efficiency, rate)


def most_out(charge: Any, rate: Any, efficiency: float, lasting: float = 1.0) -> Any:
    """Return the most energy that the battery can give in each of the next `lasting` slots."""
    return at_most(charge * efficiency / lasting, rate)


def stored(flow: Any, efficiency: float) -> Any:
    """Return the energy that a `flow` adds to the battery's charge."""
    return at_least(flow, 0.0) * efficiency + at_most(flow, 0.0) / efficiency


def kept_for(excess: Any, charge: Any, highest: Any, efficiency: float) -> Any:
    """The charge that a battery keeps to give `excess` later, if it can take `highest` now."""
    return at_most(excess / efficiency, charge + highest)


def rationed(charge: Any, efficiency: float, room: Any, later: Any, later_slots: Any) -> Any:
    """The most that a battery gives now, if the building will go over its peak in `later_slots`.

    `later` is the energy by which it will, and `room` is negative by as much as it does so now. A
    battery that ran flat in the middle of a peak would have shaved nothing. So one that cannot
    cover it all lets the peak rise at once, by the least that it can then hold to the end.
    """
    now = at_least(-room, 0.0)
    spare = charge * efficiency - now - later
    return at_least(now + at_least(spare, 0.0) + at_most(spare, 0.0) / (later_slots + 1), 0.0)


def lent(charge: Any, reserve: Any, share: float, most: Any) -> Any:
    """Return what a battery adds to the vehicles' room: a `share` of its charge above `reserve`.

    The result is negative under the reserve, so the battery is refilled before the vehicles charge.
    """
    return at_most((charge - reserve) * share, most)


class Excess(NamedTuple):
    """How far the building alone is expected to go over the peaks that are paid for."""

    energy: Tensor
    slots: Tensor
    with_margin: Tensor  # the energy, if its load were `Spending.load_margin` higher


class UnderPeaks(NamedTuple):
    """The energy that the peak limit allows in one slot."""

    room: Tensor  # for the vehicles and the battery together; negative if the building is over
    most_given: Tensor
    loan: Tensor  # what the vehicles may take beyond the room


def foreseen(battery: Storage, grid: Grid, peaks: Tensor) -> Excess:
    """Return the building's excess in the coming hours, from the forecast in `grid`."""
    assert grid.coming_load is not None and grid.coming_in_charge is not None
    paid = torch.where(grid.coming_in_charge, peaks.maximum(grid.aim)[:, None], _NO_PEAK)
    over, terms = (grid.coming_load - paid.amin(2)).double(), battery.spending
    by_point = over.clamp(min=0), (over > 0).double(), (over + terms.load_margin).clamp(min=0)
    return Excess._make(each.sum(1) * terms.point_slots for each in by_point)


def under_peaks(battery: Storage, charge: Tensor, grid: Grid, peaks: Tensor) -> UnderPeaks:
    """Share the `charge` between the building's peaks and the vehicles."""
    terms, efficiency, held = battery.spending, battery.efficiency, charge.double()
    room, reserve = unclamped_room(grid, peaks), terms.reserve
    most = most_out(held, grid.battery_rate, efficiency, terms.lasting)
    if grid.coming_load is not None:
        later = foreseen(battery, grid, peaks)
        if terms.rations:
            most = most.minimum(rationed(held, efficiency, room, later.energy, later.slots))
        highest = most_in(held, grid.battery_rate, battery.capacity, efficiency)
        reserve = kept_for(later.with_margin, held, highest, efficiency)
    loan = lent(held, reserve, terms.lent_share, most)
    return UnderPeaks(room, _whole(most, charge), _whole(loan, charge))


def with_battery(rules: Rules, state: State, grid: Grid) -> tuple[State, Grid]:
    """Fill in the battery's limits, and return the grid as the vehicles have it beside it."""
    battery, charge, rate, spare = rules.battery, state.charge, grid.battery_rate, grid.spare
    assert battery and rate is not None and spare is not None
    if rules.holds_peaks:
        shared, most, loan = under_peaks(battery, charge, grid._replace(cap=spare), state.peaks)
        grid = grid._replace(net_load=grid.net_load - loan)
        # The room that the vehicles leave for a reserve would be wasted if an action refused it.
        lowest = -most if grid.coming_load is None else -loan
    else:
        shared, most = spare, _whole(most_out(charge.double(), rate, battery.efficiency), charge)
        lowest = -most
    state = state._replace(battery=torch.stack([charge, rate, shared, most, lowest], 1))
    cap = down_to((spare + most).clamp(max=rules.cap or None, min=0), rules.quantum)
    return state, grid._replace(cap=cap)


def flow(rules: Rules, state: State, share: Tensor | None, offered: Tensor) -> Tensor:
    """Return the battery's flow when an action asks for a `share` of its rate.

    None or a NaN asks for nothing. The battery takes no more than the vehicles' `offered` energy
    leaves under the connection, the main fuses and any peak limit. If the vehicles go over one of
    those, the battery supplies the difference.
    """
    battery, charge, rate = rules.battery, state.charge.double(), state.battery[:, BATTERY_RATE]
    assert battery
    highest = most_in(charge, rate, battery.capacity, battery.efficiency)
    highest = highest.minimum(state.battery[:, SHARED_ROOM] - station_sum(offered))
    if rules.circuits:
        highest = highest.minimum(_circuits.left_for_the_battery(rules.circuits, state, offered))
    wanted = torch.zeros_like(state.charge)
    if share is not None:
        wanted = nearest(share.double().nan_to_num(0.0).clamp(-1, 1) * rate, wanted)
    wanted = wanted.maximum(state.battery[:, LOWEST_FLOW])
    return _whole(wanted.minimum(highest).maximum(-state.battery[:, MOST_GIVEN]), state.charge)


def with_charge_after(battery: Storage, state: State, flow: Tensor) -> State:
    """Enter a slot's `flow` in the charge."""
    charge = state.charge + nearest(settled(stored(flow.double(), battery.efficiency), flow), flow)
    return with_charge(state, charge.clamp(0, battery.capacity))


def with_charge(state: State, charge: Tensor) -> State:
    """Give the battery this charge. `with_battery` fills in its limits."""
    return state._replace(battery=pad(charge[:, None], (0, BATTERY_COLUMNS - 1)))


def start_charge(battery: Storage, state: State) -> Tensor:
    """Draw the battery's charge at random, for a station that is reset."""
    highest = torch.full_like(state.random, battery.capacity >> _COARSE_BITS)
    drawn = uniform_below(highest, next_random(next_random(state.random))) << _COARSE_BITS
    return drawn.to(state.peak.dtype)


def _whole(amount: Tensor, like: Tensor) -> Tensor:
    """Round an amount towards zero, if `like` holds integers."""
    return truncated(settled(amount, like), like)
