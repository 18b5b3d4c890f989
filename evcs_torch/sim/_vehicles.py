"""The vehicles, as a part of a site: what each can and must take, and how they come and go.

Unless a docstring says otherwise, each result is `(num_envs, ports)`, and holds 0 at empty ports.
"""

from typing import Any

import torch
from torch import Tensor

from evcs_torch.data._taper import Taper
from evcs_torch.sim._amounts import (
    at_least,
    at_most,
    product,
    quotient,
    reaches,
    rounded,
    rounded_up,
    running_sum,
    settled,
    truncated,
    widened,
)
from evcs_torch.sim._state import (
    ARRIVALS_END,
    DECAY_UNIT,
    DELIVERED,
    ELAPSED,
    NEED,
    RATE,
    SLOTS_LEFT,
    STAY,
    TAPER_DECAY,
    TAPER_OFFSET,
    TICK_BITS,
    TICKS_PER_SLOT,
    Rules,
    State,
    World,
    look_up,
)

_MOST_WORK_SLOTS = 1 << 17  # which keeps a laxity within the range of a priority
_ROUNDING_TICKS = 1


def most_now(need: Any, rate: Any) -> Any:
    """The most that a vehicle can take in this slot. For tensors or arrays, in any one unit."""
    return at_most(need, rate)


def due_now(need: Any, rate: Any, slots_left: Any) -> Any:
    """What a vehicle must take in this slot to be full in time. For tensors or arrays."""
    return at_most(at_least(need - rate * (slots_left - 1), 0), most_now(need, rate))


def taper_of_rows(rows: Any) -> Taper:
    """In units, from float64 rows of `State.vehicles` with the rows on their second axis."""
    rate, offset, decay = (at_least(rows[:, row], 1) for row in (RATE, TAPER_OFFSET, TAPER_DECAY))
    return Taper(rate, offset, decay / DECAY_UNIT)


def most(rules: Rules, state: State) -> Tensor:
    """The most that each vehicle is offered. A need that is only believed slows no charger."""
    if rules.tapers and rules.exact:
        return truly_most(rules, state, state.need)
    return most_now(state.need, state.rate)


def truly_most(rules: Rules, state: State, need: Tensor) -> Tensor:
    """Return what each vehicle can take of an offer within its rate, given its true `need`."""
    if not rules.tapers:
        return need
    tapered = taper_of_rows(state.vehicles.double()).most(need.double())
    return truncated(
        rounded_up(settled(tapered, need), need), need
    )  # up, so that rounding costs no deadline


def work(rules: Rules, state: State) -> Tensor:
    """The ticks of charging at its top rate that each vehicle still needs."""
    if rules.tapers:
        slots = taper_of_rows(state.vehicles.double()).work(state.need.double())
        ticks = slots.clamp(max=_MOST_WORK_SLOTS) * TICKS_PER_SLOT
        return rounded(settled(ticks, state.need), state.need)
    return rounded(quotient(state.need, state.rate.clamp(min=1)) * TICKS_PER_SLOT, state.need)


def laxity(state: State, work: Tensor) -> Tensor:
    """The ticks for which each vehicle can still wait."""
    return (state.slots_left << TICK_BITS) - work


def forced(rules: Rules, state: State, work: Tensor) -> Tensor:
    """What each vehicle must take now, for its deadline or because it cannot pause."""
    if rules.enforce_floor and rules.tapers:
        later = taper_of_rows(state.vehicles.double()).reach((state.slots_left - 1).double())
        due = settled((state.need - later).clamp(min=0), state.need)
        due = truncated(rounded_up(due, state.need), state.need)
        due = due.minimum(most(rules, state))
    elif rules.enforce_floor:
        # Counting no more slots than could matter keeps the product within int32.
        slots_left = state.slots_left.minimum((work.int() >> TICK_BITS) + 2)
        due = due_now(state.need, state.rate, slots_left)
    else:
        due = torch.zeros_like(state.need)
    if not rules.least:
        return due
    return due.maximum(least(rules, state) * (due >= 1)).maximum(unpausable(rules, state))


def least(rules: Rules, state: State) -> Tensor:
    """The least that each vehicle can take, if it takes anything."""
    return most(rules, state).clamp(max=rules.least)


def unpausable(rules: Rules, state: State) -> Tensor:
    """What each vehicle must go on taking, at a site where one that has started cannot pause."""
    if rules.pausing:
        return torch.zeros_like(state.need)
    return least(rules, state) * (state.vehicles[:, DELIVERED] > 0)


def asked_for(rules: Rules, state: State, share: Tensor) -> Tensor:
    """The energy that a charger can give for a `share` of its top rate. A NaN asks for all."""
    share = share.nan_to_num(1.0).clamp(0, 1)
    if rules.quantum > 1:
        wish = (share >= 0.5) * state.rate
    else:
        wish = rounded(product(share, state.rate), state.rate)
    wish = wish.minimum(most(rules, state))
    if not rules.least:
        return wish
    smallest = least(rules, state)
    # Round to 0 or to the minimum, whichever is nearer.
    return wish.maximum(smallest) * (wish >= smallest - wish)


