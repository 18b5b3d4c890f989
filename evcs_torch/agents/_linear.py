"""The paper's policy: a Gaussian whose mean is linear in the state."""

import math
from collections.abc import Sequence
from typing import Any

from gymnasium import spaces
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.type_aliases import Schedule
from torch import Tensor

from evcs_torch.agents._actor import linear_weights


class LinearGaussianPolicy(ActorCriticPolicy):
    """The paper's policy: a Gaussian distribution whose mean is linear in the observation.

    The action is drawn from `N(weights . observation + bias, sigma^2)`. This is a Stable-Baselines3
    (SB3) policy, for PPO, A2C, `Reinforce` or `Gradient`. Pass the class to the algorithm, which
    supplies the first three arguments. Give the others in the algorithm's `policy_kwargs`.

    Args:
        observation_space: The observation space of one station.
        action_space: The action space of one station. It must be a `Box`.
        lr_schedule: The learning rate, as a function of the share of training that remains.
        sigma: The standard deviation of the action, in the action's own units. If it is learned,
            this is its first value.
        learn_sigma: Whether training changes `sigma`.
        critic_arch: The widths of the critic's hidden layers. The critic helps PPO and A2C to
            learn, and plays no part in choosing an action.
        **kwargs: Any argument of SB3's `ActorCriticPolicy`, except `net_arch` and `log_std_init`.
    """

    def __init__(
        self,
        observation_space: spaces.Space,
        action_space: spaces.Space,
        lr_schedule: Schedule,
        sigma: float = 0.5,
        learn_sigma: bool = True,
        critic_arch: Sequence[int] = (64, 64),
        **kwargs: Any,
    ) -> None:
        if not isinstance(action_space, spaces.Box):
            raise ValueError(f"A Gaussian policy needs a Box action space, not {action_space}.")
        if not sigma > 0:
            raise ValueError(f"sigma must be positive, not {sigma}.")
        self._own = {"sigma": sigma, "learn_sigma": learn_sigma, "critic_arch": list(critic_arch)}
        super().__init__(
            observation_space,
            action_space,
            lr_schedule,
            net_arch={"pi": [], "vf": list(critic_arch)},
            log_std_init=math.log(sigma),
            **kwargs,
        )
        self.log_std.requires_grad_(learn_sigma)

    @property
    def sigma(self) -> float:
        """The present standard deviation of the action."""
        return self.log_std.exp().mean().item()

    def weights(self, feature_names: Sequence[str]) -> dict[str, float]:
        """Return the weight of each feature, and the bias.

        Args:
            feature_names: The environment's `feature_names`.

        Returns:
            A dict from each feature's name, and from `"bias"`, to its weight. The weights apply to
                the features as the policy sees them, which is after any scaling. With a battery,
                the weights of the battery's action follow, and their names start with
                `battery_from_`.
        """
        return linear_weights(self.action_net, feature_names)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        parameters = super()._get_constructor_parameters()
        del parameters["net_arch"], parameters["log_std_init"]
        return parameters | self._own


def has_usual_layers(policy: ActorCriticPolicy) -> bool:
    return type(policy) in (ActorCriticPolicy, LinearGaussianPolicy)


def action_layer(policy: ActorCriticPolicy, obs: Tensor) -> Tensor:
    """The means or logits of a policy with the usual layers, without the cost of a distribution."""
    return policy.action_net(policy.mlp_extractor.forward_actor(policy.pi_features_extractor(obs)))


def mean_action(policy: ActorCriticPolicy, obs: Tensor) -> Tensor:
    """The action of any such policy without its noise. `obs` may have any leading axes."""
    rows = obs.flatten(0, -2)
    if has_usual_layers(policy):
        mean = action_layer(policy, rows)
    else:
        mean = policy.get_distribution(rows).mode()
    return mean.unflatten(0, obs.shape[:-1])
