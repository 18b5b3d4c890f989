"""`mpc`, model predictive control: solve the site's programme on a forecast, and follow one slot.

The constants were chosen on the training years of the campus, and of the workplace under a cap and
under a demand charge.
"""

import numpy as np

from evcs_torch.baselines._foresight._view import (
    Parts,
    Prospect,
    Waiting,
    arriving,
    lowest_peak,
    slots_to_plan,
)
from evcs_torch.baselines._hand_tuned._slot import plan_slot
from evcs_torch.baselines._programme._battery import Store
from evcs_torch.baselines._programme._circuits import Wires, wires_of
from evcs_torch.baselines._programme._connection import Connection, cap_kwh, peak_prices
from evcs_torch.baselines._programme._solve import Programme
from evcs_torch.baselines._programme._vehicles import ROUNDING_KWH, Fleet
from evcs_torch.data._site import Site
from evcs_torch.data._taper import NO_OFFSET_KWH
from evcs_torch.sim._battery import most_out
from evcs_torch.sim._vehicles import most_now

# Only the first slot of a plan is carried out, so later ones are planned in longer periods. A
# period lasts this share of the time before it, and at least a slot.
_PERIOD_GROWTH = 0.25
_HASTE = 1e-4  # of the usual price, for each hour of delay. It settles ties for the earlier slot
# A peak that is overstepped once is paid for all month. So a plan counts on only a share of the
# room under it in later periods, and each kWh beyond that costs so many times the usual price more.
_LATER_SHARE, _CROWDING_PRICE = 0.7, 1.0
# Where a need is only a guess, a plan allows for so many times the likely need. Planning too
# little leaves a driver short, which costs more than planning too much.
_NEED_MARGIN = 1.5
# Under circuits, room that goes unused may be missed later by vehicles that no forecast shows.
_HASTE_UNDER_CIRCUITS = 0.2
# A battery's charge meets what no forecast shows. So for each kWh and hour below a share of its
# capacity, a plan pays a share of a kWh's worth. Where the peak limit already keeps a reserve for
# the building, a plan only leans towards a full battery.
_RESERVE_SHARE, _RESERVE_PRICE = 0.5, 0.2
_FULL_SHARE, _FULL_PRICE = 1.0, 0.003
_TOLERANCE_KWH = 1e-6  # of the solver


def plan_by_rule(site: Site, waiting: Waiting, prospect: Prospect) -> np.ndarray:
    """`planner`: the hand-tuned rule or, at a site with a part that it does not know, `mpc`."""
    return (plan_by_programme if waiting.parts else plan_slot)(site, waiting, prospect)


def plan_by_programme(site: Site, waiting: Waiting, prospect: Prospect) -> np.ndarray:
    """Return the kWh of each waiting vehicle in this slot, and then any battery's flow."""
    if site.has_circuits:  # there a policy's own wishes come before the lower bound
        waiting = waiting._replace(forced=0 * waiting.forced)
    if site.drivers != "exact":  # one that is not yet full may take a whole slot's energy
        waiting = waiting._replace(need=np.maximum(_NEED_MARGIN * waiting.need, waiting.rate))
    edges = _period_edges(prospect)
    grid = _connection(site, prospect, edges, waiting)
    usual_price = float(np.abs(grid.price).mean()) or 1.0
    worth = _worth_of_a_kwh(site, grid, usual_price)
    haste = _HASTE_UNDER_CIRCUITS if site.has_circuits else _HASTE
    fleet = _fleet(site, waiting, prospect, edges, grid.price, worth, haste * usual_price)
    wires = store = None
    if parts := waiting.parts:
        fleet = _with_taper(fleet, site, waiting, parts, grid)
        wires = _wires(site, waiting, parts, grid, len(fleet.need_kwh))
        store = _store(site, parts, grid)
    energy_kwh, battery_kwh = waiting.forced.copy(), []
    if len(fleet.vehicle) or store:
        programme = Programme(fleet, grid, wires, store)
        _keep_a_reserve(programme, fleet, grid, usual_price)
        _keep_a_charge(programme, site, grid, worth, prospect.has_reserve)
        is_now, solution = fleet.period == 0, programme.solve(whole_numbers=False)
        energy_kwh[fleet.vehicle[is_now]] += solution.energy_kwh[is_now]
        battery_kwh = [solution.battery_kwh[0]] if store else []
    # The simulator would round a part of a charger's minimum up, and so overstep a peak.
    least_kwh = np.minimum(site.min_kw * site.slot_hours, most_now(waiting.need, waiting.rate))
    if parts and parts.taper and site.drivers == "exact":
        least_kwh = np.minimum(least_kwh, parts.taper.most(waiting.need))
    return np.append(np.where(energy_kwh >= least_kwh - _TOLERANCE_KWH, energy_kwh, 0), battery_kwh)


