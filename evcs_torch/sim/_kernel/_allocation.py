"""`deliver` and `allocate` for one station.

Nothing is sorted. It is enough to find the marginal vehicle, at which the total runs out: those
ahead of it are filled, and those behind get nothing.
"""

from typing import Any

import numpy as np

from evcs_torch.sim._kernel import _lanes as lanes
from evcs_torch.sim._kernel._lanes import WIDTH, inlined, load, store, where
from evcs_torch.sim._state import DELIVERED, NEED, RATE

# The rows of a thread's scratch space: for every vehicle, then for those that may be marginal.
ENERGY, ROOM, _PRIORITY, _NEED, _ROOM, _PORT = range(6)
SCRATCH_ROWS = 6
_LOWEST, _HIGHEST = -(2**31), 2**31 - 1


@inlined
def _project(rules: Any, floor: int, ceiling: int, action: float) -> int:
    span = ceiling - floor
    amount = 1e30 if np.isnan(action) else min(max(np.float64(action), -1e30), 1e30)
    amount = amount * rules.action_scale + rules.action_offset
    extra = min(max(amount - floor if rules.raw_total else amount * span, 0.0), span)
    if rules.quantum == 1:
        return floor + int(extra + 0.5)
    return floor + int(extra / rules.quantum + 0.5) * rules.quantum


@inlined
def deliver(
    rules: Any, state: Any, env: int, action: Any, priority: Any, scratch: Any, extended: bool
) -> None:
    """`extended` is a constant where this is inlined, so the basic model is not slowed."""
    need, rate, forced = state.vehicles[env, NEED], state.vehicles[env, RATE], state.forced[env]
    energy, room, count, floor = (
        scratch[ENERGY],
        scratch[ROOM],
        state.count[env],
        state.floor[env],
    )
    leasts, mosts = lanes.full(0), lanes.full(0)
    for at in range(0, count, WIDTH):
        least, most = load(forced, at), lanes.minimum(load(need, at), load(rate, at))
        store(energy, at, least)
        store(room, at, most - least)
        leasts, mosts = leasts + least, mosts + most
    ceiling = state.ceiling[env]
    given, all_most = floor, ceiling
    if rules.cap:
        given, all_most = lanes.total(leasts), lanes.total(mosts)
        # In the order of laxity, one pass hands out the whole total.
        is_by_laxity = action.shape[1] == 1 and priority.ctypes.data == state.laxity.ctypes.data
        if given > floor or (given < floor and not is_by_laxity):
            _give_floor(rules, state, env, scratch, floor - given, extended)
            given = floor
    if action.shape[1] == 1:
        total = _project(rules, floor, ceiling, action[env, 0])
    else:
        total = ceiling
        for port in range(count):
            share = action[env, port]
            share = np.float32(1 if np.isnan(share) else min(max(share, 0), 1))
            wish = int(share * np.float32(rate[port]) + np.float32(0.5))
            if rules.quantum > 1:
                wish = rate[port] if share >= 0.5 else 0
            if extended:
                smallest = min(rules.least, need[port], rate[port])
                wish = max(wish, smallest) if 2 * wish >= smallest else 0
            room[port] = max(min(wish - energy[port], room[port]), 0)
    all_room = all_most - given if action.shape[1] == 1 else _sum(room, count)
    _spend(scratch, priority[env], need, count, total - given, all_room)
    if extended and rules.least:
        for at in range(0, count, WIDTH):
            is_enough = load(energy, at) >= least_energy(rules, state.vehicles[env], at)
            store(energy, at, where(is_enough, load(energy, at), 0))


@inlined
def _give_floor(
    rules: Any, state: Any, env: int, scratch: Any, budget: int, extended: bool
) -> None:
    """Hand out by laxity the `budget`, which is the lower bound minus what is forced."""
    vehicles, count, floor = state.vehicles[env], state.count[env], state.floor[env]
    need, energy, room = vehicles[NEED], scratch[ENERGY], scratch[ROOM]
    if budget < 0:
        budget = floor
        for at in range(0, count, WIDTH):
            store(energy, at, lanes.full(0))
            store(room, at, load(state.forced[env], at))
        if extended and not rules.pausing:
            budget = _hold(rules, vehicles, count, scratch, floor)
    _spend(scratch, state.laxity[env], need, count, budget, _sum(room, count))
    for at in range(0, count, WIDTH):
        store(room, at, lanes.minimum(load(need, at), load(vehicles[RATE], at)) - load(energy, at))


@inlined
def least_energy(rules: Any, vehicles: Any, at: int) -> Any:
    """The least that each vehicle can take, if it takes anything."""
    most = lanes.minimum(load(vehicles[NEED], at), load(vehicles[RATE], at))
    return lanes.minimum(most, rules.least)


@inlined
def held(rules: Any, vehicles: Any, at: int) -> Any:
    """What each vehicle must go on taking, where one that has started cannot pause."""
    if rules.pausing:
        return lanes.full(0)
    return where(load(vehicles[DELIVERED], at) > 0, least_energy(rules, vehicles, at), 0)


