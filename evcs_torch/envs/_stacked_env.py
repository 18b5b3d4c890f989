"""The tensor environment for a task that stacks frames."""

from collections import namedtuple
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from evcs_torch.envs._batch import Batch
from evcs_torch.envs._frames import first_stack, pushed
from evcs_torch.envs._resets import Seed, reset_mask
from evcs_torch.envs._tensor_env import StationEnv
from evcs_torch.envs._vehicles import Vehicles
from evcs_torch.sim._state import State


class StackedState(namedtuple("StackedState", [*State._fields, "stack"])):  # type: ignore[misc]
    """The stations' state, and then the observation that was last shown."""

    def clone(self) -> "StackedState":
        return StackedState._make(map(Tensor.clone, self))


class StackedEnv(StationEnv):
    """Stacks frames. The stack is part of the state, so it suits every learner, compiled or not."""

    _stack: Tensor | None = None

    def reset(
        self, *, seed: Seed = None, options: Mapping[str, Any] | None = None
    ) -> tuple[Tensor, dict[str, Tensor]]:
        obs, info = super().reset(seed=seed, options=options)
        stations = (options or {}).get("reset_mask")
        return self._show(first_stack(obs, self.task.frames), stations), info

    def step(
        self, action: Tensor, *, details: bool = False
    ) -> tuple[Tensor, Tensor, Tensor, Tensor, dict[str, Any]]:
        obs, reward, terminated, truncated, info = super().step(action, details=details)
        assert self._stack is not None
        info["final_obs"] = pushed(self._stack, info["final_obs"], terminated)
        stack = self._show(pushed(self._stack, obs, ~terminated))
        return stack, reward, terminated, truncated, info

    @property
    def state(self) -> StackedState:
        stations = super().state
        assert self._stack is not None
        return StackedState._make([*stations, self._stack.clone()])

    def restore(self, state: Any, stations: Tensor | None = None) -> None:
        super().restore(State(*state[:-1]), stations)
        self._show(state[-1], stations)

    def detach(self) -> None:
        super().detach()
        assert self._stack is not None
        self._stack = self._stack.detach()

    def vehicles_of(self, state: Any) -> Vehicles:
        return super().vehicles_of(State(*state[:-1]))

    def transition(self, state: Any, action: Tensor, *, details: bool = False) -> tuple[Any, ...]:
        after, obs, reward, terminated, *step = super().transition(
            State(*state[:-1]), action, details=details
        )
        stack = pushed(state[-1], obs, ~terminated)
        return StackedState._make([*after, stack]), stack, reward, terminated, *step

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_stack": None if self._stack is None else self._stack.detach()}

    def _show(self, stack: Tensor, stations: Any = None) -> Tensor:
        """Keep a copy of the stack, of every station or of those in a mask, and return it."""
        if stations is not None and self._stack is not None:
            mask = torch.from_numpy(reset_mask({"reset_mask": stations}, self.num_envs))
            stack = stack.where(mask.to(self.device)[:, None], self._stack)
        self._stack = stack.clone()
        return stack


def station_env(batch: Batch, *arguments: Any) -> StationEnv:
    """The environment that the batch's task asks for. It takes the arguments of `StationEnv`."""
    return (StackedEnv if batch.task.frames > 1 else StationEnv)(batch, *arguments)
