"""One slot of a batch of stations, as pure tensor functions that never wait for the host.

A step does these things, in this order:

1. It clips the action to the lower and upper bounds of the total power.
2. It shares the total among the vehicles.
3. Any battery charges or discharges.
4. It works out the cost.
5. Vehicles that are full or have reached their departure leave.
6. A station whose episode is over draws another, and keeps its battery's charge.
7. The next slot's arrivals plug in.
"""

import torch
from torch import Tensor

from evcs_torch.sim import _battery, _connection, _vehicles
from evcs_torch.sim._amounts import HALF_UNIT, station_sum
from evcs_torch.sim._bounds import unbounded, with_bounds
from evcs_torch.sim._delivery import deliver
from evcs_torch.sim._random import next_random
from evcs_torch.sim._state import END, START, UNITS_PER_KWH, Flow, Rules, State, World, look_up


def init(
    world: World, rules: Rules, ports: int, random: Tensor, episode: Tensor | None = None
) -> State:
    """Start a station for each generator state in `random`, on a drawn or a given episode."""
    random, episode, slot = _draw_episode(world, random, episode)
    peak = _connection.start_peak(world, random, episode)
    vehicles = world.stays.new_zeros(len(random), world.stays.shape[1], ports)
    empty = unbounded(rules, vehicles, torch.zeros_like(random), peak, slot, episode, random)
    if world.site is not None:
        empty = empty._replace(peaks=_connection.start_peaks(world, random, episode))
    if rules.battery and not rules.is_replay:
        empty = _battery.with_charge(empty, _battery.start_charge(rules.battery, empty))
    return _settled(world, rules, _vehicles.turn_over(world, rules, empty, empty.need > 0, {}))


def step(
    world: World,
    rules: Rules,
    state: State,
    action: Tensor,
    priority: Tensor,
    battery_share: Tensor | None = None,
) -> tuple[State, Flow, Tensor]:
    """Advance one slot. Also returns the energy that each vehicle of `state` took."""
    energy = deliver(rules, state, action, priority)
    battery = _battery.flow(rules, state, battery_share, energy) if rules.battery else None
    need, slots_left = _vehicles.true_stays(world, state)
    if not rules.exact:
        energy = energy.minimum(_vehicles.truly_most(rules, state, need))
    total, need, slots_left = station_sum(energy), need - energy, slots_left - 1
    unmet = (need * (slots_left == 0)).sum(1, dtype=action.dtype)
    drawn = total if battery is None else total + battery
    cost, loss = _cost_and_loss(world, rules, state, energy, total, drawn, unmet)
    if rules.battery and battery is not None:
        own_cost, own_loss = battery_cost_and_loss(world, rules, state, battery)
        cost, loss = cost + own_cost, loss + own_loss
        state = _battery.with_charge_after(rules.battery, state, battery)

    changed = _vehicles.rows_after(world, state, energy, need, slots_left)
    state = _connection.with_raised_peaks(world, rules, state, drawn)
    state, terminated = _in_next_slot(world, rules, state)
    staying = need.minimum(slots_left) > HALF_UNIT
    state = _settled(world, rules, _vehicles.turn_over(world, rules, state, staying, changed))

    figures = loss * -rules.reward_scale, cost, total * rules.kw_per_unit, unmet / UNITS_PER_KWH
    reward, cost, power_kw, unmet_kwh = (each.to(action.dtype) for each in figures)
    return state, Flow(reward, cost, power_kw, unmet_kwh, terminated, battery), energy


def saving(world: World, rules: Rules, state: State, energy: Tensor) -> Tensor:
    """What this slot saves against spreading each vehicle's need evenly over the rest of its stay.

    Over an episode these add up to a constant less the cost, so the best policy is the same; but
    each decision is credited in the slot where it is made.
    """
    slot, (need, slots_left) = state.slot[:, None], _vehicles.true_stays(world, state)
    leaves = slot.int() + slots_left
    rounded, lost = (look_up(part, leaves) - part[slot + 1] for part in world.split_price_sum)
    later = rounded + lost
    later = torch.where(slots_left > 1, later / (slots_left - 1).clamp(min=1), rules.unmet_price)
    early = energy - need / slots_left.clamp(min=1)
    return (early * (later - world.price[slot].float())).sum(1)


def battery_cost_and_loss(
    world: World, rules: Rules, state: State, flow: Tensor
) -> tuple[Tensor, Tensor]:
    """What a battery's `flow` adds to the bill at the price of buying, and takes off the reward.

    The reward counts its charge as an asset, or a policy would empty it before an episode ends.
    """
    battery, flow = rules.battery, flow.double()
    assert battery
    cost = flow * world.price[state.slot] - flow.clamp(max=0) * battery.wear_price
    return cost, cost - _battery.stored(flow, battery.efficiency) * battery.charge_price


def _cost_and_loss(
    world: World,
    rules: Rules,
    state: State,
    energy: Tensor,
    total: Tensor,
    drawn: Tensor,
    unmet: Tensor,
) -> tuple[Tensor, Tensor]:
    """What the slot adds to the bill, and the opposite of its reward before any scaling.

    `total` is the vehicles' energy, and `drawn` has any battery's flow too.
    """
    cost = total * world.price[state.slot]
    if rules.reward_saving:
        loss = -saving(world, rules, state, energy)
    else:
        loss = cost.add(unmet, alpha=rules.unmet_price)
    if rules.track_peak or world.site is not None:
        extra = _connection.extra_cost(world, state, drawn)
        return cost + extra, loss + extra
    return cost, loss


def _in_next_slot(world: World, rules: Rules, state: State) -> tuple[State, Tensor]:
    """Move each station on by a slot, or to a new episode. Also returns whose episode has ended."""
    slot = state.slot + 1
    ended = slot == world.episodes[:, END][state.episode]
    if rules.is_replay:
        return state._replace(slot=slot), ended
    random, episode, first_slot = _draw_episode(world, state.random)
    peak, peaks = state.peak, state.peaks
    if rules.track_peak:
        peak = _connection.start_peak(world, random, episode).where(ended, peak)
    if world.site is not None:
        peaks = _connection.start_peaks(world, random, episode).where(ended[:, None], peaks)
    moved = state._replace(
        slot=first_slot.where(ended, slot),
        episode=episode.where(ended, state.episode),
        random=random.where(ended, state.random),
        peak=peak,
        peaks=peaks,
    )
    return moved, ended


def _draw_episode(
    world: World, random: Tensor, episode: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """The next generator state, and an episode with its first slot."""
    random = next_random(random)
    if episode is None:
        episode = random % len(world.episodes)
    return random, episode, world.episodes[:, START][episode]


def _settled(world: World, rules: Rules, state: State) -> State:
    """Work out the bounds of a slot whose arrivals have plugged in."""
    return with_bounds(rules, state, _connection.grid_at(world, state.slot))
