"""Learning by backpropagation through whole episodes of the simulator."""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import torch
from gymnasium import spaces
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.type_aliases import Schedule
from torch import Tensor, nn

from evcs_torch._errors import InputError
from evcs_torch.agents._episodic import EpisodicAlgorithm, tensor_env_of
from evcs_torch.agents._learned_limit import LimitSpec, limit_features, with_gradient_of
from evcs_torch.agents._linear import LinearGaussianPolicy, mean_action
from evcs_torch.agents._own_units import OwnUnitsSpec
from evcs_torch.agents._player import Played, Player
from evcs_torch.agents._risk_network import RiskNetwork, RiskSpec
from evcs_torch.data._forecast._stored import forecast_slots
from evcs_torch.envs._context import forecast_name
from evcs_torch.envs._observer import Observer
from evcs_torch.envs._tensor_env import StationEnv
from evcs_torch.envs._vehicles import Vehicles

VEHICLE_POLICY = "VehiclePolicy"
_BYTES_PER_PORT = 1000  # that one step keeps for the backward pass
_JUST_INSIDE = 1 - 2e-6  # at the very end of its range, an action has only half its gradient
_SLOTS_BETWEEN_LOOKS = 4  # checking whether every vehicle is done makes a GPU wait
_CALM_SHARE = 0.3  # of training, at its end, which is played with no haste
_ACTION_PER_LOGIT = 0.25  # of half the range of a total
_ADAM_BETAS = (0.8, 0.95)  # short memories, since there are few updates


