"""Playing slots for a learner: one at a time or, on a compiled backend, several as one graph."""

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from math import gcd
from typing import Any, NamedTuple

import torch
from torch import Tensor

from evcs_torch.envs._step_figures import Step
from evcs_torch.envs._tensor_env import StationEnv
from evcs_torch.envs._vehicles import Vehicles
from evcs_torch.sim._compiling import COMPILED_BACKENDS, compiled
from evcs_torch.sim._device import in_any_order

CHUNK_SLOTS = 4  # the time to compile grows with it

# From the observation, the vehicles and some noise, to the action and whatever else is to be kept.
Act = Callable[[Tensor, Vehicles, Any], tuple[Tensor, Any]]


class Played(NamedTuple):
    """One slot of every station."""

    action: Tensor
    kept: Any  # from `act`
    hindsight: Any  # from `look_back`
    obs: Tensor  # after the slot
    reward: Tensor
    terminated: Tensor
    info: dict[str, Tensor]  # as from `env.step`; from a chunk, only `cost`


class Player:
    """Plays slots with a policy, and never makes the CPU wait for the device.

    Args:
        look_back: A function that returns what to keep of each `Step`.
        is_traceable: Whether `act` and `look_back` are pure, and can be compiled. They then run
            `in_any_order`, so neither may scatter floats onto one place.
    """

    def __init__(
        self,
        env: StationEnv,
        act: Act,
        look_back: Callable[[Step], Any] | None = None,
        is_traceable: bool = True,
    ) -> None:
        self.env, self.act, self.look_back = env, act, look_back
        self._is_pure = is_traceable and not env.task.own_code
        self.has_chunks = env.backend in COMPILED_BACKENDS and self._is_pure and not env.render_mode
        self._chunk = (
            compiled(_chunk, env.backend, env.device, CHUNK_SLOTS) if self.has_chunks else _chunk
        )

    def play(
        self, obs: Tensor, slots: int, draw: Callable[[], Any], in_chunks: bool
    ) -> Iterator[Played]:
        """`slots` slots from `obs`, with the noise of each from `draw`."""
        if not (in_chunks and self.has_chunks):
            for _ in range(slots):
                yield (played := self._one_slot(obs, draw()))
                obs = played.obs
            return
        state, size = self.env.state, gcd(slots, CHUNK_SLOTS)
        for _ in range(slots // size):
            with torch.no_grad(), in_any_order():
                state, chunk = self._chunk(self, state, obs, [draw() for _ in range(size)])
            obs = chunk[-1].obs
            yield from chunk
        self.env.restore(state)

    @torch.no_grad()
    def _one_slot(self, obs: Tensor, noise: Any) -> Played:
        with in_any_order() if self._is_pure else nullcontext():
            action, kept = self.act(obs, self.env.vehicles, noise)
        obs, reward, terminated, _, info = self.env.step(action, details=bool(self.look_back))
        hindsight = self.look_back(info.pop("step")) if self.look_back else None
        return Played(action, kept, hindsight, obs, reward, terminated, info)


def _chunk(player: Player, state: Any, obs: Tensor, noises: list[Any]) -> tuple[Any, list[Played]]:
    env, chunk = player.env, []
    for noise in noises:
        action, kept = player.act(obs, env.vehicles_of(state), noise)
        state, obs, reward, terminated, step = env.transition(state, action, details=True)
        hindsight = player.look_back(step) if player.look_back else None
        chunk.append(Played(action, kept, hindsight, obs, reward, terminated, {"cost": step.cost}))
    return state, chunk
