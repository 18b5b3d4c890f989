"""A batch of stations on one calendar, stepped by whichever backend. Every environment has one."""

import weakref
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from importlib import import_module
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor

from evcs_torch._code import is_reference
from evcs_torch._errors import InputError, unknown_name
from evcs_torch.data._timeline import Timeline
from evcs_torch.envs._action_forms import action_space, with_action_form
from evcs_torch.envs._actions import Controls
from evcs_torch.envs._calendar import build_calendar
from evcs_torch.envs._graphed import GraphedStep
from evcs_torch.envs._kernel_check import kernel_is_right
from evcs_torch.envs._observer import Observer
from evcs_torch.envs._own_functions import OwnFunction
from evcs_torch.envs._rewards import (
    shortfall,
    shortfall_price,
    with_reward,
)
from evcs_torch.envs._scaling import Scaling
from evcs_torch.envs._step_figures import Step
from evcs_torch.envs._task import Task
from evcs_torch.envs._vehicles import Moment, Vehicles
from evcs_torch.peaks._hold import with_held_peaks
from evcs_torch.sim import _step
from evcs_torch.sim._bounds import stations_with
from evcs_torch.sim._compiling import COMPILED_BACKENDS, can_compile_for, compiled
from evcs_torch.sim._device import constant, in_any_order, require_memory, resolve_device
from evcs_torch.sim._fused import FusedStep
from evcs_torch.sim._kernel._stations import Output
from evcs_torch.sim._state import Flow, State
from evcs_torch.sim._vehicles import missing_share
from evcs_torch.sim._world import on_floats, port_count

Backend = Literal["auto", "fused", "tensor", "compiled", "cuda-graphs"]
_IN_PLACE_BACKENDS = ("fused", "cuda-graphs")
_BYTES_PER_PORT = 160  # the state and the tensor path's temporaries, which a reset also uses
_BYTES_PER_CIRCUIT = 48  # at each port


class Outcome(NamedTuple):
    obs: Tensor
    flow: Flow
    final_obs: Tensor
    energy: Tensor  # of each vehicle; the kernel and a CUDA graph give it only on request
    step: Step | None = None


