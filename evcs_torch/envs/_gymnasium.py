"""One station as a Gymnasium `Env`, and the batch as a native `VectorEnv`."""

import math
import operator
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
import torch
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from evcs_torch._errors import InputError
from evcs_torch.envs._fixed_settings import FixedSettings
from evcs_torch.envs._make import make
from evcs_torch.envs._picture import RENDER_FPS
from evcs_torch.envs._resets import Seed, episode_choice, reset_mask
from evcs_torch.envs._tensor_env import StationEnv
from evcs_torch.envs._vehicles import Vehicles

METADATA = {"render_modes": ["rgb_array"], "render_fps": RENDER_FPS}


class StationVectorEnv(FixedSettings, VectorEnv):
    """Gives what `SyncVectorEnv` would over single stations, in each of its autoreset modes.

    It takes the arguments of `make`. `station` is `env`, for libraries that use that keyword.
    `max_episode_steps` truncates episodes, as Gymnasium's `TimeLimit` does.
    """

    metadata = METADATA | {"autoreset_mode": AutoresetMode.NEXT_STEP}

    def __init__(
        self,
        num_envs: int = 1,
        env: str | Path = "workplace",
        render_mode: str | None = None,
        *,
        station: str | Path | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        max_episode_steps: int | None = None,
        **settings: Any,
    ) -> None:
        self._most_steps = _step_limit(max_episode_steps)
        self.autoreset_mode, self.render_mode = AutoresetMode(autoreset_mode), render_mode
        self.metadata = METADATA | {"autoreset_mode": self.autoreset_mode}
        self.tensor_env = batch = make(
            station or env, num_envs, render_mode=render_mode, **settings
        )
        self.num_envs, self.feature_names, self.task = num_envs, batch.feature_names, batch.task
        self.single_observation_space = batch.single_observation_space
        self.single_action_space = batch.single_action_space
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        # The batch starts a station's next episode at once. Until that is shown, it has `_ended`.
        # A station is `_cut` once it reaches the step limit. It then waits until it is reset.
        self._ended, self._cut = np.zeros((2, num_envs), bool)
        self._steps, self._day = np.zeros((2, num_envs), np.int64)  # of the episodes that are shown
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
        mask = reset_mask(options, self.num_envs)
        # A station that has ended keeps the episode that it has drawn, unless one is chosen.
        drawn = self._ended & mask & _is_none(seed) & _is_none(options.get("day"))
        drawn &= _is_none(options.get("station")) & (options.get("repeats", 1) == 1)
        if drawn.any():
            batch.restore(earlier, torch.from_numpy(drawn))
        self._next_obs = np.where(drawn[:, None], self._next_obs, obs.cpu().numpy())
        self._begin(mask)
        return self._shown(), _masked(self._first_infos(), mask)

    def step(self, actions: np.ndarray) -> tuple[Any, ...]:
        batch, resting = self.tensor_env, self._ended | self._cut
        if resting.any() and self.autoreset_mode is AutoresetMode.DISABLED:
            raise RuntimeError("Reset the stations whose episodes have ended, with a reset_mask.")
        earlier = batch.state if resting.any() else None
        obs, reward, terminated, _, info = batch.step_numpy(actions)
        if earlier is not None:
            batch.restore(earlier, torch.from_numpy(resting))
        self._steps += 1
        terminated, truncated = terminated & ~resting, (self._steps >= self._most_steps) & ~resting
        self._next_obs = np.where(resting[:, None], self._next_obs, obs)
        self._final_obs = info["final_obs"]
        self._ended = self._ended | terminated
        self._cut = self._cut | (truncated & ~terminated)

        values, final_infos = {name: info[name] for name in batch.figures} | {"day": self._day}, {}
        begun = resting
        if self.autoreset_mode is AutoresetMode.SAME_STEP:
            begun = terminated | truncated
            final_infos = self._final_infos(values, begun)
        if begun.any():
            self._restart(begun)
            first = self._first_infos()
            values = {name: np.where(begun, first[name], each) for name, each in values.items()}
        infos = _masked(values, np.ones(self.num_envs, bool)) | final_infos
        rewards = np.where(resting, 0.0, reward.astype(float))
        return self._shown(), rewards, terminated, truncated, infos

    @property
    def vehicles(self) -> Vehicles:
        return _vehicles_shown(self.tensor_env, self._ended)

    def render(self) -> Any:
        """A picture for each station."""
        stations = range(self.num_envs)
        return tuple(map(self.tensor_env.render, stations)) if self.render_mode else None

    def _shown(self) -> np.ndarray:
        return np.where(self._ended[:, None], self._final_obs, self._next_obs)

    def _restart(self, stations: np.ndarray) -> None:
        if (cut := stations & self._cut).any():
            obs, _ = self.tensor_env.reset(options={"reset_mask": cut})
            self._next_obs = np.where(cut[:, None], obs.cpu().numpy(), self._next_obs)
        self._begin(stations)

    def _begin(self, stations: np.ndarray) -> None:
        """From now on, show the episodes that the batch holds for these stations."""
        self._ended, self._cut = self._ended & ~stations, self._cut & ~stations
        self._steps[stations] = 0
        self._day = np.where(stations, self.tensor_env.day.cpu().numpy(), self._day)

    def _first_infos(self) -> dict[str, np.ndarray]:
        nothing = np.zeros(self.num_envs, np.float32)
        return dict.fromkeys(self.tensor_env.figures, nothing) | {"day": self._day}

    def _final_infos(self, values: dict[str, np.ndarray], ended: np.ndarray) -> dict[str, Any]:
        if not ended.any():
            return {}
        final_obs, shown = np.full(self.num_envs, None, object), self._shown()
        for station in ended.nonzero()[0]:
            final_obs[station] = shown[station].copy()
        infos = {"final_obs": final_obs, "final_info": _masked(values, ended)}
        return infos | {f"_{name}": ended.copy() for name in infos}


