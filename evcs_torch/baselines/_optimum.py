"""The two ends of the scale: charging on arrival, and the cheapest schedule in hindsight."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from evcs_torch.baselines._bill import bill
from evcs_torch.baselines._programme._battery import Store
from evcs_torch.baselines._programme._billed_demand import add_billed_demand
from evcs_torch.baselines._programme._circuits import wires_of
from evcs_torch.baselines._programme._connection import Connection, cap_kwh, peak_prices
from evcs_torch.baselines._programme._solve import Programme
from evcs_torch.baselines._programme._vehicles import ROUNDING_KWH, Fleet
from evcs_torch.data._schedule import Schedule
from evcs_torch.data._site import Site
from evcs_torch.data._site_bill import lines, never_short_penalty
from evcs_torch.data._taper import Taper
from evcs_torch.data._tiered import demand_terms, marginal_price, usage_of
from evcs_torch.data._timeline import Stays, Timeline

_LEAST_FLOWS = 5000  # in one programme; small blocks are solved together, since each takes a while
# A battery makes one programme of the whole calendar. In a longer one, the search for the whole
# numbers that keep a slot from both buying and selling would take too long.
_MOST_SLOTS_SEARCHED = 3000


def immediate_schedule(timeline: Timeline) -> Schedule:
    """Every vehicle charges at its top rate from its arrival, whatever the limits."""
    stays, taper = timeline.stays, timeline.taper
    stay, turn, energy_kwh = _tapered(stays, taper) if taper else _portions(stays, timeline.site)
    return Schedule(timeline.stays.arrival[stay] + turn, stay, energy_kwh)


def optimal_schedule(timeline: Timeline, penalty_per_kwh: float | None = None) -> Schedule:
    """The schedule of least net cost, knowing every price, load and stay.

    It ignores `min_kw` and `pausing`, so with either its cost is a lower bound. Tiers of energy,
    and tiers of demand whose price falls, are taken at their likely prices, so with those a cheaper
    schedule may exist.

    Args:
        penalty_per_kwh: On unmet energy. Without one, it delivers all that the limits allow.
    """
    site = timeline.site
    has_no_limits = not (site.is_capped or site.charges or timeline.base_kw.any())
    has_no_limits = has_no_limits and not (timeline.extra_parts or site.has_energy_tiers)
    if not len(timeline.stays.id) or (has_no_limits and penalty_per_kwh is None):
        return _cheapest_slots(timeline)
    if penalty_per_kwh is None:
        penalty_per_kwh = never_short_penalty(timeline)
    first = _best_near(timeline, None, penalty_per_kwh)
    if not site.has_inexact_optimum:
        return first
    tried = first, _best_near(timeline, first, penalty_per_kwh)
    bills = [bill(timeline, each) for each in tried]
    return tried[int(np.argmin([each.cost + penalty_per_kwh * each.unmet_kwh for each in bills]))]


def _best_near(timeline: Timeline, guess: Schedule | None, penalty_per_kwh: float) -> Schedule:
    """The optimum, if each month ends in the tiers of `guess`, or of charging on arrival."""
    site, grid, likely_kw = timeline.site, _connection_of(timeline), None
    is_plain = [charge.is_plain for charge in site.charges]
    if site.has_energy_tiers or not all(is_plain):
        own = bill(timeline, guess or immediate_schedule(timeline))
        likely_kw = lines(timeline, own.power_kw + own.battery_kw).billed_kw
        imported_kw = (timeline.base_kw + own.power_kw + own.battery_kw).clip(min=0)
        price = marginal_price(timeline, imported_kw, usage_of(timeline, imported_kw, likely_kw))
        grid = grid._replace(price=price / 1000, peak_price=grid.peak_price * is_plain)
    parts = [
        _solved(timeline, each, grid, penalty_per_kwh, likely_kw) for each in _blocks(timeline)
    ]
    slot, stay, energy_kwh = map(np.concatenate, zip(*(part[:3] for part in parts), strict=True))
    return Schedule(slot, stay, energy_kwh, parts[0].battery_kwh)


def cheapest_peak_kw(timeline: Timeline) -> float:
    """The peak of the optimum if the whole timeline were billed as one month."""
    if not len(timeline.stays.id):
        return 0.0
    grid = _connection_of(timeline)
    one_month = grid._replace(bill=np.zeros_like(grid.bill))
    best = _solved(
        timeline, np.arange(len(timeline.stays.id)), one_month, never_short_penalty(timeline)
    )
    return float(np.bincount(best.slot, best.energy_kwh, 1).max()) / timeline.site.slot_hours


def enumerate_counts(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Counts (2, 3) give owners (0, 0, 1, 1, 1) and positions (0, 1, 0, 1, 2)."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]


def _portions(stays: Stays, site: Site) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cut each request into full slots and a remainder: (stay, turn within the stay, kWh)."""
    full_kwh = stays.max_kw * site.slot_hours
    turns = np.ceil((stays.energy_kwh - ROUNDING_KWH) / full_kwh).astype(np.int64)
    stay, turn = enumerate_counts(np.clip(turns, 1, stays.departure - stays.arrival))
    left_kwh = stays.energy_kwh[stay] - turn * full_kwh[stay]
    return stay, turn, np.minimum(left_kwh, full_kwh[stay])


