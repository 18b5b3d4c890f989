"""The lower and upper bounds of the total power, from the limits of the site's parts."""

import torch
from torch import Tensor

from evcs_torch.sim import _battery, _connection, _vehicles
from evcs_torch.sim._amounts import station_sum, widened
from evcs_torch.sim._connection import Grid
from evcs_torch.sim._state import BATTERY_COLUMNS, NEED, Rules, State


def with_bounds(rules: Rules, state: State, grid: Grid | None = None) -> State:
    """Fill in the laxities and the bounds, from the vehicles, the peaks and any `grid`."""
    work = _vehicles.work(rules, state)
    forced = _vehicles.forced(rules, state, work)
    floor, ceiling = station_sum(forced), station_sum(_vehicles.most(rules, state))
    latest = _vehicles.latest_draw(rules, state) if rules.cap and rules.enforce_floor else None

    cap, room = None, state.room
    if grid is not None:
        if grid.circuit_limits is not None:
            state = state._replace(circuit_limits=grid.circuit_limits)
        lasting_cap = grid.cap
        if rules.battery:
            state, grid = _battery.with_battery(rules, state, grid)
        cap, room = grid.cap, _connection.room_under_peaks(grid, state.peaks)
        if rules.holds_peaks:
            cap = room = _connection.held_limit(rules, grid, room, floor, latest)
    if rules.cap:
        ceiling = ceiling.clamp(max=rules.cap) if cap is None else ceiling.minimum(cap)
    if grid is not None and not rules.holds_peaks:
        room = room.minimum(ceiling)

    if latest is not None:
        if rules.battery and cap is not None:  # later slots cannot count on its charge
            cap = cap.minimum(lasting_cap)
        capped_floor = _connection.capped_floor(rules, latest, cap)
        floor = floor.maximum(capped_floor) if rules.least else capped_floor
    if rules.cap or rules.least:
        floor = floor.minimum(ceiling)
    laxity = _vehicles.laxity(state, work)
    return state._replace(laxity=laxity, forced=forced, floor=floor, ceiling=ceiling, room=room)


def stations_with(rules: Rules, vehicles: Tensor, slot: int = 0, peak: int = 0) -> State:
    """Make stations outside any episode from their `State.vehicles`, with no demand charges."""
    count = (vehicles[:, NEED] > 0).sum(1)
    zero = torch.zeros_like(count)
    state = unbounded(rules, vehicles, count, zero + peak, zero + slot, zero, zero)
    state = with_bounds(rules, state)
    return state._replace(room=state.ceiling)


def unbounded(
    rules: Rules,
    vehicles: Tensor,
    count: Tensor,
    peak: Tensor,
    slot: Tensor,
    episode: Tensor,
    random: Tensor,
) -> State:
    """Make a state that has zeros for all that `with_bounds` fills in."""
    none = torch.zeros_like(vehicles[:, NEED])
    zero = widened(vehicles.new_zeros(len(count)))
    peak, peaks, room = peak.to(zero.dtype), zero.new_zeros(len(count), 0), torch.zeros_like(zero)
    circuits = len(rules.circuits.weights) if rules.circuits else 0
    circuit_limits = zero.new_zeros(len(count), circuits)
    battery = zero.new_zeros(len(count), BATTERY_COLUMNS if rules.battery else 0)
    by_port, of_the_site = (vehicles, none, none), (peaks, room, circuit_limits, battery)
    return State(*by_port, count, zero, zero, peak, slot, episode, random, *of_the_site)
