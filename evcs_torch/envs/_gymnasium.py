"""One station as a Gymnasium `Env`, and the batch as a native `VectorEnv`."""

import operator
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
import torch
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from evcs_torch.envs._episode_log import FIGURES
from evcs_torch.envs._fixed_settings import FixedSettings
from evcs_torch.envs._make import make
from evcs_torch.envs._picture import RENDER_FPS
from evcs_torch.envs._resets import Seed
from evcs_torch.envs._vehicles import Vehicles

_METADATA = {"render_modes": ["rgb_array"], "render_fps": RENDER_FPS}


class StationVectorEnv(FixedSettings, VectorEnv):
    """Gives what `SyncVectorEnv` would over single stations, in each of its autoreset modes.

    It takes the arguments of `make`. `station` is `env`, for libraries that use that keyword.
    """

    metadata = _METADATA | {"autoreset_mode": AutoresetMode.NEXT_STEP}

    def __init__(
        self,
        num_envs: int = 1,
        env: str | Path = "workplace",
        render_mode: str | None = None,
        *,
        station: str | Path | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        **settings: Any,
    ) -> None:
        self.autoreset_mode, self.render_mode = AutoresetMode(autoreset_mode), render_mode
        self.metadata = _METADATA | {"autoreset_mode": self.autoreset_mode}
        self.tensor_env = batch = make(
            station or env, num_envs, render_mode=render_mode, **settings
        )
        self.num_envs, self.feature_names, self.task = num_envs, batch.feature_names, batch.task
        self.single_observation_space = batch.single_observation_space
        self.single_action_space = batch.single_action_space
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        # The batch starts a station's next episode at once. Until that is shown, it has `_ended`.
        self._ended = np.zeros(num_envs, bool)
        self._next_obs, self._final_obs = np.zeros(
            (2, num_envs, len(self.feature_names)), np.float32
        )

    def reset(
        self, *, seed: Seed = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        batch, options = self.tensor_env, options or {}
        if isinstance(seed, int | np.integer):
            super().reset(seed=int(seed))
        earlier = batch.state if self._ended.any() else None
        obs, _ = batch.reset(seed=seed, options=options)
        mask = np.asarray(options.get("reset_mask", np.ones(self.num_envs, bool)))
        # A station that has ended keeps the episode that it has drawn, unless one is chosen.
        drawn = self._ended & mask & _is_none(seed) & _is_none(options.get("day"))
        if drawn.any():
            batch.restore(earlier, torch.from_numpy(drawn))
        self._next_obs = np.where(drawn[:, None], self._next_obs, obs.cpu().numpy())
        self._ended = self._ended & ~mask
        return self._shown(), _masked({"day": batch.day.cpu().numpy()}, mask)

    def step(self, actions: np.ndarray) -> tuple[Any, ...]:
        batch, resting = self.tensor_env, self._ended
        if resting.any() and self.autoreset_mode is AutoresetMode.DISABLED:
            raise RuntimeError("Reset the stations whose episodes have ended, with a reset_mask.")
        earlier = batch.state if resting.any() else None
        obs, reward, terminated, _, info = batch.step_numpy(actions)
        if earlier is not None:
            batch.restore(earlier, torch.from_numpy(resting))
        ended = terminated & ~resting
        self._next_obs = np.where(resting[:, None], self._next_obs, obs)
        self._final_obs = info["final_obs"]
        figures = {name: info[name] for name in FIGURES}
        if self.autoreset_mode is AutoresetMode.SAME_STEP:
            begun = ended
            infos = _masked(figures, ~ended) | self._final_infos(figures, ended)
        else:
            begun, self._ended = resting, ended
            infos = _masked(figures, ~resting)
        if begun.any():
            infos |= _masked({"day": batch.day.cpu().numpy()}, begun)
        rewards = np.where(resting, 0.0, reward.astype(float))
        return self._shown(), rewards, ended.copy(), np.zeros(self.num_envs, bool), infos

    @property
    def vehicles(self) -> Vehicles:
        return self.tensor_env.vehicles

    def render(self) -> Any:
        """A picture for each station."""
        stations = range(self.num_envs)
        return tuple(map(self.tensor_env.render, stations)) if self.render_mode else None

    def _shown(self) -> np.ndarray:
        return np.where(self._ended[:, None], self._final_obs, self._next_obs)

    def _final_infos(self, figures: dict[str, np.ndarray], ended: np.ndarray) -> dict[str, Any]:
        if not ended.any():
            return {}
        final_obs = np.full(self.num_envs, None, object)
        for station in ended.nonzero()[0]:
            final_obs[station] = self._final_obs[station].copy()
        infos = {"final_obs": final_obs, "final_info": _masked(figures, ended)}
        return infos | {f"_{name}": ended.copy() for name in infos}


def _is_none(choice: Any) -> np.ndarray:
    """For one choice, or for each of a list."""
    return np.array([each is None for each in (choice if np.ndim(choice) else [choice])])


def _masked(values: dict[str, np.ndarray], mask: np.ndarray) -> dict[str, Any]:
    """As Gymnasium gives infos: zeros where there is none, and a mask beside each."""
    infos = {name: each * mask for name, each in values.items()}
    return infos | {f"_{name}": mask.copy() for name in values}


class StationGymEnv(FixedSettings, gymnasium.Env):
    """A batch of one. It takes the arguments of `StationVectorEnv`."""

    metadata = _METADATA

    def __init__(
        self, env: str | Path = "workplace", render_mode: str | None = None, **settings: Any
    ) -> None:
        env = settings.pop("station", None) or env
        settings.pop("autoreset_mode", None)
        self._one = one = make(env, 1, render_mode=render_mode, **{"device": "cpu", **settings})
        self.render_mode, self.task, self.feature_names = render_mode, one.task, one.feature_names
        self.observation_space = one.single_observation_space
        self.action_space = one.single_action_space
        # The batch starts the next episode at once. This is its start, until that is shown.
        self._next_obs: np.ndarray | None = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        seed, day = None if seed is None else operator.index(seed), (options or {}).get("day")
        super().reset(seed=seed)
        obs = self._next_obs
        if obs is None or seed is not None or day is not None:
            obs = self._one.reset(seed=seed, options={"day": day})[0][0].cpu().numpy()
        self._next_obs = None
        return obs, {"day": int(self._one.day)}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        if self._next_obs is not None:  # it was not reset, so this step does that
            return self.reset()[0], 0.0, False, False, dict.fromkeys(FIGURES, 0.0)
        obs, reward, terminated, _, info = self._one.step_numpy(np.asarray(action)[None])
        if has_ended := terminated.item():
            self._next_obs, obs = obs[0], info["final_obs"]
        return obs[0], reward.item(), has_ended, False, {key: info[key].item() for key in FIGURES}

    @property
    def vehicles(self) -> Vehicles:
        return self._one.vehicles

    def render(self) -> Any:
        return self._one.render() if self.render_mode else None
