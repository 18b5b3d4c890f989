"""The CPU kernel proves itself against the tensor path before a process relies on it.

It is compiled for the processor at hand, and a compiler has been known to get that wrong. A kernel
from the cache on disk is checked too, since nothing says that the process that made it checked it.
"""

import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import torch
from torch.utils._pytree import tree_leaves

from evcs_torch.data._site import Site
from evcs_torch.envs._example import example_timeline
from evcs_torch.envs._scaling import fit_scaling
from evcs_torch.envs._task import Task
from evcs_torch.peaks._margins import Margins
from evcs_torch.sim._device import cpu_threads
from evcs_torch.sim._fused import STATIONS_PER_THREAD

_LIMITED = {"cap_kw": 150, "demand_charge_per_kw": 5}
# Between them they reach each of the kernel's branches, with up to three vectors of vehicles.
_CASES: list[tuple[dict[str, Any], dict[str, Any]]] = [
    ({}, {"representation": "laxity"}),
    (_LIMITED, {"representation": "laxity-demand", "reward": "saving", "priority": "first-come"}),
    (_LIMITED | {"whole_slots": True}, {"representation": "vehicles", "action": "per-vehicle"}),
]
_REAL = {"min_kw": 2, "demand_charges": [{"per_kw": 5, "start_hour": 9}], "drivers": "unknown"}
_REAL_CASES: list[tuple[dict[str, Any], dict[str, Any]]] = [
    (_REAL | {"connection_kw": 150, "pausing": False}, {"context": "site", "reward": "saving"}),
    (_REAL | {"drivers": "exact"}, {"representation": "totals", "action": "per-vehicle"}),
    (_REAL | {"drivers": "exact"}, {"hold_peaks": True}),
]
_STEPS = 26  # a day of hours, and into the next episode


@cache
def kernel_is_right(batch_class: Callable[..., Any], threaded: bool, real: bool) -> bool:
    """Whether the kernel agrees with the tensor path. `real` checks the extended model's loop."""
    cases = _REAL_CASES if real else _CASES
    cases, num_envs = (cases[1:2], 2 * STATIONS_PER_THREAD) if threaded else (cases, 4)
    with cpu_threads(2 if threaded else 1):
        if all(_agrees(batch_class, num_envs, site, task) for site, task in cases):
            return True
    warnings.warn(
        "The CPU kernel that was compiled for this processor gives wrong results, so the tensor "
        "path takes over. That is slower, but right. Please report it, with the output of "
        "`numba -s`.",
        RuntimeWarning,
        stacklevel=2,
    )
    return False


def _agrees(
    batch_class: Callable[..., Any], num_envs: int, site: dict[str, Any], settings: dict[str, Any]
) -> bool:
    timeline, task = example_timeline(Site(slot_minutes=60, **site), 100), Task(**settings)
    scaling = fit_scaling(timeline, task.built_in("hold_peaks"))
    if task.hold_peaks:  # any peak target will do, and fitting compiles more code
        scaling = scaling.model_copy(update={"aims": Margins(margins_kw=[50], reserve=0.3)})
    arguments = timeline, task, scaling, num_envs, "cpu"
    kernel, tensor = (
        batch_class(*arguments, "fused", proven=True),
        batch_class(*arguments, "tensor"),
    )
    return steps_alike(kernel, tensor, _STEPS)


def steps_alike(one: Any, other: Any, slots: int) -> bool:
    """Whether two batches, on any devices, give the same under the same random actions."""
    for batch in (one, other):
        batch.start(torch.arange(1, batch.num_envs + 1, device=batch.device))
    shape = (slots, one.num_envs, *one.action_space.shape)
    for action in torch.from_numpy(np.random.default_rng(0).uniform(-1.2, 1, shape)):
        mine, theirs = (
            tree_leaves([batch.advance(action.to(batch.device))[:3], batch.state])
            for batch in (one, other)
        )
        pairs = zip(mine, theirs, strict=True)
        if not all(a is b is None or _same(a.cpu(), b.cpu()) for a, b in pairs):
            return False  # at once, since a wrong state could send the kernel out of bounds
    return True


def _same(one: torch.Tensor, other: torch.Tensor) -> bool:
    if one.is_floating_point():
        return torch.allclose(one, other, rtol=1e-4, atol=1e-4)
    return torch.equal(one, other)
