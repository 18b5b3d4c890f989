"""The paper's Algorithm 2: REINFORCE on whole episodes, with normalised returns-to-go."""

from typing import Any, ClassVar, Literal, NamedTuple

import torch
from gymnasium import spaces
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.policies import ActorCriticPolicy, BasePolicy
from stable_baselines3.common.type_aliases import Schedule
from torch import Tensor

from evcs_torch.agents._episodic import EpisodicAlgorithm, tensor_env_of
from evcs_torch.agents._linear import LinearGaussianPolicy, has_usual_layers, mean_action
from evcs_torch.agents._player import Player
from evcs_torch.agents._set import SetExtractor
from evcs_torch.envs._tensor_env import StationEnv
from evcs_torch.envs._vehicles import Vehicles

# Under a promise, a mean that is over `_REACH` below the lowest action is pulled back this hard.
_REACH, _PULL = 0.5, 2.0


class Rollout(NamedTuple):
    """One episode from each station. Each is (slots, num_envs, ...)."""

    obs: Tensor
    action: Tensor
    reward: Tensor  # 0 once the episode is over
    playing: Tensor
    free: Tensor  # whether the upper bound was above the lower, or there is a battery


class Reinforce(EpisodicAlgorithm):
    """The paper's Algorithm 2: REINFORCE, a policy gradient method that has no critic.

    This is a Stable-Baselines3 (SB3) algorithm. Each update plays one episode at every station of
    `env` and takes one gradient step. The episodes stay on the environment's device. The returns
    are normalised over the whole batch, because normalising each episode alone is biased and
    teaches every policy to wait.

    Args:
        policy: `"LinearGaussianPolicy"`, `"MlpPolicy"`, or any subclass of SB3's
            `ActorCriticPolicy`.
        env: The result of `make_sb3`, with no wrapper around it. Its action must be a continuous
            total power, as with `action="fraction"`.
        learning_rate: The optimiser's step size. It is a number, or a function of the share of
            training that remains, which falls from 1 to 0.
        gamma: The discount factor for each slot, from 0 to 1.
        update: How the gradient is estimated. `"same-day"` plays each day `repeats` times and
            subtracts the mean return of those episodes, so that a cheap or an expensive day does
            not count as a good or a bad action. It then takes a step with Adam. `"paper"`
            normalises the returns of the batch and takes a plain gradient step, as the paper does.
        repeats: The number of stations that play the same day. It must be at least 2 and divide the
            environment's `num_envs`. It is ignored with `update="paper"`.
        policy_kwargs: Keyword arguments for the constructor of the policy.
        tensorboard_log: The folder for TensorBoard's logs, or `None` for no logs.
        verbose: 0 prints nothing, and 1 prints the figures of each update.
        seed: The random seed. With `None`, each training differs.
        device: The PyTorch device of the policy. `"auto"` uses the device of `env`.

    Attributes:
        policy: The policy that is being trained.
    """

    policy_aliases: ClassVar[dict[str, type[BasePolicy]]] = {
        "LinearGaussianPolicy": LinearGaussianPolicy,
        "MlpPolicy": ActorCriticPolicy,
    }
    policy: ActorCriticPolicy
    _obs: Tensor | None = None  # kept between rollouts: fresh memory costs a fifth of the time

    def __init__(
        self,
        policy: str | type[ActorCriticPolicy],
        env: Any,
        learning_rate: float | Schedule = 0.02,
        *,
        gamma: float = 1.0,
        update: Literal["same-day", "paper"] = "same-day",
        repeats: int = 8,
        policy_kwargs: dict[str, Any] | None = None,
        tensorboard_log: str | None = None,
        verbose: int = 0,
        seed: int | None = None,
        device: torch.device | str = "auto",
        _init_setup_model: bool = True,
    ) -> None:
        if update not in ("same-day", "paper"):
            raise ValueError(f"update must be 'same-day' or 'paper', not {update!r}.")
        self.gamma, self.update, self.repeats = gamma, update, 1 if update == "paper" else repeats
        super().__init__(
            policy,
            env,
            _init_setup_model,
            learning_rate=learning_rate,
            policy_kwargs=policy_kwargs,
            tensorboard_log=tensorboard_log,
            verbose=verbose,
            seed=seed,
            device=device,
            supported_action_spaces=(spaces.Box,),
        )
        if env is not None and update == "same-day" and (repeats < 2 or self.n_envs % repeats):
            raise ValueError(
                f"repeats ({repeats}) must exceed 1 and divide num_envs ({self.n_envs})."
            )

    def _setup_model(self) -> None:
        self._setup_lr_schedule()
        defaults: dict[str, Any] = {}
        if self.update == "paper":
            defaults["optimizer_class"] = torch.optim.SGD
        if issubclass(self.policy_class, LinearGaussianPolicy):
            defaults["critic_arch"] = ()
        self.policy = self.policy_class(  # type: ignore[assignment]
            self.observation_space,
            self.action_space,
            self.lr_schedule,
            **defaults | self.policy_kwargs,
        ).to(self.device)

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_obs"]

    def _get_torch_save_params(self) -> tuple[list[str], list[str]]:
        return ["policy", "policy.optimizer"], []

    def bytes_per_step(self) -> int:
        """Estimate the bytes that an update keeps for each step of each station."""
        layers = self.policy.mlp_extractor.policy_net
        widths = [layer.out_features for layer in layers if isinstance(layer, torch.nn.Linear)]
        env, extractor = tensor_env_of(self.env), self.policy.pi_features_extractor
        if isinstance(extractor, SetExtractor):  # it has units for each vehicle, or port
            rows = env.scaling.vehicles if env.device.type == "cpu" else env.ports
            widths.append(int(rows * extractor.pool.spec.width))
        return super().bytes_per_step() + 12 * sum(widths)

    def _iterate(self, env: StationEnv, random: torch.Generator, callback: BaseCallback) -> None:
        rollout = self._collect(env, random, callback)
        self._update_learning_rate(self.policy.optimizer)
        self.policy.optimizer.zero_grad()
        (-self._objective(rollout)).backward()
        self.policy.optimizer.step()

    def _new_player(self, env: StationEnv) -> Player:
        return Player(env, self._act, is_traceable=has_usual_layers(self.policy))

    def _act(self, obs: Tensor, vehicles: Vehicles, noise: Tensor) -> tuple[Tensor, Tensor]:
        is_free, has_battery = vehicles.ceiling_kw > vehicles.floor_kw, noise.shape[1] > 1
        return mean_action(self.policy, obs) + noise, is_free | has_battery

    def _collect(self, env: StationEnv, random: torch.Generator, callback: BaseCallback) -> Rollout:
        shape = (env.longest_episode_slots, env.num_envs, len(env.feature_names))
        if self._obs is None or (self._obs.shape, self._obs.device) != (shape, env.device):
            self._obs = torch.empty(shape, device=env.device)
        sigma, seen = self.policy.log_std.detach().exp(), list[tuple[Tensor, ...]]()

        def draw() -> Tensor:
            return sigma * torch.randn((shape[1], len(sigma)), generator=random, device=env.device)

        steps = self._play(env, random.initial_seed(), callback, draw, self.repeats)
        for obs, played, playing in steps:
            self._obs[len(seen)] = obs
            seen.append((played.action, played.reward, playing, played.kept))
        action, reward, playing, free = map(torch.stack, zip(*seen, strict=True))
        return Rollout(self._obs[: len(seen)], action, reward * playing, playing, free)

    def _objective(self, rollout: Rollout) -> Tensor:
        """Its gradient is the paper's estimate: the sum over slots of Q * grad ln pi(a | s)."""
        q = self._normalised_returns(rollout)
        log_sigma = self.policy.log_std
        mean = mean_action(self.policy, rollout.obs)
        z = (rollout.action - mean) * (-log_sigma).exp()
        objective = q * (-0.5 * z**2 - log_sigma).sum(2)
        if tensor_env_of(self.env).site.max_short_share:
            objective = objective - _PULL * self._out_of_reach(mean) * rollout.playing
        return objective.sum() / q.shape[1]

    def _out_of_reach(self, mean: Tensor) -> Tensor:
        """By how much each mean is too far below the lowest action.

        From there no noise ever tries charging, so a promise's rising multiplier would go unfelt.
        """
        assert isinstance(self.action_space, spaces.Box)
        return (self.action_space.low.item(0) - _REACH - mean[..., 0]).clamp(min=0)

    def _normalised_returns(self, rollout: Rollout) -> Tensor:
        returns, playing = rollout.reward.clone(), rollout.playing
        for slot in reversed(range(len(returns) - 1)):
            returns[slot].add_(returns[slot + 1], alpha=self.gamma)
        if self.update == "paper":
            # Over the whole batch: an episode's own mean falls the later it charges, and
            # subtracting that would teach every policy to wait.
            centred = (returns - returns.sum() / playing.sum()) * playing
            return centred / ((centred**2).sum() / playing.sum() + 1e-12).sqrt()
        by_day = returns.unflatten(1, (-1, self.repeats))
        # Where the two bounds are equal, the action changes nothing, and would only add noise.
        centred = (by_day - by_day.mean(2, keepdim=True)).flatten(1) * (playing & rollout.free)
        return centred / ((centred**2).mean() + 1e-12).sqrt()
