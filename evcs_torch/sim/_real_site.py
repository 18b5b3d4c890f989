"""What a real site adds to a step: beliefs in place of the truth, a building, and its peaks."""

import torch
from torch import Tensor

from evcs_torch.sim._bounds import pace, with_bounds
from evcs_torch.sim._state import (
    DELIVERED,
    ELAPSED,
    RANDOM_MODULUS,
    RANDOM_MULTIPLIER,
    Rules,
    SiteTables,
    State,
    look_up,
)


def truth(site: SiteTables, state: State) -> tuple[Tensor, Tensor]:
    """Each vehicle's true need and slots left. They end its stay, and are used for nothing else."""
    need, slots = (look_up(whole, state.stay) * (state.rate > 0) for whole in site.truth.unbind(1))
    return need - state.vehicles[:, DELIVERED], slots - state.vehicles[:, ELAPSED]


def as_believed(site: SiteTables, rules: Rules, state: State) -> State:
    """From needs and departures as they were told, to what is left of them; and the bounds.

    A vehicle that outstays what was said is taken to leave after this slot. One that is not yet
    full is taken to need a whole slot's energy, whatever it asked for.
    """
    rate, delivered, elapsed = state.rate, state.vehicles[:, DELIVERED], state.vehicles[:, ELAPSED]
    present, need, slots_left = rate > 0, state.need - delivered, state.slots_left - elapsed
    if not rules.exact:
        slots_left = slots_left.clamp(min=1)
        need = need.maximum(rate)
    rows = [need * present, rate, slots_left * present, state.stay, delivered, elapsed]
    state, slot = state._replace(vehicles=torch.stack(rows, 1)), state.slot
    tables = site.cap, site.net_load, site.in_charge, site.aim
    return with_site_bounds(rules, state, *(table[slot] for table in tables))


def with_site_bounds(
    rules: Rules, state: State, cap: Tensor, net_load: Tensor, in_charge: Tensor, aim: Tensor
) -> State:
    """`with_bounds`, and the room under the peaks. The other arguments are this slot's."""
    rooms = torch.where(in_charge, state.peaks.maximum(aim) - net_load[:, None], cap[:, None])
    room = torch.cat([rooms, cap[:, None]], 1).amin(1).clamp(min=0)
    if not rules.holds_peaks:
        state = with_bounds(rules, state, cap)
        return state._replace(room=room.minimum(state.ceiling))
    limit = (room // rules.quantum * rules.quantum).maximum(pace(rules, state)).minimum(cap)
    return with_bounds(rules, state, limit)._replace(room=limit)


def site_cost(site: SiteTables, state: State, total: Tensor) -> Tensor:
    """What drawing `total` adds to the bill, beyond that much energy at the price of buying."""
    slot, net_load = state.slot, site.net_load[state.slot]
    unsold = (-net_load).clamp(min=0).minimum(total)
    peaks, own_peaks = (
        each.maximum(site.aim[slot]) for each in (state.peaks, site.base_peak[slot])
    )
    rise = ((net_load + total)[:, None] - peaks).clamp(min=0)
    own_rise = (net_load[:, None] - own_peaks).clamp(min=0)  # the building pays for that
    return ((rise - own_rise) * site.charge_price[slot]).sum(1) - unsold * site.export_loss[slot]


def raised_peaks(site: SiteTables, state: State, total: Tensor) -> Tensor:
    imported = site.net_load[state.slot] + total
    return state.peaks.maximum(imported[:, None] * site.in_charge[state.slot])


def start_peaks(site: SiteTables, slot: Tensor, highest: Tensor, random: Tensor) -> Tensor:
    """The building's peaks so far, each with a draw for what vehicles have added: mostly little.

    Where there is such a draw, the vehicles have already taken the peaks to any aims.
    """
    peaks = site.base_peak[slot].maximum(
        site.aim[slot] * site.in_month[slot] * (highest > 0)[:, None]
    )
    draws = [peaks[:, :0]]
    for _ in range(peaks.shape[1]):
        random = random * RANDOM_MULTIPLIER % RANDOM_MODULUS
        draws.append(((highest * random >> 31) * random >> 31)[:, None])
    return peaks + torch.cat(draws, 1) * site.in_month[slot]
