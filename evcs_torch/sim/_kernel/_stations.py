"""The loop over stations: what `sim/_step.py` and `sim/_bounds.py` do, a station at a time."""

import hashlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numba import njit, prange

from evcs_torch.sim._kernel import _lanes as lanes
from evcs_torch.sim._kernel._allocation import ENERGY, ROOM, deliver
from evcs_torch.sim._kernel._lanes import OPTIONS, WIDTH, inlined, load, prefetch, store, where
from evcs_torch.sim._kernel._observation import observe
from evcs_torch.sim._random import next_random, uniform_below
from evcs_torch.sim._state import (
    ARRIVALS_END,
    DELIVERED,
    ELAPSED,
    END,
    HIGHEST_START_PEAK,
    NEED,
    RATE,
    REAL_ROWS,
    SLOTS_LEFT,
    START,
    STAY,
    TICK_BITS,
    TICKS_PER_SLOT,
    UNITS_PER_KWH,
)

BATCH = 8
_USUAL_STAY_SLOTS = 40
_ROUNDING_UP = 1 + 2**-20  # more than float32 can lose in a division


def _source_digest() -> str:
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()[:16]


class Output(NamedTuple):
    obs: np.ndarray  # (num_envs, features)
    final_obs: np.ndarray  # zeros, to be filled where an episode ends
    figures: np.ndarray  # (4, num_envs): reward, cost, power and unmet energy
    terminated: np.ndarray
    energy: np.ndarray  # (num_envs, ports), or no rows when it is not wanted
    # numba's cache watches only this file, but is keyed by the types of the arguments. This
    # one's type names a hash of every source, so that no edit leaves a stale kernel in use.
    version: np.ndarray = np.zeros(0, [(_source_digest(), np.int8)])


@inlined
def saving(world: Any, rules: Any, slot: int, count: int, truth: Any, energy: Any) -> float:
    """Return the slot's saving. `truth` is as `State.vehicles`, with true needs and slots left."""
    total, price, so_far = 0.0, world.price[slot], world.price_sum[slot + 1]
    for port in range(count):
        need, slots_left = truth[NEED, port], truth[SLOTS_LEFT, port]
        later_sum = world.price_sum[np.uint64(slot + slots_left)] - so_far
        later = later_sum / (slots_left - 1) if slots_left > 1 else rules.unmet_price
        total += (energy[port] - need / slots_left) * (later - price)
    return total


@inlined
def wide_total(values: Any) -> int:
    """Sum each half of the bits apart, since several large needs can add up beyond int32."""
    return (np.int64(lanes.total(values >> 16)) << 16) + lanes.total(values & 0xFFFF)


@inlined
def _clear(row: Any, at: int) -> None:
    """A vector's worth, or up to the row's end. Some processors are slow at a masked store."""
    if at + WIDTH <= len(row):
        store(row, at, lanes.full(0))
    else:
        lanes.store_some(row, at, lanes.full(0), len(row) - at)


@inlined
def charge(state: Any, env: int, energy: Any, truth: Any, extended: bool) -> tuple[int, int]:
    """Apply `energy` and close up the vehicles that stay. Returns the total and what is unmet."""
    vehicles, count, kept = state.vehicles[env], state.count[env], 0
    totals, unmet = lanes.full(0), 0
    for at in range(0, count, WIDTH):
        taken = load(energy, at)
        need, slots_left = load(truth[NEED], at) - taken, load(truth[SLOTS_LEFT], at) - 1
        totals = totals + taken
        if lanes.count((need > 0) & (slots_left == 0)):
            unmet += wide_total(where(slots_left == 0, need, 0))
        staying = (need > 0) & (slots_left > 0)
        if extended:
            need, slots_left = load(vehicles[NEED], at) - taken, load(vehicles[SLOTS_LEFT], at) - 1
            delivered, elapsed = load(vehicles[DELIVERED], at) + taken, load(vehicles[ELAPSED], at)
            store(vehicles[DELIVERED], kept, lanes.pack(delivered, staying))
            store(vehicles[ELAPSED], kept, lanes.pack(elapsed + 1, staying))
        rate, stay = load(vehicles[RATE], at), load(vehicles[STAY], at)
        for row, values in ((NEED, need), (RATE, rate), (SLOTS_LEFT, slots_left), (STAY, stay)):
            store(vehicles[row], kept, lanes.pack(values, staying))
        kept += lanes.count(staying)
    for at in range(kept, count, WIDTH):
        for row in range(REAL_ROWS if extended else 4):
            _clear(vehicles[row], at)
        _clear(state.laxity[env], at)
        _clear(state.forced[env], at)
    state.count[env] = kept
    return lanes.total(totals), unmet


