"""A policy from outside a run folder: any function, or a model trained with plain SB3."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor

from evcs_torch._code import Code, bind, name_of
from evcs_torch._config import validate
from evcs_torch._errors import InputError
from evcs_torch.agents._actor import Actor
from evcs_torch.agents._extract import actor_of
from evcs_torch.agents._model_actor import Predictor
from evcs_torch.data._drivers import usual_stays
from evcs_torch.data._schedule import Schedule
from evcs_torch.data._timeline import Timeline
from evcs_torch.envs._batch import Batch
from evcs_torch.envs._observer import Observer
from evcs_torch.envs._origin import Origin, carried_origin, origin_of
from evcs_torch.envs._own_functions import OwnFunction
from evcs_torch.envs._replay import Policy, Replay, WithMemory
from evcs_torch.envs._scaling import fit_scaling
from evcs_torch.envs._task import Task
from evcs_torch.envs._vehicles import Vehicles
from evcs_torch.runs._crowds import crowd_notes
from evcs_torch.runs._learner import was_normalised
from evcs_torch.runs._wrappers import Wrappers


class OwnPolicy:
    """A user's function or model, which sees each day scaled as in training, if that is known.

    Attributes:
        origin: Where it was trained, if it or `scaling` says.
    """

    def __init__(self, policy: Any, scaling: Any = None, trust: bool = False) -> None:
        self.code, self._trust = bind(policy, "policy"), trust
        self.name, target = name_of(self.code), self.code.target
        self._model = target if hasattr(target, "predict") else None
        given, own = Wrappers(scaling), Wrappers(self._model)
        self._wrappers, self._has_scaling = given or own, scaling is not None
        self.origin = origin_of(given.inner) if self._has_scaling else carried_origin(own.inner)
        if (
            not self._has_scaling
            and not self._wrappers.normalises
            and was_normalised(target, _amounts(self.origin))
        ):
            raise InputError(
                f"The {self.name} was trained under VecNormalize, whose statistics it does not "
                "hold. Give them too: scaling=VecNormalize.load(path, env)."
            )

    def task(self, station_task: Task, changes: Mapping[str, Any]) -> Task:
        """Return the policy's own task if it is known, or else the station's, which has
        `changes`.
        """
        if self.origin:
            return self.origin.task_for({**changes, "reward": "cost"}, self._trust)
        space = getattr(self._model, "action_space", None)
        if isinstance(space, spaces.Discrete) and "action" not in changes:
            return validate(Task, dict(station_task) | {"action": "levels", "levels": int(space.n)})
        return station_task

    def schedule(
        self, timeline: Timeline, task: Task, training_days: Timeline
    ) -> tuple[Schedule, tuple[str, ...]]:
        """What it does on these days, and any notes on that."""
        scaling = self.origin.scaling if self.origin else fit_scaling(training_days, task)
        if not self.origin and training_days is timeline:  # their truth must not fill statements
            scaling = scaling.model_copy(update={"usual_stays": usual_stays(None, task.habits)})
        replay = Replay(timeline, task, scaling)
        policy = self._policy(replay.batch)
        if self._model is not None and not self.origin:
            warnings.warn(
                f"The {self.name} does not say how its observations were made, so it gets this "
                "station's, scaled by the training days. Give its environment as scaling=, and if "
                "a wrapper changed them, do the same in a function of (obs, vehicles).",
                stacklevel=3,
            )
        function = OwnFunction("policy", Code(self.code, policy))
        is_per_vehicle = task.action == "per-vehicle"

        def checked(obs: Tensor, vehicles: Vehicles) -> Tensor:
            return function.actions(self._wrappers.show(obs), vehicles, is_per_vehicle)

        def forget(rows: np.ndarray) -> None:
            self._wrappers.forget(rows)
            if isinstance(policy, WithMemory):
                policy.forget(rows)

        schedule = replay(WithMemory(checked, forget))
        sees_all = self._model is None or isinstance(getattr(self._model, "policy", None), Actor)
        return schedule, () if sees_all else crowd_notes(timeline, schedule, task, scaling.ports)

    def _policy(self, batch: Batch) -> Policy:
        model = self._model
        if model is None:
            return self.code.target
        if isinstance(getattr(model, "policy", None), Actor):
            return actor_of(model.policy).ready()
        shown = (len(batch.observer.names) * batch.task.frames * self._wrappers.frames,)
        expected = model.observation_space.shape if hasattr(model, "observation_space") else shown
        if expected != shown:
            raise InputError(
                f"The {self.name} takes observations of shape {expected}, and these settings "
                f"give {shown}. {self._remedy(expected, shown[0])}"
            )
        predictor, space = Predictor(model), getattr(model, "action_space", batch.action_space)
        if batch.task.action == "per-vehicle" and len(space.shape or ()) == 2:
            return WithMemory(
                lambda obs, vehicles: _for_ports(predictor(obs), batch.ports), predictor.forget
            )
        if space != batch.action_space:
            raise InputError(
                f"The {self.name} acts in {space}, and action = '{batch.task.action}' takes "
                f"{batch.action_space}. Give the same action, or wrap the model in a function."
            )
        return WithMemory(predictor, predictor.forget)

    def _remedy(self, expected: tuple[int, ...] | None, features: int) -> str:
        """Say what to do about a model that takes observations of another shape."""
        other_wrappers = "Repeat any other wrapper in a function of (obs, vehicles)."
        if expected and len(expected) == 1 and expected[0] % features == 0:
            frames = expected[0] // features * self._wrappers.frames
            return (
                f"If it was trained on stacked frames, give scaling=VecFrameStack(env, {frames}), "
                f"where env is like the one that it was trained on. {other_wrappers}"
            )
        if self._has_scaling:
            return f"So `scaling` is not the environment it was trained on. {other_wrappers}"
        return "Give its environment as scaling=, or the same representation and context."


def _amounts(origin: Origin | None) -> list[int]:
    """The columns of its observations that are never negative."""
    if origin is None or origin.scaling.own:
        return []
    names = Observer(origin.settings.site, origin.settings.task, origin.scaling).names
    starts = ("laxity_", "demand_", "parking_", "set_present_", "floor_kw", "ceiling_kw")
    return [column for column, name in enumerate(names) if name.startswith(starts)]


def _for_ports(action: Tensor, ports: int) -> Tensor:
    """Fit an action to `ports`. Vehicles that it does not cover charge at once, after the rest."""
    fitted = torch.tensor([1.0, -1.0]).repeat(len(action), ports, 1)
    fitted[:, : action.shape[1]] = action[:, :ports]
    return fitted