class Gradient(EpisodicAlgorithm):
    """Learns by backpropagation through the simulator.

    This is a Stable-Baselines3 (SB3) algorithm. Each update plays one episode at every station,
    computes the gradient of the mean cost with respect to the policy's weights, and takes one step
    with AdamW. It trains on `env.relaxed()`, a copy of the environment whose chargers can deliver
    any power. With `"VehiclePolicy"`, SB3's `predict` does not work, so pass the model to
    `evaluate` instead.

    Args:
        policy: `"VehiclePolicy"` is one network, shared by all vehicles, that gives each vehicle a
            power and a priority score. It needs an environment with `action="per-vehicle"`.
            `"LinearGaussianPolicy"`, `"MlpPolicy"` or any subclass of SB3's `ActorCriticPolicy`
            chooses the station's total power instead, and its mean action is used.
        env: The result of `make_sb3`, with no wrapper around it.
        learning_rate: The optimiser's step size. It is a number, or a function of the share of
            training that remains, which falls from 1 to 0.
        vehicle_width: The number of hidden units of `"VehiclePolicy"`.
        weight_decay: AdamW's weight decay. It applies to the weight matrices and not to the biases.
        haste: The strength of exploration. Each episode gets a random bias towards charging sooner
            or later, and this is the standard deviation of that bias, in logits, at the start of
            training. It falls to 0 after 70% of the training. It is needed because a policy that
            charges at once gains nothing from waiting a moment, so only a much slower episode shows
            it the cheap hours.
        policy_kwargs: Keyword arguments for the constructor of the policy. `"VehiclePolicy"` takes
            none.
        tensorboard_log: The folder for TensorBoard's logs, or `None` for no logs.
        verbose: 0 prints nothing, and 1 prints the figures of each update.
        seed: The random seed. With `None`, each training differs.
        device: The PyTorch device of the policy. `"auto"` uses the device of `env`.

    Attributes:
        policy: The policy that is being trained.
        optimizer: Its AdamW optimiser.
    """

    policy_aliases: ClassVar[dict[str, Any]] = {
        VEHICLE_POLICY: RiskNetwork,
        "LinearGaussianPolicy": LinearGaussianPolicy,
        "MlpPolicy": ActorCriticPolicy,
    }
    policy: Any
    learns_from_rewards = False  # it learns from their gradients, which a callback cannot edit
    _relaxed: tuple[StationEnv, StationEnv] | None = None  # an environment, and its relaxed copy

    def __init__(
        self,
        policy: Any,
        env: Any,
        learning_rate: float | Schedule = 0.03,
        *,
        vehicle_width: int = 24,
        weight_decay: float = 0.1,
        haste: float = 2.0,
        policy_kwargs: dict[str, Any] | None = None,
        tensorboard_log: str | None = None,
        verbose: int = 0,
        seed: int | None = None,
        device: torch.device | str = "auto",
        _init_setup_model: bool = True,
    ) -> None:
        self.weight_decay, self.haste = weight_decay, haste
        if env is not None:  # `load` brings the spec along
            batch, is_per_vehicle = tensor_env_of(env), policy in (VEHICLE_POLICY, RiskNetwork)
            _check_task(batch, is_per_vehicle, policy_kwargs)
            self._spec = _risk_spec(batch, vehicle_width) if is_per_vehicle else None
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

    @classmethod
    def action_for(cls, policy: str) -> str | None:
        """Return `"per-vehicle"` for `"VehiclePolicy"`, and `None` for any other policy.

        Args:
            policy: The name of the policy.
        """
        return "per-vehicle" if policy == VEHICLE_POLICY else None

    def _setup_model(self) -> None:
        self._setup_lr_schedule()
        if self._spec:
            self.policy = RiskNetwork(self._spec).to(self.device)
        else:
            is_linear = issubclass(self.policy_class, LinearGaussianPolicy)
            keywords: Any = ({"critic_arch": ()} if is_linear else {}) | self.policy_kwargs
            arguments: Any = self.observation_space, self.action_space, self.lr_schedule
            self.policy = self.policy_class(*arguments, **keywords).to(self.device)
        weights = list(self.policy.parameters())
        groups = [
            {"params": [w for w in weights if w.ndim > 1], "weight_decay": self.weight_decay},
            {"params": [w for w in weights if w.ndim <= 1], "weight_decay": 0.0},
        ]
        self.optimizer = torch.optim.AdamW(groups, betas=_ADAM_BETAS)

    def _get_torch_save_params(self) -> tuple[list[str], list[str]]:
        return ["policy", "optimizer"], []

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_relaxed"]

    def bytes_per_step(self) -> int:
        """Estimate the bytes that an update keeps for each step, the backward pass included."""
        return super().bytes_per_step() + _BYTES_PER_PORT * tensor_env_of(self.env).ports

    def _iterate(self, env: StationEnv, random: torch.Generator, callback: BaseCallback) -> None:
        if self._relaxed is None or self._relaxed[0] is not env:
            self._relaxed = env, env.relaxed()
        relaxed = self._relaxed[1]
        relaxed.multiplier = env.multiplier
        fade = max(self._current_progress_remaining - _CALM_SHARE, 0) / (1 - _CALM_SHARE)
        haste = self.haste * fade * torch.randn(env.num_envs, generator=random, device=env.device)
        slots = self._play(relaxed, random.initial_seed(), callback, lambda: haste)
        rewards = torch.stack([played.reward * playing for _, played, playing in slots])
        if not rewards.requires_grad:
            raise InputError(
                "The reward has no gradient, so Gradient cannot learn from it. Work it out with "
                "PyTorch from a step's power, cost or unmet energy."
            )
        self._update_learning_rate(self.optimizer)
        self.optimizer.zero_grad()
        (-rewards.sum(0).mean()).backward()
        relaxed.detach()
        self._normalise_gradients()
        self.optimizer.step()

    def _normalise_gradients(self) -> None:
        """Give the gradient a length of 1, so that neither a rare day nor the currency counts."""
        gradients = [each.grad for each in self.policy.parameters() if each.grad is not None]
        length = nn.utils.get_total_norm(gradients)
        for gradient in gradients:
            gradient /= length.clamp(min=torch.finfo(length.dtype).tiny)

    def _new_player(self, env: StationEnv) -> Player:
        return _GradientPlayer(env, self._act, is_traceable=False)

    def _act(self, obs: Tensor, vehicles: Vehicles, haste: Tensor) -> tuple[Tensor, None]:
        if self._spec:
            return self.policy.decide(obs, vehicles, haste) * _JUST_INSIDE, None
        # An action beyond its range keeps a fading gradient, so that it can come back.
        mean, space = mean_action(self.policy, obs.detach()), self.action_space
        assert isinstance(space, spaces.Box)
        columns = []
        for column, low, high in zip(mean.double().unbind(1), space.low, space.high, strict=True):
            middle, half = float(high + low) / 2, float(high - low) / 2
            centred = (column - middle) / half + _ACTION_PER_LOGIT * haste
            inside = with_gradient_of(torch.tanh(centred), centred.clamp(-1, 1) * _JUST_INSIDE)
            columns.append(middle + half * inside)
        return torch.stack(columns, 1), None


