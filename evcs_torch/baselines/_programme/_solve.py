"""Joining the parts: in each period, the connection supplies what the others draw."""

from typing import NamedTuple

import numpy as np

from evcs_torch.baselines._programme._battery import Store, add_battery, carried_out
from evcs_torch.baselines._programme._circuits import Wires, add_circuits
from evcs_torch.baselines._programme._connection import Connection, add_connection
from evcs_torch.baselines._programme._model import Model, Start
from evcs_torch.baselines._programme._vehicles import ROUNDING_KWH, Fleet, add_vehicles

_BELOW_THE_CAP = 1e-12  # of it, since a sum of floats may overstep it by its last digits


class Solution(NamedTuple):
    energy_kwh: np.ndarray  # (flows,)
    battery_kwh: np.ndarray  # (periods,) positive while it charges; zeros if there is none


class Programme:
    """The least net cost: the bill, less the worth of the energy that is delivered.

    Attributes:
        model: A caller may add rows of its own before it solves.
        energy: The variables of the fleet's flows.
        battery: Those of any battery.
        peaks: (bills, charges) those of the peaks.
    """

    def __init__(
        self, fleet: Fleet, grid: Connection, wires: Wires | None = None, store: Store | None = None
    ) -> None:
        self.model, self._fleet, self._grid, self._store = Model(), fleet, grid, store
        balanced = np.zeros(len(grid.slots))
        draw = self.model.add_rows(balanced, balanced, Start.AT_LOW)
        self.energy = add_vehicles(self.model, fleet, draw, grid.price)
        self.battery = add_battery(self.model, store, draw) if store else None
        if wires:
            add_circuits(self.model, wires, fleet, self.energy, self.battery)
        battery_kwh = store.most_kwh if store else balanced
        most_kwh = self._by_period(fleet.most_kwh) + battery_kwh
        self.peaks = add_connection(self.model, grid, draw, most_kwh, battery_kwh)

    def solve(self, whole_numbers: bool = True) -> Solution:
        """`whole_numbers` is as for `Model.solve`."""
        fleet, grid = self._fleet, self._grid
        usual_cost = np.abs(grid.price).mean() or fleet.worth.max(initial=0) or 1.0
        values = self.model.solve(usual_cost, whole_numbers)
        energy_kwh, battery_kwh = values[self.energy], np.zeros(len(grid.slots))
        if self.battery and self._store:
            taken_kwh, given_kwh = values[self.battery.taken], values[self.battery.given]
            is_two_way = np.minimum(taken_kwh, given_kwh) > ROUNDING_KWH
            battery_kwh = carried_out(self._store, taken_kwh - given_kwh, is_two_way)
        # The solver may overstep the cap by its tolerance.
        drawn_kwh = self._by_period(energy_kwh).clip(min=ROUNDING_KWH)
        allowed = (grid.cap_kwh * grid.slots - battery_kwh) / drawn_kwh - _BELOW_THE_CAP
        return Solution(energy_kwh * allowed.clip(0, 1)[fleet.period], battery_kwh)

    def _by_period(self, flow_kwh: np.ndarray) -> np.ndarray:
        return np.bincount(self._fleet.period, flow_kwh, len(self._grid.slots))
