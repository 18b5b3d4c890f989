"""The loop over the stations of a real site. It is compiled only where one is used."""

from typing import Any

import numpy as np
from numba import njit

from evcs_torch.sim._kernel._allocation import ENERGY, deliver, held
from evcs_torch.sim._kernel._lanes import OPTIONS, inlined
from evcs_torch.sim._kernel._observation import HIGHEST_SHOWN, observe
from evcs_torch.sim._kernel._stations import (
    latest_changes,
    next_slot,
    own_saving,
    report,
    report_end,
    set_bounds,
)
from evcs_torch.sim._state import (
    DELIVERED,
    ELAPSED,
    HIGHEST_START_PEAK,
    NEED,
    PACE_UNIT,
    RANDOM_MODULUS,
    RANDOM_MULTIPLIER,
    RATE,
    REAL_ROWS,
    SLOTS_LEFT,
    STAY,
)


@inlined
def _charge(
    world: Any, site: Any, rules: Any, state: Any, env: int, energy: Any
) -> tuple[int, int, float]:
    """Let each vehicle take what it truly can, and close up those that stay.

    Returns the total, what is unmet, and the saving.
    """
    vehicles, count, slot = state.vehicles[env], state.count[env], state.slot[env]
    kept, total, unmet, saving = 0, 0, 0, 0.0
    for port in range(count):
        stay, delivered, elapsed = (
            vehicles[STAY, port],
            vehicles[DELIVERED, port],
            vehicles[ELAPSED, port],
        )
        need, slots_left = site.truth[stay, 0] - delivered, site.truth[stay, 1] - elapsed
        taken = energy[port] = min(energy[port], need)
        total += taken
        if rules.reward_saving:
            saving += own_saving(world, rules, slot, need, slots_left, taken)
        if slots_left == 1:
            unmet += need - taken
        elif taken < need:
            vehicles[RATE, kept], vehicles[STAY, kept] = vehicles[RATE, port], stay
            vehicles[DELIVERED, kept], vehicles[ELAPSED, kept] = delivered + taken, elapsed + 1
            kept += 1
    for port in range(kept, count):
        for row in range(REAL_ROWS):
            vehicles[row, port] = 0
        state.laxity[env, port] = state.forced[env, port] = 0
    state.count[env] = kept
    return total, unmet, saving


@inlined
def _site_cost(site: Any, state: Any, env: int, total: int) -> float:
    """It also raises the peaks."""
    slot, peaks = state.slot[env], state.peaks[env]
    net_load = site.net_load[slot]
    cost = -min(max(-net_load, 0), total) * site.export_loss[slot]
    for charge in range(len(peaks)):
        if site.in_charge[slot, charge]:
            aim = site.aim[slot, charge]
            rise = max(net_load + total - max(peaks[charge], aim), 0)
            own_rise = max(net_load - max(site.base_peak[slot, charge], aim), 0)
            cost += (rise - own_rise) * site.charge_price[slot, charge]
            peaks[charge] = max(peaks[charge], net_load + total)
    return cost


@inlined
def _start_peaks(world: Any, site: Any, state: Any, env: int) -> None:
    slot, random = state.slot[env], state.random[env]
    highest = world.episodes[state.episode[env], HIGHEST_START_PEAK]
    for charge in range(state.peaks.shape[1]):
        random = random * RANDOM_MULTIPLIER % RANDOM_MODULUS
        peak = site.base_peak[slot, charge]
        if highest and site.in_month[slot, charge]:
            peak = max(peak, site.aim[slot, charge]) + ((highest * random >> 31) * random >> 31)
        state.peaks[env, charge] = peak


@inlined
def _believe(world: Any, rules: Any, vehicles: Any, count: int) -> None:
    for port in range(count):
        told, rate = world.stays[vehicles[STAY, port]], vehicles[RATE, port]
        need = told[NEED] - vehicles[DELIVERED, port]
        slots_left = told[SLOTS_LEFT] - vehicles[ELAPSED, port]
        if not rules.exact:
            slots_left = max(slots_left, 1)
            need = max(need, rate)
        vehicles[NEED, port], vehicles[SLOTS_LEFT, port] = need, slots_left


