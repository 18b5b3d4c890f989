"""The batch as a native Stable-Baselines3 `VecEnv`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn
from torch import Tensor

from evcs_torch._errors import InputError, unknown_name
from evcs_torch.envs._episode_log import FIGURES, EpisodeLog
from evcs_torch.envs._fixed_settings import FixedSettings
from evcs_torch.envs._make import make
from evcs_torch.envs._picture import RENDER_FPS
from evcs_torch.envs._resets import CHOOSING_OPTIONS, reset_mask
from evcs_torch.envs._tensor_env import StationEnv
from evcs_torch.envs._vehicles import Vehicles
from evcs_torch.sim._device import to_host

_MOST_PICTURES = 4


class StationVecEnv(FixedSettings, VecEnv):
    """A `VecEnv` that reports finished episodes as `Monitor` does, so it needs no wrapper.

    Attributes:
        steps_taken: The steps taken through `step`, summed over all stations.
    """

    steps_taken = 0

    def __init__(self, tensor_env: StationEnv, info_keywords: Sequence[str] = ()) -> None:
        for name in set(info_keywords) - set(tensor_env.figures):
            raise unknown_name("info keyword", name, tensor_env.figures)
        self.tensor_env, self.feature_names = tensor_env, tensor_env.feature_names
        self.task, self.render_mode = tensor_env.task, tensor_env.render_mode
        spaces = tensor_env.single_observation_space, tensor_env.single_action_space
        super().__init__(tensor_env.num_envs, *spaces)
        self.metadata = {**self.metadata, "render_fps": RENDER_FPS}  # type: ignore[dict-item]
        self._log = EpisodeLog(
            self.num_envs, tuple(name for name in info_keywords if name in FIGURES)
        )

    def reset(self) -> np.ndarray:
        options = self._shared_options()
        for name in CHOOSING_OPTIONS:
            chosen = [own.get(name) for own in self._options]
            options[name] = chosen if any(each is not None for each in chosen) else None
        obs, info = self.tensor_env.reset(seed=self._seeds[0], options=options)
        self._reset_seeds()
        self._reset_options()
        self._begin(info["day"].numpy(), np.flatnonzero(reset_mask(options, self.num_envs)))
        return obs.cpu().numpy()

    def _shared_options(self) -> dict[str, Any]:
        """Return the options that apply to the whole batch, which SB3 keeps once for each
        station.
        """
        shared = {}
        for name in ("repeats", "reset_mask"):
            if given := [options[name] for options in self._options if name in options]:
                if not all(np.array_equal(given[0], each) for each in given):
                    raise InputError(f"The option {name} must be the same for every station.")
                shared[name] = given[0]
        return shared

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = torch.tensor(np.asarray(actions), device=self.tensor_env.device)

    def step_wait(self) -> VecEnvStepReturn:
        obs, rewards, terminated, _, info = self.tensor_env.step(self._actions)
        self.steps_taken += self.num_envs
        return self.on_host(obs, rewards, terminated, info)

    def on_host(
        self, obs: Tensor, rewards: Tensor, terminated: Tensor, info: dict[str, Any]
    ) -> VecEnvStepReturn:
        """Convert the step that `tensor_env` has just taken to the arrays and infos of SB3."""
        named = {"obs": obs, "reward": rewards, "done": terminated, **info}
        # Asking a GPU for the new days only once an episode has ended would be a second wait.
        if not obs.is_cpu or terminated.numpy().any():
            named["day"] = self.tensor_env.day
        step = to_host(named)
        infos = self._log.infos(step["reward"], step["done"], step)
        if step["done"].any():
            self._begin(step["day"], step["done"].nonzero()[0])
        return step["obs"], step["reward"], step["done"], infos

    def _begin(self, day: np.ndarray, stations: np.ndarray) -> None:
        self._log.begin(day, stations)
        for station, number in zip(stations.tolist(), day[stations].tolist(), strict=True):
            self.reset_infos[station] = {"day": number}

    @property
    def vehicles(self) -> Vehicles:
        return self.tensor_env.vehicles

    def take_episode_means(self) -> dict[str, float]:
        """Return means over all episodes that ended since the last call. SB3 keeps only 100."""
        return self._log.take_means()

    def get_images(self) -> Sequence[np.ndarray | None]:
        """Return pictures of the first few stations, which `render` sets side by side."""
        return [self.tensor_env.render(each) for each in range(min(self.num_envs, _MOST_PICTURES))]

    def action_masks(self) -> np.ndarray:
        """Allow every level, for MaskablePPO. Each lies within the bounds of the total power."""
        return np.ones(getattr(self.action_space, "n", 0), bool)

    def close(self) -> None:
        self.tensor_env.close()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self, attr_name)] * self._count(indices)

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        if self._count(indices) != self.num_envs:
            raise ValueError(
                "The stations of a batch share their attributes, so an attribute must be set for "
                "all of them."
            )
        setattr(self, attr_name, value)

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        if method_name in ("reset", "step"):
            raise ValueError(
                f"The stations of a batch {method_name} together. Call {method_name}() on the "
                "environment itself, and not through env_method()."
            )
        return [getattr(self, method_name)(*args, **kwargs)] * self._count(indices)

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        return [False] * self._count(indices)

    def _count(self, indices: VecEnvIndices) -> int:
        return len(list(self._get_indices(indices)))


def make_sb3(
    env: str | Path | Sequence[str | Path] = "workplace",
    num_envs: int = 256,
    *,
    info_keywords: Sequence[str] = (),
    **settings: Any,
) -> VecEnv:
    """Build a batch of stations as a `VecEnv`, for any algorithm of Stable-Baselines3 (SB3).

    Only the info of an episode's last step is filled, because making thousands of dicts takes
    longer than the step itself. That info has `cost`, `power_kw` and `unmet_kwh` for the step. It
    has `episode_cost`, `episode_unmet_kwh`, `episode_peak_kw` and `day` for the whole episode.
    Under a promise to drivers, every info has `constraint_cost`.

    Args:
        env: A station's name or file, or a list of them, as for `make`.
        num_envs: The number of stations that are stepped together.
        info_keywords: Those of `cost`, `power_kw` and `unmet_kwh` that you want in every info.
        **settings: Any other argument of `make`, or any setting of a station file.

    Returns:
        The environment. It reports finished episodes as SB3's `Monitor` does, so it needs no
        wrapper.
    """
    return StationVecEnv(make(env, num_envs, **settings), info_keywords)