class _GradientPlayer(Player):
    """Keeps the gradients, and stops once no vehicle of the stations' first episodes is waiting."""

    def play(
        self, obs: Tensor, slots: int, draw: Callable[[], Any], in_chunks: bool
    ) -> Iterator[Played]:
        env, site = self.env, self.env.site
        hour = site.slots_per_day // 24  # the day on which the clocks go back is longer
        arrival_slots = env.task.episode_days * site.slots_per_day + hour
        playing = torch.ones(env.num_envs, dtype=torch.bool, device=env.device)
        for slot in range(slots):
            looks = slot >= arrival_slots and slot % _SLOTS_BETWEEN_LOOKS == 0
            if looks and not (env.vehicles.present.any(1) & playing).any():
                return
            action, _ = self.act(obs, env.vehicles, draw())
            obs, reward, terminated, _, info = env.step(action)
            playing = playing & ~terminated
            info = {name: each.detach() for name, each in info.items()}
            yield Played(action.detach(), None, None, obs.detach(), reward, terminated, info)


def _check_task(env: StationEnv, is_per_vehicle: bool, policy_kwargs: Any) -> None:
    if is_per_vehicle != (env.task.action == "per-vehicle"):
        raise ValueError(
            f"{VEHICLE_POLICY} needs the action form 'per-vehicle'. Any other policy needs an "
            "action form that gives a total, such as 'fraction'."
        )
    if is_per_vehicle and policy_kwargs:
        raise ValueError(
            f"{VEHICLE_POLICY} takes no policy_kwargs. Set its size with vehicle_width."
        )


def _risk_spec(env: StationEnv, width: int) -> RiskSpec:
    site, task, scaling = env.site, env.task, env.scaling
    observer, limit = Observer(site, task, scaling), None
    if site.charges and not scaling.aims:
        names = limit_features(len(site.charges))
        if not set(names) <= set(observer.names):
            raise InputError(
                f"Under a demand charge, {VEHICLE_POLICY} learns a limit from the building's "
                "recent load. Give its task context = 'site' and recent_load = true, or else "
                "hold_peaks = true."
            )
        limit = LimitSpec(
            charges=len(site.charges),
            usual_kw=scaling.vehicles * scaling.rate_kw / 2,
            features=OwnUnitsSpec.of(observer, names),
        )
    ahead = forecast_slots(site.slot_minutes).tolist() if task.shows_forecast else []
    return RiskSpec(
        inputs=len(env.feature_names),
        width=width,
        slots_per_hour=60 // site.slot_minutes,
        usual_kw=scaling.rate_kw,
        least_kw=site.max_kw if site.whole_slots else site.min_kw,
        has_floor=site.enforce_floor or not site.pausing,
        is_capped=site.is_capped or scaling.aims is not None,
        forecast_slots=ahead,
        forecast=OwnUnitsSpec.of(observer, list(map(forecast_name, ahead))),
        limit=limit,
        circuits=bool(scaling.circuits),
        tapers=scaling.taper,
        battery=("full" if site.charges else "idle") if scaling.battery else None,
        battery_kw=site.battery.max_kw if site.battery else 1.0,
    )
