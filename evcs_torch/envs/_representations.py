"""Ways to describe the vehicles at a station with a fixed number of features.

Each `describe` is a function of the same `Vehicles` that a user's own representation gets.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from evcs_torch.envs._vehicles import Vehicles
from evcs_torch.sim import _compiling
from evcs_torch.sim._device import constant
from evcs_torch.sim._kernel._observation import COUNTS, EACH_VEHICLE, TOTALS, Columns, lowest_ticks
from evcs_torch.sim._state import TICKS_PER_SLOT, look_up

SET_COLUMNS = ("present", "demand_hours", "laxity_hours", "max_kw")
# Compiled for a GPU, up to so many counts are sums. Those are fused with the work before them,
# while a scatter needs a launch of its own to clear the counts.
_MOST_SUMS = 16


class Sizes(NamedTuple):
    """The station's usual amounts, which count as 1 in scaled features, and the number of
    groups.
    """

    group_vehicles: float  # a power of two, so that scaled counts are exact
    stay_slots: float
    power_kw: float
    kw_per_unit: float
    ports: int
    group_edges: list[int]  # the highest laxity of every group but the top one
    max_demand: int


class Representation(NamedTuple):
    names: list[str]
    describe: Callable[[Vehicles], Tensor]  # (num_envs, features), in the units of their names
    scale: float = 1.0  # an observation holds each feature times this
    fused: Columns | None = None  # the same, scaled, for the CPU kernel to write as it steps


def _counts(sizes: Sizes, device: torch.device, demands: int) -> Representation:
    edges = sizes.group_edges
    lows, top = [0, *(edge + 1 for edge in edges)], max(edges, default=-1) + 1
    names = [
        f"laxity_{low}" if low == high else f"laxity_{low}_{high}"
        for low, high in zip(lows, [*edges, "up"], strict=True)
    ]
    if demands > 1:
        labels = [*range(1, demands), f"{demands}_up"]
        names = [f"{name}_demand_{label}" for name in names for label in labels]
    column_of_laxity = np.searchsorted(edges, np.arange(top + 1)) * demands
    columns, scale = constant(column_of_laxity.astype(np.int32), device), 1 / sizes.group_vehicles
    as_sums = _compiling.is_gpu(device) and len(names) <= _MOST_SUMS

    def describe(vehicles: Vehicles) -> Tensor:
        column = look_up(columns, vehicles.laxity_slots.clamp(0, top).int())
        if demands > 1:
            column = column + vehicles.demand_slots.ceil().clamp(1, demands).int() - 1
        if as_sums and torch.compiler.is_compiling():
            column = column.where(vehicles.present, -1)
            return torch.stack([(column == each).sum(1) for each in range(len(names))], 1).float()
        counts = torch.zeros(len(column), len(names), device=column.device)
        return counts.scatter_add(1, column, vehicles.present.float())

    fused = Columns(COUNTS, scale, 0.0, column_of_laxity, demands, lowest_ticks(lows))
    return Representation(names, describe, scale, fused)


def _laxity(sizes: Sizes, device: torch.device) -> Representation:
    """The paper's state: the number of vehicles at each laxity."""
    return _counts(sizes, device, demands=1)


def _laxity_shares(sizes: Sizes, device: torch.device) -> Representation:
    """The share of the waiting vehicles at each laxity, which is alike at stations of any size."""
    counts = _counts(sizes, device, demands=1)

    def describe(vehicles: Vehicles) -> Tensor:
        each = counts.describe(vehicles)
        return each / each.sum(1, keepdim=True).clamp(min=1)

    return Representation([f"{name}_share" for name in counts.names], describe)


def _laxity_demand(sizes: Sizes, device: torch.device) -> Representation:
    """The number at each laxity and demand, which also tells who is about to leave."""
    return _counts(sizes, device, sizes.max_demand)


def _vehicles(sizes: Sizes, device: torch.device) -> Representation:
    """Each waiting vehicle's demand and parking time in slots, in order of arrival."""
    ports, scale = sizes.ports, 1 / sizes.stay_slots
    names = [f"{name}_{port}" for name in ("demand", "parking") for port in range(ports)]

    def describe(vehicles: Vehicles) -> Tensor:
        both = torch.stack([vehicles.demand_slots, vehicles.slots_left], 1)
        return pad(both, (0, ports - both.shape[2])).flatten(1)

    return Representation(
        names, describe, scale, Columns(EACH_VEHICLE, scale / TICKS_PER_SLOT, scale)
    )


def _totals(sizes: Sizes, device: torch.device) -> Representation:
    """Only the lower and the upper bound of the total power."""

    def describe(vehicles: Vehicles) -> Tensor:
        return torch.stack([vehicles.floor_kw, vehicles.ceiling_kw], 1)

    fused = Columns(TOTALS, sizes.kw_per_unit / sizes.power_kw)
    return Representation(["floor_kw", "ceiling_kw"], describe, 1 / sizes.power_kw, fused)


def set_rows(vehicles: Vehicles) -> Tensor:
    """(num_envs, SET_COLUMNS, ports)"""
    demand_hours = vehicles.demand_slots * vehicles.slot_hours
    columns = vehicles.present.float(), demand_hours, vehicles.laxity_hours, vehicles.max_kw
    return torch.stack(columns, 1)


def _set(sizes: Sizes, device: torch.device) -> Representation:
    """The vehicles as they are, for a network that learns how to sum them up."""
    names = [f"set_{name}_{port}" for name in SET_COLUMNS for port in range(sizes.ports)]

    def describe(vehicles: Vehicles) -> Tensor:
        rows = set_rows(vehicles)
        return pad(rows, (0, sizes.ports - rows.shape[2])).flatten(1)

    return Representation(names, describe)


REPRESENTATIONS = {
    "vehicles": _vehicles,
    "laxity": _laxity,
    "laxity-demand": _laxity_demand,
    "laxity-shares": _laxity_shares,
    "totals": _totals,
    "set": _set,
}
