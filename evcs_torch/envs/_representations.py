"""Ways to describe the vehicles at a station with a fixed number of features."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from evcs_torch.sim._kernel._observation import COUNTS, EACH_VEHICLE, TOTALS, Columns, lowest_ticks
from evcs_torch.sim._state import TICK_BITS, TICKS_PER_SLOT, State


class Sizes(NamedTuple):
    """What is usual at the station, and so counts as 1 in a scaled feature."""

    group_vehicles: float  # a power of two, so that scaled counts are exact
    stay_slots: float
    power_kw: float
    kw_per_unit: float
    ports: int
    group_edges: list[int]  # the highest laxity of every group but the top one
    max_demand: int


class Representation(NamedTuple):
    names: list[str]
    scale: list[float]  # a feature is its value in the units of its name, times this
    describe: Callable[[State], Tensor]  # (num_envs, features), scaled
    fused: Columns | None = None  # the same, for the CPU kernel to write as it steps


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
    columns, scale = torch.from_numpy(column_of_laxity).to(device), 1 / sizes.group_vehicles

    def describe(state: State) -> Tensor:
        column = columns[(state.laxity >> TICK_BITS).clamp(0, top)]
        if demands > 1:
            column = column + ((_work_ticks(state) - 1) >> TICK_BITS).clamp(0, demands - 1)
        counts = torch.zeros(len(column), len(names), device=column.device)
        return counts.scatter_add(1, column, (state.need > 0) * scale)

    fused = Columns(COUNTS, scale, 0.0, column_of_laxity, demands, lowest_ticks(lows))
    return Representation(names, [scale] * len(names), describe, fused)


def _laxity(sizes: Sizes, device: torch.device) -> Representation:
    """The paper's state: the number of vehicles at each laxity."""
    return _counts(sizes, device, demands=1)


def _laxity_demand(sizes: Sizes, device: torch.device) -> Representation:
    """The number at each laxity and demand, which also tells who is about to leave."""
    return _counts(sizes, device, sizes.max_demand)


def _vehicles(sizes: Sizes, device: torch.device) -> Representation:
    """Each waiting vehicle's demand and parking time in slots, in order of arrival."""
    ports, scale = sizes.ports, 1 / sizes.stay_slots
    names = [f"{name}_{port}" for name in ("demand", "parking") for port in range(ports)]

    def describe(state: State) -> Tensor:
        both = torch.stack([_work_ticks(state) / TICKS_PER_SLOT, state.slots_left], 1) * scale
        return torch.nn.functional.pad(both, (0, ports - both.shape[2])).flatten(1)

    fused = Columns(EACH_VEHICLE, scale / TICKS_PER_SLOT, scale)
    return Representation(names, [scale] * len(names), describe, fused)


def _totals(sizes: Sizes, device: torch.device) -> Representation:
    """Only what must flow now and what can."""
    scale = sizes.kw_per_unit / sizes.power_kw
    return Representation(
        ["floor_kw", "ceiling_kw"],
        [1 / sizes.power_kw] * 2,
        lambda state: torch.stack([state.floor, state.ceiling], 1) * scale,
        Columns(TOTALS, scale),
    )


def _work_ticks(state: State) -> Tensor:
    return (state.slots_left << TICK_BITS) - state.laxity


REPRESENTATIONS = {
    "vehicles": _vehicles,
    "laxity": _laxity,
    "laxity-demand": _laxity_demand,
    "totals": _totals,
}
