"""The least net cost in hindsight at any site: the bill, and a penalty on each kWh left unmet."""

import highspy
import numpy as np
from scipy import sparse

from evcs_torch.baselines._optimum import ROUNDING_KWH, enumerate_counts, independent_blocks
from evcs_torch.data._schedule import Schedule
from evcs_torch.data._site_bill import lines
from evcs_torch.data._timeline import Timeline

_LEAST_FLOWS = 5000  # in one programme; small blocks are solved together, since each takes a while
_MOST_NODES = 200


def net_optimal_schedule(timeline: Timeline, penalty_per_kwh: float) -> Schedule:
    """It ignores `min_kw` and `pausing`, so with either its cost is a lower bound."""
    stays, parts, waiting = timeline.stays, [], []
    own_peak_kw, blocks = lines(timeline, 0.0).peak_kw, independent_blocks(timeline)
    for block in blocks:
        waiting.append(block)
        together = np.concatenate(waiting)
        if block is blocks[-1] or (stays.departure - stays.arrival)[together].sum() >= _LEAST_FLOWS:
            parts.append(_solve(timeline, together, own_peak_kw, penalty_per_kwh))
            waiting = []
    return Schedule._make(map(np.concatenate, zip(*parts, strict=True)))


def _solve(
    timeline: Timeline, block: np.ndarray, own_peak_kw: np.ndarray, penalty: float
) -> Schedule:
    """In kWh a slot.

    Columns: each stay's energy in each of its slots; what each slot buys, and what it takes from
    the solar surplus; each month's peaks. Rows: no stay takes more than it needs; each slot's two
    sources cover its vehicles; what it buys and the building's import stay under its peaks.
    """
    site, stays, hours = timeline.site, timeline.stays.take(block), timeline.site.slot_hours
    stay, turn = enumerate_counts(stays.departure - stays.arrival)
    slot = stays.arrival[stay] + turn
    slots, slot_row = np.unique(slot, return_inverse=True)
    base_kwh, cap_kwh = (
        timeline.base_kw[slots] * hours,
        site.chargers_cap_kw(timeline.base_kw[slots]) * hours,
    )
    full_kwh = stays.max_kw[stay] * hours
    most_kwh = np.minimum(np.bincount(slot_row, full_kwh), cap_kwh)
    surplus_kwh = (-base_kwh).clip(0, most_kwh)
    watched, charge = timeline.in_billed_charges[slots].nonzero()
    peaks, peak_column = np.unique(
        timeline.bill_of_slot[slots[watched]] * len(site.charges) + charge, return_inverse=True
    )
    per_kw = np.resize([each.per_kw for each in site.charges], own_peak_kw.size)[peaks]

    each_slot = sparse.eye_array(len(slots))
    matrix = sparse.block_array(
        [
            [_picks(stay, len(block)).T, None, None, None],
            [_picks(slot_row, len(slots)).T, -each_slot, -each_slot, None],
            [None, _picks(watched, len(slots)), None, -_picks(peak_column, len(peaks))],
        ],
        format="csc",
    )
    buy, sell = timeline.price[slots] / 1000, np.full(len(slots), site.export_price_per_mwh / 1000)
    cost = np.r_[np.full(len(slot), -penalty * site.efficiency), buy, sell, per_kw / hours]
    lp = highspy.HighsLp()
    lp.num_row_, lp.num_col_ = matrix.shape
    # The solver's tolerances are absolute, so costs are brought to one scale in any currency.
    lp.col_cost_ = cost / (np.abs(buy).mean() or np.abs(cost).max() or 1.0)
    lp.col_lower_ = np.r_[np.zeros(len(cost) - len(peaks)), own_peak_kw.ravel()[peaks] * hours]
    lp.col_upper_ = np.r_[
        full_kwh, most_kwh - surplus_kwh, surplus_kwh, np.full(len(peaks), np.inf)
    ]
    lp.row_lower_ = np.r_[
        np.full(len(block), -np.inf), np.zeros(len(slots)), np.full(len(watched), -np.inf)
    ]
    lp.row_upper_ = np.r_[stays.energy_kwh, np.zeros(len(slots)), -base_kwh[watched].clip(min=0)]
    lp.a_matrix_.start_, lp.a_matrix_.index_ = matrix.indptr, matrix.indices
    lp.a_matrix_.value_ = matrix.data
    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    solver.setOptionValue("mip_max_nodes", _MOST_NODES)
    solver.passModel(lp)
    for row in np.flatnonzero((buy < sell) & (surplus_kwh > 0) & (most_kwh > surplus_kwh)).tolist():
        bought = len(slot) + row
        _surplus_first(solver, bought, bought + len(slots), most_kwh[row], surplus_kwh[row])
    solver.run()
    if solver.getInfo().primal_solution_status != highspy.SolutionStatus.kSolutionStatusFeasible:
        raise RuntimeError(f"HiGHS found no optimal schedule: {solver.getModelStatus().name}")

    energy_kwh = np.clip(solver.getSolution().col_value[: len(slot)], 0, full_kwh)
    # The solver may overstep the cap by its tolerance, and a sum of floats by its last digits.
    load_kwh = np.bincount(slot_row, energy_kwh).clip(min=ROUNDING_KWH)
    energy_kwh *= np.minimum(cap_kwh / load_kwh - 1e-12, 1)[slot_row]
    flowing = energy_kwh > ROUNDING_KWH
    return Schedule(slot[flowing], block[stay[flowing]], energy_kwh[flowing])


def _picks(columns: np.ndarray, width: int) -> sparse.csr_array:
    """A row for each of `columns`, with a 1 there."""
    rows = np.arange(len(columns))
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), (len(rows), width))


def _surplus_first(
    solver: highspy.Highs, bought: int, taken: int, most_kwh: float, surplus_kwh: float
) -> None:
    """Where buying is cheaper than selling, only a whole number keeps a slot from doing both."""
    is_buying = solver.getNumCol()
    solver.addVar(0, 1)
    solver.changeColIntegrality(is_buying, highspy.HighsVarType.kInteger)
    solver.addRow(
        -np.inf, 0, 2, np.array([bought, is_buying]), np.array([1, surplus_kwh - most_kwh])
    )
    solver.addRow(0, np.inf, 2, np.array([taken, is_buying]), np.array([1, -surplus_kwh]))