class Batch:
    """Only the built-in part of a step is fused or compiled. Users' functions run around that, as
    they are written, so any Python works in them on every backend.

    Args:
        episodes: In place of the training episodes.
        ports: The least number of columns for vehicles.
        proven: Use the CPU kernel without checking it first.
        differentiable: Step on floats, so that results carry gradients.
        is_replay: As in `Rules`.
        others: Further stations, whose episodes are drawn too.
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
        ports: int = 1,
        proven: bool = False,
        differentiable: bool = False,
        is_replay: bool = False,
        others: Sequence[Timeline] = (),
    ) -> None:
        if num_envs < 1:
            raise InputError(f"num_envs must be at least 1, not {num_envs}.")
        self.timeline, self.task, self.scaling = timeline, task, scaling
        self.timelines = (timeline, *others)
        self.num_envs, self.device = num_envs, resolve_device(device)
        self._proven, self.differentiable = proven, differentiable
        limit = kernel_limit(task, timeline, scaling, differentiable)
        self.backend = _choose_backend(backend, self.device, limit, differentiable)
        is_compiled = self.backend in COMPILED_BACKENDS
        if is_compiled or self.device.type == "cuda":  # where users compile whole rollouts too
            import_module("torch._dynamo")  # so that `constant` marks the tables below
        site = timeline.site
        if differentiable and site.whole_slots and task.action == "per-vehicle":
            raise InputError(
                "With whole_slots a per-vehicle action only switches chargers on or off, which has "
                "no gradient. Choose an action that gives a total, or set whole_slots = false."
            )
        self.observer = Observer(site, task, scaling, self.device, differentiable)
        busiest = max(int(each.plugged_in().max()) for each in self.timelines)
        self.ports = port_count(max(busiest, scaling.ports, ports))
        features, highest = len(self.observer.names), float(np.finfo(np.float32).max)
        self.observation_space = spaces.Box(-highest, highest, (features * task.frames,))
        self.action_space = action_space(task, scaling, self.ports)

        self._given_episodes = episodes
        self.calendar = build_calendar(self.timelines, task, scaling, self.device, episodes)
        self.world, rules, self.context, habits, self.episodes, *_ = self.calendar
        aims = scaling.aims
        rules = with_held_peaks(rules._replace(is_replay=is_replay), site, aims)
        rules = with_action_form(rules, site, task, scaling)
        if differentiable:
            self.world, rules = on_floats(self.world, rules)
        self.rules = with_reward(rules, site, task, scaling)
        self._controls = Controls(site, task, self.rules, self.world.stays, habits, scaling.battery)
        self.has_promise = site.max_short_share is not None
        self.multiplier = constant(torch.zeros(()), self.device)  # changed in place
        self._shortfall_price = shortfall_price(site, scaling) * self.rules.reward_scale
        self._own_reward = None
        if is_reference(task.reward):
            self._own_reward = OwnFunction("reward", task.reward, differentiable)
        self._looks_back = self.has_promise or self._own_reward is not None
        size = self.ports * _BYTES_PER_PORT * (2 if self.world.site else 1)
        size += 16 * features * task.frames
        size += 32 * rules.look_ahead_slots if rules.cap else 0
        size += self.ports * _BYTES_PER_CIRCUIT * len(site.wiring.names)
        require_memory(num_envs * size, self.device, f"{num_envs:,} stations", "Lower num_envs.")
        if self.observer.is_own:
            shape = 1, rules.vehicle_rows, self.ports
            nobody = torch.zeros(shape, dtype=torch.int32, device=self.device)
            empty = self._controls.moment(stations_with(self.rules, nobody))
            self._empty_features = self.observer.describe(empty)

        step: Callable[..., Any] = Batch.built_in_step
        self._graphed = GraphedStep(self.device) if self.backend == "cuda-graphs" else None
        if self.backend == "compiled":
            step = compiled(step, self.backend, self.device, has_gradients=differentiable)
        self._tensor_step = step
        is_usual = task.priority == "least-laxity" and task.action != "per-vehicle"
        needs_python = task.own_code or self.has_promise or task.action == "laxity-level"
        needs_python = needs_python or task.frames > 1
        self._needs_no_tensors = is_usual and self.observer.is_fused and not needs_python
        self._state: State | None = None
        self._lent: weakref.ref[Moment] | None = None

    @property
    def started(self) -> bool:
        return self._state is not None

    @property
    def state(self) -> State:
        """The state itself, which the kernel and a CUDA graph change in place."""
        if self._state is None:
            raise RuntimeError("Call reset() first.")
        return self._state

    @property
    def vehicles(self) -> Vehicles:
        """A view that keeps showing this slot. The state is copied only if the view outlives it."""
        return Vehicles(self._lend())

    def start(
        self, random: Tensor, episode: Tensor | None = None, only: Tensor | None = None
    ) -> None:
        """Begin an episode, drawn or given, at every station or at `only` those of a mask."""
        fresh = _step.init(self.world, self.rules, self.ports, random, episode)
        if only is not None:
            for tensor, kept in zip(fresh, self.state.take(~only), strict=True):
                tensor[~only] = kept
        self.adopt(fresh)

    def adopt(self, state: State) -> None:
        self._release()
        self._state = self._graphed.hold(state) if self._graphed else state
        if self.backend == "fused":
            layout = self.observer.layout(self.context)
            self._fused = FusedStep(self.world, self.rules, layout, state)

    def observe(self) -> Tensor:
        return self.observer.observe(self.context, self._controls.moment(self.state))

    def advance(self, action: Tensor, record: bool = False) -> Outcome:
        """Play one slot. With `record`, also return each vehicle's energy and the `Step`."""
        state = self.state
        action, own_priority = (
            self._controls.shaped(state, action),
            self._controls.own_priority(state),
        )
        before = self._lend() if record or self._looks_back else None
        self._release()
        threads = self._kernel_threads()
        if threads:
            amount, priority = self._controls.split(state, action, own_priority)
            outcome = Outcome(*self._fused(amount, priority, threads, before is not None))
            is_blank = not self.observer.is_fused
        else:
            outcome = self._step_tensors(action, own_priority, before is not None)
            state, is_blank = self.state, self.observer.is_own
        return self._finish(outcome, before, state, is_blank) if before or is_blank else outcome

    def _step_tensors(self, action: Tensor, own_priority: Tensor | None, record: bool) -> Outcome:
        with ExitStack() as modes:
            modes.enter_context(in_any_order())
            if self.backend in COMPILED_BACKENDS and not self.differentiable:
                # Each other mode or layout would be compiled anew, and PyTorch allows eight graphs.
                modes.enter_context(torch.inference_mode(False))
                modes.enter_context(torch.no_grad())
                action = action.contiguous()
            if self._graphed:
                return Outcome(*self._graphed(self.built_in_step, action, own_priority, record))
            self._state, *parts = self._tensor_step(self, self.state, action, own_priority)
        return Outcome(*parts)

    def advance_arrays(self, action: np.ndarray) -> Output | None:
        """Do `advance` on arrays if the kernel can. In a small batch, tensors cost too much."""
        if not (self._needs_no_tensors and self.started and action.size == self.num_envs):
            return None
        if not (threads := self._kernel_threads()):
            return None
        self._release()
        return self._fused.run(np.array(action, np.float32).reshape(-1, 1), threads)

    def vehicles_of(self, state: State) -> Vehicles:
        return Vehicles(self._controls.moment(state))

    def offered(self, state: State, action: Tensor) -> Tensor:
        """(num_envs, ports) the energy that `action` offers each vehicle."""
        return self._controls.offers(state, action[None])[0][0]

    def bounds(self, state: State) -> tuple[Tensor, Tensor]:
        """The least and the most energy that an action can bring about."""
        return self._controls.bounds(state)

    def transition(
        self, state: State, action: Tensor, record: bool = False
    ) -> tuple[State, Outcome]:
        """`advance` as a pure function."""
        action, own_priority = (
            self._controls.shaped(state, action),
            self._controls.own_priority(state),
        )
        after, obs, flow, final_obs, energy = self.built_in_step(state, action, own_priority)
        before = self._controls.moment(state) if record or self._looks_back else None
        outcome = Outcome(obs, flow, final_obs, energy)
        return after, self._finish(outcome, before, after, self.observer.is_own)

    def built_in_step(
        self, state: State, action: Tensor, own_priority: Tensor | None
    ) -> tuple[State, Tensor, Flow, Tensor, Tensor]:
        amount, priority = self._controls.split(state, action, own_priority)
        battery = self._controls.battery_share(action)
        after, flow, energy = _step.step(self.world, self.rules, state, amount, priority, battery)
        obs = self.observer.observe(
            self.context, self._controls.moment(after), self.observer.is_own
        )
        # An episode ends with the station empty, so only the context is left to see.
        last_context = self.context[1:][state.slot] * flow.terminated[:, None]
        final_obs = torch.nn.functional.pad(last_context, (0, obs.shape[1] - last_context.shape[1]))
        # Out of a compiled function, PyTorch 2.11 returns the result of `_replace` empty.
        return State(*after), obs, flow, final_obs, energy

    def _finish(
        self, outcome: Outcome, before: Moment | None, after: State, is_blank: bool
    ) -> Outcome:
        """Add what the built-in step has left out."""
        obs, flow, final_obs, energy, step = outcome
        columns = self.observer.vehicle_columns
        if is_blank:
            obs[:, columns] = self.observer.describe(self._controls.moment(after))
        if self.observer.is_own:
            final_obs = final_obs.clone(memory_format=torch.contiguous_format)
            final_obs[:, columns] = self._empty_features * flow.terminated[:, None]
        if before is not None:
            step = Step(self.world, self.rules, before, energy, flow)
            if self._own_reward is not None:
                reward = self._own_reward.rewards(step) * self.rules.reward_scale
                flow = Flow(reward, *flow[1:])
            if self.has_promise:
                short = shortfall(missing_share(self.world, before.state, energy))
                charged = self.multiplier * self._shortfall_price * short.to(flow.reward.dtype)
                flow = Flow(flow.reward - charged, *flow[1:])
        return Outcome(obs, flow, final_obs, energy, step)

    def _kernel_threads(self) -> int:
        """Return the number of threads for the kernel, or 0 if it is not to be used."""
        if self.backend != "fused":
            return 0
        threads = self._fused.threads()
        if self._proven or kernel_is_right(Batch, threads > 1, self.world.site is not None):
            return threads
        self.backend = "tensor"
        return 0

    def _lend(self) -> Moment:
        moment = self._lent() if self._lent else None
        if moment is None:
            moment = self._controls.moment(self.state)
            self._lent = weakref.ref(moment)
        return moment

    def _release(self) -> None:
        """Give any view that is still in use a state of its own."""
        moment, self._lent = self._lent() if self._lent else None, None
        if moment is not None and self.backend in _IN_PLACE_BACKENDS:
            moment.state = moment.state.clone()

    def relaxed(self) -> "Batch":
        """The same stations with gradients, and with chargers that take any power at any time."""
        any_power = {"min_kw": 0.0, "pausing": True, "whole_slots": False}
        timeline, *others = (each.at_site(**any_power) for each in self.timelines)
        backend = "compiled" if self.backend in COMPILED_BACKENDS else "tensor"
        arguments = timeline, self.task, self.scaling, self.num_envs, self.device, backend
        return Batch(
            *arguments, self._given_episodes, self.ports, differentiable=True, others=others
        )

    def __getstate__(self) -> tuple[tuple[Any, ...], State | None, float]:
        """A kernel or a compiled graph cannot be copied, so a copy is built anew."""
        arguments = self.timeline, self.task, self.scaling, self.num_envs, self.device
        options = (
            self.backend,
            self._given_episodes,
            self.ports,
            False,
            self.differentiable,
            self.rules.is_replay,
            self.timelines[1:],
        )
        return (*arguments, *options), self._state and self._state.detach(), float(self.multiplier)

    def __setstate__(self, saved: tuple[tuple[Any, ...], State | None, float]) -> None:
        arguments, state, multiplier = saved
        Batch.__init__(self, *arguments)
        self.multiplier.fill_(multiplier)
        if state is not None:
            self.adopt(state.clone())


