"""The batch as a native Stable-Baselines3 `VecEnv`."""

import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from evcs_torch.envs._make import make
from evcs_torch.envs._tensor_env import StationEnv


class StationVecEnv(VecEnv):
    """Reports finished episodes as `Monitor` would, so it needs no wrapper."""

    render_mode = None

    def __init__(self, tensor_env: StationEnv) -> None:
        self.tensor_env, self.feature_names = tensor_env, tensor_env.feature_names
        spaces = tensor_env.single_observation_space, tensor_env.single_action_space
        super().__init__(tensor_env.num_envs, *spaces)
        self._steps, self._created = 0, time.time()
        self._first_step = np.zeros(self.num_envs, int)
        self._sums = np.zeros((2, self.num_envs))  # the reward and the cost of each episode so far
        self._ended_count, self._ended_sums = 0, np.zeros(2)

    def reset(self) -> np.ndarray:
        obs, _ = self.tensor_env.reset(seed=self._seeds[0])
        self._reset_seeds()
        self._reset_options()
        self._first_step[:], self._sums[:] = self._steps, 0
        return obs.cpu().numpy()

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = torch.tensor(np.asarray(actions), device=self.tensor_env.device)

    def step_wait(self) -> VecEnvStepReturn:
        obs, flow, final_obs = self.tensor_env._advance(self._actions)
        reward, done = flow.reward.cpu().numpy(), flow.terminated.cpu().numpy()
        self._steps += 1
        self._sums[0] += reward
        self._sums[1] += flow.cost.cpu().numpy()
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        ended = done.nonzero()[0]
        if len(ended):
            seconds = time.time() - self._created
            for env, last_obs, length, total, cost in zip(
                ended.tolist(),
                final_obs.cpu().numpy()[ended],
                (self._steps - self._first_step[ended]).tolist(),
                *self._sums[:, ended].tolist(),
                strict=True,
            ):
                infos[env] = {
                    "terminal_observation": last_obs,
                    "TimeLimit.truncated": False,
                    "episode": {"r": total, "l": length, "t": seconds, "cost": cost},
                }
            self._ended_count += len(ended)
            self._ended_sums += self._sums[:, ended].sum(1)
            self._first_step[ended], self._sums[:, ended] = self._steps, 0
        return obs.cpu().numpy(), reward, done, infos

    def take_episode_means(self) -> dict[str, float]:
        """Over all episodes that ended since the last call, where SB3 keeps only the last 100."""
        count, sums = self._ended_count, self._ended_sums
        self._ended_count, self._ended_sums = 0, np.zeros(2)
        return {"ep_rew_mean": sums[0] / count, "ep_cost_mean": sums[1] / count} if count else {}

    def action_masks(self) -> np.ndarray:
        """For MaskablePPO: every level lies between the floor and the ceiling."""
        return np.ones(getattr(self.action_space, "n", 0), bool)

    def close(self) -> None:
        self.tensor_env.close()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self, attr_name)] * self._count(indices)

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        if self._count(indices) != self.num_envs:
            raise ValueError("The stations of a batch share their attributes: set them for all.")
        setattr(self, attr_name, value)

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        if method_name in ("reset", "step"):
            raise ValueError(f"The stations of a batch {method_name} together: call it directly.")
        return [getattr(self, method_name)(*args, **kwargs)] * self._count(indices)

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        return [False] * self._count(indices)

    def _count(self, indices: VecEnvIndices) -> int:
        return len(list(self._get_indices(indices)))


def make_sb3(env: str | Path = "workplace", num_envs: int = 256, **settings: Any) -> VecEnv:
    """Build a `VecEnv` for any SB3 algorithm. It takes the arguments of `make`."""
    return StationVecEnv(make(env, num_envs, **settings))