@inlined
def next_slot(world: Any, rules: Any, state: Any, env: int) -> bool:
    """Move the clock on, to a new episode if this one is over, and plug in the arrivals."""
    slot, episode = state.slot[env] + 1, state.episode[env]
    terminated = slot == world.episodes[episode, END]
    if terminated:
        random = next_random(state.random[env])
        episode = random % len(world.episodes)
        slot = world.episodes[episode, START]
        state.random[env], state.episode[env] = random, episode
        state.peak[env] = uniform_below(world.episodes[episode, HIGHEST_START_PEAK], random)
    elif rules.track_peak and world.month_start[slot]:
        state.peak[env] = 0
    state.slot[env] = slot
    if slot < world.episodes[episode, ARRIVALS_END]:
        for stay in range(world.first_stay[slot], world.first_stay[slot + 1]):
            for row in range(4):
                state.vehicles[env, row, state.count[env]] = world.stays[stay, row]
            state.count[env] += 1
    return terminated


@inlined
def latest_draws(state: Any, env: int, first: int, draws: Any) -> None:
    """Write the draw in 16 coming slots from `first`, if each vehicle charged as late as it can."""
    vehicles, ahead, sums = state.vehicles[env], lanes.positions() + (first + 1), lanes.full(0)
    for port in range(state.count[env]):
        rate, slots_left = vehicles[RATE, port], vehicles[SLOTS_LEFT, port]
        later_slots = lanes.full(slots_left) - ahead
        # Counting no more later slots than are needed keeps the product within int32.
        enough = ((slots_left << TICK_BITS) - state.laxity[env, port] >> TICK_BITS) + 1
        due = lanes.full(vehicles[NEED, port]) - lanes.minimum(later_slots, enough) * rate
        sums = sums + where(later_slots >= 0, lanes.minimum(lanes.maximum(due, 0), rate), 0)
    store(draws, 0, sums)


@inlined
def all_need(state: Any, env: int) -> int:
    """The energy that a station's vehicles still need, together."""
    total = 0
    for at in range(0, state.count[env], WIDTH):
        total += wide_total(load(state.vehicles[env, NEED], at))
    return total


@inlined
def _even_draw(state: Any, env: int) -> int:
    """No less than the draw of later slots, if each vehicle spread its need evenly over them.

    Charging as late as possible takes no more than that by the end of any of those slots.
    """
    vehicles, sums = state.vehicles[env], lanes.full(0)
    for at in range(0, state.count[env], WIDTH):
        need, later_slots = load(vehicles[NEED], at), load(vehicles[SLOTS_LEFT], at) - 1
        even = lanes.to_float(need) / lanes.to_float(lanes.maximum(later_slots, 1))
        even = lanes.minimum(lanes.to_int(even * _ROUNDING_UP) + 1, load(vehicles[RATE], at))
        sums = sums + where(later_slots > 0, even, 0)
    return lanes.total(sums)


@inlined
def _capped_floor(rules: Any, state: Any, env: int, draws: Any, future_cap: int) -> int:
    backlog, due, rest = future_cap, 0, all_need(state, env)
    for first in range(0, rules.look_ahead_slots, WIDTH):
        if backlog + rest - future_cap <= due or not rest:  # no later slot can raise it
            break
        latest_draws(state, env, first, draws)
        for ahead in range(WIDTH):
            draw = draws[ahead] if first + ahead < rules.look_ahead_slots else 0
            backlog, rest = backlog + draw - future_cap, rest - draw
            due = max(due, backlog)
    return round_up(rules, due)


@inlined
def round_up(rules: Any, energy: int) -> int:
    """Round up to a multiple of the rules' quantum."""
    if rules.quantum == 1:
        return energy
    return (energy + rules.quantum - 1) // rules.quantum * rules.quantum


@inlined
def set_laxities(rules: Any, state: Any, env: int) -> tuple[Any, Any]:
    """Set each laxity and forced share. Return the sums of what must flow and of what can."""
    vehicles, floors, ceilings = state.vehicles[env], lanes.full(0), lanes.full(0)
    for at in range(0, state.count[env], WIDTH):
        need, rate = load(vehicles[NEED], at), load(vehicles[RATE], at)
        slots_left, most = load(vehicles[SLOTS_LEFT], at), lanes.minimum(need, rate)
        slots_needed = lanes.to_float(need) / lanes.to_float(lanes.maximum(rate, 1))
        work = lanes.to_int(slots_needed * TICKS_PER_SLOT + 0.5)
        later_slots = lanes.minimum(slots_left - 1, (work >> TICK_BITS) + 1)
        forced = lanes.minimum(lanes.maximum(need - rate * later_slots, 0), most)
        forced = forced if rules.enforce_floor else lanes.full(0)
        store(state.laxity[env], at, (slots_left << TICK_BITS) - work)
        store(state.forced[env], at, forced)
        floors, ceilings = floors + forced, ceilings + most
    return np.int64(lanes.total(floors)), np.int64(lanes.total(ceilings))


@inlined
def set_bounds(
    rules: Any, state: Any, env: int, draws: Any, sums: tuple[Any, Any], cap: int, future_cap: int
) -> None:
    """Set the lower and upper bounds from the two `sums` of `set_laxities` and the cap."""
    floor, ceiling = sums
    if rules.cap:
        may_not_fit = rules.enforce_floor and ceiling > future_cap
        if may_not_fit and _even_draw(state, env) > future_cap:
            floor = max(floor, _capped_floor(rules, state, env, draws, future_cap))
        ceiling = min(ceiling, np.int64(cap))
    state.floor[env], state.ceiling[env] = min(floor, ceiling), ceiling