def kernel_limit(
    task: Task, timeline: Timeline, scaling: Scaling | None = None, differentiable: bool = False
) -> str | None:
    """Why the CPU kernel cannot do this work, such as "has no gradients", or None if it can."""
    if differentiable:
        return "has no gradients"
    if timeline.extra_parts:
        return f"has no {' and no '.join(timeline.extra_parts)}"
    if scaling and (scaling.circuits or scaling.battery):
        return "cannot show circuits or a battery"
    return f"does not have the rule '{task.priority}'" if task.is_smoothed else None


def _choose_backend(
    backend: str, device: torch.device, limit: str | None, differentiable: bool
) -> str:
    """Settle `auto`, or refuse a backend that cannot do the work."""
    if backend not in get_args(Backend):
        raise unknown_name("backend", backend, get_args(Backend))
    if backend == "cuda-graphs" and differentiable:
        raise InputError(
            "The backend 'cuda-graphs' keeps no gradients, so it cannot be used with "
            "differentiable=True. Use backend = 'compiled'."
        )
    if device.type != "cpu":
        limit = f"runs on the CPU only, not on {device}"
    if backend == "fused" and limit:
        raise InputError(f"The fused kernel {limit}.")
    if backend == "auto" and device.type == "cuda" and not differentiable:
        # Not CUDA graphs, since a replay would spoil the results of a user's own graphed policy.
        return "compiled" if can_compile_for(device) else "tensor"
    if backend == "auto":
        return "tensor" if limit else "fused"
    return backend
