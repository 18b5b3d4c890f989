"""Writing one station's observation."""

from typing import Any, NamedTuple

import numpy as np

from evcs_torch.sim._kernel import _lanes as lanes
from evcs_torch.sim._kernel._lanes import WIDTH, inlined, load, where
from evcs_torch.sim._state import SLOTS_LEFT, TICK_BITS

# How the kernel describes the vehicles. With NOTHING it leaves those columns at zero.
NOTHING, COUNTS, EACH_VEHICLE, TOTALS = range(4)
HIGHEST_SHOWN = 4.0  # of the scaled limit, which is all but endless out of every charge's period


class Columns(NamedTuple):
    """How to describe the vehicles."""

    kind: int
    scale: float = 1.0
    parking_scale: float = 1.0  # for EACH_VEHICLE
    # For COUNTS: the first column of each whole laxity, the last standing for all beyond it.
    laxity_column: np.ndarray = np.zeros(1, np.int64)
    demand_columns: int = 1
    lowest_ticks: np.ndarray = np.zeros(WIDTH, np.int32)


def lowest_ticks(lowest_laxity: list[int]) -> np.ndarray:
    """(WIDTH,) where each of the first laxity groups starts. No vehicle reaches the spare lanes."""
    return np.array([*(low << TICK_BITS for low in lowest_laxity), *[2**31 - 1] * WIDTH], np.int32)[
        :WIDTH
    ]


class Layout(NamedTuple):
    """An observation: a row of `context`, `width` columns on the vehicles, then the peak."""

    context: np.ndarray  # (slots + 1, context features) float32
    width: int
    peak_scale: float  # 0 when there is no such column
    site_scale: float  # of the extended model's peaks and room; 0 if those are not shown
    limit_scale: float  # of the peak limit, which is shown in their place if it is on
    # The fields of `Columns`: numba's threads cannot be handed nested tuples.
    kind: int
    scale: float
    parking_scale: float
    laxity_column: np.ndarray
    demand_columns: int
    lowest_ticks: np.ndarray


@inlined
def observe(layout: Any, state: Any, env: int, obs: Any) -> None:
    """Write one station's context and representation into `obs`."""
    context, vehicles, count = (
        layout.context[state.slot[env]],
        state.vehicles[env],
        state.count[env],
    )
    first, scale = len(context), np.float32(layout.scale)
    for at in range(0, len(obs), WIDTH):
        lanes.store_some(obs, at, lanes.load_some(context, at, first - at), len(obs) - at)
    if layout.peak_scale:
        obs[first + layout.width] = state.peak[env] * layout.peak_scale
    if not count:
        return
    if layout.kind == COUNTS and layout.width <= WIDTH and layout.demand_columns == 1:
        # With a lane for each group, count the vehicles at or above its lowest laxity.
        laxity, lows, above = state.laxity[env], load(layout.lowest_ticks, 0), lanes.full(0)
        for eighth in range((count + 7) >> 3):
            for offset in range(8):
                above = where(lows <= laxity[np.uint32(8 * eighth + offset)], above + 1, above)
        above = where(lanes.positions() > 0, above, count)  # the padding is no vehicle
        counts = lanes.to_float(above - lanes.following(above))
        lanes.store_some(obs, first, counts * scale, layout.width)
    elif layout.kind == COUNTS:
        top = len(layout.laxity_column) - 1
        for port in range(count):
            ticks = state.laxity[env, port]
            column = first + layout.laxity_column[np.uint64(min(max(ticks >> TICK_BITS, 0), top))]
            if layout.demand_columns > 1:
                work = (vehicles[SLOTS_LEFT, port] << TICK_BITS) - ticks
                column += min(max((work - 1) >> TICK_BITS, 0), layout.demand_columns - 1)
            obs[np.uint64(column)] += scale
    elif layout.kind == EACH_VEHICLE:
        half = layout.width // 2
        for port in range(min(count, half)):
            work = (vehicles[SLOTS_LEFT, port] << TICK_BITS) - state.laxity[env, port]
            obs[first + port] = work * layout.scale
            obs[first + half + port] = vehicles[SLOTS_LEFT, port] * layout.parking_scale
    elif layout.kind == TOTALS:
        obs[first] = state.floor[env] * layout.scale
        obs[first + 1] = state.ceiling[env] * layout.scale
