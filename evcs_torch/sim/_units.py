"""From kilowatts to the simulator's units of energy in a slot."""

import numpy as np

from evcs_torch.data._site import Site
from evcs_torch.sim._state import UNITS_PER_KWH

MAX_SLOT_KWH = 20_000  # all vehicles' rates for one slot add up within int32


def slot_energy(site: Site, kw: float | np.ndarray) -> np.ndarray:
    """The units that `kw` delivers in a slot, rounded down so that no limit is exceeded."""
    return np.floor(np.asarray(kw) * site.slot_hours * UNITS_PER_KWH + 1e-4).astype(np.int64)


def meter_energy(site: Site, kw: float | np.ndarray) -> np.ndarray:
    """The units that a meter's reading stands for in a slot."""
    return np.rint(np.asarray(kw) * site.slot_hours * UNITS_PER_KWH).astype(np.int64)
