"""Drivers' habits as tensors, and the chances that a policy reads from them."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from evcs_torch.data._habits._curves import KNOTS, Grid
from evcs_torch.data._habits._mixed import Habits
from evcs_torch.sim._device import constant
from evcs_torch.sim._state import look_up


class HabitTables(NamedTuple):
    """The fields of `Habits` as tensors on a device, with a row for each stay."""

    hours: Tensor
    energy_kwh: Tensor
    known_stays: Tensor


def habit_tables(habits: Habits | None, device: torch.device) -> HabitTables | None:
    """Put `habits` on `device`."""
    if habits is None or not len(habits.known_stays):
        return None
    tables = (np.ascontiguousarray(getattr(habits, name)) for name in HabitTables._fields)
    return HabitTables._make(constant(each, device) for each in tables)


def chance_of_more(
    grid: Grid, curves: Tensor, stay: Tensor, so_far: Tensor, more: Tensor
) -> Tensor:
    """The chance that an amount exceeds `so_far + more`, given that it exceeds `so_far`."""

    def hazard(amount: Tensor) -> Tensor:
        place = torch.log1p(amount / grid.unit) / grid.growth
        below = place.detach().clamp(max=KNOTS - 2).floor()
        knot = stay * KNOTS + below.int()
        low, high = (look_up(curves.flatten(), each) for each in (knot, knot + 1))
        return torch.lerp(low, high, place - below)

    return (hazard(so_far) - hazard(so_far + more)).clamp(max=0).exp()
