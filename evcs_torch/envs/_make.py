"""Building an environment from a station's name."""

from pathlib import Path
from typing import Any, Literal

import torch

from evcs_torch._errors import InputError, unknown_name
from evcs_torch.envs._scaling import fit_scaling
from evcs_torch.envs._station import Days, load_station, split_days, whole_timeline
from evcs_torch.envs._tensor_env import Backend, StationEnv
from evcs_torch.sim._device import resolve_device


def make(
    env: str | Path = "workplace",
    num_envs: int = 1024,
    *,
    device: str | torch.device = "auto",
    backend: Backend = "auto",
    days: Literal["all", "train", "validation", "test"] = "all",
    **settings: Any,
) -> StationEnv:
    """Build a batched tensor environment.

    Args:
        env: A built-in station's name, or the path of a station file.
        num_envs: The number of stations that are stepped together.
        device: `auto` takes CUDA where there is one.
        backend: `fused` (the CPU's default), `tensor` (a GPU's), or the tensor path under
            `torch.compile`: `compiled` or `cuda-graphs`.
        days: The days to draw episodes from. Each of the three parts is scaled by the
            statistics of the training days.
        **settings: Any setting of a station file, such as `sessions`, `prices`,
            `representation`, `context`, `action` or `cap_kw`.
    """
    device, station = resolve_device(device), load_station(env, settings)
    if days == "all":
        timeline = train = whole_timeline(station)
    elif days in Days._fields:
        parts = split_days(station)
        timeline, train = getattr(parts, days), parts.train
        if timeline is None:
            raise InputError("This station has no test days: its test_share is 0.")
    else:
        raise unknown_name("days", days, ["all", *Days._fields])
    scaling = fit_scaling(train, station.task)
    return StationEnv(timeline, station.task, scaling, num_envs, device, backend)