def signalled(rules: Rules, state: State, energy: Tensor) -> Tensor:
    """`energy`, but nothing where that is less than a charger can signal."""
    return energy * reaches(energy, least(rules, state)) if rules.least else energy


def latest_draw(rules: Rules, state: State) -> Tensor:
    """(num_envs, coming slots) the station's draw if every vehicle charged as late as it can."""
    need, rate, slots_left = state.need, state.rate, state.slots_left
    if rules.tapers:  # it must begin as early as if it left so many whole slots sooner
        slower = work(rules, state) - work(rules._replace(tapers=False), state) - _ROUNDING_TICKS
        slots_left = (
            (slots_left - (slower / TICKS_PER_SLOT).ceil().int()).clamp(min=1).minimum(slots_left)
        )
    full_slots = need.div(rate.clamp(min=1), rounding_mode="trunc").int().minimum(slots_left)
    rest = (need - full_slots * rate) * (full_slots < slots_left)
    begin = slots_left - full_slots
    when = torch.cat([begin - 1, begin, slots_left], 1).clamp(0, rules.look_ahead_slots)
    change = rate.new_zeros(len(rate), rules.look_ahead_slots + 1)
    change = change.scatter_add(1, when, torch.cat([rest, rate - rest, -rate], 1))
    return widened(running_sum(change[:, :-1]))


def true_stays(world: World, state: State) -> tuple[Tensor, Tensor]:
    """Return each vehicle's true need and slots left. They end its stay. No policy sees them."""
    if world.site is None:
        return state.need, state.slots_left
    present = state.rate > 0
    need, slots = (look_up(whole, state.stay) * present for whole in world.site.truth.unbind(1))
    return need - state.vehicles[:, DELIVERED], (slots - state.vehicles[:, ELAPSED]).int()


def missing_share(world: World, state: State, energy: Tensor) -> Tensor:
    """Return the share of its need that each leaving vehicle lacks after `energy`, or else 0."""
    need, slots_left = true_stays(world, state)
    table = world.stays if world.site is None else world.site.truth
    whole_need = look_up(table[:, NEED], state.stay).clamp(min=1)
    return (need - energy) * (slots_left == 1) / whole_need.double()


def believed(rules: Rules, rows: list[Tensor]) -> list[Tensor]:
    """Turn needs and departures as they were told on arrival into what is left of them now.

    A vehicle that outstays what was said is taken to leave after this slot. One that is not yet
    full is taken to need a whole slot's energy, whatever it asked for.
    """
    need, slots_left = rows[NEED] - rows[DELIVERED], rows[SLOTS_LEFT] - rows[ELAPSED]
    if not rules.exact:
        slots_left = slots_left.clamp(min=1)
        need = need.maximum(rows[RATE])
    present = rows[RATE] > 0
    return [need * present, rows[RATE], slots_left * present, *rows[STAY:]]


def rows_after(
    world: World, state: State, energy: Tensor, need: Tensor, slots_left: Tensor
) -> dict[int, Tensor]:
    """The rows of `State.vehicles` that a slot changes, given what was taken and what is left."""
    if world.site is None:
        return {NEED: need, SLOTS_LEFT: slots_left}
    delivered, elapsed = state.vehicles[:, DELIVERED], state.vehicles[:, ELAPSED]
    return {DELIVERED: delivered + energy, ELAPSED: elapsed + 1}


def turn_over(
    world: World, rules: Rules, state: State, staying: Tensor, changed: dict[int, Tensor]
) -> State:
    """Close up the vehicles that are `staying`, and plug in the slot's arrivals behind them.

    Only the `changed` rows are moved. The others are looked up by each vehicle's number.
    """
    ports = staying.shape[1]
    port = torch.arange(ports, dtype=torch.int32, device=staying.device)
    stayed = staying.cumsum(1, dtype=torch.int32)
    # Those who leave share the last place, which nobody keeps if anyone leaves.
    place = (stayed - 1).masked_fill_(~staying, ports - 1)

    def closed_up(row: Tensor) -> Tensor:
        # Any table of this shape would do. Inductor copies this one without a kernel of its own.
        return state.laxity.to(row.dtype).scatter(1, place, row)

    is_open = state.slot < world.episodes[:, ARRIVALS_END][state.episode]
    first, kept = world.first_stay[state.slot], stayed[:, -1]
    count = kept + (world.first_stay[1:][state.slot] - first) * is_open
    is_kept, is_empty = port < kept[:, None], port >= count.int()[:, None]
    arriving = ((first - kept).int()[:, None] + port).masked_fill_(is_empty, len(world.stays) - 1)
    stay = torch.where(is_kept, closed_up(state.stay), arriving)

    rows = []
    for row, told in enumerate(world.stays.unbind(1)):
        values = stay.masked_fill(is_empty, 0) if row == STAY else look_up(told, stay)
        if row in changed:
            values = torch.where(is_kept, closed_up(changed[row]), values)
        rows.append(values.to(told.dtype))
    rows = rows if world.site is None else believed(rules, rows)
    return state._replace(vehicles=torch.stack(rows, 1), count=count)
