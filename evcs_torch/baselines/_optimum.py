"""The two ends of the scale: charging on arrival, and the cheapest schedule in hindsight."""

import highspy
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse

from evcs_torch.data._schedule import Schedule
from evcs_torch.data._site import Site
from evcs_torch.data._timeline import Stays, Timeline

ROUNDING_KWH = 1e-9


def immediate_schedule(timeline: Timeline) -> Schedule:
    """Every vehicle charges at its top rate from its arrival, whatever the cap."""
    stay, turn, energy_kwh = _portions(timeline.stays, timeline.site)
    return Schedule(timeline.stays.arrival[stay] + turn, stay, energy_kwh)


def optimal_schedule(timeline: Timeline) -> Schedule:
    """Deliver as much as the cap allows, at the least bill, knowing every price and arrival."""
    site = timeline.site
    free = _cheapest_slots(timeline)
    if not len(free.slot) or (site.cap_kw is None and not site.demand_charge_per_kw):
        return free
    load_kwh = np.bincount(free.slot, free.energy_kwh, len(timeline.times))
    over_cap = load_kwh > slot_cap_kwh(site) + ROUNDING_KWH
    parts = []
    for block in independent_blocks(timeline):
        stays = timeline.stays.take(block)
        first, end = np.searchsorted(free.stay, [block[0], block[-1] + 1])
        part = Schedule(free.slot[first:end], free.stay[first:end], free.energy_kwh[first:end])
        if site.demand_charge_per_kw or over_cap[part.slot].any():
            part = _solve(
                timeline, stays, part._replace(stay=part.stay - block[0]), timeline.bill_of_slot
            )
            part = part._replace(stay=block[part.stay])
        parts.append(part)
    slot, stay, energy_kwh = (np.concatenate(column) for column in zip(*parts, strict=True))
    # The solver may overstep the cap by its tolerance, and a sum of floats by its last digits.
    load_kwh = np.bincount(slot, energy_kwh)[slot]
    return Schedule(slot, stay, energy_kwh * np.minimum(slot_cap_kwh(site) / load_kwh - 1e-12, 1))


def cheapest_peak_kw(timeline: Timeline) -> float:
    """The peak of the optimum if the whole timeline were billed as one month."""
    if not len(timeline.stays.id):
        return 0.0
    one_month = np.zeros(len(timeline.times), np.int64)
    best = _solve(timeline, timeline.stays, _cheapest_slots(timeline), one_month)
    return float(np.bincount(best.slot, best.energy_kwh, 1).max()) / timeline.site.slot_hours


def slot_cap_kwh(site: Site) -> float:
    """The most that the site can draw in a slot: infinite without a cap."""
    return float(site.chargers_cap_kw(np.zeros(1))[0]) * site.slot_hours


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


def independent_blocks(timeline: Timeline) -> list[np.ndarray]:
    """Runs of stays that share no slot, and under a demand charge no bill, with any other run."""
    first, last = timeline.stays.arrival, timeline.stays.departure - 1
    if timeline.site.charges:
        first, last = timeline.bill_of_slot[first], timeline.bill_of_slot[last]
    apart = first[1:] > np.maximum.accumulate(last)[:-1]
    return np.split(np.arange(len(first)), np.flatnonzero(apart) + 1)


def _solve(timeline: Timeline, stays: Stays, free: Schedule, bill_of_slot: np.ndarray) -> Schedule:
    """The linear programme of one block, started from `free`, its optimum without a cap.

    Columns: the energy of each stay in each of its slots, each stay's shortfall, each month's peak.
    Rows: energy and shortfall add up to each request; no slot draws more than its month's peak.
    """
    site, count = timeline.site, len(stays.arrival)
    cap_kwh = slot_cap_kwh(site)
    stay, turn = enumerate_counts(stays.departure - stays.arrival)
    slot = stays.arrival[stay] + turn
    slots, slot_row = np.unique(slot, return_inverse=True)
    months, month = np.unique(bill_of_slot[slots], return_inverse=True)
    flows, rows = len(stay), count + len(slots)
    full_kwh = stays.max_kw[stay] * site.slot_hours

    # The solver's tolerances are absolute, so costs are brought to one scale in any currency.
    price = timeline.price[slot] - timeline.price[slots].min()
    scale = price.mean() or 1.0
    peak_price = 1000 * site.demand_charge_per_kw / site.slot_hours
    # One more kWh can cost no more than the dearest slot and a higher peak.
    shortfall_price = price.max() + peak_price + scale
    cost = np.r_[price, np.full(count, shortfall_price), np.full(len(months), peak_price)] / scale
    lower = np.r_[np.zeros(flows + count), np.full(len(months), 0 if peak_price else cap_kwh)]
    upper = np.r_[full_kwh, np.full(count, np.inf), np.full(len(months), cap_kwh)]
    matrix = sparse.csc_array(
        (
            np.r_[np.ones(2 * flows + count), -np.ones(len(slots))],
            (
                np.r_[stay, count + slot_row, :rows],
                np.r_[:flows, : flows + count, flows + count + month],
            ),
        )
    )
    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    lp = highspy.HighsLp()
    lp.num_row_, lp.num_col_ = matrix.shape
    lp.col_cost_, lp.col_lower_, lp.col_upper_ = cost, lower, upper
    lp.row_lower_ = np.r_[stays.energy_kwh, np.full(len(slots), -np.inf)]
    lp.row_upper_ = np.r_[stays.energy_kwh, np.zeros(len(slots))]
    lp.a_matrix_.start_, lp.a_matrix_.index_ = matrix.indptr, matrix.indices
    lp.a_matrix_.value_ = matrix.data
    solver.passModel(lp)
    used = np.flatnonzero(turn == 0)[free.stay] + free.slot - stays.arrival[free.stay]
    solver.setBasis(_starting_basis(used, free.stay, len(cost), rows))
    solver.run()
    if solver.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        raise RuntimeError(f"HiGHS found no optimal schedule: {solver.getModelStatus().name}")

    energy_kwh = np.clip(solver.getSolution().col_value[:flows], 0, full_kwh)
    flowing = energy_kwh > ROUNDING_KWH
    return Schedule(slot[flowing], stay[flowing], energy_kwh[flowing])


def _starting_basis(
    used: np.ndarray, stay: np.ndarray, columns: int, rows: int
) -> highspy.HighsBasis:
    """Each stay's dearest used slot is basic, which leaves the dual simplex only the overloads."""
    status = highspy.HighsBasisStatus
    dearest = used[np.diff(stay, append=-1) != 0]
    code = np.zeros(columns, np.int64)
    code[used], code[dearest] = 1, 2
    basis = highspy.HighsBasis()
    basis.col_status = np.array([status.kLower, status.kUpper, status.kBasic])[code].tolist()
    basis.row_status = [status.kLower] * len(dearest) + [status.kBasic] * (rows - len(dearest))
    basis.alien = False
    return basis
