"""Stacked frames: an observation followed by those of the slots before, the latest first."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad


def stacked_names(names: Sequence[str], frames: int) -> tuple[str, ...]:
    """Return the names of stacked features. The present frame keeps its names and comes first."""
    earlier = (f"earlier_{slots}_{name}" for slots in range(1, frames) for name in names)
    return (*names, *earlier)


def first_stack(obs: Tensor, frames: int) -> Tensor:
    """(num_envs, frames * features). Frames from before an episode began are 0."""
    return pad(obs, (0, (frames - 1) * obs.shape[1]))


def pushed(stack: Tensor, obs: Tensor, remembers: Tensor) -> Tensor:
    """The stack one slot later. Rows that are not in the mask `remembers` begin afresh."""
    earlier = stack[:, : stack.shape[1] - obs.shape[1]]
    return torch.cat([obs, earlier.where(remembers[:, None], 0.0)], 1)
