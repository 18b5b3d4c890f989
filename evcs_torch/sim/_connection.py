"""The grid connection, as a part of a site: its cap, the peaks that are billed, and a slot's cost.

Unless a docstring says otherwise, each result is `(num_envs,)`.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from evcs_torch.sim._amounts import divided, down_to, truncated, up_to
from evcs_torch.sim._random import next_random, uniform_below
from evcs_torch.sim._state import HIGHEST_START_PEAK, PACE_UNIT, START, Rules, State, World


class Grid(NamedTuple):
    """The extended model's connection in one slot. Each field is a row from `SiteTables`."""

    cap: Tensor
    net_load: Tensor
    in_charge: Tensor  # (num_envs, charges)
    aim: Tensor  # (num_envs, charges)
    circuit_limits: Tensor | None = None  # (num_envs, circuits)
    spare: Tensor | None = None
    battery_rate: Tensor | None = None
    coming_load: Tensor | None = None  # (num_envs, points)
    coming_in_charge: Tensor | None = None  # (num_envs, points, charges)


def grid_at(world: World, slot: Tensor) -> Grid | None:
    """Return the connection in each station's slot, or None in the basic model."""
    if world.site is None:
        return None
    tables = (getattr(world.site, name) for name in Grid._fields)
    return Grid._make(None if table is None else table[slot] for table in tables)


def room_under_peaks(grid: Grid, peaks: Tensor) -> Tensor:
    """Return what the vehicles can take within the cap, without raising an unpaid peak.

    A peak counts as paid for up to `peaks`, the highest so far, or up to its peak target if that is
    higher.
    """
    return unclamped_room(grid, peaks).clamp(min=0)


def unclamped_room(grid: Grid, peaks: Tensor) -> Tensor:
    """`room_under_peaks`, which is negative by as much as the building alone would raise a peak."""
    cap = grid.cap[:, None]
    rooms = torch.where(grid.in_charge, peaks.maximum(grid.aim) - grid.net_load[:, None], cap)
    return torch.cat([rooms, cap], 1).amin(1)


def room_under_own_peak(state: State, is_billed: bool) -> Tensor:
    """Return the part of the upper bound that raises no peak, if vehicles have their own meter."""
    return state.ceiling.minimum(state.peak) if is_billed else state.ceiling


def held_limit(
    rules: Rules, grid: Grid, room: Tensor, forced: Tensor, latest: Tensor | None
) -> Tensor:
    """Return the peak limit, which is the `room`, raised as far as the deadlines need.

    Args:
        forced: What the vehicles must take now, together.
        latest: (num_envs, coming slots) their draw if each charged as late as it can, if deadlines
            are enforced.
    """
    needed = forced
    if latest is not None:
        ahead = torch.arange(rules.look_ahead_slots, device=room.device)
        weight = PACE_UNIT + rules.pace_growth * ahead.clamp(max=rules.pace_slots)
        steady = divided(latest.cumsum(1) * weight, PACE_UNIT * (ahead + 1))
        needed = needed.maximum(steady.amax(1))
    return down_to(room, rules.quantum).maximum(up_to(needed, rules.quantum)).minimum(grid.cap)


def capped_floor(rules: Rules, latest: Tensor, cap: Tensor | None) -> Tensor:
    """Return the lower bound: what must flow now so that the rest fits under the cap later.

    `cap` is given if it varies. By the end of each coming slot, the `latest` draw may have taken
    more than the slots after this one can carry. The largest such excess must flow now.
    """
    later: Tensor | int = rules.future_cap
    if cap is not None:
        later = truncated(cap.double() * rules.future_share, latest)[:, None]
    return up_to(((latest - later).cumsum(1) + later).amax(1), rules.quantum)


def extra_cost(world: World, state: State, total: Tensor) -> Tensor:
    """What drawing `total` adds to the bill, beyond that much energy at the price of buying.

    That is the rise of each billed peak, less what solar power saves in place of buying.
    """
    site, slot = world.site, state.slot
    if site is None:
        return (total - state.peak).clamp(min=0) * world.peak_price[slot]
    net_load, aim = site.net_load[slot], site.aim[slot]
    unsold = (net_load + total).clamp(max=0) - net_load.clamp(max=0)  # the fall in the export
    rise = ((net_load + total)[:, None] - state.peaks.maximum(aim)).clamp(min=0)
    # The building pays for what it would have added by itself.
    own_rise = (net_load[:, None] - site.base_peak[slot].maximum(aim)).clamp(min=0)
    return ((rise - own_rise) * site.charge_price[slot]).sum(1) - unsold * site.export_loss[slot]


def with_raised_peaks(world: World, rules: Rules, state: State, total: Tensor) -> State:
    """Enter a slot's draw of `total` in the peaks, and clear them if the month then ends."""
    if not (rules.track_peak or world.site is not None):
        return state
    goes_on = ~world.month_start[state.slot + 1]
    if rules.track_peak:
        state = state._replace(peak=state.peak.maximum(total) * goes_on)
    if world.site is None:
        return state
    imported = world.site.net_load[state.slot] + total
    peaks = state.peaks.maximum(imported[:, None] * world.site.in_charge[state.slot])
    return state._replace(peaks=peaks * goes_on[:, None])


def start_peak(world: World, random: Tensor, episode: Tensor) -> Tensor:
    """Draw the vehicles' own peak at random, for an episode that begins within a month."""
    return uniform_below(world.episodes[:, HIGHEST_START_PEAK][episode], random)


def start_peaks(world: World, random: Tensor, episode: Tensor) -> Tensor:
    """Return the extended model's peaks when an episode begins, as (num_envs, charges).

    They are the building's peaks so far, each with a random and usually small amount for what
    vehicles have added. Where there is such an amount, the vehicles are taken to have reached any
    peak targets, and a battery to have shaved some of the building's peaks.
    """
    site = world.site
    assert site is not None
    slot, highest = (world.episodes[:, each][episode] for each in (START, HIGHEST_START_PEAK))
    reached_aims = site.aim[slot] * site.in_month[slot] * (highest > 0)[:, None]
    peaks = site.base_peak[slot]
    if site.battery_rate is not None:
        random = next_random(random)
        shaved = uniform_below(site.battery_rate[slot].long() * (highest > 0), random)
        peaks = peaks - shaved[:, None]
    peaks = peaks.maximum(reached_aims)
    draws = [peaks[:, :0]]
    for _ in range(peaks.shape[1]):
        random = next_random(random)
        draws.append(uniform_below(uniform_below(highest, random), random)[:, None])
    return peaks + torch.cat(draws, 1) * site.in_month[slot]
