"""The battery's block of the programme: what it takes, gives and holds in each period."""

from typing import NamedTuple

import numpy as np

from evcs_torch.baselines._programme._model import Model, Rows, Start, Variables
from evcs_torch.data._site import Battery
from evcs_torch.sim._battery import most_in, most_out, stored


class Store(NamedTuple):
    """A battery over periods that follow each other."""

    battery: Battery
    charge_kwh: float  # before the first
    most_kwh: np.ndarray  # (periods,) at the meter, in or out
    last_worth: float = 0.0  # of each kWh that it holds after the last


class Flows(NamedTuple):
    """Each is (periods,)."""

    taken: Variables
    given: Variables
    held: Variables  # at the end
    most_kwh: np.ndarray


def add_battery(model: Model, store: Store, draw: Rows) -> Flows:
    """Add what it takes to each period's `draw`, less what it gives. The solver starts it idle."""
    battery, nothing = store.battery, np.zeros(len(draw))
    taken = model.add_variables(nothing, high=store.most_kwh)
    given = model.add_variables(nothing + battery.wear_per_kwh, high=store.most_kwh)
    model.add_terms(draw, taken)
    model.add_terms(draw, given, -1)

    before_kwh, worth = np.zeros((2, len(draw)))
    before_kwh[0], worth[-1] = store.charge_kwh, store.last_worth
    held = model.add_variables(-worth, high=battery.capacity_kwh, start=Start.BASIC)
    balance = model.add_rows(before_kwh, before_kwh, Start.AT_LOW)
    gain, loss = stored(np.array([1.0, -1.0]), battery.efficiency)
    model.add_terms(balance, held)
    model.add_terms(balance[1:], held[:-1], -1)
    model.add_terms(balance, taken, -gain)
    model.add_terms(balance, given, -loss)
    return Flows(taken, given, held, store.most_kwh)


def carried_out(store: Store, flow_kwh: np.ndarray, is_two_way: np.ndarray) -> np.ndarray:
    """What a battery can do of the programme's net flows.

    At a negative price the programme may take and give in one period, so as to waste energy. A real
    battery cannot, and would be full too soon.
    """
    if not is_two_way.any():
        return flow_kwh
    battery, charge, flow_kwh = store.battery, np.float64(store.charge_kwh), flow_kwh.copy()
    for period, rate in enumerate(store.most_kwh):
        highest = most_in(charge, rate, battery.capacity_kwh, battery.efficiency)
        lowest = -most_out(charge, rate, battery.efficiency)
        flow_kwh[period] = min(max(flow_kwh[period], lowest), highest)
        charge += stored(flow_kwh[period], battery.efficiency)
    return flow_kwh
