"""SB3's rollout buffer, in tensors on the policy's device."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.preprocessing import get_action_dim
from stable_baselines3.common.type_aliases import RolloutBufferSamples
from torch import Tensor

_ROWS_AT_ONCE = 4096  # their hidden units then stay in a CPU's cache


class TensorRolloutBuffer:
    """Its tensors are (steps, stations, ...). `observations` has a step more, for what follows."""

    def __init__(
        self,
        steps: int,
        observation_space: spaces.Box,
        action_space: spaces.Space,
        *,
        device: torch.device,
        gamma: float,
        gae_lambda: float,
        n_envs: int,
    ) -> None:
        def zeros(*shape: int, **options: Any) -> Tensor:
            return torch.zeros(shape, device=device, **options)

        self.gamma, self.gae_lambda = gamma, gae_lambda
        self.observations = zeros(steps + 1, n_envs, *observation_space.shape)
        self.actions = zeros(steps, n_envs, get_action_dim(action_space))
        self.rewards, self.log_probs, self.advantages, self._values = zeros(4, steps, n_envs)
        self.ended = zeros(steps, n_envs, dtype=torch.bool)
        self._is_discrete = isinstance(action_space, spaces.Discrete)

    @property
    def values(self) -> np.ndarray:
        """On the host, for SB3's log of the explained variance; as is `returns`."""
        return self._values.cpu().numpy()

    @property
    def returns(self) -> np.ndarray:
        return (self._values + self.advantages).cpu().numpy()

    @torch.no_grad()
    def appraise_steps(self, policy: ActorCriticPolicy, steps: slice) -> tuple[Tensor, Tensor]:
        """Work out the values and likelihoods of some steps. Returns views into the buffer."""
        actions = self.actions[steps].flatten(0, 1)
        actions = actions.long().flatten() if self._is_discrete else actions
        rows = self.observations[steps].flatten(0, 1)
        values, log_probs, _ = policy.evaluate_actions(rows, actions)
        self._values[steps] = values.view(-1, self.rewards.shape[1])
        self.log_probs[steps] = log_probs.view(-1, self.rewards.shape[1])
        return self._values[steps], self.log_probs[steps]

    @torch.no_grad()
    def appraise(self, policy: ActorCriticPolicy, has_values: bool) -> None:
        """Work out the advantages, and the values too unless it `has_values`, in batches."""
        steps, stations = self.rewards.shape
        at_once = max(1, _ROWS_AT_ONCE // stations)
        if not has_values:
            for first in range(0, steps, at_once):
                self.appraise_steps(policy, slice(first, min(first + at_once, steps)))
        last_value = policy.predict_values(self.observations[-1]).view(1, stations)
        discount = self.gamma * ~self.ended
        later = torch.cat([self._values[1:], last_value])
        self.advantages[:] = self.rewards + discount * later - self._values
        for step in reversed(range(steps - 1)):
            following = self.advantages[step + 1]
            self.advantages[step].addcmul_(discount[step], following, value=self.gae_lambda)

    def get(self, batch_size: int | None = None) -> Iterator[RolloutBufferSamples]:
        """Every step once, in shuffled minibatches."""
        figures = self._values, self.log_probs, self.advantages, self._values + self.advantages
        columns = [each.flatten(0, 1) for each in (self.observations, self.actions, *figures)]
        order = torch.randperm(self.rewards.numel(), device=self.rewards.device)
        for rows in order.split(batch_size or len(order)):
            yield RolloutBufferSamples._make(column.index_select(0, rows) for column in columns)
