"""Running a policy over a whole calendar."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from evcs_torch.data._schedule import Schedule
from evcs_torch.data._timeline import Timeline
from evcs_torch.envs._scaling import Scaling
from evcs_torch.envs._task import Task
from evcs_torch.envs._tensor_env import Backend, StationEnv
from evcs_torch.sim._episodes import replay_episodes
from evcs_torch.sim._state import END, START, STAY, UNITS_PER_KWH, Rules, State

Decide = Callable[[Tensor, State, Rules], Tensor]  # from an observation and more, to an action


class Replay:
    """Gives the schedule that a policy would have produced, slot after slot with no gap."""

    def __init__(
        self, timeline: Timeline, task: Task, scaling: Scaling, backend: Backend = "auto"
    ) -> None:
        episodes = replay_episodes(timeline)
        self._slots = episodes[:, END] - episodes[:, START]
        self._env = StationEnv(timeline, task, scaling, len(episodes), "cpu", backend, episodes)

    @torch.inference_mode()
    def __call__(self, decide: Decide) -> Schedule:
        env, stretches = self._env, torch.arange(len(self._slots))
        obs, entries = env._start(stretches + 1, stretches), []
        # The stretches are sorted longest first, so those still running are always the first.
        for running in np.searchsorted(-self._slots, -np.arange(self._slots[0])).tolist():
            if running < len(obs):
                env._adopt(State._make(tensor[:running] for tensor in env._state))
                obs = obs[:running]
            state = env._state
            slot, stay = state.slot.numpy().copy(), state.vehicles.numpy()[:, STAY].copy()
            obs, _, energy = env._advance(decide(obs, state, env._rules), record=True)
            charged = energy.numpy().nonzero()
            entries.append((slot[charged[0]], stay[charged], energy.numpy()[charged]))
        slot, stay, units = map(np.concatenate, zip(*entries, strict=True))
        order = np.lexsort((stay, slot))
        return Schedule(slot[order], stay[order].astype(np.int64), units[order] / UNITS_PER_KWH)
