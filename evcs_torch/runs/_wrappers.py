"""Doing in a replay what SB3's wrappers did to a model's observations in training."""

from typing import Any

import numpy as np
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper, VecFrameStack, VecNormalize
from torch import Tensor


class Wrappers:
    """The `VecNormalize` and `VecFrameStack` around an environment, or around that of a model.

    Attributes:
        inner: What lies inside the innermost `VecFrameStack`, which hides the scaling from
            everything outside it. With no such wrapper it is the source itself.
        frames: How many observations the model sees at once.
    """

    def __init__(self, source: Any) -> None:
        self.inner, self.frames = source, 1
        self._layers: list[VecNormalize | VecFrameStack] = []  # the innermost first
        self._stacks: dict[int, np.ndarray] = {}  # by the number of the layer
        env = source
        if isinstance(source, BaseAlgorithm):
            env = source.get_env() or source.get_vec_normalize_env()
        while isinstance(env, VecEnvWrapper):
            wrapped: VecEnv | None = vars(env).get("venv")  # an unpickled wrapper has none
            if isinstance(env, VecNormalize | VecFrameStack):
                self._layers.insert(0, env)
            if isinstance(env, VecFrameStack):
                self.inner, self.frames = wrapped, self.frames * env.stacked_obs.n_stack
            env = wrapped

    def __bool__(self) -> bool:
        return bool(self._layers)

    @property
    def normalises(self) -> bool:
        return any(isinstance(layer, VecNormalize) for layer in self._layers)

    def show(self, obs: Tensor) -> Tensor:
        """The next observation of a replay, as the model is to see it."""
        seen = obs.numpy()
        for number, layer in enumerate(self._layers):
            if isinstance(layer, VecNormalize):
                seen = np.asarray(layer.normalize_obs(seen))
            else:
                seen = self._stacked(number, seen, layer.stacked_obs.n_stack)
        return torch.from_numpy(seen)

    def forget(self, rows: np.ndarray) -> None:
        """Empty the stacks of a mask's rows, as the start of an episode does."""
        for stack in self._stacks.values():
            stack[: len(rows)][rows] = 0

    def _stacked(self, number: int, newest: np.ndarray, frames: int) -> np.ndarray:
        rows, width = newest.shape
        blank = np.zeros((rows, frames * width), newest.dtype)
        earlier = self._stacks.get(number, blank)[:rows, width:]
        self._stacks[number] = np.concatenate([earlier, newest], 1)
        return self._stacks[number].copy()
