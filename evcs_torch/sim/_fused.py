"""Running the CPU kernel on a batch of tensors, on as many threads as PyTorch uses."""

import os
from functools import cache
from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

from evcs_torch.sim._kernel._allocation import SCRATCH_ROWS
from evcs_torch.sim._kernel._extended import step_extended, step_extended_in_parallel
from evcs_torch.sim._kernel._observation import Layout
from evcs_torch.sim._kernel._stations import Output, step_in_parallel, step_stations
from evcs_torch.sim._state import Flow, Rules, State, World

STATIONS_PER_THREAD = 256  # below this, waking a thread costs more than it saves
_THREAD_GAP = 64  # items between threads' scratch spaces, so that they share no cache line
_IMPORTING_PROCESS = os.getpid()
_NO_TABLES: Any = torch.zeros(0)
_ABSENT: Any = 0  # what the kernel gets for a part that it does not have
_NOT_READ = ("circuit_limits", "battery")
_COMPILED: dict[Any, Any] = {}


class FusedStep:
    """Steps `state` in place. The kernel checks no bounds, so shapes are checked here."""

    def __init__(self, world: World, rules: Rules, layout: Layout, state: State) -> None:
        self._site = None if world.site is None else _arrays(world.site)
        # numba's threads cannot be handed nested tuples, so the site's tables go apart.
        calendar = _arrays(world._replace(site=_NO_TABLES))
        self._constants = (
            calendar,
            _as_declared(rules._replace(circuits=_ABSENT, battery=_ABSENT)),
            _as_declared(layout),
            _arrays(state),
        )
        self._num_envs, self._ports = state.laxity.shape
        self._features = layout.context.shape[1] + layout.width + bool(layout.peak_scale)
        self._features += state.peaks.shape[1] + 2 if layout.site_scale else 0
        self._features += 3 if layout.limit_scale else 0
        threads = max(1, min(self._num_envs // STATIONS_PER_THREAD, os.cpu_count() or 1))
        # Unlike NumPy, PyTorch starts an array on a cache line, where vector loads are fastest.
        shape = (threads, SCRATCH_ROWS, self._ports + _THREAD_GAP)
        self._scratch = torch.zeros(shape, dtype=torch.int32).numpy()
        self._final_obs = np.zeros((self._num_envs, self._features), np.float32)
        self._laxity = state.laxity, state.laxity.numpy()  # the usual priority, converted once

    def threads(self) -> int:
        """How many the next step will use. OpenMP's threads do not survive a fork."""
        threads = min(torch.get_num_threads(), len(self._scratch))
        return threads if threads == 1 or os.getpid() == _IMPORTING_PROCESS else 1

    def __call__(
        self, action: Tensor, priority: Tensor, threads: int, record: bool = False
    ) -> tuple[Tensor, Flow, Tensor, Tensor]:
        """Return new tensors: observation, flow, final observation and, if `record`, energies."""
        rows, ports = self._num_envs, self._ports
        if action.shape not in ((rows,), (rows, ports)) or priority.shape != (rows, ports):
            raise ValueError(f"Expected actions and priorities for {rows} stations.")
        is_laxity = priority is self._laxity[0]
        order = None if is_laxity else np.ascontiguousarray(priority.numpy(), np.int32)
        actions = np.ascontiguousarray(action.numpy(), np.float32).reshape(rows, -1)
        obs, final_obs, figures, terminated, energy, _ = self.run(actions, threads, order, record)
        flow = Flow(*map(torch.from_numpy, (*figures, terminated)))
        return torch.from_numpy(obs), flow, torch.from_numpy(final_obs), torch.from_numpy(energy)

    def run(
        self,
        actions: np.ndarray,
        threads: int,
        order: np.ndarray | None = None,
        record: bool = False,
    ) -> Output:
        """Do the same in contiguous arrays, which are not checked. The usual order is by laxity."""
        rows = self._num_envs
        output = Output(
            np.empty((rows, self._features), np.float32),
            self._final_obs,
            np.empty((4, rows), np.float32),
            np.empty(rows, np.bool_),
            np.zeros((rows * record, self._ports), np.int32),
        )
        priority = self._laxity[1] if order is None else order
        inputs = [*self._constants, actions, priority, output]
        kernels: tuple[Any, Any] = step_stations, step_in_parallel
        if self._site:
            kernels, inputs = (step_extended, step_extended_in_parallel), [self._site, *inputs]
        alone, in_parallel = kernels
        if threads > 1:
            _start_threads()
            _run(in_parallel, *inputs, self._scratch[:threads])
        else:
            _run(alone, 0, rows, *inputs, self._scratch[0])
        if np.count_nonzero(output.terminated):
            self._final_obs = np.zeros(output.obs.shape, np.float32)
            return output
        # One zero stands for them all, and the untouched buffer serves again.
        zeros = np.ndarray(output.obs.shape, np.float32, bytearray(4), strides=(0, 0))
        return Output(output.obs, zeros, *output[2:])


def _run(kernel: Any, *arguments: Any) -> None:
    """Call the kernel with cached types, since finding them takes longer than a small step."""
    if kernel not in _COMPILED:
        _COMPILED[kernel] = kernel.compile(tuple(map(numba.typeof, arguments)))
    _COMPILED[kernel](*arguments)


def _as_declared(fields: Any) -> Any:
    """Give each scalar its declared type, so that one compiled kernel serves every site."""
    types = type(fields).__annotations__.values()
    pairs = zip(types, fields, strict=True)
    return fields._make(
        kind(value) if kind in (int, float, bool) else value for kind, value in pairs
    )


@cache
def _start_threads() -> None:
    """Start numba's threads, which resets the OpenMP thread count that PyTorch shares."""
    threads = torch.get_num_threads()
    numba.get_num_threads()
    torch.set_num_threads(threads)


def _arrays(tensors: Any) -> Any:
    return tensors._make(
        _ABSENT if tensor is None or name in _NOT_READ else tensor.numpy()
        for name, tensor in tensors._asdict().items()
    )
