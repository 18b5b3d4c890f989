"""The grid connection's block of the programme: what is bought, the cap, and the billed peaks."""

from typing import NamedTuple

import numpy as np

from evcs_torch.baselines._programme._model import Model, Rows, Start, Variables
from evcs_torch.data._site import Site


class Connection(NamedTuple):
    """The connection in each period. A period is one slot or several, with the power even in it."""

    slots: np.ndarray  # (periods,) the length of each
    price: np.ndarray  # (periods,) of a kWh that is bought
    net_load_kwh: np.ndarray  # (periods,) a slot: the building's load less the solar power
    cap_kwh: np.ndarray  # (periods,) a slot: what is left for the other parts
    in_charge: np.ndarray  # (periods, charges) whether it counts towards each demand charge
    bill: np.ndarray  # (periods,) the monthly bill that it is on
    export_price: float  # of a kWh that is sold
    paid_peak_kwh: np.ndarray  # (bills, charges) a slot: the import that costs nothing more
    peak_price: np.ndarray  # (charges,) of each kWh a slot by which a peak rises above that

    def during(self, periods: np.ndarray) -> "Connection":
        """The same connection with only these periods."""
        by_period = ("slots", "price", "net_load_kwh", "cap_kwh", "in_charge", "bill")
        return self._replace(**{name: getattr(self, name)[periods] for name in by_period})


def peak_prices(site: Site) -> np.ndarray:
    """The site's `Connection.peak_price`."""
    return np.array([charge.per_kw for charge in site.charges]) / site.slot_hours


def add_connection(model: Model, grid: Connection, draw: Rows, most_kwh: np.ndarray) -> None:
    """Meet each period's `draw` from the solar surplus or by buying, and pay for the peaks.

    Args:
        most_kwh: (periods,) the most that the other parts could draw.
    """
    most_kwh = np.minimum(most_kwh, grid.cap_kwh * grid.slots)
    surplus_kwh = (-grid.net_load_kwh * grid.slots).clip(0, most_kwh)
    bought = model.add_variables(grid.price, high=most_kwh - surplus_kwh, start=Start.BASIC)
    model.add_terms(draw, bought, -1)

    sunny = np.flatnonzero(surplus_kwh)
    unsold = model.add_variables(np.full(len(sunny), grid.export_price), high=surplus_kwh[sunny])
    model.add_terms(draw[sunny], unsold, -1)
    pays_to_sell = (grid.price < grid.export_price)[sunny] & (most_kwh > surplus_kwh)[sunny]
    if pays_to_sell.any():
        both = sunny[pays_to_sell]
        _surplus_first(model, bought[both], unsold[pays_to_sell], most_kwh[both], surplus_kwh[both])
    _add_peaks(model, grid, bought)


def _add_peaks(model: Model, grid: Connection, bought: Variables) -> None:
    """Keep the import of each slot under the peak of every demand charge that it counts towards."""
    period, charge = grid.in_charge.nonzero()
    peak_price = np.broadcast_to(grid.peak_price, grid.paid_peak_kwh.shape)
    peaks = model.add_variables(peak_price.ravel(), low=grid.paid_peak_kwh.ravel())
    under_peak = model.add_rows(-grid.net_load_kwh[period].clip(min=0))
    model.add_terms(under_peak, bought[period], 1 / grid.slots[period])
    model.add_terms(under_peak, peaks.reshape(peak_price.shape)[grid.bill[period], charge], -1)


def _surplus_first(
    model: Model,
    bought: Variables,
    unsold: Variables,
    most_kwh: np.ndarray,
    surplus_kwh: np.ndarray,
) -> None:
    """Where buying is cheaper than selling, only a whole number keeps a period from doing both."""
    nothing = np.zeros(len(bought))
    is_buying = model.add_variables(nothing, high=1.0, is_whole=True)
    only_if_buying = model.add_rows(nothing)
    model.add_terms(only_if_buying, bought)
    model.add_terms(only_if_buying, is_buying, surplus_kwh - most_kwh)
    all_used_if_buying = model.add_rows(nothing)
    model.add_terms(all_used_if_buying, is_buying, surplus_kwh)
    model.add_terms(all_used_if_buying, unsold, -1)
