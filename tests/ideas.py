"""A user's own file: a representation, a priority rule, a reward, a policy and some networks."""

import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from torch import nn


def urgency(vehicles):
    soon = vehicles.present & (vehicles.laxity_hours < 1)
    return {"urgent": soon.sum(1), "kwh": 5 + vehicles.energy_kwh.sum(1)}


def through_numpy(vehicles):
    """Nothing that a compiler could trace."""
    hours = vehicles.hours_left.numpy()
    return np.array([[max(row), float(np.count_nonzero(row))] for row in hours.tolist()])


def earliest(vehicles):
    return vehicles.hours_left


def largest(vehicles):
    return -vehicles.energy_kwh


def smooth(step):
    return step.saving - 1e-4 * step.power_kw**2


def when_cheap(obs, vehicles):
    return torch.where(obs[:, 0] < 0, 1.0, -1.0)


class Residual(BaseFeaturesExtractor):
    """It changes nothing until it has been trained."""

    def __init__(self, observation_space):
        size = observation_space.shape[0]
        super().__init__(observation_space, size)
        self.weight = nn.Parameter(torch.zeros(size, size))

    def forward(self, obs):
        return obs + obs @ self.weight


class ResidualPPO(PPO):
    def _setup_model(self):
        self.policy_kwargs |= {"features_extractor_class": Residual}
        super()._setup_model()


class Drifting(PPO):
    """From its second update on, it acts on something that is not among its weights."""

    def predict(self, *arguments, **keywords):
        action, state = super().predict(*arguments, **keywords)
        return action - 0.5 * (self._n_updates >= 2), state


class MaxOverVehicles(BaseFeaturesExtractor):
    def __init__(self, observation_space, feature_names, width=4):
        self.first = feature_names.index("set_present_0")
        super().__init__(observation_space, self.first + width)
        self.each, self.norm = nn.Linear(4, width), nn.BatchNorm1d(self.first + width)

    def forward(self, obs):
        rows = obs[:, self.first :].unflatten(1, (4, -1)).transpose(1, 2)
        return self.norm(torch.cat([obs[:, : self.first], self.each(rows).amax(1)], 1))


class SinePolicy(ActorCriticPolicy):
    def _get_action_dist_from_latent(self, latent_pi):
        return super()._get_action_dist_from_latent(torch.sin(3 * latent_pi))