@inlined
def _pace(rules: Any, vehicles: Any, count: int, change: Any) -> int:
    least = np.int64(0)
    for port in range(count):
        need, rate = vehicles[NEED, port], np.int64(vehicles[RATE, port])
        forced = min(need - rate * (vehicles[SLOTS_LEFT, port] - 1), need, rate)
        if rules.enforce_floor and forced > 0:
            least += max(forced, min(rules.least, need, rate))
        else:
            least += held(rules, vehicles, port)
    draw, due = 0, 0
    for ahead in range(
        latest_changes(rules, vehicles, count, change) if rules.enforce_floor else 0
    ):
        draw += change[ahead]
        due += draw
        weighted = due * (PACE_UNIT + rules.pace_growth * min(ahead, rules.pace_slots))
        if weighted > least * PACE_UNIT * (ahead + 1):  # a division is dear
            least = weighted // (PACE_UNIT * (ahead + 1))
    return (least + rules.quantum - 1) // rules.quantum * rules.quantum


@inlined
def _settle(site: Any, rules: Any, state: Any, env: int, change: Any) -> None:
    vehicles, forced, slot = state.vehicles[env], state.forced[env], state.slot[env]
    room = cap = site.cap[slot]
    for charge in range(state.peaks.shape[1]):
        if site.in_charge[slot, charge]:
            paid = max(state.peaks[env, charge], site.aim[slot, charge])
            room = max(min(room, paid - site.net_load[slot]), 0)
    if rules.holds_peaks:
        pace = _pace(rules, vehicles, state.count[env], change)
        cap = min(max(room // rules.quantum * rules.quantum, pace), cap)
    set_bounds(rules, state, env, change, cap, int(cap * rules.future_share))
    if rules.least:
        floor = 0
        for port in range(state.count[env]):
            if forced[port]:
                least = min(rules.least, vehicles[NEED, port], vehicles[RATE, port])
                forced[port] = max(forced[port], least)
            forced[port] = max(forced[port], held(rules, vehicles, port))
            floor += forced[port]
        state.floor[env] = min(max(state.floor[env], floor), state.ceiling[env])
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
    for charge in range(charges):
        obs[first + charge] = state.peaks[env, charge] * layout.site_scale
    obs[first + charges] = room * layout.site_scale
    obs[first + charges + 1] = max(room - floor, 0) / max(state.ceiling[env] - floor, 1)


@njit(cache=True, **OPTIONS)
def step_real_sites(
    site: Any,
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
    """Advance every station. `action` is (num_envs, 1) or (num_envs, ports)."""
    energy = scratch[ENERGY]
    for env in range(len(action)):
        slot, count = state.slot[env], state.count[env]
        if count:
            deliver(rules, state, env, action, priority, scratch, True)
        total, unmet, saving = _charge(world, site, rules, state, env, energy)
        for port in range(count if len(output.energy) else 0):
            output.energy[env, port] = energy[port]
        if rules.track_peak:
            state.peak[env] = max(state.peak[env], total)
        extra = _site_cost(site, state, env, total)
        cost = total * world.price[slot] + extra
        reward = saving - extra if rules.reward_saving else -cost - unmet * rules.unmet_price
        report(rules, output, env, reward, cost, total, unmet)

        output.terminated[env] = next_slot(world, rules, state, env)
        if output.terminated[env]:
            report_end(layout, output, env, slot)
            _start_peaks(world, site, state, env)
        elif world.month_start[slot + 1]:
            for charge in range(state.peaks.shape[1]):
                state.peaks[env, charge] = 0
        _believe(world, rules, state.vehicles[env], state.count[env])
        _settle(site, rules, state, env, change)
        observe(layout, state, env, output.obs[env])
        if layout.site_scale:
            _observe_peaks(layout, state, env, output.obs[env])
        if layout.limit_scale:
            _observe_limit(layout, state, env, output.obs[env])
