"""A policy from outside a run folder: any function, or a model trained with plain SB3."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import VecEnv, VecNormalize, unwrap_vec_normalize
from torch import Tensor

from evcs_torch._code import Code, bind, name_of
from evcs_torch._config import validate
from evcs_torch._errors import InputError
from evcs_torch.agents._actor import Actor
from evcs_torch.agents._extract import actor_of
from evcs_torch.agents._model_actor import Predictor
from evcs_torch.data._drivers import UsualStays
from evcs_torch.data._schedule import Schedule
from evcs_torch.data._timeline import Timeline
from evcs_torch.envs._batch import Batch
from evcs_torch.envs._observer import Observer
from evcs_torch.envs._origin import Origin, carried_origin, origin_of
from evcs_torch.envs._own_functions import OwnFunction
from evcs_torch.envs._replay import Policy, Replay
from evcs_torch.envs._scaling import fit_scaling
from evcs_torch.envs._task import Task
from evcs_torch.envs._vehicles import Vehicles
from evcs_torch.runs._learner import was_normalised


class OwnPolicy:
    """Shown each day as it was shown its training days, as far as those are known.

    Attributes:
        origin: Where it was trained, if it or `scaling` says.
    """

    def __init__(self, policy: Any, scaling: Any = None, trust: bool = False) -> None:
        self.code, self._trust = bind(policy, "policy"), trust
        self.name, target = name_of(self.code), self.code.target
        self._model = target if hasattr(target, "predict") else None
        self.origin = carried_origin(self._model) if scaling is None else origin_of(scaling)
        self._normaliser = _normaliser_of(scaling) or _normaliser_of(self._model)
        if (
            scaling is None
            and not self._normaliser
            and was_normalised(target, _amounts(self.origin))
        ):
            raise InputError(
                f"The {self.name} was trained under VecNormalize, whose statistics it does not "
                "hold. Give them too: scaling=VecNormalize.load(path, env)."
            )

    def task(self, station_task: Task, changes: Mapping[str, Any]) -> Task:
        """Its own if that is known, and otherwise the station's, which has `changes` already."""
        if self.origin:
            return self.origin.task_for({**changes, "reward": "cost"}, self._trust)
        space = getattr(self._model, "action_space", None)
        if isinstance(space, spaces.Discrete) and "action" not in changes:
            return validate(Task, dict(station_task) | {"action": "levels", "levels": int(space.n)})
        return station_task

    def schedule(self, timeline: Timeline, task: Task, training_days: Timeline) -> Schedule:
        if self._model is not None and not self.origin:
            warnings.warn(
                f"The {self.name} does not say how its observations were made, so it gets this "
                "station's, scaled by the training days. Give its environment as scaling=, and if "
                "a wrapper changed them, do the same in a function of (obs, vehicles).",
                stacklevel=3,
            )
        scaling = self.origin.scaling if self.origin else fit_scaling(training_days, task)
        if not self.origin and training_days is timeline:  # their truth must not fill statements
            scaling = scaling.model_copy(update={"usual_stays": UsualStays()})
        replay = Replay(timeline, task, scaling)
        function = OwnFunction("policy", Code(self.code, self._policy(replay.batch)))
        is_per_vehicle = task.action == "per-vehicle"

        def checked(obs: Tensor, vehicles: Vehicles) -> Tensor:
            if self._normaliser:
                obs = torch.from_numpy(np.asarray(self._normaliser.normalize_obs(obs.numpy())))
            return function.actions(obs, vehicles, is_per_vehicle)

        return replay(checked)

    def _policy(self, batch: Batch) -> Policy:
        model = self._model
        if model is None:
            return self.code.target
        if isinstance(getattr(model, "policy", None), Actor):
            return actor_of(model.policy).ready()
        seen = getattr(model, "observation_space", batch.observation_space)
        if seen.shape != batch.observation_space.shape:
            raise InputError(
                f"The {self.name} takes observations of shape {seen.shape}, and these settings "
                f"give {batch.observation_space.shape}. Give its environment as scaling=, or the "
                "same representation and context."
            )
        predictor, space = Predictor(model), getattr(model, "action_space", batch.action_space)
        if batch.task.action == "per-vehicle" and len(space.shape or ()) == 2:
            return lambda obs, vehicles: _for_ports(predictor(obs), batch.ports)
        if space != batch.action_space:
            raise InputError(
                f"The {self.name} acts in {space}, and action = '{batch.task.action}' takes "
                f"{batch.action_space}. Give the same action, or wrap the model in a function."
            )
        return predictor


def _amounts(origin: Origin | None) -> list[int]:
    """The columns of its observations that are never negative."""
    if origin is None or origin.scaling.own:
        return []
    names = Observer(origin.settings.site, origin.settings.task, origin.scaling).names
    starts = ("laxity_", "demand_", "parking_", "set_present_", "floor_kw", "ceiling_kw")
    return [column for column, name in enumerate(names) if name.startswith(starts)]


def _normaliser_of(source: Any) -> VecNormalize | None:
    if isinstance(source, BaseAlgorithm):
        return source.get_vec_normalize_env()
    return unwrap_vec_normalize(source) if isinstance(source, VecEnv) else None


def _for_ports(action: Tensor, ports: int) -> Tensor:
    """Vehicles beyond those that a model has an action for charge at once, after the others."""
    fitted = torch.tensor([1.0, -1.0]).repeat(len(action), ports, 1)
    fitted[:, : action.shape[1]] = action[:, :ports]
    return fitted