def _period_edges(prospect: Prospect) -> np.ndarray:
    """(periods + 1,) slots from now. No period straddles either end of a demand charge."""
    edges, slots = [0], len(prospect.price)
    while edges[-1] < slots:
        edges.append(min(edges[-1] + max(int(edges[-1] * _PERIOD_GROWTH), 1), slots))
    changes = np.flatnonzero((prospect.in_charge[1:] != prospect.in_charge[:-1]).any(1)) + 1
    return np.union1d(edges, changes)


def _connection(site: Site, prospect: Prospect, edges: np.ndarray, waiting: Waiting) -> Connection:
    """The expected connection in each period. What is forced to flow now counts as load."""
    first, slots = edges[:-1], np.diff(edges)
    net_load_kwh = np.add.reduceat(prospect.net_load, first) / slots
    left_kwh = cap_kwh(site, net_load_kwh / site.slot_hours)
    # A peak that the building is only expected to set is not paid for yet, so it gives no room.
    paid_kwh = lowest_peak(prospect.in_charge[first], prospect.aims)
    shaved_kwh = site.battery.max_kw * site.slot_hours if site.battery else 0.0
    net_load_kwh = np.minimum(net_load_kwh, paid_kwh + shaved_kwh)
    forced, given_kwh = waiting.forced.sum() * (first == 0), 0.0
    if site.battery and (parts := waiting.parts):
        given_kwh = most_out(parts.charge_kwh, parts.battery_kwh, site.battery.efficiency)
    return Connection(
        slots=slots,
        price=np.add.reduceat(prospect.price, first) / slots / 1000,
        net_load_kwh=net_load_kwh + forced,
        cap_kwh=(left_kwh - forced).clip(min=-given_kwh),
        in_charge=prospect.in_charge[first],
        bill=np.zeros_like(first),
        export_price=site.export_price_per_mwh / 1000,
        paid_peak_kwh=prospect.aims[None],
        peak_price=peak_prices(site),
    )


def _worth_of_a_kwh(site: Site, grid: Connection, usual_price: float) -> float:
    """Return the site's penalty or, if it has none or deadlines are exact, more than any cost."""
    keeps_deadlines = site.enforce_floor and site.drivers == "exact" and not site.has_circuits
    if site.unmet_penalty_per_kwh is not None and not keeps_deadlines:
        return site.unmet_penalty_per_kwh * site.efficiency
    dearest = max(grid.price.max(), grid.export_price, 0.0) + grid.peak_price.sum()
    return dearest + (1 + _CROWDING_PRICE) * usual_price


def _fleet(
    site: Site,
    waiting: Waiting,
    prospect: Prospect,
    edges: np.ndarray,
    price: np.ndarray,
    worth: float,
    haste: float,
) -> Fleet:
    """The waiting vehicles, less what they are forced to take now, and then those expected."""
    horizon = slots_to_plan(site, waiting)
    slots_here, chance = _presence(waiting.slots.clip(max=horizon), edges)
    most_kwh = waiting.rate[:, None] * slots_here
    most_kwh[:, 0] -= waiting.forced
    need_kwh = waiting.need - waiting.forced

    if site.is_limited or site.charges or (prospect.net_load < 0).any():
        coming_kwh, may_take_kwh = _arrivals(arriving(prospect.arrivals, horizon, edges[-1]), edges)
        need_kwh, most_kwh = np.append(need_kwh, coming_kwh), np.vstack([most_kwh, may_take_kwh])
        chance = np.vstack([chance, np.ones_like(may_take_kwh)])

    vehicle, period = ((most_kwh > ROUNDING_KWH) & (need_kwh[:, None] > ROUNDING_KWH)).nonzero()
    # A vehicle that has left neither gains nor costs anything.
    gain = chance[vehicle, period] * (worth - price[period]) + price[period]
    tightness = need_kwh[vehicle] / most_kwh.sum(1)[vehicle]
    delay = haste * edges[period] * site.slot_hours * (1 + tightness.clip(max=1))
    return Fleet(need_kwh.clip(min=0), vehicle, period, most_kwh[vehicle, period], gain - delay)


