"""Running the CPU kernel on a batch of tensors, on as many threads as PyTorch uses."""

import os
from functools import cache
from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

from evcs_torch.sim._kernel._allocation import SCRATCH_ROWS
from evcs_torch.sim._kernel._observation import Layout
from evcs_torch.sim._kernel._stations import Output, step_in_parallel, step_stations
from evcs_torch.sim._state import Flow, Rules, State, World

_STATIONS_PER_THREAD = 256  # below this, waking a thread costs more than it saves
_THREAD_GAP = 64  # items between threads' scratch spaces, so that they share no cache line
_IMPORTING_PROCESS = os.getpid()


class FusedStep:
    """Steps `state` in place. The kernel checks no bounds, so shapes are checked here."""

    def __init__(self, world: World, rules: Rules, layout: Layout, state: State) -> None:
        self._constants = (_arrays(world), rules, layout, _arrays(state))
        self._num_envs, self._ports = state.laxity.shape
        self._features = layout.context.shape[1] + layout.width + bool(layout.peak_scale)
        threads = max(1, min(self._num_envs // _STATIONS_PER_THREAD, os.cpu_count() or 1))
        # Unlike NumPy, PyTorch starts an array on a cache line, where vector loads are fastest.
        shape = (threads, SCRATCH_ROWS, self._ports + _THREAD_GAP)
        self._scratch = torch.zeros(shape, dtype=torch.int32).numpy()
        self._final_obs = np.zeros((self._num_envs, self._features), np.float32)
        self._compiled: dict[Any, Any] = {}
        self._laxity = state.laxity, state.laxity.numpy()  # the usual priority, converted once
        self._change = np.zeros((threads, rules.look_ahead_slots + _THREAD_GAP), np.int64)

    def __call__(
        self, action: Tensor, priority: Tensor, record: bool = False
    ) -> tuple[Tensor, Flow, Tensor, Tensor]:
        """Returns new tensors: observation, flow, final observation and, to `record`, energies."""
        rows, ports = self._num_envs, self._ports
        if action.shape not in ((rows,), (rows, ports)) or priority.shape != (rows, ports):
            raise ValueError(f"Expected actions and priorities for {rows} stations.")
        output = Output(
            np.empty((rows, self._features), np.float32),
            self._final_obs,
            np.empty((4, rows), np.float32),
            np.empty(rows, np.bool_),
            np.zeros((rows * record, ports), np.int32),
        )
        actions = np.ascontiguousarray(action.numpy(), np.float32).reshape(rows, -1)
        is_laxity = priority is self._laxity[0]
        order = self._laxity[1] if is_laxity else np.ascontiguousarray(priority.numpy(), np.int32)
        inputs = (*self._constants, actions, order, output)
        threads = min(torch.get_num_threads(), len(self._scratch))
        # OpenMP's threads do not survive a fork.
        if threads > 1 and os.getpid() == _IMPORTING_PROCESS:
            _start_threads()
            self._run(step_in_parallel, *inputs, self._scratch[:threads], self._change[:threads])
        else:
            self._run(step_stations, 0, rows, *inputs, self._scratch[0], self._change[0])
        obs, final_obs, figures, terminated, energy, _ = output
        if np.count_nonzero(terminated):
            self._final_obs = np.zeros(obs.shape, np.float32)
        else:  # one zero stands for them all, and the untouched buffer serves again
            final_obs = np.ndarray(obs.shape, np.float32, bytearray(4), strides=(0, 0))
        flow = Flow._make(map(torch.from_numpy, (*figures, terminated)))
        return torch.from_numpy(obs), flow, torch.from_numpy(final_obs), torch.from_numpy(energy)

    def _run(self, kernel: Any, *arguments: Any) -> None:
        """The types never change, and working them out anew takes longer than a small step."""
        if kernel not in self._compiled:
            self._compiled[kernel] = kernel.compile(tuple(map(numba.typeof, arguments)))
        self._compiled[kernel](*arguments)


@cache
def _start_threads() -> None:
    """Start numba's threads, which resets the OpenMP thread count that PyTorch shares."""
    threads = torch.get_num_threads()
    numba.get_num_threads()
    torch.set_num_threads(threads)


def _arrays(tensors: Any) -> Any:
    return tensors._make(tensor.numpy() for tensor in tensors)
