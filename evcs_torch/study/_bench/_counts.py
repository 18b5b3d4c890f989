"""What a step of the tensor path asks of a device, counted rather than timed."""

from typing import Any, NamedTuple
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from evcs_torch.envs._batch import Batch
from evcs_torch.envs._tensor_env import StationEnv


class Fused(NamedTuple):
    kernels: int
    bytes_per_station: float  # read and written, by Inductor's own estimate


def eager_operations(batch: Batch) -> int:
    """How many operations of a step do work. On a GPU each launches at least one kernel."""
    counted = []

    class Counter(TorchDispatchMode):
        def __torch_dispatch__(
            self, func: Any, types: Any, args: Any = (), kwargs: Any = None
        ) -> Any:
            counted.append(not func.is_view)
            return func(*args, **(kwargs or {}))

    env, action = _ready(batch)
    with Counter():
        env.step(action)
    return sum(counted)


def after_fusion(batch: Batch) -> Fused:
    """Compile the step of a new batch. Calls into PyTorch, such as a sort, count as kernels too."""
    from torch._inductor import config
    from torch._inductor.scheduler import NopKernelSchedulerNode, Scheduler

    schedules, generate = [], Scheduler.codegen

    def note_and_generate(scheduler: Scheduler) -> None:
        nodes = [node for node in scheduler.nodes if not isinstance(node, NopKernelSchedulerNode)]
        working = [node for node in nodes if type(node.node).__name__ != "MultiOutput"]
        size = sum(node.get_read_write_buffers_sizes() for node in nodes)
        schedules.append(Fused(len(working), size / batch.num_envs))
        generate(scheduler)

    env, action = _ready(batch)
    # A graph from the cache is not scheduled again, and Inductor has no public hook for this.
    with (
        config.patch(fx_graph_cache=False),
        mock.patch.object(Scheduler, "codegen", note_and_generate),
    ):
        env.step(action)
    return schedules[0]


def _ready(batch: Batch) -> tuple[StationEnv, torch.Tensor]:
    env = StationEnv(batch)
    env.reset(seed=0)
    return env, torch.zeros(env.num_envs, 1, device=env.device)
