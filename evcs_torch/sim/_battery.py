"""The site's battery, as a part of a site: what it can take and give, and what it then holds.

Its flow is the energy at the meter in one slot, and is positive while it charges. The first four
functions take tensors, arrays or numbers in any one unit. The others give `(num_envs,)` tensors.
"""

from typing import Any

import torch
from torch import Tensor

from evcs_torch.sim import _circuits
from evcs_torch.sim._amounts import at_least, at_most, down_to, nearest, station_sum, truncated
from evcs_torch.sim._connection import Grid, unclamped_room
from evcs_torch.sim._random import next_random, uniform_below
from evcs_torch.sim._state import BATTERY_RATE, SHARED_ROOM, Rules, State, Storage

_COARSE_BITS = 8  # that are left out of a draw, which keeps its product within int64


def most_in(charge: Any, rate: Any, capacity: float, efficiency: float) -> Any:
    """The most that it can take in this slot."""
    return at_most((capacity - charge) / efficiency, rate)


def most_out(charge: Any, rate: Any, efficiency: float, lasting: float = 1.0) -> Any:
    """The most that it can give in this slot, if it is to keep that up for `lasting` slots."""
    return at_most(charge * efficiency / lasting, rate)


def stored(flow: Any, efficiency: float) -> Any:
    """What a `flow` adds to its charge."""
    return at_least(flow, 0.0) * efficiency + at_most(flow, 0.0) / efficiency


def lent(
    charge: Any, rate: Any, efficiency: float, reserve: float, share: float, lasting: float
) -> Any:
    """What it adds to the vehicles' room where peaks are held: a `share` of all above a `reserve`.

    Under the reserve it is negative, so the battery is refilled ahead of the vehicles.
    """
    return at_most((charge - reserve) * share, most_out(charge, rate, efficiency, lasting))


def can_give(battery: Storage, state: State) -> Tensor:
    """Its `most_out` in this slot."""
    rate = state.battery[:, BATTERY_RATE]
    most = most_out(state.charge.double(), rate, battery.efficiency, battery.lasting)
    return truncated(most, state.charge)


def loan_to_vehicles(rules: Rules, state: State) -> Tensor | int:
    """What is `lent` in this slot, or 0 with no battery."""
    if (battery := rules.battery) is None:
        return 0
    terms = battery.efficiency, battery.reserve, battery.lent_share, battery.lasting
    loan = lent(state.charge.double(), state.battery[:, BATTERY_RATE], *terms)
    return truncated(loan, state.charge)


def with_battery(rules: Rules, state: State, grid: Grid) -> tuple[State, Grid]:
    """Fill in the battery's limits, and return the grid as the vehicles have it beside it."""
    battery, charge, rate, shared = rules.battery, state.charge, grid.battery_rate, grid.spare
    assert battery and rate is not None and shared is not None
    state = state._replace(battery=torch.stack([charge, rate, shared], 1))
    cap = shared + can_give(battery, state)
    cap, net_load = down_to(cap.clamp(max=rules.cap or None, min=0), rules.quantum), grid.net_load
    if rules.holds_peaks:
        shared = unclamped_room(grid._replace(cap=shared), state.peaks)
        state = state._replace(battery=torch.stack([charge, rate, shared], 1))
        net_load = net_load - loan_to_vehicles(rules, state)
    return state, grid._replace(cap=cap, net_load=net_load)


def flow(rules: Rules, state: State, share: Tensor | None, offered: Tensor) -> Tensor:
    """Its flow when an action asks for a `share` of its rate. None or a NaN asks for nothing.

    It takes no more than the vehicles' `offered` energy leaves under the connection, the main fuses
    and any held peaks. Where they leave less than nothing, it makes up the difference.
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
    return truncated(wanted.minimum(highest).maximum(-can_give(battery, state)), state.charge)


def with_charge_after(battery: Storage, state: State, flow: Tensor) -> State:
    """Enter a slot's `flow` in the charge."""
    charge = state.charge + nearest(stored(flow.double(), battery.efficiency), flow)
    return with_charge(state, charge.clamp(0, battery.capacity))


def with_charge(state: State, charge: Tensor) -> State:
    """Give the battery this charge. `with_battery` fills in its limits."""
    return state._replace(battery=torch.stack([charge, charge * 0, charge * 0], 1))


def start_charge(battery: Storage, state: State) -> Tensor:
    """Its charge when a station is reset, drawn by chance."""
    highest = torch.full_like(state.random, battery.capacity >> _COARSE_BITS)
    drawn = uniform_below(highest, next_random(next_random(state.random))) << _COARSE_BITS
    return drawn.to(state.peak.dtype)
