"""Handing out a station's total among its vehicles."""

from collections.abc import Callable

import torch
from torch import Tensor

from evcs_torch.sim._state import TICKS_PER_SLOT, State


def allocate(least: Tensor, most: Tensor, priority: Tensor, need: Tensor, total: Tensor) -> Tensor:
    """Give each vehicle its `least`, then fill them to their `most` in order until `total` is met.

    The lowest `priority` goes first; ties go to the larger `need`, then to the earlier column.
    `total` is (num_envs,); the others and the result are (num_envs, ports) int32.
    """
    order = priority.long().mul_(2**32).sub_(need).argsort(dim=1, stable=True)
    room = (most - least).gather(1, order)
    left = total.int() - least.sum(1, dtype=torch.int32)
    extra = (left[:, None] - room.cumsum(1, dtype=torch.int32)).clamp_(max=0).add_(room)
    return least.scatter_add(1, order, extra.clamp_(min=0))


def score_priority(score: Tensor) -> Tensor:
    """Turn real scores, such as a network's, into priorities. The highest score goes first."""
    return (score.nan_to_num().clamp(-500, 500) * -(2**20)).int()


def rank_priority(score: Tensor) -> Tensor:
    """Turn scores of any type and size into priorities, with their order and ties kept exactly."""
    score = score.contiguous()
    return torch.searchsorted(score.sort(1).values, score, out_int32=True)


def _demand_ratio(state: State) -> Tensor:
    ticks_left = (state.slots_left * TICKS_PER_SLOT).clamp(min=1)
    return score_priority((ticks_left - state.laxity) / ticks_left)


PRIORITY_RULES: dict[str, Callable[[State], Tensor]] = {
    "least-laxity": lambda state: state.laxity,
    "earliest-deadline": lambda state: state.slots_left,
    "first-come": lambda state: state.stay,
    "demand-ratio": _demand_ratio,
}
