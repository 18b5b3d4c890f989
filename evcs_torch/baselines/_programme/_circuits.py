"""The circuits' block of the programme: a row for each in each period that could fill it."""

from typing import NamedTuple

import numpy as np

from evcs_torch.baselines._programme._battery import Flows
from evcs_torch.baselines._programme._model import Model, Variables
from evcs_torch.baselines._programme._vehicles import Fleet
from evcs_torch.data._site import Site


class Wires(NamedTuple):
    """The circuits, as the vehicles of a `Fleet` are on them."""

    weights: np.ndarray  # (circuits, vehicles)
    left_kwh: np.ndarray  # (periods, circuits) what each has left in the whole period
    site_share: np.ndarray  # (circuits,) the weight of a battery's charging


def wires_of(
    site: Site, weights: np.ndarray, left_kw: np.ndarray, slots: np.ndarray
) -> Wires | None:
    """The site's circuits over periods of so many `slots`, or None if nothing needs a row.

    Beside a battery the chargers' cap is one more, since it does not limit the battery.
    """
    share = site.wiring.site_share
    if site.battery and site.cap_kw is not None:
        weights, share = np.vstack([weights, np.ones(weights.shape[1])]), np.append(share, 0.0)
        left_kw = np.column_stack([left_kw, site.chargers_cap_kw(np.full(len(slots), -np.inf))])
    return Wires(weights, left_kw * slots[:, None] * site.slot_hours, share) if len(share) else None


def add_circuits(
    model: Model, wires: Wires, fleet: Fleet, energy: Variables, battery: Flows | None
) -> None:
    """Keep each circuit's weighted sum of the flows' `energy` within what it has left."""
    periods = len(wires.left_kwh)
    circuit, flow = wires.weights[:, fleet.vehicle].nonzero()
    weight = wires.weights[circuit, fleet.vehicle[flow]]
    place = circuit * periods + fleet.period[flow]

    left_kwh = wires.left_kwh.T.ravel()
    most_kwh = np.bincount(place, weight * fleet.most_kwh[flow], len(left_kwh))
    if battery:
        most_kwh = most_kwh + np.outer(wires.site_share, battery.most_kwh).ravel()
    can_fill = most_kwh > left_kwh
    row = np.zeros(len(left_kwh), int)
    row[can_fill] = model.add_rows(left_kwh[can_fill])

    counts = can_fill[place]
    model.add_terms(row[place[counts]], energy[flow[counts]], weight[counts])
    if battery:
        share = np.repeat(wires.site_share, periods)
        main = np.flatnonzero(can_fill & (share > 0))
        model.add_terms(row[main], battery.taken[main % periods], share[main])
