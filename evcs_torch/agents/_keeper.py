"""Turning a model that is being trained into an actor, and proving that the two act alike."""

import warnings
from copy import deepcopy
from functools import cached_property
from typing import Any

import torch
from gymnasium import spaces
from stable_baselines3.common.base_class import BaseAlgorithm
from torch import Tensor

from evcs_torch._errors import InputError
from evcs_torch.agents._actor import Actor, NetworkActor
from evcs_torch.agents._extract import actor_of
from evcs_torch.agents._feature_q import FeatureQActor
from evcs_torch.agents._look_ahead_network import LookAheadNetwork
from evcs_torch.agents._model_actor import ModelActor, acts_alike, predicted
from evcs_torch.agents._recipe import Agent, build_model, hyperparameter_keys
from evcs_torch.agents._risk_network import RiskNetwork
from evcs_torch.agents._rule_actor import RuleActor
from evcs_torch.agents._vehicle_network import VehicleNetwork
from evcs_torch.data._site import Site
from evcs_torch.envs._batch import Batch
from evcs_torch.envs._example import example_timeline
from evcs_torch.envs._sb3 import StationVecEnv
from evcs_torch.envs._scaling import Scaling
from evcs_torch.envs._stacked_env import station_env
from evcs_torch.envs._task import Task
from evcs_torch.envs._tensor_env import StationEnv

ACTORS: dict[str, Any] = {
    "network": NetworkActor,
    "feature-q": FeatureQActor,
    "per-vehicle": VehicleNetwork,
    "look-ahead": LookAheadNetwork,
    "risk": RiskNetwork,
    "model": ModelActor,
    "rule": RuleActor,
}
_EXAMPLE_STATIONS, _EXAMPLE_SLOTS = 8, 16


def restored_actor(spec: Any, tensors: dict[str, Tensor]) -> Actor:
    with torch.device("meta"):  # where the sizes that a spec claims allocate nothing
        actor = ACTORS[spec.kind](spec)
    actor.restore(tensors)
    return actor


def blank_model(agent: Agent, site: Site, task: Task, scaling: Scaling) -> BaseAlgorithm:
    """The recipe's model on the CPU, without its data or room to train, to put weights into."""
    if "buffer_size" in hyperparameter_keys(agent):
        agent = agent.model_copy(
            update={"hyperparameters": agent.hyperparameters | {"buffer_size": 64}}
        )
    repeats = agent.hyperparameters.get("repeats")
    env = _example_env(
        site, task, scaling, repeats if isinstance(repeats, int) else _EXAMPLE_STATIONS
    )
    with torch.random.fork_rng(devices=[]), warnings.catch_warnings(action="ignore"):
        return build_model(agent, StationVecEnv(env), seed=None)


class Keeper:
    """Stores plain layers if they are all there is, since those run without the recipe's code."""

    def __init__(
        self,
        model: BaseAlgorithm,
        agent: Agent,
        site: Site,
        task: Task,
        scaling: Scaling,
        kind: str | None = None,
    ) -> None:
        """`kind` is that of the actor of a run that is being resumed."""
        self._model, self._recipe = model, (agent, site, task, scaling)
        self._play_examples(_example_env(site, task, scaling, _EXAMPLE_STATIONS))
        self.is_plain = kind != "model" if kind else self._is_plain()

    def actor(self) -> Actor:
        """The policy as it is now, in the form in which a run stores it."""
        if not self.is_plain:
            actor: Actor = ModelActor.of(self._model, self._obs, self._blank)
            actor.ready()
            return actor
        policy = self._model.policy
        copy = actor_of(policy)
        actor = restored_actor(copy.spec, copy.tensors())
        with torch.no_grad():
            if isinstance(policy, Actor):
                agrees = acts_alike(copy.decide(*self._busiest), actor.decide(*self._busiest))
            else:
                agrees = acts_alike(deepcopy(actor)(self._obs), predicted(self._model, self._obs))
        if not agrees:
            raise InputError(
                f"After {self._model.num_timesteps:,} steps the {type(policy).__name__} no longer "
                "acts as its layers do, so a run cannot store it. Keep all that it depends on in "
                "parameters or buffers that it has from the start."
            )
        return actor

    @cached_property
    def _blank(self) -> BaseAlgorithm:
        return blank_model(*self._recipe)

    def _play_examples(self, env: StationEnv) -> None:
        """Keep observations from all through a day, and the view with the most vehicles."""
        obs, seen = env.reset(seed=0)[0], []
        random = torch.Generator().manual_seed(0)
        space: Any = env.single_action_space
        low, high = (
            (0, space.n)
            if isinstance(space, spaces.Discrete)
            else (space.low.min(), space.high.max())
        )
        for _ in range(env.longest_episode_slots):
            seen.append((obs, env.vehicles))
            share = torch.rand(env.num_envs, *(space.shape or ()), generator=random) ** 4
            obs = env.step(low + share * (high - low))[0]
        self._busiest = max(seen, key=lambda pair: int(pair[1].present.sum()))
        self._obs = torch.cat([obs for obs, _ in seen[:: max(1, len(seen) // _EXAMPLE_SLOTS)]])

    @torch.no_grad()
    def _is_plain(self) -> bool:
        """Whether the policy is only plain layers.

        Other weights are tried too, since a part that starts at zero would show only later.
        """
        policy = self._model.policy
        if isinstance(policy, Actor):
            return True
        weights, random = deepcopy(policy.state_dict()), torch.Generator().manual_seed(0)
        try:
            for size in (0.0, 0.3):
                for each in policy.parameters():
                    noise = torch.randn(each.shape, generator=random).to(each.device)
                    each.add_(noise, alpha=size / (each.shape[-1] if each.ndim else 1) ** 0.5)
                if not acts_alike(actor_of(policy)(self._obs), predicted(self._model, self._obs)):
                    return False
        except (AttributeError, TypeError, ValueError, RuntimeError):
            return False  # it has not the parts of any usual policy, or they do not fit together
        finally:
            policy.load_state_dict(weights)
        return True


def _example_env(site: Site, task: Task, scaling: Scaling, num_envs: int) -> StationEnv:
    timeline = example_timeline(
        site, min(scaling.ports, 100), scaling.usual_price_per_mwh, scaling.price_per_mwh
    )
    task = task.built_in("priority", "reward", "episode_days")
    return station_env(Batch(timeline, task, scaling, num_envs, "cpu", "auto"))
