"""Thousands of stations stepped together, with tensors in and tensors out."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor

from evcs_torch._errors import InputError, unknown_name
from evcs_torch.data._timeline import Timeline
from evcs_torch.envs._actions import action_space, split_action, with_action_form
from evcs_torch.envs._observer import Observer
from evcs_torch.envs._rewards import peak_price, reward_price, with_reward
from evcs_torch.envs._scaling import Scaling
from evcs_torch.envs._task import Task
from evcs_torch.sim import _step
from evcs_torch.sim._device import require_memory, resolve_device
from evcs_torch.sim._episodes import training_episodes
from evcs_torch.sim._fused import FusedStep
from evcs_torch.sim._state import END, RANDOM_MODULUS, RANDOM_MULTIPLIER, START, Flow, State
from evcs_torch.sim._world import build_world, port_count, site_rules

Backend = Literal["auto", "fused", "tensor", "compiled", "cuda-graphs"]
_BACKENDS = ("auto", "fused", "tensor", "compiled", "cuda-graphs")
_BYTES_PER_PORT = 160  # the state and the tensor path's temporaries, which a reset also uses


class StationEnv:
    """A batch of stations, each running episodes drawn from one calendar. Build it with `make`.

    A station whose episode ends starts its next in the same step. Every tensor that is returned
    is new, and stays on `device`.

    Attributes:
        num_envs: The number of stations.
        device: Where the tensors are.
        feature_names: The name of each column of an observation.
        single_observation_space: The space of one station's observation.
        single_action_space: The space of one station's action.
    """

    def __init__(
        self,
        timeline: Timeline,
        task: Task,
        scaling: Scaling,
        num_envs: int,
        device: str | torch.device = "auto",
        backend: str = "auto",
        episodes: np.ndarray | None = None,
    ) -> None:
        if num_envs < 1:
            raise InputError(f"num_envs must be at least 1, not {num_envs}.")
        self.num_envs, self.device = num_envs, resolve_device(device)
        self._backend = _choose_backend(backend, self.device)
        self._timeline, self._task, self._scaling = timeline, task, scaling
        site, stays = timeline.site, timeline.stays
        self._observer = Observer(site, task, scaling, self.device)
        self._ports = port_count(int(timeline.plugged_in().max()))
        self.feature_names = tuple(self._observer.names)
        limit = float(np.finfo(np.float32).max)
        self.single_observation_space = spaces.Box(-limit, limit, (len(self.feature_names),))
        self.single_action_space = action_space(task, scaling, self._ports)

        rules = site_rules(site, int((stays.departure - stays.arrival).max(initial=1)))
        self._rules = with_reward(with_action_form(rules, site, task, scaling), site, task, scaling)
        size = self._ports * _BYTES_PER_PORT + 16 * len(self.feature_names)
        size += 32 * rules.look_ahead_slots if rules.cap else 0
        require_memory(num_envs * size, self.device, f"{num_envs:,} stations", "Lower num_envs.")
        if episodes is None:
            episodes = training_episodes(timeline, task.episode_days)
        self._episode_slots = episodes[:, END] - episodes[:, START]
        prices = reward_price(timeline, task, scaling), peak_price(timeline, task)
        self._world = build_world(timeline, episodes, *prices, self.device)
        context = self._observer.context(timeline.times, timeline.market_price, timeline.day_ahead)
        self._context = context.to(self.device)

        self._transition: Callable[..., Any] = self._pure_step
        if self._backend in ("compiled", "cuda-graphs"):
            mode = "reduce-overhead" if self._backend == "cuda-graphs" else None
            self._transition = torch.compile(
                self._pure_step, fullgraph=True, dynamic=False, mode=mode
            )
        self._started = False

    def reset(self, *, seed: int | None = None) -> tuple[Tensor, dict[str, Tensor]]:
        """Start new episodes. Station `i` draws its days from `seed + i`."""
        if seed is None and self._started:
            return self._start(self._state.random), {}
        if seed is None:
            seed = int(np.random.default_rng().integers(2**62))
        return self._start_seeded(seed)[0], {}

    def step(self, action: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor, dict[str, Tensor]]:
        """Advance every station by one slot.

        Returns the observation, the reward, `terminated`, `truncated` (never true) and a dict of
        `cost`, `power_kw`, `unmet_kwh` and `final_obs`, which is the last observation of the
        episode where `terminated`, and zero elsewhere.
        """
        if not isinstance(action, Tensor) or action.device != self.device or action.requires_grad:
            action = torch.as_tensor(action, device=self.device).detach()
        obs, flow, final_obs = self._advance(action)
        info = {
            "cost": flow.cost,
            "power_kw": flow.power_kw,
            "unmet_kwh": flow.unmet_kwh,
            "final_obs": final_obs,
        }
        return obs, flow.reward, flow.terminated, torch.zeros_like(flow.terminated), info

    @property
    def state(self) -> Any:
        """A copy of the present state, for `transition`: a tuple of tensors, otherwise opaque."""
        return State._make(tensor.clone() for tensor in self._state)

    def transition(self, state: Any, action: Tensor) -> tuple[Any, Tensor, Tensor, Tensor]:
        """`step` as a pure function, for compiling or capturing a whole rollout.

        Returns the next state, the observation, the reward and `terminated`.
        """
        state, obs, flow, _, _ = self._pure_step(state, action)
        return state, obs, flow.reward, flow.terminated

    def close(self) -> None:
        """There is nothing to release; this is here for code that expects it."""

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_fused"}

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        """The kernel holds views of the state, so a copy needs a kernel of its own."""
        vars(self).update(attributes)
        if self._started:
            self._adopt(self._state)

    def _start_seeded(self, seed: int, repeat: int = 1) -> tuple[Tensor, int]:
        """Reset, with each day given to `repeat` stations in a row. Also returns the longest."""
        random = _mix(np.uint64(seed % 2**63) + np.arange(self.num_envs, dtype=np.uint64) // repeat)
        episode = random * RANDOM_MULTIPLIER % RANDOM_MODULUS % len(self._episode_slots)
        longest = int(self._episode_slots[episode].max())
        return self._start(torch.from_numpy(random).to(self.device)), longest

    def _start(self, random: Tensor, episode: Tensor | None = None) -> Tensor:
        self._adopt(_step.init(self._world, self._rules, self._ports, random, episode))
        return self._observer.observe(self._context, self._state)

    def _adopt(self, state: State) -> None:
        self._state, self._started = state, True
        if self._backend == "fused":
            layout = self._observer.layout(self._context)
            self._fused = FusedStep(self._world, self._rules, layout, state)

    def _advance(self, action: Tensor, record: bool = False) -> tuple[Tensor, Flow, Tensor]:
        """The observation, the flow, and the final observation or, to `record`, the energies."""
        if not self._started:
            raise RuntimeError("Call reset() before step().")
        if self._backend == "fused":
            amount, priority = split_action(self._task, self._state, action)
            obs, flow, final_obs, energy = self._fused(amount, priority, record)
            if self._observer.vehicles.fused is None:
                obs = self._observer.observe(self._context, self._state)
            return obs, flow, energy if record else final_obs
        if self._backend == "cuda-graphs":
            torch.compiler.cudagraph_mark_step_begin()
        result = self._transition(self._state, action)
        if self._backend == "cuda-graphs":
            # A replayed graph writes over its previous outputs.
            result = torch.utils._pytree.tree_map(torch.clone, result)
        self._state, obs, flow, final_obs, energy = result
        return obs, flow, energy if record else final_obs

    def _pure_step(
        self, state: State, action: Tensor
    ) -> tuple[State, Tensor, Flow, Tensor, Tensor]:
        amount, priority = split_action(self._task, state, action)
        new_state, flow, energy = _step.step(self._world, self._rules, state, amount, priority)
        obs = self._observer.observe(self._context, new_state)
        # An episode ends with the station empty, so only the context is left to see.
        last_context = self._context[1:][state.slot] * flow.terminated[:, None]
        final_obs = torch.nn.functional.pad(last_context, (0, obs.shape[1] - last_context.shape[1]))
        return new_state, obs, flow, final_obs, energy


def _choose_backend(backend: str, device: torch.device) -> str:
    if backend not in _BACKENDS:
        raise unknown_name("backend", backend, _BACKENDS)
    if backend == "fused" and device.type != "cpu":
        raise InputError(f"The fused kernel runs on the CPU only, not on {device}.")
    if backend == "auto":
        return "fused" if device.type == "cpu" else "tensor"
    return backend


def _mix(seeds: np.ndarray) -> np.ndarray:
    """Unrelated generator states from consecutive seeds, by SplitMix64's finaliser."""
    seeds = seeds + np.uint64(0x9E3779B97F4A7C15)
    seeds = (seeds ^ seeds >> 30) * np.uint64(0xBF58476D1CE4E5B9)
    seeds = (seeds ^ seeds >> 27) * np.uint64(0x94D049BB133111EB)
    return ((seeds ^ seeds >> 31) % (RANDOM_MODULUS - 1) + 1).astype(np.int64)
