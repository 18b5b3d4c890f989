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


class _Range(NamedTuple):
    low: np.ndarray
    high: np.ndarray

    def during(self, periods: np.ndarray) -> "_Range":
        return _Range(self.low[periods], self.high[periods])


def peak_prices(site: Site) -> np.ndarray:
    """The site's `Connection.peak_price`."""
    return np.array([charge.top_per_kw for charge in site.charges]) / site.slot_hours


def cap_kwh(site: Site, net_load_kw: np.ndarray) -> np.ndarray:
    """The site's `Connection.cap_kwh` beside this load."""
    left_kw = site.spare_kw(net_load_kw) if site.battery else site.chargers_cap_kw(net_load_kw)
    return left_kw * site.slot_hours


def add_connection(
    model: Model, grid: Connection, draw: Rows, most_kwh: np.ndarray, given_kwh: np.ndarray
) -> Variables:
    """Meet each period's `draw` from the solar surplus or by buying, and pay for the peaks.

    Args:
        most_kwh: (periods,) the most that the other parts could draw.
        given_kwh: (periods,) the most that they could give. It spares buying, and then is sold.

    Returns:
        (bills, charges) the peaks, in kWh a slot.
    """
    most_kwh = np.minimum(most_kwh, grid.cap_kwh * grid.slots)
    surplus_kwh = (-grid.net_load_kwh * grid.slots).clip(0, most_kwh.clip(min=0))
    spared_kwh = (grid.net_load_kwh * grid.slots).clip(0, given_kwh)
    buying = _Range(-spared_kwh, most_kwh - surplus_kwh)
    bought = model.add_variables(grid.price, *buying, start=Start.BASIC)
    model.add_terms(draw, bought, -1)

    keeping = _Range(spared_kwh - given_kwh, surplus_kwh)
    sells = np.flatnonzero(keeping.high > keeping.low)
    unsold = model.add_variables(np.full(len(sells), grid.export_price), *keeping.during(sells))
    model.add_terms(draw[sells], unsold, -1)
    pays_to_sell = ((grid.price < grid.export_price) & (buying.high > buying.low))[sells]
    if pays_to_sell.any():
        both = sells[pays_to_sell]
        ranges = buying.during(both), keeping.during(both)
        _surplus_first(model, bought[both], unsold[pays_to_sell], *ranges)
    return _add_peaks(model, grid, bought)


def _add_peaks(model: Model, grid: Connection, bought: Variables) -> Variables:
    """Keep the import of each slot under the peak of every demand charge that it counts towards."""
    period, charge = grid.in_charge.nonzero()
    peak_price = np.broadcast_to(grid.peak_price, grid.paid_peak_kwh.shape)
    peaks = model.add_variables(peak_price.ravel(), low=grid.paid_peak_kwh.ravel())
    peaks = peaks.reshape(peak_price.shape)
    under_peak = model.add_rows(-grid.net_load_kwh[period].clip(min=0))
    model.add_terms(under_peak, bought[period], 1 / grid.slots[period])
    model.add_terms(under_peak, peaks[grid.bill[period], charge], -1)
    return peaks


def _surplus_first(
    model: Model, bought: Variables, unsold: Variables, buying: _Range, keeping: _Range
) -> None:
    """Where buying is cheaper than selling, only a whole number keeps a period from doing both."""
    is_buying = model.add_variables(np.zeros(len(bought)), high=1.0, is_whole=True)
    only_if_buying = model.add_rows(buying.low)
    model.add_terms(only_if_buying, bought)
    model.add_terms(only_if_buying, is_buying, buying.low - buying.high)
    all_used_if_buying = model.add_rows(-keeping.low)
    model.add_terms(all_used_if_buying, is_buying, keeping.high - keeping.low)
    model.add_terms(all_used_if_buying, unsold, -1)
