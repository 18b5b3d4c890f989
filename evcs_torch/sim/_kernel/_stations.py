"""The loop over stations: what `sim/_step.py` and `sim/_bounds.py` do, a station at a time."""

import hashlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numba import njit, prange

from evcs_torch.sim._kernel import _lanes as lanes
from evcs_torch.sim._kernel._allocation import ENERGY, deliver
from evcs_torch.sim._kernel._lanes import OPTIONS, WIDTH, inlined, load, prefetch, store, where
from evcs_torch.sim._kernel._observation import observe
from evcs_torch.sim._state import (
    ARRIVALS_END,
    END,
    HIGHEST_START_PEAK,
    NEED,
    RANDOM_MODULUS,
    RANDOM_MULTIPLIER,
    RATE,
    SLOTS_LEFT,
    START,
    STAY,
    TICK_BITS,
    TICKS_PER_SLOT,
    UNITS_PER_KWH,
)

_BATCH = 8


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
def _saving(world: Any, rules: Any, vehicles: Any, count: int, slot: int, energy: Any) -> float:
    saving = 0.0
    for port in range(count):
        need, slots_left = vehicles[NEED, port], vehicles[SLOTS_LEFT, port]
        saving += own_saving(world, rules, slot, need, slots_left, energy[port])
    return saving


@inlined
def own_saving(world: Any, rules: Any, slot: int, need: int, slots_left: int, energy: int) -> float:
    later = rules.unmet_price
    if slots_left > 1:
        later = world.price_sum[slot + slots_left] - world.price_sum[slot + 1]
        later /= slots_left - 1
    return (energy - need / slots_left) * (later - world.price[slot])


@inlined
def _charge(state: Any, env: int, energy: Any) -> tuple[int, int]:
    """Apply `energy` and close up the vehicles that stay. Returns the total and what is unmet."""
    vehicles, count, kept = state.vehicles[env], state.count[env], 0
    totals, unmet = lanes.full(0), 0
    for at in range(0, count, WIDTH):
        need = load(vehicles[NEED], at) - load(energy, at)
        slots_left = load(vehicles[SLOTS_LEFT], at) - 1
        totals = totals + load(energy, at)
        if lanes.count((need > 0) & (slots_left == 0)):
            # Several large needs can add up beyond int32, so sum their halves apart.
            short = where(slots_left == 0, need, 0)
            unmet += (np.int64(lanes.total(short >> 16)) << 16) + lanes.total(short & 0xFFFF)
        staying = (need > 0) & (slots_left > 0)
        rate, stay = load(vehicles[RATE], at), load(vehicles[STAY], at)
        for row, values in ((NEED, need), (RATE, rate), (SLOTS_LEFT, slots_left), (STAY, stay)):
            store(vehicles[row], kept, lanes.pack(values, staying))
        kept += lanes.count(staying)
    for at in range(kept, count, WIDTH):
        for row in range(4):
            lanes.store_some(vehicles[row], at, lanes.full(0), count - at)
        lanes.store_some(state.laxity[env], at, lanes.full(0), count - at)
        lanes.store_some(state.forced[env], at, lanes.full(0), count - at)
    state.count[env] = kept
    return lanes.total(totals), unmet


@inlined
def next_slot(world: Any, rules: Any, state: Any, env: int) -> bool:
    """Move the clock on, to a new episode if this one is over, and plug in the arrivals."""
    slot, episode = state.slot[env] + 1, state.episode[env]
    terminated = slot == world.episodes[episode, END]
    if terminated:
        random = state.random[env] * RANDOM_MULTIPLIER % RANDOM_MODULUS
        episode = random % len(world.episodes)
        slot = world.episodes[episode, START]
        state.random[env], state.episode[env] = random, episode
        state.peak[env] = world.episodes[episode, HIGHEST_START_PEAK] * random >> 31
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
def latest_changes(rules: Any, vehicles: Any, count: int, change: Any) -> int:
    """Write how the latest schedule's draw changes in each slot. Returns the number of slots."""
    horizon = 0
    for port in range(count):
        horizon = max(horizon, min(vehicles[SLOTS_LEFT, port], rules.look_ahead_slots))
    for slot in range(horizon):
        change[slot] = 0
    for port in range(count):
        rate, slots_left = np.int64(vehicles[RATE, port]), vehicles[SLOTS_LEFT, port]
        full_slots, rest = divmod(min(vehicles[NEED, port], rate * slots_left), rate)
        begin = slots_left - full_slots
        change[min(max(begin - 1, 0), horizon)] += rest
        change[min(begin, horizon)] += rate - rest
        change[min(slots_left, horizon)] -= rate
    return horizon


@inlined
def _capped_floor(rules: Any, vehicles: Any, count: int, change: Any, future_cap: int) -> int:
    horizon = latest_changes(rules, vehicles, count, change)
    draw, backlog, due = 0, future_cap, 0
    for slot in range(horizon):
        draw += change[slot]
        backlog += draw - future_cap
        due = max(due, backlog)
    return (due + rules.quantum - 1) // rules.quantum * rules.quantum