def _step_limit(max_episode_steps: int | None) -> float:
    if max_episode_steps is None or max_episode_steps == -1:  # Gymnasium's word for no limit
        return math.inf
    if operator.index(max_episode_steps) < 1:
        raise InputError(f"max_episode_steps must be 1 or more, not {max_episode_steps}.")
    return max_episode_steps


def _vehicles_shown(batch: StationEnv, ended: np.ndarray) -> Vehicles:
    """Return the vehicles, but none where an episode has `ended` and the next is not shown yet."""
    if not ended.any():
        return batch.vehicles
    state = batch.state
    for tensor in state:
        tensor[torch.from_numpy(ended)] = 0
    return batch.vehicles_of(state)


def _is_none(choice: Any) -> np.ndarray:
    """Return whether a choice is None, or for a list of choices, whether each one is."""
    return np.array([each is None for each in (choice if np.ndim(choice) else [choice])])


def _masked(values: dict[str, np.ndarray], mask: np.ndarray) -> dict[str, Any]:
    """Lay infos out as Gymnasium does, with zeros where there is none and a mask beside each."""
    infos = {name: each * mask for name, each in values.items()}
    return infos | {f"_{name}": mask.copy() for name in values}


class StationGymEnv(FixedSettings, gymnasium.Env):
    """A batch of one. It takes the arguments of `make`, and `station` for `env`."""

    metadata = METADATA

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
        self._day = 0

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        seed = None if seed is None else operator.index(seed)
        chosen = episode_choice(options)
        super().reset(seed=seed)
        obs = self._next_obs
        if obs is None or seed is not None or chosen:
            obs = self._one.reset(seed=seed, options=chosen)[0][0].cpu().numpy()
        self._next_obs, self._day = None, int(self._one.day)
        return obs, dict.fromkeys(self._one.figures, 0.0) | {"day": self._day}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        if self._next_obs is not None:  # it was not reset, so this step does that
            first_obs, first_info = self.reset()
            return first_obs, 0.0, False, False, first_info
        obs, reward, terminated, _, info = self._one.step_numpy(np.asarray(action)[None])
        if has_ended := terminated.item():
            self._next_obs, obs = obs[0], info["final_obs"]
        figures = {name: info[name].item() for name in self._one.figures}
        return obs[0], reward.item(), has_ended, False, figures | {"day": self._day}

    @property
    def vehicles(self) -> Vehicles:
        return _vehicles_shown(self._one, np.array([self._next_obs is not None]))

    def render(self) -> Any:
        return self._one.render() if self.render_mode else None
