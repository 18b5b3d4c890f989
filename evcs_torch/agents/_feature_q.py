"""The paper's Algorithm QE, which estimates a Q-function from four features by SARSA.

This is a reconstruction. The features follow Wang, Bi and Zhang (2021); the paper calls them
binary but gives no thresholds, so the binary form compares each with its moving average.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, Literal

import torch
from gymnasium import spaces
from pydantic import Field
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.type_aliases import Schedule
from torch import Tensor, nn

from evcs_torch._schema import Section
from evcs_torch.agents._actor import Actor, linear_weights
from evcs_torch.agents._episodic import EpisodicAlgorithm, tensor_env_of
from evcs_torch.agents._player import Player
from evcs_torch.envs._tensor_env import StationEnv
from evcs_torch.envs._vehicles import Vehicles

FEATURE_NAMES = ("new_arrivals", "charging_bought", "urgency", "discounted_backlog")
_AVERAGING = 0.002  # per slot: the moving averages span about five days


class FeatureQSpec(Section):
    kind: Literal["feature-q"] = "feature-q"
    levels: int = Field(ge=2, le=3000)  # with a battery, three times as many as the task has
    priority: str = ""  # format 1 names the rule, which is the task's
    binary: bool
    battery_unit_kw: float | None = Field(None, gt=0)  # the power that counts as one vehicle's


class FeatureQActor(Actor):
    """Takes the level whose outcome has the best weighted features."""

    mean: Tensor
    square: Tensor

    def __init__(self, spec: FeatureQSpec) -> None:
        super().__init__()
        self.spec = spec
        self.weight = nn.Parameter(torch.zeros(len(FEATURE_NAMES) + 1))  # the last is a bias
        self.register_buffer("mean", torch.zeros(len(FEATURE_NAMES)))
        self.register_buffer("square", torch.zeros(len(FEATURE_NAMES)))

    def decide(self, obs: Tensor, vehicles: Vehicles) -> Tensor:
        # No action changes the revenue from arrivals, so it has no say in the choice.
        return self.best_level(self.features(obs, vehicles))

    def named_weights(self, feature_names: Sequence[str]) -> dict[str, float]:
        return linear_weights(self, FEATURE_NAMES)

    def features(self, obs: Tensor, vehicles: Vehicles) -> Tensor:
        """(num_envs, levels, 4), of the station as each level would leave it, with no arrivals."""
        levels = torch.arange(self.spec.levels, device=obs.device)[:, None].expand(-1, len(obs))
        max_kw = vehicles.max_kw.clamp(min=1e-9).to(self.weight.dtype)[:, None]
        bought = vehicles.power_kw(levels).transpose(0, 1) / max_kw  # in slots at the top rate
        demand = vehicles.energy_kwh[:, None] / (max_kw * vehicles.slot_hours) - bought
        price, parking = obs[:, :1], vehicles.slots_left[:, None] - 1
        total = bought.sum(2)
        if unit_kw := getattr(self.spec, "battery_unit_kw", None):  # older `.zip` files lack it
            total = total + vehicles.battery_kw(levels).T / unit_kw
        return torch.stack(
            [
                torch.zeros_like(total),
                -price * total,
                -0.1 * (demand * (parking.amax(2, keepdim=True) - parking)).sum(2),
                -(demand * 0.9**parking).sum(2),
            ],
            2,
        )

    def basis(self, features: Tensor) -> Tensor:
        """What the weights multiply: the features, made binary or standardised, and a 1."""
        centred = features - self.mean
        spread = (self.square - self.mean**2).clamp(min=1e-6).sqrt()
        basis = (centred > 0).to(features.dtype) if self.spec.binary else centred / spread
        return nn.functional.pad(basis, (0, 1), value=1)

    def best_level(self, features: Tensor) -> Tensor:
        """Of equally good levels, the highest."""
        return self.spec.levels - 1 - (self.basis(features) * self.weight).sum(2).flip(1).argmax(1)


class FeatureQ(EpisodicAlgorithm):
    """The method that the paper compares itself with: SARSA on four hand-made features.

    The paper calls it Algorithm QE, because it estimates an approximate Q-function. That function
    is a weighted sum of the four features of Wang, Bi and Zhang (2021). This class is a
    reconstruction, since neither paper gives enough detail. It uses semi-gradient SARSA, and
    averages each slot's update over the stations. It computes its features from the vehicles and
    the price, so it ignores the representation.

    This is a Stable-Baselines3 (SB3) algorithm, but SB3's `predict` does not work. Pass the model
    to `evaluate` instead.

    Args:
        policy: It is ignored, so pass `None`. It is there because SB3's algorithms take it.
        env: The result of `make_sb3` with `action="levels"`, with no wrapper around it.
        learning_rate: The step size. It is a number, or a function of the share of training that
            remains, which falls from 1 to 0.
        binary: If true, each feature is 1 above its moving average and 0 otherwise. If false, each
            feature is a standardised real number.
        gamma: The discount factor for each slot, from 0 to 1.
        exploration: The probability of choosing a random power level in training. It is drawn for
            each station in each slot.
        seed: The random seed. With `None`, each training differs.
        device: The PyTorch device of the policy. `"auto"` uses the device of `env`.

    Attributes:
        policy: The policy that is being trained.
    """

    action_form = "levels"
    policy: Any
    _battery_unit_kw: float | None = None

    def __init__(
        self,
        policy: Any,
        env: Any,
        learning_rate: float | Schedule = 0.01,
        *,
        binary: bool = False,
        gamma: float = 0.9,
        exploration: float = 0.2,
        seed: int | None = None,
        device: torch.device | str = "auto",
        _init_setup_model: bool = True,
    ) -> None:
        self.binary, self.gamma, self.exploration = binary, gamma, exploration
        if env is not None and (scaling := tensor_env_of(env).scaling).battery:
            self._battery_unit_kw = scaling.rate_kw
        super().__init__(
            FeatureQActor,
            env,
            _init_setup_model,
            learning_rate=learning_rate,
            seed=seed,
            device=device,
        )

    def _setup_model(self) -> None:
        if not isinstance(self.action_space, spaces.Discrete):
            raise ValueError("FeatureQ needs an environment with action='levels'.")
        spec = FeatureQSpec(
            levels=int(self.action_space.n),
            binary=self.binary,
            battery_unit_kw=self._battery_unit_kw,
        )
        self.policy = FeatureQActor(spec).to(self.device)

    def _new_player(self, env: StationEnv) -> Player:
        return Player(
            env, self._act, lambda step: (step.arrived * step.vehicles.demand_slots).sum(1)
        )

    def _act(self, obs: Tensor, vehicles: Vehicles, luck: Tensor) -> tuple[Tensor, Tensor]:
        features, (coin, die) = self.policy.features(obs, vehicles), luck
        level = (die * self.policy.spec.levels).long()
        level = torch.where(coin < self.exploration, level, self.policy.best_level(features))
        return level, features[torch.arange(len(obs), device=obs.device), level]

    @torch.no_grad()
    def _iterate(self, env: StationEnv, random: torch.Generator, callback: BaseCallback) -> None:
        actor, rate = self.policy, self.lr_schedule(self._current_progress_remaining)
        shape, taken, flows = (2, env.num_envs), [], []
        draw = partial(torch.rand, shape, generator=random, device=env.device)
        for _, played, _ in self._play(env, random.initial_seed(), callback, draw):
            taken.append(torch.cat([played.hindsight[:, None], played.kept[:, 1:]], 1))
            flows.append(played)
        features = torch.stack(taken)
        share = 1 - (1 - _AVERAGING) ** len(flows) if self._n_updates else 1.0
        actor.mean.lerp_(features.mean((0, 1)), share)
        actor.square.lerp_((features**2).mean((0, 1)), share)
        basis = actor.basis(features)
        for now, then, flow in zip(basis, basis[1:], flows, strict=False):
            target = flow.reward + self.gamma * (then @ actor.weight) * ~flow.terminated
            actor.weight += rate * (target - now @ actor.weight) @ now / env.num_envs
