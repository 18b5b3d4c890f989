"""The loop over stations in the extended model. It is compiled only when it is needed."""

from typing import Any

import numpy as np
from numba import njit, prange

from evcs_torch.sim._kernel import _lanes as lanes
from evcs_torch.sim._kernel._allocation import ENERGY, ROOM, deliver, held, least_energy
from evcs_torch.sim._kernel._lanes import OPTIONS, WIDTH, inlined, load, prefetch, store, where
from evcs_torch.sim._kernel._observation import HIGHEST_SHOWN, observe
from evcs_torch.sim._kernel._stations import (
    BATCH,
    all_need,
    charge,
    latest_draws,
    next_slot,
    prefetch_ahead,
    report,
    report_end,
    round_up,
    run_of,
    saving,
    set_bounds,
    set_laxities,
)
from evcs_torch.sim._random import next_random, uniform_below
from evcs_torch.sim._state import (
    DELIVERED,
    ELAPSED,
    HIGHEST_START_PEAK,
    NEED,
    PACE_UNIT,
    RATE,
    SLOTS_LEFT,
    STAY,
)


@inlined
def _look_up(site: Any, vehicles: Any, count: int, energy: Any, truth: Any) -> None:
    """Write each true need and slots left, and cut `energy` to what each can truly take."""
    for at in range(0, count, WIDTH):
        row, is_there = load(vehicles[STAY], at) << 1, load(vehicles[RATE], at) > 0
        whole_need = where(is_there, lanes.gather(site.truth, row), 0)
        all_slots = where(is_there, lanes.gather(site.truth, row + 1), 0)
        need = whole_need - load(vehicles[DELIVERED], at)
        store(truth[NEED], at, need)
        store(truth[SLOTS_LEFT], at, all_slots - load(vehicles[ELAPSED], at))
        store(energy, at, lanes.minimum(load(energy, at), need))


@inlined
def _site_cost(site: Any, state: Any, env: int, total: int) -> float:
    """Return the slot's demand and export costs, and update the peaks in place."""
    slot, peaks = state.slot[env], state.peaks[env]
    net_load = site.net_load[slot]
    cost = -min(max(-net_load, 0), total) * site.export_loss[slot]
    for number in range(len(peaks)):
        if site.in_charge[slot, number]:
            aim = site.aim[slot, number]
            rise = max(net_load + total - max(peaks[number], aim), 0)
            own_rise = max(net_load - max(site.base_peak[slot, number], aim), 0)
            cost += (rise - own_rise) * site.charge_price[slot, number]
            peaks[number] = max(peaks[number], net_load + total)
    return cost


@inlined
def _start_peaks(world: Any, site: Any, state: Any, env: int) -> None:
    slot, random = state.slot[env], state.random[env]
    highest = world.episodes[state.episode[env], HIGHEST_START_PEAK]
    for number in range(state.peaks.shape[1]):
        random = next_random(random)
        peak = site.base_peak[slot, number]
        if highest and site.in_month[slot, number]:
            added = uniform_below(uniform_below(highest, random), random)
            peak = max(peak, site.aim[slot, number]) + added
        state.peaks[env, number] = peak


@inlined
def _doubt(vehicles: Any, count: int) -> None:
    """Believe that a vehicle which is still there has a slot left, and needs a slot's energy."""
    for at in range(0, count, WIDTH):
        rate = load(vehicles[RATE], at)
        slots_left = lanes.maximum(load(vehicles[SLOTS_LEFT], at), 1)
        store(vehicles[NEED], at, lanes.maximum(load(vehicles[NEED], at), rate))
        store(vehicles[SLOTS_LEFT], at, where(rate > 0, slots_left, 0))


@inlined
def _raise_forced(rules: Any, state: Any, env: int) -> Any:
    """Raise each forced share to the charger's minimum, and return their sum."""
    vehicles, sums = state.vehicles[env], lanes.full(0)
    for at in range(0, state.count[env], WIDTH):
        forced = load(state.forced[env], at)
        forced = where(forced > 0, lanes.maximum(forced, least_energy(rules, vehicles, at)), 0)
        forced = lanes.maximum(forced, held(rules, vehicles, at))
        store(state.forced[env], at, forced)
        sums = sums + forced
    return np.int64(lanes.total(sums))


@inlined
def _pace(rules: Any, state: Any, env: int, draws: Any, least: int) -> int:
    """The higher of `least` and the steady power that meets the deadlines."""
    highest = all_need(state, env) * (PACE_UNIT + max(rules.pace_growth, 0) * rules.pace_slots)
    due = 0
    for first in range(0, rules.look_ahead_slots, WIDTH):
        if highest <= least * PACE_UNIT * (first + 1):  # no later slot can raise it
            break
        latest_draws(state, env, first, draws)
        for ahead in range(first, min(first + WIDTH, rules.look_ahead_slots)):
            due += draws[ahead - first]
            weighted = due * (PACE_UNIT + rules.pace_growth * min(ahead, rules.pace_slots))
            if weighted > least * PACE_UNIT * (ahead + 1):  # a division is dear
                least = weighted // (PACE_UNIT * (ahead + 1))
    return least