@inlined
def set_bounds(rules: Any, state: Any, env: int, change: Any, cap: int, future_cap: int) -> None:
    vehicles, count = state.vehicles[env], state.count[env]
    floors, ceilings, rates = lanes.full(0), lanes.full(0), lanes.full(0)
    for at in range(0, count, WIDTH):
        need, rate = load(vehicles[NEED], at), load(vehicles[RATE], at)
        slots_left, most = load(vehicles[SLOTS_LEFT], at), lanes.minimum(need, rate)
        slots_needed = lanes.to_float(need) / lanes.to_float(lanes.maximum(rate, 1))
        work = lanes.to_int(slots_needed * TICKS_PER_SLOT + 0.5)
        later_slots = lanes.minimum(slots_left - 1, (work >> TICK_BITS) + 1)
        forced = lanes.minimum(lanes.maximum(need - rate * later_slots, 0), most)
        forced = forced if rules.enforce_floor else lanes.full(0)
        store(state.laxity[env], at, (slots_left << TICK_BITS) - work)
        store(state.forced[env], at, forced)
        floors, ceilings, rates = floors + forced, ceilings + most, rates + rate
    floor, ceiling = np.int64(lanes.total(floors)), np.int64(lanes.total(ceilings))
    if rules.cap:
        if rules.enforce_floor and lanes.total(rates) > future_cap:
            floor = _capped_floor(rules, vehicles, count, change, future_cap)
        ceiling = min(ceiling, np.int64(cap))
    state.floor[env], state.ceiling[env] = min(floor, ceiling), ceiling


@inlined
def _prefetch(world: Any, layout: Any, state: Any, env: int, end: int) -> None:
    """Stations are at unrelated slots, so the CPU cannot guess what the next ones will read."""
    if env + 4 < end:
        for column in range(0, layout.context.shape[1] + WIDTH, WIDTH):
            prefetch(layout.context[state.slot[env + 4] + 1], column)
        prefetch(world.price, state.slot[env + 4])
        prefetch(world.first_stay, state.slot[env + 4] + 1)
        prefetch(world.stays[world.first_stay[state.slot[env + 2] + 1]], 0)
        for at in range(0, state.count[env + 4], WIDTH):
            for row in range(4):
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
    total, unmet, saving = 0, 0, 0.0
    if count:
        deliver(rules, state, env, action, priority, scratch, False)
        if rules.reward_saving:
            saving = _saving(world, rules, state.vehicles[env], count, slot, energy)
        if len(output.energy):
            for at in range(0, count, WIDTH):
                store(output.energy[env], at, load(energy, at))
        total, unmet = _charge(state, env, energy)
    peak_cost = 0.0
    if rules.track_peak and total > state.peak[env]:
        peak_cost = (total - state.peak[env]) * world.peak_price[slot]
        state.peak[env] = total
    cost = total * world.price[slot] + peak_cost
    reward = saving - peak_cost if rules.reward_saving else -cost - unmet * rules.unmet_price
    report(rules, output, env, reward, cost, total, unmet)
    output.terminated[env] = next_slot(world, rules, state, env)
    if output.terminated[env]:
        report_end(layout, output, env, slot)


@inlined
def report(
    rules: Any, output: Any, env: int, reward: float, cost: float, total: int, unmet: int
) -> None:
    output.figures[0, env], output.figures[1, env] = reward * rules.reward_scale, cost
    output.figures[2, env] = total * rules.kw_per_unit
    output.figures[3, env] = unmet * (1 / UNITS_PER_KWH)


@inlined
def report_end(layout: Any, output: Any, env: int, slot: int) -> None:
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
    change: Any,
) -> None:
    """Advance stations `first` up to `end`. `action` is (num_envs, 1) or (num_envs, ports)."""
    # Loading what was just stored in pieces stalls a CPU, so a few stations move on before any
    # is looked at again.
    for batch in range(max(first, 0), end, _BATCH):
        for env in range(batch, min(batch + _BATCH, end)):
            _prefetch(world, layout, state, env, end)
            _advance(world, rules, layout, state, env, action, priority, output, scratch)
        for env in range(batch, min(batch + _BATCH, end)):
            if state.count[env]:
                set_bounds(rules, state, env, change, rules.cap, rules.future_cap)
            else:
                state.floor[env] = state.ceiling[env] = 0
            observe(layout, state, env, output.obs[env])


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
    change: Any,
) -> None:
    """Advance every station, in as many equal runs as there are scratch spaces."""
    num_envs, threads = len(action), len(scratch)
    for thread in prange(threads):
        first, end = num_envs * thread // threads, num_envs * (thread + 1) // threads
        step_stations(
            np.int64(first),
            np.int64(end),
            world,
            rules,
            layout,
            state,
            action,
            priority,
            output,
            scratch[thread],
            change[thread],
        )
