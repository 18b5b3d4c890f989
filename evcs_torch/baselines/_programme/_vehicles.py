"""The vehicles' block of the programme: the energy of each in each period of its stay."""

from typing import NamedTuple

import numpy as np

from evcs_torch.baselines._programme._model import Model, Rows, Start, Variables

ROUNDING_KWH = 1e-9


class Fleet(NamedTuple):
    """The vehicles to be charged. A flow is one vehicle's charging in one period.

    All but `need_kwh` are (flows,), in the order of the vehicles and then of time.
    """

    need_kwh: np.ndarray  # (vehicles,)
    vehicle: np.ndarray
    period: np.ndarray
    most_kwh: np.ndarray
    worth: np.ndarray  # of each kWh: the penalty that it spares
    # Only with a taper. A flow takes at most its share of the vehicle's offset plus what is left.
    tail_share: np.ndarray | None = None
    tail_offset_kwh: np.ndarray | None = None


def add_vehicles(model: Model, fleet: Fleet, draw: Rows, price: np.ndarray) -> Variables:
    """Add each flow's kWh to its period's `draw`, with no vehicle taking more than it needs.

    The solver starts from what each would take at `price` if it were alone at a site with no
    limits. That leaves it only the overloads to mend.
    """
    start = _cheapest_first(fleet, price[fleet.period] - fleet.worth)
    energy = model.add_variables(cost=-fleet.worth, high=fleet.most_kwh, start=start)
    is_filled = np.bincount(fleet.vehicle, start == Start.BASIC, len(fleet.need_kwh)) > 0
    needs = model.add_rows(fleet.need_kwh, start=np.where(is_filled, Start.AT_HIGH, Start.BASIC))
    model.add_terms(needs[fleet.vehicle], energy)
    model.add_terms(draw[fleet.period], energy)
    if fleet.tail_share is not None and fleet.tail_offset_kwh is not None:
        _add_taper(model, fleet, energy, fleet.tail_share, fleet.tail_offset_kwh)
    return energy


def _add_taper(
    model: Model, fleet: Fleet, energy: Variables, share: np.ndarray, offset_kwh: np.ndarray
) -> None:
    """Keep count of what each vehicle has had before each flow, and slow it down as that grows."""
    flows = np.flatnonzero(share * offset_kwh < fleet.most_kwh)
    flows = np.flatnonzero(np.isin(fleet.vehicle, fleet.vehicle[flows]))
    vehicle, energy, share, nothing = fleet.vehicle[flows], energy[flows], share[flows], 0.0 * flows
    had = model.add_variables(nothing, start=Start.BASIC)
    counts = model.add_rows(nothing, nothing, Start.AT_LOW)
    later = np.flatnonzero(np.diff(vehicle, prepend=-1) == 0)
    model.add_terms(counts, had)
    model.add_terms(counts[later], had[later - 1], -1)
    model.add_terms(counts[later], energy[later - 1], -1)
    tails = model.add_rows(share * (fleet.need_kwh[vehicle] + offset_kwh[flows]).clip(min=0))
    model.add_terms(tails, energy)
    model.add_terms(tails, had, share)


def _cheapest_first(fleet: Fleet, net_cost: np.ndarray) -> np.ndarray:
    """(flows,) starts. Each vehicle uses its flows from cheap to dear, until one fills it."""
    order = np.lexsort((net_cost, fleet.vehicle))
    vehicle, pays = fleet.vehicle[order], net_cost[order] < 0
    running_kwh = np.append(0, np.cumsum(fleet.most_kwh[order]))
    taken_kwh = running_kwh[1:] - running_kwh[np.searchsorted(vehicle, vehicle)]
    is_full = taken_kwh >= fleet.need_kwh[vehicle] - ROUNDING_KWH
    was_full = np.roll(is_full, 1) & (np.diff(vehicle, prepend=-1) == 0)
    start = np.empty(len(order), np.int64)
    start[order] = np.select(
        [was_full | ~pays, is_full], [Start.AT_LOW, Start.BASIC], Start.AT_HIGH
    )
    return start
