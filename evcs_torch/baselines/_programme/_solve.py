"""Joining the parts: in each period, the connection supplies what the others draw."""

import numpy as np

from evcs_torch.baselines._programme._connection import Connection, add_connection
from evcs_torch.baselines._programme._model import Model, Start
from evcs_torch.baselines._programme._vehicles import ROUNDING_KWH, Fleet, add_vehicles

_BELOW_THE_CAP = 1e-12  # of it, since a sum of floats may overstep it by its last digits


class Programme:
    """The least net cost: the bill, less the worth of the energy that is delivered.

    Attributes:
        model: A caller may add rows of its own before it solves.
        energy: The variables of the fleet's flows.
    """

    def __init__(self, fleet: Fleet, grid: Connection) -> None:
        self.model, self._fleet, self._grid = Model(), fleet, grid
        balanced = np.zeros(len(grid.slots))
        draw = self.model.add_rows(balanced, balanced, Start.AT_LOW)
        self.energy = add_vehicles(self.model, fleet, draw, grid.price)
        add_connection(self.model, grid, draw, self._by_period(fleet.most_kwh))

    def solve(self, whole_numbers: bool = True) -> np.ndarray:
        """Return the kWh of each flow. `whole_numbers` is as for `Model.solve`."""
        fleet, grid = self._fleet, self._grid
        usual_cost = np.abs(grid.price).mean() or fleet.worth.max() or 1.0
        energy_kwh = self.model.solve(usual_cost, whole_numbers)[self.energy]
        # The solver may overstep the cap by its tolerance.
        drawn_kwh = self._by_period(energy_kwh).clip(min=ROUNDING_KWH)
        allowed = (grid.cap_kwh * grid.slots / drawn_kwh - _BELOW_THE_CAP).clip(0, 1)
        return energy_kwh * allowed[fleet.period]

    def _by_period(self, flow_kwh: np.ndarray) -> np.ndarray:
        return np.bincount(self._fleet.period, flow_kwh, len(self._grid.slots))
