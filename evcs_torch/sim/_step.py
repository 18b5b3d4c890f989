"""One slot of a batch of stations, as pure tensor functions that never wait for the host.

In order: the action is held between the floor and the ceiling; the total is allocated and paid
for; vehicles that are full or due leave; a station whose episode is over draws another; and the
next slot's arrivals plug in.
"""

import torch
from torch import Tensor

from evcs_torch.sim._allocation import allocate
from evcs_torch.sim._bounds import with_bounds
from evcs_torch.sim._state import (
    ARRIVALS_END,
    END,
    HIGHEST_START_PEAK,
    RANDOM_MODULUS,
    RANDOM_MULTIPLIER,
    START,
    UNITS_PER_KWH,
    Flow,
    Rules,
    State,
    World,
)


def init(
    world: World, rules: Rules, ports: int, random: Tensor, episode: Tensor | None = None
) -> State:
    """Start a station for each generator state in `random`, on a drawn or a given episode."""
    random, episode, slot = _draw_episode(world, random, episode)
    peak = _start_peak(world, random, episode)
    vehicles = torch.zeros(len(random), 4, ports, dtype=torch.int32, device=random.device)
    none, zero = vehicles[:, 0], torch.zeros_like(random)
    empty = State(vehicles, none, none, zero, zero, zero, peak, slot, episode, random)
    return with_bounds(rules, _arrive(world, empty))


def step(
    world: World, rules: Rules, state: State, action: Tensor, priority: Tensor
) -> tuple[State, Flow, Tensor]:
    """Advance one slot. Also returns the energy each vehicle of `state` took."""
    energy = deliver(rules, state, action, priority)
    total = energy.sum(1)
    need, slots_left = state.need - energy, state.slots_left - 1
    unmet = (need * (slots_left == 0)).sum(1)

    slot = state.slot + 1
    terminated = slot == world.episodes[:, END][state.episode]
    new_random, new_episode, new_slot = _draw_episode(world, state.random)

    cost = total * world.price[state.slot]
    if rules.reward_saving:
        loss = -saving(world, rules, state, energy)
    else:
        loss = cost.add(unmet, alpha=rules.unmet_price)
    if rules.track_peak:
        peak, raising = state.peak.maximum(total), peak_cost(world, state, total)
        cost, loss = cost + raising, loss + raising
        new_peak = _start_peak(world, new_random, new_episode)
        state = state._replace(peak=new_peak.where(terminated, peak * ~world.month_start[slot]))

    staying = need.minimum(slots_left) > 0
    vehicles = torch.stack([need, state.rate, slots_left, state.stay], 1) * staying[:, None]
    stayed = staying.cumsum(1)
    place = (stayed - 1).clamp(min=0)[:, None].expand_as(vehicles)
    state = state._replace(
        vehicles=torch.zeros_like(vehicles).scatter_add(2, place, vehicles),
        count=stayed[:, -1],
        slot=torch.where(terminated, new_slot, slot),
        episode=torch.where(terminated, new_episode, state.episode),
        random=torch.where(terminated, new_random, state.random),
    )
    flow = Flow(
        reward=(loss * -rules.reward_scale).float(),
        cost=cost.float(),
        power_kw=total * rules.kw_per_unit,
        unmet_kwh=unmet / UNITS_PER_KWH,
        terminated=terminated,
    )
    return with_bounds(rules, _arrive(world, state)), flow, energy


def deliver(rules: Rules, state: State, action: Tensor, priority: Tensor) -> Tensor:
    """The energy that each vehicle takes in this slot, (num_envs, ports).

    `action` is (num_envs,) for the station's total, or (num_envs, ports) for each vehicle's share
    of its own rate. A NaN asks for as much as can flow.
    """
    least, most = state.forced, state.need.minimum(state.rate)
    if rules.cap and rules.enforce_floor:
        # Whatever the priorities, the floor goes to the least lax: it exists for their sake.
        short = (least.sum(1) > state.floor)[:, None]
        below, above = least * ~short, torch.where(short, least, most)
        least = allocate(below, above, state.laxity, state.need, state.floor)
    if action.ndim == 1:
        return allocate(least, most, priority, state.need, _project(rules, state, action))
    share = action.nan_to_num(1.0).clamp(0, 1)
    wish = (share >= 0.5) * state.rate if rules.quantum > 1 else (share * state.rate + 0.5).int()
    wish = wish.minimum(most).maximum(least)
    return allocate(least, wish, priority, state.need, state.ceiling) if rules.cap else wish


def _project(rules: Rules, state: State, action: Tensor) -> Tensor:
    span = state.ceiling - state.floor
    amount = action.double().nan_to_num(1e30, 1e30, -1e30) * rules.action_scale
    amount = amount + rules.action_offset
    extra = amount - state.floor if rules.raw_total else amount * span
    extra = extra.clamp(min=0).minimum(span)
    quanta = (extra / rules.quantum if rules.quantum > 1 else extra) + 0.5
    return state.floor.add(quanta.long(), alpha=rules.quantum)


def peak_cost(world: World, state: State, total: Tensor) -> Tensor:
    """What drawing `total` in this slot adds to the demand charge."""
    return (total - state.peak).clamp(min=0) * world.peak_price[state.slot]


def saving(world: World, rules: Rules, state: State, energy: Tensor) -> Tensor:
    """What this slot saves against spreading each vehicle's need evenly over the rest of its stay.

    Over an episode these add up to a constant less the cost, so the best policy is the same; but
    each decision is credited in the slot where it is made.
    """
    slot, slots_left = state.slot[:, None], state.slots_left
    later = world.price_sum[slot + slots_left] - world.price_sum[slot + 1]
    later = torch.where(slots_left > 1, later / (slots_left - 1).clamp(min=1), rules.unmet_price)
    early = energy - state.need.double() / slots_left.clamp(min=1)
    return (early * (later - world.price[slot])).sum(1)


def _draw_episode(
    world: World, random: Tensor, episode: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """The next generator state, and an episode with its first slot."""
    random = random * RANDOM_MULTIPLIER % RANDOM_MODULUS
    if episode is None:
        episode = random % len(world.episodes)
    return random, episode, world.episodes[:, START][episode]


def _start_peak(world: World, random: Tensor, episode: Tensor) -> Tensor:
    return world.episodes[:, HIGHEST_START_PEAK][episode] * random >> 31


def _arrive(world: World, state: State) -> State:
    is_open = state.slot < world.episodes[:, ARRIVALS_END][state.episode]
    first = world.first_stay[state.slot]
    count = state.count + (world.first_stay[1:][state.slot] - first) * is_open
    port = torch.arange(state.vehicles.shape[2], device=first.device)
    is_new = (port >= state.count[:, None]) & (port < count[:, None])
    stay = torch.where(is_new, (first - state.count)[:, None] + port, -1)
    vehicles = state.vehicles + world.stays[stay].transpose(1, 2)
    return state._replace(vehicles=vehicles.contiguous(), count=count)
