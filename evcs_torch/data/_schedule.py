"""A charging schedule, in float64."""

from typing import NamedTuple

import numpy as np


class Schedule(NamedTuple):
    """One entry per vehicle and slot in which energy flows."""

    slot: np.ndarray
    stay: np.ndarray  # index into the timeline's stays
    energy_kwh: np.ndarray  # bought from the grid
