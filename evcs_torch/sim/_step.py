"""One slot of a batch of stations, as pure tensor functions that never wait for the host.

In order: the action is held between the floor and the ceiling; the total is allocated and paid
for; vehicles that are full or due leave; a station whose episode is over draws another; and the
next slot's arrivals plug in.
"""

import torch
from torch import Tensor

from evcs_torch.sim import _real_site
from evcs_torch.sim._allocation import allocate
from evcs_torch.sim._bounds import held, least_energy, unbounded, with_bounds
from evcs_torch.sim._state import (
    ARRIVALS_END,
    DELIVERED,
    ELAPSED,
    END,
    HIGHEST_START_PEAK,
    NEED,
    RANDOM_MODULUS,
    RANDOM_MULTIPLIER,
    SLOTS_LEFT,
    START,
    STAY,
    UNITS_PER_KWH,
    Flow,
    Rules,
    SiteTables,
    State,
    World,
    look_up,
    station_sum,
)


def init(
    world: World, rules: Rules, ports: int, random: Tensor, episode: Tensor | None = None
) -> State:
    """Start a station for each generator state in `random`, on a drawn or a given episode."""
    random, episode, slot = _draw_episode(world, random, episode)
    peak = _start_peak(world, random, episode)
    shape = (len(random), world.stays.shape[1], ports)
    vehicles = torch.zeros(shape, dtype=torch.int32, device=random.device)
    empty = unbounded(vehicles, torch.zeros_like(random), peak, slot, episode, random)
    if world.site is not None:
        empty = empty._replace(peaks=_start_peaks(world, world.site, random, episode))
    return _settle(world, rules, _turn_over(world, empty, empty.need > 0, {}))