@inlined
def _hold(rules: Any, vehicles: Any, count: int, scratch: Any, floor: int) -> int:
    """Put those that cannot pause before those that cannot wait. Returns what is left to spend."""
    sums = lanes.full(0)
    for at in range(0, count, WIDTH):
        sums = sums + held(rules, vehicles, at)
    going = lanes.total(sums)
    for at in range(0, count, WIDTH):
        own = held(rules, vehicles, at)
        if going <= floor:
            store(scratch[ENERGY], at, own)
            store(scratch[ROOM], at, load(scratch[ROOM], at) - own)
        else:
            store(scratch[ROOM], at, own)
    return floor - going if going <= floor else floor


@inlined
def _sum(row: Any, count: int) -> int:
    sums = lanes.full(0)
    for at in range(0, count, WIDTH):
        sums = sums + load(row, at)
    return lanes.total(sums)


@inlined
def _spend(scratch: Any, priority: Any, need: Any, count: int, budget: int, all_room: int) -> None:
    """Add `budget` to the energy row, filling the room row in order of priority."""
    energy, room = scratch[ENERGY], scratch[ROOM]
    if budget <= 0:
        return
    if budget >= all_room:
        for at in range(0, count, WIDTH):
            store(energy, at, load(energy, at) + load(room, at))
    elif count <= WIDTH:
        rest = _rest(priority, need, room, 0, count, budget)
        store(energy, 0, load(energy, 0) + lanes.minimum(lanes.maximum(rest, 0), load(room, 0)))
    else:
        port, last_gift = _marginal(scratch, priority, need, count, budget)
        for at in range(0, count, WIDTH):
            ports, priorities = lanes.positions() + at, load(priority, at)
            ahead = _is_ahead(priorities, load(need, at), ports < port, priority[port], need[port])
            given = where(ports == port, lanes.full(last_gift), where(ahead, load(room, at), 0))
            store(energy, at, load(energy, at) + given)


@inlined
def _is_ahead(priority: Any, need: Any, earlier: Any, rival_priority: Any, rival_need: Any) -> Any:
    """The lower priority goes first, then the larger need, then the earlier port."""
    wins_tie = where(earlier, need + 1, need) > rival_need
    return where(wins_tie, priority - 1, priority) < rival_priority


@inlined
def _rest(priority: Any, need: Any, room: Any, at: int, count: int, budget: int) -> Any:
    """For the vehicles from `at`: what is left of `budget` once all ahead of each are filled."""
    own_priority, own_need, ports = load(priority, at), load(need, at), lanes.positions() + at
    rest = lanes.full(budget)
    for eighth in range((count + 7) >> 3):  # rows are padded, and a fixed length is unrolled
        for offset in range(8):
            rival = np.uint32(8 * eighth + offset)
            keys = lanes.full(priority[rival]), lanes.full(need[rival])
            ahead = _is_ahead(keys[0], keys[1], ports > rival, own_priority, own_need)
            rest = where(ahead, rest - room[rival], rest)
    return rest


@inlined
def _marginal(scratch: Any, priority: Any, need: Any, count: int, budget: int) -> tuple[int, int]:
    """The port of the last vehicle to get anything, and what it gets."""
    room, ports, first_round = scratch[ROOM], scratch[_PORT], True
    while count > WIDTH:
        low, high, budget = _band(priority, room, count, budget)
        kept = 0
        for at in range(0, count, WIDTH):
            priorities, needs, rooms = load(priority, at), load(need, at), load(room, at)
            places = lanes.positions() + at if first_round else load(ports, at)
            inside = (priorities > low) & (priorities <= high) & (rooms > 0)
            store(scratch[_PRIORITY], kept, lanes.pack(priorities, inside))
            store(scratch[_NEED], kept, lanes.pack(needs, inside))
            store(scratch[_ROOM], kept, lanes.pack(rooms, inside))
            store(ports, kept, lanes.pack(places, inside))
            kept += lanes.count(inside)
        store(scratch[_ROOM], kept, lanes.full(0))
        priority, need, room = scratch[_PRIORITY], scratch[_NEED], scratch[_ROOM]
        count, first_round = kept, False
        if high - low == 1:  # they are all tied
            break
    port, gift = lanes.full(0), lanes.full(0)
    for at in range(0, count, WIDTH):
        rest = _rest(priority, need, room, at, count, budget)
        is_marginal = (rest > 0) & (rest <= load(room, at))
        port, gift = where(is_marginal, load(ports, at), port), where(is_marginal, rest, gift)
    return lanes.highest(port), lanes.highest(gift)


@inlined
def _band(priority: Any, room: Any, count: int, budget: int) -> tuple[int, int, int]:
    """Of 16 bands of priority, the (low, high] where `budget` runs out, and what reaches it."""
    lows, highs = lanes.full(_HIGHEST), lanes.full(_LOWEST)
    for at in range(0, count, WIDTH):
        priorities, has_room = load(priority, at), load(room, at) > 0
        lows = where(has_room, lanes.minimum(lows, priorities), lows)
        highs = where(has_room, lanes.maximum(highs, priorities), highs)
    low, high = np.int64(lanes.lowest(lows)) - 1, np.int64(lanes.highest(highs))
    width = (high - low + WIDTH - 1) >> 4
    edges, covered = (lanes.positions() + 1) * width + low, lanes.full(0)
    for block in range((count + WIDTH - 1) >> 4):
        for offset in range(WIDTH):
            port = np.uint32(WIDTH * block + offset)
            covered = where(edges >= priority[port], covered + room[port], covered)
    short = covered < budget
    low += lanes.count(short) * width
    return low, low + width, budget - lanes.highest(where(short, covered, 0))