@inlined
def prefetch_ahead(world: Any, rules: Any, layout: Any, state: Any, env: int, end: int) -> None:
    """Prefetch the next stations' rows. They are at unrelated slots, so a CPU cannot guess them."""
    if env + 4 < end:
        for column in range(0, layout.context.shape[1] + WIDTH, WIDTH):
            prefetch(layout.context[state.slot[env + 4] + 1], column)
        prefetch(world.price, state.slot[env + 4])
        if rules.reward_saving and state.count[env + 4]:
            for later in range(1, _USUAL_STAY_SLOTS, 8):
                prefetch(world.price_sum, state.slot[env + 4] + later)
        prefetch(world.first_stay, state.slot[env + 4] + 1)
        prefetch(world.stays[world.first_stay[state.slot[env + 2] + 1]], 0)
        for at in range(0, state.count[env + 4], WIDTH):
            for row in range(state.vehicles.shape[1]):
                prefetch(state.vehicles[env + 4, row], at)
            prefetch(state.laxity[env + 4], at)
            prefetch(state.forced[env + 4], at)


@inlined
def _advance(
    world: Any,
    rules: Any,
    layout: Any,
    state: Any,
    env: int,
    action: Any,
    priority: Any,
    output: Any,
    scratch: Any,
) -> None:
    energy = scratch[ENERGY]
    slot, count = state.slot[env], state.count[env]
    total, unmet, saved = 0, 0, 0.0
    if count:
        deliver(rules, state, env, action, priority, scratch, False)
        if rules.reward_saving:
            saved = saving(world, rules, slot, count, state.vehicles[env], energy)
        if len(output.energy):
            for at in range(0, count, WIDTH):
                store(output.energy[env], at, load(energy, at))
        total, unmet = charge(state, env, energy, state.vehicles[env], False)
    peak_cost = 0.0
    if rules.track_peak and total > state.peak[env]:
        peak_cost = (total - state.peak[env]) * world.peak_price[slot]
        state.peak[env] = total
    cost = total * world.price[slot] + peak_cost
    reward = saved - peak_cost if rules.reward_saving else -cost - unmet * rules.unmet_price
    report(rules, output, env, reward, cost, total, unmet)
    output.terminated[env] = next_slot(world, rules, state, env)
    if output.terminated[env]:
        report_end(layout, output, env, slot)


@inlined
def report(
    rules: Any, output: Any, env: int, reward: float, cost: float, total: int, unmet: int
) -> None:
    """Write the slot's reward, cost, power and unmet energy."""
    output.figures[0, env], output.figures[1, env] = reward * rules.reward_scale, cost
    output.figures[2, env] = total * rules.kw_per_unit
    output.figures[3, env] = unmet * (1 / UNITS_PER_KWH)


@inlined
def report_end(layout: Any, output: Any, env: int, slot: int) -> None:
    """Write the last observation of an episode, at which the station is empty."""
    for column in range(layout.context.shape[1]):
        output.final_obs[env, column] = layout.context[slot + 1, column]


@njit(cache=True, **OPTIONS)
def step_stations(
    first: int,
    end: int,
    world: Any,
    rules: Any,
    layout: Any,
    state: Any,
    action: Any,
    priority: Any,
    output: Any,
    scratch: Any,
) -> None:
    """Advance stations `first` up to `end`. `action` is (num_envs, 1) or (num_envs, ports)."""
    # Loading what was just stored in pieces stalls a CPU, so a few stations move on before any
    # is looked at again.
    for batch in range(max(first, 0), end, BATCH):
        for env in range(batch, min(batch + BATCH, end)):
            prefetch_ahead(world, rules, layout, state, env, end)
            _advance(world, rules, layout, state, env, action, priority, output, scratch)
        for env in range(batch, min(batch + BATCH, end)):
            if state.count[env]:
                sums = set_laxities(rules, state, env)
                set_bounds(rules, state, env, scratch[ROOM], sums, rules.cap, rules.future_cap)
            else:
                state.floor[env] = state.ceiling[env] = 0
            observe(layout, state, env, output.obs[env])


@inlined
def run_of(thread: int, threads: int, num_envs: int) -> tuple[Any, Any]:
    """A thread's first station, and the one after its last."""
    return np.int64(num_envs * thread // threads), np.int64(num_envs * (thread + 1) // threads)


@njit(cache=True, parallel=True)
def step_in_parallel(
    world: Any,
    rules: Any,
    layout: Any,
    state: Any,
    action: Any,
    priority: Any,
    output: Any,
    scratch: Any,
) -> None:
    """Advance every station, in as many equal runs as there are scratch spaces."""
    for thread in prange(len(scratch)):
        first, end = run_of(thread, len(scratch), len(action))
        own = scratch[thread]
        step_stations(first, end, world, rules, layout, state, action, priority, output, own)
