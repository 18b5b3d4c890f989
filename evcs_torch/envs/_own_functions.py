"""Calling a user's representation, priority rule, reward or policy, and checking the result."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from evcs_torch._code import failure, name_of, target_of
from evcs_torch._errors import InputError
from evcs_torch.envs._step_figures import Step
from evcs_torch.envs._vehicles import Vehicles


class OwnFunction:
    """A user's function. Any fault in a call becomes an `InputError` that names the function."""

    def __init__(self, setting: str, reference: str, keeps_gradients: bool = False) -> None:
        self._keeps_gradients = keeps_gradients
        self.name, self._function = name_of(reference), target_of(reference, setting)
        self._title = f"The {'priority rule' if setting == 'priority' else setting} '{self.name}'"
        if not callable(self._function):
            raise self.fault(f"is a {type(self._function).__name__}, not a function")

    def fault(self, problem: str) -> InputError:
        return InputError(f"{self._title} {problem}.")

    def features(self, vehicles: Vehicles) -> dict[str, Tensor]:
        """A representation's result, as blocks of `(num_envs, columns)` by name."""
        result, like, blocks = self.call(vehicles), vehicles.floor_kw, {}
        named = result if isinstance(result, Mapping) else {self.name: result}
        for name, value in named.items():
            block = self.tensor(value, like.device).float()
            if block.ndim not in (1, 2) or len(block) != len(like) or not block.numel():
                raise self._misshapen(block, f"(num_envs, features) = ({len(like)}, any)")
            blocks[str(name)] = block.reshape(len(like), -1)
        if not blocks:
            raise self.fault("returned no features")
        hint = ". A station can be empty, so guard any mean, ratio or minimum over its vehicles"
        for name, block in blocks.items():
            self.refuse(~block.isfinite(), f"a NaN or an infinity in '{name}'{hint}")
        return blocks

    def scores(self, vehicles: Vehicles) -> Tensor:
        """A priority rule's result, with 0 for the empty ports."""
        present = vehicles.present
        score = self.tensor(self.call(vehicles), present.device)
        if score.shape != present.shape:
            raise self._misshapen(score, f"(num_envs, ports) = {tuple(present.shape)}")
        score = torch.where(present, score, 0)
        self.refuse(score.isnan(), "a NaN for a vehicle")
        return score

    def rewards(self, step: Step) -> Tensor:
        like = step.terminated
        reward = self.tensor(self.call(step), like.device).float()
        if reward.shape not in (like.shape, (len(like), 1)):
            raise self._misshapen(reward, f"(num_envs,) = ({len(like)},)")
        self.refuse(~reward.isfinite(), "a NaN or an infinity")
        return reward.reshape(-1)

    def actions(self, obs: Tensor, vehicles: Vehicles, is_per_vehicle: bool) -> Tensor:
        """A policy's result."""
        action, present = self.tensor(self.call(obs, vehicles), obs.device), vehicles.present
        if is_per_vehicle and action.shape != (*present.shape, 2):
            raise self._misshapen(action, f"(num_envs, ports, 2) = {(*present.shape, 2)}")
        if not is_per_vehicle and action.shape not in ((len(obs),), (len(obs), 1)):
            raise self._misshapen(action, f"(num_envs, 1) = {(len(obs), 1)}")
        is_nan = action.isnan().any(2) if is_per_vehicle else action.isnan().reshape(-1, 1)
        self.refuse(is_nan & present, "a NaN while a vehicle was waiting")
        return action

    def call(self, *arguments: Any) -> Any:
        try:
            with torch.set_grad_enabled(self._keeps_gradients and torch.is_grad_enabled()):
                return self._function(*arguments)
        except Exception as error:
            raise self.fault(f"raised {failure(error)}") from error

    def tensor(self, value: Any, device: torch.device) -> Tensor:
        if not isinstance(value, Tensor | np.ndarray):
            raise self.fault(f"returned a {type(value).__name__}, not a tensor")
        return (
            value.to(device) if isinstance(value, Tensor) else torch.tensor(value.copy()).to(device)
        )

    def refuse(self, is_wrong: Tensor, what: str) -> None:
        # Looking at values waits for the device, which a graph that is being traced cannot.
        if not torch.compiler.is_compiling() and not is_wrong.is_meta and is_wrong.any():
            raise self.fault(f"returned {what}")

    def _misshapen(self, result: Tensor, expected: str) -> InputError:
        return self.fault(f"returned the shape {tuple(result.shape)}, but must return {expected}")