@inlined
def _settle(site: Any, rules: Any, state: Any, env: int, draws: Any) -> None:
    """Work out a station's beliefs and bounds, once the slot's arrivals have plugged in."""
    slot = state.slot[env]
    room = cap = site.cap[slot]
    for number in range(state.peaks.shape[1]):
        if site.in_charge[slot, number]:
            paid = max(state.peaks[env, number], site.aim[slot, number])
            room = max(min(room, paid - site.net_load[slot]), 0)
    if not rules.exact:
        _doubt(state.vehicles[env], state.count[env])
    floor, ceiling = set_laxities(rules, state, env)
    if rules.least:
        floor = _raise_forced(rules, state, env)
    if rules.holds_peaks:
        limit = max(room // rules.quantum * rules.quantum if rules.quantum > 1 else room, floor)
        limit = _pace(rules, state, env, draws, limit) if rules.enforce_floor else limit
        cap = min(round_up(rules, limit), cap)
    set_bounds(rules, state, env, draws, (floor, ceiling), cap, int(cap * rules.future_share))
    state.room[env] = cap if rules.holds_peaks else min(room, state.ceiling[env])


@inlined
def _observe_limit(layout: Any, state: Any, env: int, obs: Any) -> None:
    limit = max(state.room[env], 1)
    obs[len(obs) - 3] = min(state.room[env] * layout.limit_scale, HIGHEST_SHOWN)
    obs[len(obs) - 2] = state.floor[env] / limit
    obs[len(obs) - 1] = state.ceiling[env] / limit


@inlined
def _observe_peaks(layout: Any, state: Any, env: int, obs: Any) -> None:
    charges, floor, room = state.peaks.shape[1], state.floor[env], state.room[env]
    first = len(obs) - charges - 2
    for number in range(charges):
        obs[first + number] = state.peaks[env, number] * layout.site_scale
    obs[first + charges] = room * layout.site_scale
    obs[first + charges + 1] = max(room - floor, 0) / max(state.ceiling[env] - floor, 1)


@inlined
def _prefetch_site(site: Any, slot: int) -> None:
    for table in (site.net_load, site.cap):
        prefetch(table, slot)
    for table_by_charge in (site.aim, site.base_peak):
        prefetch(table_by_charge[slot], 0)
    prefetch(site.aim[slot + 1], 0)
    prefetch(site.export_loss, slot)
    prefetch(site.in_charge[slot], 0)
    prefetch(site.charge_price[slot], 0)


@inlined
def _advance(
    site: Any,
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
    energy, truth = scratch[ENERGY], scratch[ROOM:]
    slot, count = state.slot[env], state.count[env]
    total, unmet, saved = 0, 0, 0.0
    if count:
        deliver(rules, state, env, action, priority, scratch, True)
        _look_up(site, state.vehicles[env], count, energy, truth)
        if rules.reward_saving:
            saved = saving(world, rules, slot, count, truth, energy)
        for at in range(0, count if len(output.energy) else 0, WIDTH):
            store(output.energy[env], at, load(energy, at))
        total, unmet = charge(state, env, energy, truth, True)
    if rules.track_peak:
        state.peak[env] = max(state.peak[env], total)
    extra = _site_cost(site, state, env, total)
    cost = total * world.price[slot] + extra
    reward = saved - extra if rules.reward_saving else -cost - unmet * rules.unmet_price
    report(rules, output, env, reward, cost, total, unmet)

    output.terminated[env] = next_slot(world, rules, state, env)
    if output.terminated[env]:
        report_end(layout, output, env, slot)
        _start_peaks(world, site, state, env)
    elif world.month_start[slot + 1]:
        for number in range(state.peaks.shape[1]):
            state.peaks[env, number] = 0


@njit(cache=True, **OPTIONS)
def step_extended(
    first: int,
    end: int,
    site: Any,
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
    for batch in range(max(first, 0), end, BATCH):
        for env in range(batch, min(batch + BATCH, end)):
            prefetch_ahead(world, rules, layout, state, env, end)
            _prefetch_site(site, state.slot[min(env + 4, end - 1)])
            _advance(site, world, rules, layout, state, env, action, priority, output, scratch)
        for env in range(batch, min(batch + BATCH, end)):
            _settle(site, rules, state, env, scratch[ROOM])
            observe(layout, state, env, output.obs[env])
            if layout.site_scale:
                _observe_peaks(layout, state, env, output.obs[env])
            if layout.limit_scale:
                _observe_limit(layout, state, env, output.obs[env])


@njit(cache=True, parallel=True)
def step_extended_in_parallel(
    site: Any,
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
        step_extended(first, end, site, world, rules, layout, state, action, priority, output, own)
