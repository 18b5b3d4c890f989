"""From a site's circuits, battery and taper to the simulator's constants, rows and tables.

A calendar and a live site both come through here.
"""

import numpy as np
import torch

from evcs_torch.data._site import Site
from evcs_torch.data._taper import NO_DECAY, NO_OFFSET_KWH, Taper
from evcs_torch.sim._device import constant
from evcs_torch.sim._state import (
    CIRCUIT_WEIGHT_UNIT,
    DECAY_UNIT,
    NEED,
    PART_ROWS,
    SLOTS_LEFT,
    TAPER_DECAY,
    TAPER_OFFSET,
    UNITS_PER_KWH,
    WIRING,
    Circuits,
    Rules,
    Storage,
)
from evcs_torch.sim._units import slot_energy
from evcs_torch.sim._vehicles import taper_of_rows

MOST_ROUNDS = 3  # of an allocation under circuits
_NO_LIMIT_KW = 1e9
_ROUNDING = 1e-6  # of a unit of weight


def with_parts(
    rules: Rules, site: Site, weights: np.ndarray, tapers: bool, device: torch.device
) -> Rules:
    """Add the site's parts. `weights` is (circuits, columns), as in `Wiring`."""
    circuits = battery = None
    if site.has_circuits:
        of_chargers, of_site = (
            _in_units(each, device) for each in (weights, site.wiring.site_share)
        )
        overlap = (weights > 0).sum(0).max(initial=0) > 1  # or else one round gives all there is
        circuits = Circuits(of_chargers, of_site, MOST_ROUNDS if overlap else 1)
    if site.battery:
        battery = Storage(
            capacity=int(site.battery.capacity_kwh * UNITS_PER_KWH),
            efficiency=site.battery.efficiency,
            wear_price=site.battery.wear_per_kwh / UNITS_PER_KWH,
        )
    return rules._replace(circuits=circuits, battery=battery, tapers=tapers)


def _in_units(weights: np.ndarray, device: torch.device) -> torch.Tensor:
    """Rounded up, so that no limit is exceeded."""
    return constant(np.ceil(weights * CIRCUIT_WEIGHT_UNIT - _ROUNDING).clip(min=0), device)


def with_part_rows(
    rows: np.ndarray, column: np.ndarray, taper: Taper | None, slots: np.ndarray | None = None
) -> np.ndarray:
    """Widen (vehicles, rows) to `PART_ROWS`, and cut each need to what its taper lets through.

    Args:
        column: Each one's column of `Circuits.weights`.
        slots: Those that each has to charge in, if they are not its slots left.
    """
    rows = np.pad(rows, ((0, 0), (0, PART_ROWS - rows.shape[1])))
    rows[:, WIRING] = column
    rows[:, TAPER_OFFSET] = np.rint((taper.offset if taper else NO_OFFSET_KWH) * UNITS_PER_KWH)
    rows[:, TAPER_DECAY] = np.rint((taper.decay if taper else NO_DECAY) * DECAY_UNIT)
    if taper:
        slots = rows[:, SLOTS_LEFT] if slots is None else slots
        reach = taper_of_rows(rows.astype(float)).reach(slots)
        rows[:, NEED] = np.minimum(rows[:, NEED], reach.clip(min=1))
    return rows


def part_tables(site: Site, net_load_kw: np.ndarray, is_on: np.ndarray) -> dict[str, np.ndarray]:
    """The parts' `SiteTables`, for slots with this load. A battery works where `is_on`."""
    tables = {}
    if site.has_circuits:
        tables["circuit_limits"] = slot_energy(site, site.wiring.left_kw(net_load_kw))
    if site.battery:
        tables["spare"] = slot_energy(site, site.spare_kw(net_load_kw).clip(max=_NO_LIMIT_KW))
        tables["battery_rate"] = slot_energy(site, site.battery.max_kw) * is_on
    return tables