def _tapered(stays: Stays, taper: Taper) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As `_portions`, for vehicles that slow down. The portions are in the order of their turns."""
    stay, left_kwh = np.arange(len(stays.id)), stays.energy_kwh
    turns: list[tuple[np.ndarray, ...]] = []
    while len(stay) or not turns:
        energy_kwh = taper.take(stay).most(left_kwh)
        turns.append((stay, np.full(len(stay), len(turns)), energy_kwh))
        left_kwh = left_kwh - energy_kwh
        goes_on = (left_kwh > ROUNDING_KWH) & ((stays.departure - stays.arrival)[stay] > len(turns))
        stay, left_kwh = stay[goes_on], left_kwh[goes_on]
    stay, turn, energy_kwh = map(np.concatenate, zip(*turns, strict=True))
    return stay, turn, energy_kwh


def _cheapest_slots(timeline: Timeline) -> Schedule:
    """The optimum of independent vehicles, ordered by stay and then from cheap to dear."""
    stays = timeline.stays
    stay, turn, energy_kwh = _portions(stays, timeline.site)
    slot = stays.arrival[stay]
    length = stays.departure - stays.arrival
    stay_row = np.zeros(len(length), np.int64)
    by_length = np.argsort(length[stay], kind="stable")
    end = np.cumsum(np.bincount(length[stay]))
    for slots in np.unique(length):
        # Stays with the same window share one sort.
        alike = np.flatnonzero(length == slots)
        arrivals, stay_row[alike] = np.unique(stays.arrival[alike], return_inverse=True)
        windows = sliding_window_view(timeline.price, slots)[arrivals]
        entry = by_length[end[slots - 1] : end[slots]]
        slot[entry] += np.argsort(windows, kind="stable")[stay_row[stay[entry]], turn[entry]]
    return Schedule(slot, stay, energy_kwh)


def _blocks(timeline: Timeline) -> list[np.ndarray]:
    """Runs of stays that share no slot, and under a demand charge no bill, with any other run."""
    stays = timeline.stays
    # A battery's charge joins every slot to the next, and a ratchet every month.
    if timeline.site.battery or any(charge.ratchet for charge in timeline.site.charges):
        return [np.arange(len(stays.id))]
    first, last = stays.arrival, stays.departure - 1
    if timeline.site.charges:
        first, last = timeline.bill_of_slot[first], timeline.bill_of_slot[last]
    gaps = np.flatnonzero(first[1:] > np.maximum.accumulate(last)[:-1]) + 1
    flows_before = np.cumsum(stays.departure - stays.arrival)[gaps - 1]
    cuts = gaps[np.diff(flows_before // _LEAST_FLOWS, prepend=0) > 0]
    return np.split(np.arange(len(first)), cuts)


def _connection_of(timeline: Timeline) -> Connection:
    """The connection with a period for each slot. The building pays for its own peaks."""
    site, hours = timeline.site, timeline.site.slot_hours
    # A battery can lower those, wherever it is at work.
    shaved_kw = np.where(timeline.is_billed(), timeline.base_kw, 0.0) if site.battery else 0.0
    return Connection(
        slots=np.ones(len(timeline.times)),
        price=timeline.price / 1000,
        net_load_kwh=timeline.base_kw * hours,
        cap_kwh=cap_kwh(site, timeline.base_kw),
        in_charge=timeline.once(demand_terms).watched,
        bill=timeline.bill_of_slot,
        export_price=site.export_price_per_mwh / 1000,
        paid_peak_kwh=lines(timeline, -shaved_kw).peak_kw * hours,
        peak_price=peak_prices(site),
    )


def _solved(
    timeline: Timeline,
    block: np.ndarray,
    grid: Connection,
    penalty: float,
    likely_kw: np.ndarray | None = None,
) -> Schedule:
    """The programme's schedule for the stays of `block`. `add_billed_demand` takes `likely_kw`."""
    site, stays = timeline.site, timeline.stays.take(block)
    stay, turn = enumerate_counts(stays.departure - stays.arrival)
    slot = stays.arrival[stay] + turn
    used_slots = np.flatnonzero(timeline.is_billed()) if site.battery else np.unique(slot)
    period, taper = np.searchsorted(used_slots, slot), timeline.taper
    fleet = Fleet(
        need_kwh=stays.energy_kwh,
        vehicle=stay,
        period=period,
        most_kwh=stays.max_kw[stay] * site.slot_hours,
        worth=np.full(len(stay), penalty * site.efficiency),
    )
    if taper:
        of_flows = taper.take(block[stay])
        fleet = fleet._replace(tail_share=of_flows.tail_share(), tail_offset_kwh=of_flows.offset)
    grid, wiring, store = grid.during(used_slots), site.wiring, None
    weights = wiring.weights[:, timeline.charger_column[block]]
    wires = wires_of(site, weights, wiring.left_kw(timeline.base_kw[used_slots]), grid.slots)
    if site.battery:
        rate_kwh = site.battery.max_kw * site.slot_hours
        store = Store(site.battery, 0.0, rate_kwh * grid.slots)
    whole_numbers = not store or len(used_slots) <= _MOST_SLOTS_SEARCHED
    programme = Programme(fleet, grid, wires, store)
    if likely_kw is not None:
        terms = site.charges, timeline.once(demand_terms), likely_kw, site.slot_hours
        add_billed_demand(programme.model, programme.peaks, *terms)
    energy_kwh, flow_kwh = programme.solve(whole_numbers)
    battery_kwh = np.bincount(used_slots, flow_kwh, len(timeline.times)) if store else None
    flowing = energy_kwh > ROUNDING_KWH
    return Schedule(slot[flowing], block[stay[flowing]], energy_kwh[flowing], battery_kwh)
