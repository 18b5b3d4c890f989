"""Building an environment from a station's name."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple, get_args

import torch

from evcs_torch._config import setting_keys
from evcs_torch._errors import InputError, UnknownKeywordError, unknown_name
from evcs_torch.data._timeline import Timeline
from evcs_torch.envs._batch import Backend, Batch
from evcs_torch.envs._mix import in_turn, members_of, with_room_for
from evcs_torch.envs._origin import Part, cannot_change, origin_of
from evcs_torch.envs._scaling import fit_scaling
from evcs_torch.envs._stacked_env import station_env
from evcs_torch.envs._station import (
    Place,
    Station,
    first_and_others,
    load_station,
    split_days,
    station_changes,
    whole_timeline,
)
from evcs_torch.envs._tensor_env import StationEnv
from evcs_torch.sim._device import resolve_device


def make(
    env: str | Path | Sequence[str | Path] = "workplace",
    num_envs: int = 1024,
    *,
    device: str | torch.device = "auto",
    backend: Backend = "auto",
    days: Part = "all",
    scaling: Any = None,
    trust: bool = False,
    render_mode: str | None = None,
    differentiable: bool = False,
    **settings: Any,
) -> StationEnv:
    """Build a batch of stations that takes tensors and returns tensors.

    Args:
        env: The name of a bundled station, or the path of a station file. With a list of them, each
            episode is drawn from any of them, and the first gives the task and the scaling.
        num_envs: The number of stations that are stepped together.
        device: The PyTorch device. `auto` takes CUDA if it is available.
        backend: The code that runs a step. `fused` is the CPU kernel, and `tensor` uses eager
            PyTorch operations. `compiled` and `cuda-graphs` run those operations under
            `torch.compile`. `auto` takes `fused` on a CPU and `compiled` on a GPU, or `tensor` if
            those cannot do the work.
        days: The days to draw episodes from: `all`, `train`, `validation` or `test`. With any of
            the last three, observations are scaled by the statistics of the training days.
        scaling: A run folder, another environment or an SB3 model. The new environment takes over
            its task and its scaling, so that a policy from there sees these days as it saw its own.
        trust: Whether to import the Python functions that `scaling` names.
        render_mode: With `rgb_array`, the environment records what `render` draws.
        differentiable: Whether to step on floats, so that rewards and observations carry gradients
            back to the actions.
        **settings: Any setting of a station file, such as `sessions`, `prices`, `representation`,
            `context`, `action` or `cap_kw`. With `draw`, as in `draw={"cap_kw": [100, 150]}`, each
            episode gets one of the values of each setting.

    Returns:
        The tensor environment. Call its `reset` before the first step.
    """
    _refuse_unknown(settings)
    if days not in get_args(Part):
        raise unknown_name("days", str(days), get_args(Part))
    env, settings = first_and_others(env, settings)
    device, station = resolve_device(device), load_station(env, settings)
    origin = None if scaling is None else origin_of(scaling)
    if origin:
        if station.site.slot_minutes != origin.settings.site.slot_minutes:
            raise cannot_change("slot_minutes", origin.settings.site.slot_minutes)
        task = origin.task_for(station_changes(settings).get("task", {}), trust)
        station = station.model_copy(update={"task": task})
    members = members_of(station)
    parts = [_days_of(member.place, days) for member in in_turn(members)]
    if origin:
        fitted = origin.scaling
    else:
        own = _days_of(station, days) if station.mix.draw else parts[0]
        fitted = with_room_for(fit_scaling(own.train, station.task), [p.train for p in parts])
    timeline, *others = (part.chosen for part in parts)
    batch = Batch(
        timeline,
        station.task,
        fitted,
        num_envs,
        device,
        backend,
        ports=max(origin.ports if origin else 1, *(part.ports for part in parts)),
        differentiable=differentiable,
        others=others,
    )
    return station_env(batch, station, days, render_mode)


class _Chosen(NamedTuple):
    chosen: Timeline
    train: Timeline  # the days that observations are scaled by
    ports: int  # the same for each part of a station's days


def _days_of(place: Place, days: Part) -> _Chosen:
    if days == "all":
        timeline = whole_timeline(place)
        return _Chosen(timeline, timeline, 1)
    parts = split_days(place)
    if getattr(parts, days) is None:
        raise InputError("This station has no test days: its test_share is 0.")
    ports = max(int(part.plugged_in().max()) for part in parts if part)
    return _Chosen(getattr(parts, days), parts.train, ports)


def _refuse_unknown(settings: dict[str, Any]) -> None:
    names = [key.rpartition(".")[2] for key in setting_keys(Station)]
    for key in settings:
        if "." not in key and key not in names:
            error = unknown_name("setting", key, names)
            raise UnknownKeywordError(f"make() got an unexpected keyword argument '{key}'. {error}")