def _with_taper(
    fleet: Fleet, site: Site, waiting: Waiting, parts: Parts, grid: Connection
) -> Fleet:
    """Slow the waiting vehicles down as they fill. A need that is only a guess tells nothing."""
    if parts.taper is None or site.drivers != "exact" or not len(waiting.need):
        return fleet
    is_waiting = fleet.vehicle < len(waiting.need)
    taper = parts.taper.take(fleet.vehicle * is_waiting)
    forced_kwh = waiting.forced[fleet.vehicle * is_waiting] * (fleet.period == 0)
    share = taper.tail_share(np.ceil((fleet.most_kwh + forced_kwh) / taper.rate - _TOLERANCE_KWH))
    # What is forced is no longer in the need, but is part of the first slot's energy.
    offset_kwh = taper.offset + forced_kwh * (1 - 1 / share)
    return fleet._replace(
        tail_share=share, tail_offset_kwh=np.where(is_waiting, offset_kwh, NO_OFFSET_KWH)
    )


def _wires(
    site: Site, waiting: Waiting, parts: Parts, grid: Connection, vehicles: int
) -> Wires | None:
    """Return the circuits' weights. Expected arrivals are spread evenly over all chargers."""
    wiring = site.wiring
    usual = wiring.weights.sum(1, keepdims=True) / max(len(wiring.chargers), 1)
    weights = np.hstack([parts.weights, usual.repeat(vehicles - len(waiting.need), 1)])
    left_kw = wiring.left_kw(grid.net_load_kwh / site.slot_hours)
    left_kw[0] = parts.left_kw
    wires = wires_of(site, weights, left_kw, grid.slots)
    if wires:
        forced_kwh = wires.weights[:, : len(waiting.forced)] @ waiting.forced
        wires.left_kwh[0] = (wires.left_kwh[0] - forced_kwh).clip(min=0)
    return wires


def _store(site: Site, parts: Parts, grid: Connection) -> Store | None:
    """Describe the battery. Its charge at the end of the plan is worth the mean price."""
    if site.battery is None:
        return None
    mean_price = float(np.average(grid.price, weights=grid.slots))
    return Store(site.battery, parts.charge_kwh, parts.battery_kwh * grid.slots, mean_price)


def _presence(guesses: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(vehicles, periods) the slots in which each may be here, and the chance that it is."""
    is_possible = guesses > 0
    # One that has outstayed every guess is taken to leave after this slot.
    guesses = np.where(is_possible.any(1, keepdims=True), guesses, 1)
    overlap = _overlap(np.zeros(1), guesses[..., None], edges)
    longest = overlap.max(1)
    expected = overlap.sum(1) / (guesses > 0).sum(1, keepdims=True)
    return longest, expected / longest.clip(min=1)


def _arrivals(arrivals: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The need of those who arrive, and the most that they can take in each period.

    Those who arrive in one period and leave in one period count as a single vehicle.
    """
    arrival, departure, need_kwh, rate = arrivals
    most_kwh = rate[:, None] * _overlap(arrival[:, None], departure[:, None], edges)
    first, end = np.searchsorted(edges, arrival, "right"), np.searchsorted(edges, departure)
    window = first * len(edges) + end
    is_in_group = np.unique(window)[:, None] == window
    return is_in_group @ need_kwh, is_in_group @ most_kwh


def _overlap(arrival: np.ndarray, departure: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The slots of each period, on the last axis, that lie within a stay."""
    return (np.minimum(departure, edges[1:]) - np.maximum(arrival, edges[:-1])).clip(min=0)


def _keep_a_reserve(
    programme: Programme, fleet: Fleet, grid: Connection, usual_price: float
) -> None:
    """Put a price on filling the last of a later period's room under the peaks."""
    if not grid.in_charge.any():
        return
    room_kwh = lowest_peak(grid.in_charge, grid.paid_peak_kwh) - grid.net_load_kwh
    room_kwh[0] = np.inf
    model = programme.model
    within_share = model.add_rows(_LATER_SHARE * room_kwh * grid.slots)
    beyond = model.add_variables(np.full(len(room_kwh), _CROWDING_PRICE * usual_price))
    model.add_terms(within_share[fleet.period], programme.energy)
    model.add_terms(within_share, beyond, -1)


def _keep_a_charge(
    programme: Programme, site: Site, grid: Connection, worth: float, has_reserve: bool
) -> None:
    """Under demand charges, put a price on the time that a battery spends with little charge."""
    if not (site.battery and programme.battery and site.charges):
        return
    model, hours = programme.model, grid.slots * site.slot_hours
    share, price = (_FULL_SHARE, _FULL_PRICE) if has_reserve else (_RESERVE_SHARE, _RESERVE_PRICE)
    reserves = model.add_rows(np.full(len(hours), np.inf), share * site.battery.capacity_kwh)
    model.add_terms(reserves, programme.battery.held)
    model.add_terms(reserves, model.add_variables(price * worth * hours))
