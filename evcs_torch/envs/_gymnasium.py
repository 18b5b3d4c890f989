"""One station as a Gymnasium `Env`, and the batch as a native `VectorEnv`."""

from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
import torch
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from evcs_torch.envs._make import make

_FIGURES = ("cost", "power_kw", "unmet_kwh")


class StationVectorEnv(VectorEnv):
    """Resets on the step after an episode ends, as `SyncVectorEnv` does by default."""

    def __init__(
        self,
        num_envs: int = 1,
        env: str | Path = "workplace",
        render_mode: None = None,
        **settings: Any,
    ) -> None:
        self._batch = batch = make(env, num_envs, **settings)
        self.metadata = {"autoreset_mode": AutoresetMode.NEXT_STEP, "render_modes": []}
        self.num_envs, self.feature_names = num_envs, batch.feature_names
        self.single_observation_space = batch.single_observation_space
        self.single_action_space = batch.single_action_space
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self._ended = np.zeros(num_envs, bool)
        self._obs = np.zeros((num_envs, len(self.feature_names)), np.float32)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        # The batch has already drawn the next episode of a station that has just ended one.
        if seed is not None or not self._ended.all():
            self._obs = self._batch.reset(seed=seed)[0].cpu().numpy()
        self._ended[:] = False
        return self._obs.copy(), {}

    def step(self, actions: np.ndarray) -> tuple[Any, ...]:
        batch, resting = self._batch, self._ended
        rows = torch.from_numpy(resting.nonzero()[0]).to(batch.device)
        saved = [tensor[rows] for tensor in batch._state] if len(rows) else []
        obs, reward, terminated, _, info = batch.step(torch.tensor(np.asarray(actions)))
        for tensor, values in zip(batch._state, saved, strict=False):
            tensor[rows] = values
        self._obs = np.where(resting[:, None], self._obs, obs.cpu().numpy())
        self._ended = terminated.cpu().numpy() & ~resting
        infos = {name: info[name].cpu().numpy() * ~resting for name in _FIGURES}
        return (
            np.where(self._ended[:, None], info["final_obs"].cpu().numpy(), self._obs),
            np.where(resting, 0.0, reward.cpu().double().numpy()),
            self._ended.copy(),
            np.zeros(self.num_envs, bool),
            infos | {f"_{name}": ~resting for name in _FIGURES},
        )


class StationGymEnv(gymnasium.Env):
    """A batch of one. It takes the arguments of `make`."""

    def __init__(
        self, env: str | Path = "workplace", render_mode: None = None, **settings: Any
    ) -> None:
        self._one = StationVectorEnv(1, env, **{"device": "cpu", **settings})
        self.feature_names = self._one.feature_names
        self.observation_space = self._one.single_observation_space
        self.action_space = self._one.single_action_space

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        return self._one.reset(seed=seed)[0][0], {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        obs, reward, terminated, _, info = self._one.step(np.asarray(action)[None])
        figures = {name: float(info[name][0]) for name in _FIGURES}
        return obs[0], float(reward[0]), bool(terminated[0]), False, figures