def step(
    world: World, rules: Rules, state: State, action: Tensor, priority: Tensor
) -> tuple[State, Flow, Tensor]:
    """Advance one slot. Also returns the energy each vehicle of `state` took."""
    energy = deliver(rules, state, action, priority)
    need, slots_left = true_stays(world, state)
    if not rules.exact:
        energy = energy.minimum(need)  # a vehicle stops when it is full, whatever it is offered
    total = station_sum(energy)
    need, slots_left = need - energy, slots_left - 1
    unmet = (need * (slots_left == 0)).sum(1, dtype=torch.float32)

    slot = state.slot + 1
    terminated = slot == world.episodes[:, END][state.episode]
    new_random, new_episode, new_slot = _draw_episode(world, state.random)

    cost = total * world.price[state.slot]
    if rules.reward_saving:
        loss = -saving(world, rules, state, energy)
    else:
        loss = cost.add(unmet, alpha=rules.unmet_price)
    if rules.track_peak or world.site is not None:
        extra = extra_cost(world, state, total)
        cost, loss = cost + extra, loss + extra
    changed = {NEED: need, SLOTS_LEFT: slots_left}
    if world.site is not None:
        changed = {
            DELIVERED: state.vehicles[:, DELIVERED] + energy,
            ELAPSED: state.vehicles[:, ELAPSED] + 1,
        }
        peaks = _real_site.raised_peaks(world.site, state, total) * ~world.month_start[slot, None]
        new_peaks = _start_peaks(world, world.site, new_random, new_episode)
        state = state._replace(peaks=new_peaks.where(terminated[:, None], peaks))
    if rules.track_peak:
        peak = state.peak.maximum(total)
        new_peak = _start_peak(world, new_random, new_episode)
        state = state._replace(peak=new_peak.where(terminated, peak * ~world.month_start[slot]))

    staying = need.minimum(slots_left) > 0
    state = state._replace(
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
    return _settle(world, rules, _turn_over(world, state, staying, changed)), flow, energy


def deliver(rules: Rules, state: State, action: Tensor, priority: Tensor) -> Tensor:
    """The energy that each vehicle is offered in this slot, (num_envs, ports).

    `action` is (num_envs,) for the station's total, or (num_envs, ports) for each vehicle's share
    of its own rate. A NaN asks for as much as can flow.
    """
    least, most = state.forced, state.need.minimum(state.rate)
    is_total = action.ndim == 1
    if rules.cap and (rules.enforce_floor or not rules.pausing):
        # Whatever the priorities, the floor goes to the least lax: it exists for their sake.
        below, above = _under_the_floor(rules, state, most)
        if is_total and priority is state.laxity:  # then one pass hands out the floor and the rest
            least, most = below, above
        else:
            least = allocate(below, above, state.laxity, state.need, state.floor)
    if is_total:
        energy = allocate(least, most, priority, state.need, _project(rules, state, action))
    else:
        wish = _wish(rules, state, action).maximum(least)
        energy = allocate(least, wish, priority, state.need, state.ceiling) if rules.cap else wish
    # The vehicle at which the total ran out may have got less than a charger can signal.
    return energy * (energy >= least_energy(rules, state)) if rules.least else energy


def _under_the_floor(rules: Rules, state: State, most: Tensor) -> tuple[Tensor, Tensor]:
    """The least and the most that each gets. A floor short of what is forced is the ceiling too."""
    short = (station_sum(state.forced) > state.floor)[:, None]
    below, above = state.forced * ~short, torch.where(short, state.forced, most)
    if rules.pausing:
        return below, above
    going = held(rules, state)  # those that cannot pause come before those that cannot wait
    fits = (station_sum(going) <= state.floor)[:, None]
    return below.maximum(going * fits), torch.where(fits, above, going)


def _wish(rules: Rules, state: State, action: Tensor) -> Tensor:
    share = action.nan_to_num(1.0).clamp(0, 1)
    wish = (share >= 0.5) * state.rate if rules.quantum > 1 else (share * state.rate + 0.5).int()
    wish = wish.minimum(state.need.minimum(state.rate))
    if not rules.least:
        return wish
    least = least_energy(rules, state)
    return wish.maximum(least) * (wish >= least - wish)  # to the nearer of nothing and the least


def _project(rules: Rules, state: State, action: Tensor) -> Tensor:
    span = state.ceiling - state.floor
    amount = action.double().nan_to_num(1e30, 1e30, -1e30) * rules.action_scale
    amount = amount + rules.action_offset
    extra = amount - state.floor if rules.raw_total else amount * span
    extra = extra.clamp(min=0).minimum(span)
    quanta = (extra / rules.quantum if rules.quantum > 1 else extra) + 0.5
    return state.floor.add(quanta.long(), alpha=rules.quantum)


def true_stays(world: World, state: State) -> tuple[Tensor, Tensor]:
    """Each vehicle's need and slots left, whatever is believed of them."""
    if world.site is None:
        return state.need, state.slots_left
    return _real_site.truth(world.site, state)


def extra_cost(world: World, state: State, total: Tensor) -> Tensor:
    """What drawing `total` in this slot adds to the bill, beyond the energy at the slot's price."""
    if world.site is not None:
        return _real_site.site_cost(world.site, state, total)
    return (total - state.peak).clamp(min=0) * world.peak_price[state.slot]


def saving(world: World, rules: Rules, state: State, energy: Tensor) -> Tensor:
    """What this slot saves against spreading each vehicle's need evenly over the rest of its stay.

    Over an episode these add up to a constant less the cost, so the best policy is the same; but
    each decision is credited in the slot where it is made.
    """
    slot, (need, slots_left) = state.slot[:, None], true_stays(world, state)
    leaves = slot.int() + slots_left
    rounded, lost = (look_up(part, leaves) - part[slot + 1] for part in world.split_price_sum)
    later = rounded + lost
    later = torch.where(slots_left > 1, later / (slots_left - 1).clamp(min=1), rules.unmet_price)
    early = energy - need / slots_left.clamp(min=1)
    return (early * (later - world.price[slot].float())).sum(1)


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


def _start_peaks(world: World, site: SiteTables, random: Tensor, episode: Tensor) -> Tensor:
    first_slot, highest = (world.episodes[:, each][episode] for each in (START, HIGHEST_START_PEAK))
    return _real_site.start_peaks(site, first_slot, highest, random)


def _settle(world: World, rules: Rules, state: State) -> State:
    if world.site is None:
        return with_bounds(rules, state)
    return _real_site.as_believed(world.site, rules, state)


def _turn_over(world: World, state: State, staying: Tensor, changed: dict[int, Tensor]) -> State:
    """Close up the vehicles that are `staying`, and plug in the slot's arrivals behind them.

    Only the `changed` rows are moved. The others are looked up by each vehicle's number.
    """
    num_envs, ports = staying.shape
    port = torch.arange(ports, dtype=torch.int32, device=staying.device)
    stayed = staying.cumsum(1, dtype=torch.int32)
    place = stayed * staying  # counted from 1, so that those who leave share a spare place
    source = port.new_zeros(num_envs, ports + 1).scatter_(1, place, port.expand_as(place))[:, 1:]

    is_open = state.slot < world.episodes[:, ARRIVALS_END][state.episode]
    first, kept = world.first_stay[state.slot], stayed[:, -1]
    count = kept + (world.first_stay[1:][state.slot] - first) * is_open
    is_kept, is_empty = port < kept[:, None], port >= count.int()[:, None]
    arriving = ((first - kept).int()[:, None] + port).masked_fill_(is_empty, len(world.stays) - 1)
    stay = torch.where(is_kept, state.stay.gather(1, source), arriving)

    rows = []
    for row, told in enumerate(world.stays.unbind(1)):
        values = stay.masked_fill(is_empty, 0) if row == STAY else look_up(told, stay)
        if row in changed:
            values = torch.where(is_kept, changed[row].gather(1, source), values)
        rows.append(values)
    return state._replace(vehicles=torch.stack(rows, 1), count=count)
