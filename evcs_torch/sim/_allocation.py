"""Handing out a station's total among its vehicles."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from evcs_torch.sim._amounts import quotient, rounded, running_sum, settled, station_sum
from evcs_torch.sim._state import TICKS_PER_SLOT, State

PRIORITY_PER_SCORE = 2**20
_HIGHEST_SCORE = 500  # which keeps a priority within ±2^29


def queue(priority: Tensor, need: Tensor) -> Tensor:
    """Return the ports in the order in which they are served, lowest `priority` first.

    Ties go to the larger `need`, and then to the earlier port.
    """
    key = (priority.round() if priority.is_floating_point() else priority).long()
    return key.mul_(2**32).sub_(need.int()).argsort(dim=1, stable=True)


def allocate(least: Tensor, most: Tensor, priority: Tensor, need: Tensor, total: Tensor) -> Tensor:
    """Give each vehicle its `least`, then fill them to their `most` in order until `total` is met.

    The order is that of `queue`. `total` is (num_envs,); the others and the result are
    (num_envs, ports).
    """
    order = queue(priority, need)
    room = (most - least).gather(1, order)
    left = total.to(room.dtype) - least.sum(1, dtype=room.dtype)
    extra = (left[:, None] - running_sum(room)).clamp_(max=0).add_(room)
    return least.scatter_add(1, order, extra.clamp_(min=0))


def allocate_smoothly(least: Tensor, most: Tensor, state: State, total: Tensor) -> Tensor:
    """Smoothed least laxity first, by Chen and others. The arguments are as for `allocate`.

    Each vehicle gets its rate times `level - laxity + 1`, held between its `least` and its `most`.
    One level serves the whole station, and is set so that `total` is met. Vehicles of about the
    same laxity then share the power, where `allocate` would switch between them.
    """
    rate, room = state.rate.double(), (most - least).double()
    first = state.laxity.double() / TICKS_PER_SLOT - 1 + least / rate.clamp(min=1)
    last = first + room / rate.clamp(min=1)
    # As the level rises from `first` to `last`, a vehicle adds its rate to the slope of the sum.
    levels, order = torch.cat([first, last], 1).sort(dim=1, stable=True)
    slopes = torch.cat([rate, -rate], 1).gather(1, order).cumsum(1)
    sums = pad((slopes[:, :-1] * levels.diff(dim=1)).cumsum(1), (1, 0))
    left = (total - station_sum(least))[:, None]
    below = ((sums < left).sum(1, keepdim=True) - 1).clamp(min=0)
    rise = (left - sums.gather(1, below)) / slopes.gather(1, below).clamp(min=1)
    extra = ((levels.gather(1, below) + rise - first) * rate).clamp(min=0).minimum(room)
    # Rounding the running sum, and not each part, keeps the total.
    so_far = rounded(settled(extra.cumsum(1), least), least)
    return (least + pad(so_far, (1, 0)).diff(dim=1)).minimum(most)


def score_priority(score: Tensor) -> Tensor:
    """Turn real scores, such as a network's, into priorities. The highest score goes first."""
    return (score.nan_to_num().clamp(-_HIGHEST_SCORE, _HIGHEST_SCORE) * -PRIORITY_PER_SCORE).int()


def rank_priority(score: Tensor) -> Tensor:
    """Turn scores of any type and size into priorities, with their order and ties kept exactly."""
    score = score.contiguous()
    return torch.searchsorted(score.sort(1).values, score, out_int32=True)


def _demand_ratio(state: State) -> Tensor:
    ticks_left = (state.slots_left * TICKS_PER_SLOT).clamp(min=1)
    return score_priority(quotient(ticks_left - state.laxity, ticks_left))


SMOOTHED_LAXITY = "smoothed-laxity"  # the one rule that `allocate_smoothly` carries out
PRIORITY_RULES: dict[str, Callable[[State], Tensor]] = {
    "least-laxity": lambda state: state.laxity,
    "earliest-deadline": lambda state: state.slots_left,
    "first-come": lambda state: state.stay,
    "demand-ratio": _demand_ratio,
    SMOOTHED_LAXITY: lambda state: state.laxity,
}
