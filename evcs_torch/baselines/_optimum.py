"""The two ends of the scale: charging on arrival, and the cheapest schedule in hindsight."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from evcs_torch.baselines._programme._connection import Connection, peak_prices
from evcs_torch.baselines._programme._solve import Programme
from evcs_torch.baselines._programme._vehicles import ROUNDING_KWH, Fleet
from evcs_torch.data._schedule import Schedule
from evcs_torch.data._site import Site
from evcs_torch.data._site_bill import lines, never_short_penalty
from evcs_torch.data._timeline import Stays, Timeline

_LEAST_FLOWS = 5000  # in one programme; small blocks are solved together, since each takes a while


def immediate_schedule(timeline: Timeline) -> Schedule:
    """Every vehicle charges at its top rate from its arrival, whatever the cap."""
    stay, turn, energy_kwh = _portions(timeline.stays, timeline.site)
    return Schedule(timeline.stays.arrival[stay] + turn, stay, energy_kwh)


def optimal_schedule(timeline: Timeline, penalty_per_kwh: float | None = None) -> Schedule:
    """The schedule of least net cost, knowing every price, load and stay.

    It ignores `min_kw` and `pausing`, so with either its cost is a lower bound.

    Args:
        penalty_per_kwh: On unmet energy. Without one, it delivers all that the limits allow.
    """
    site = timeline.site
    has_no_limits = not (site.is_capped or site.charges or timeline.base_kw.any())
    if not len(timeline.stays.id) or (has_no_limits and penalty_per_kwh is None):
        return _cheapest_slots(timeline)
    if penalty_per_kwh is None:
        penalty_per_kwh = never_short_penalty(timeline)
    grid = _connection_of(timeline)
    parts = [_solved(timeline, block, grid, penalty_per_kwh) for block in _blocks(timeline)]
    return Schedule._make(map(np.concatenate, zip(*parts, strict=True)))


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
    return Connection(
        slots=np.ones(len(timeline.times)),
        price=timeline.price / 1000,
        net_load_kwh=timeline.base_kw * hours,
        cap_kwh=site.chargers_cap_kw(timeline.base_kw) * hours,
        in_charge=timeline.in_billed_charges,
        bill=timeline.bill_of_slot,
        export_price=site.export_price_per_mwh / 1000,
        paid_peak_kwh=lines(timeline, 0.0).peak_kw * hours,
        peak_price=peak_prices(site),
    )


def _solved(timeline: Timeline, block: np.ndarray, grid: Connection, penalty: float) -> Schedule:
    """The programme's schedule for the stays of `block`."""
    site, stays = timeline.site, timeline.stays.take(block)
    stay, turn = enumerate_counts(stays.departure - stays.arrival)
    slot = stays.arrival[stay] + turn
    used_slots, period = np.unique(slot, return_inverse=True)
    fleet = Fleet(
        need_kwh=stays.energy_kwh,
        vehicle=stay,
        period=period,
        most_kwh=stays.max_kw[stay] * site.slot_hours,
        worth=np.full(len(stay), penalty * site.efficiency),
    )
    energy_kwh = Programme(fleet, grid.during(used_slots)).solve()
    flowing = energy_kwh > ROUNDING_KWH
    return Schedule(slot[flowing], block[stay[flowing]], energy_kwh[flowing])
