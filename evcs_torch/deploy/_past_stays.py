"""A driver's finished stays, as a table of floats.

The columns are the arrival, the departure, the energy in kWh, the stated departure and the stated
energy. Times are microseconds since 1970, and what a driver did not state is NaN.
"""

from typing import Any, NamedTuple

import numpy as np

from evcs_torch.data._align import MAX_STAY_KWH
from evcs_torch.reading._calendar import DAY_US

STAY_COLUMNS = 5
ARRIVAL, DEPARTURE, ENERGY = 0, 1, 2
LONGEST_US = 366 * DAY_US


class KnownStays(NamedTuple):
    """A vehicle's `past_stays`, where they come from a state file and need no checking."""

    rows: np.ndarray  # (stays, STAY_COLUMNS)


def is_usable(arrival_us: Any, departure_us: Any, energy_kwh: Any) -> Any:
    """Whether a stay can be true. It takes numbers, or arrays of them."""
    length_us = departure_us - arrival_us
    is_in_time = (length_us > 0) & (length_us <= LONGEST_US)
    return is_in_time & (energy_kwh > 0) & (energy_kwh <= MAX_STAY_KWH)


def stated_energy_kwh(stated_kwh: float) -> float:
    """A statement of no energy at all counts as no statement."""
    return min(stated_kwh, MAX_STAY_KWH) if stated_kwh > 0 else np.nan
