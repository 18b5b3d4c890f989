"""Training the shared per-vehicle network by policy iteration on marginal costs."""

import warnings
from functools import partial
from typing import Any, NamedTuple

import torch
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.type_aliases import Schedule
from torch import Tensor, nn

from evcs_torch.agents._battery_head import battery_gains
from evcs_torch.agents._episodic import EpisodicAlgorithm, tensor_env_of
from evcs_torch.agents._marginal_cost import Trace, cost_of_waiting
from evcs_torch.agents._player import Player
from evcs_torch.agents._stay_records import Episodes, Recorder, is_limited, look_back
from evcs_torch.agents._vehicle_network import (
    VehicleActor,
    VehicleNetwork,
    VehicleNetworkSpec,
    VehicleRows,
)
from evcs_torch.envs._tensor_env import StationEnv
from evcs_torch.envs._vehicles import Vehicles
from evcs_torch.sim._units import slot_energy

_PEAK_SOFTNESS = 0.5  # in vehicles
_CHUNK = 8192  # vehicles judged at a time: their hidden units then stay in a CPU's cache


class Choices(NamedTuple):
    """Every slot in which a vehicle had a choice. `vehicles.station` is a row of `obs`."""

    obs: Tensor
    vehicles: VehicleRows
    gain: Tensor  # what charging now would have saved, per unit of energy, in usual price swings


class PerVehicle(EpisodicAlgorithm):
    """Trains one network, shared by all vehicles, that decides when each vehicle charges.

    Each update plays one episode at every station and then works out, in hindsight, what waiting
    cost each vehicle in each slot. The network learns to charge where waiting costs money on
    average. It learns a battery's power in the same way, from what a little more charge would have
    been worth. It needs no price forecast. It sets its own priorities and learns from the prices,
    so a priority rule or a reward of your own has no effect on it.

    This is a Stable-Baselines3 (SB3) algorithm, but SB3's `predict` does not work. Pass the model
    to `evaluate` instead.

    Args:
        policy: It is ignored, so pass `None`. It is there because SB3's algorithms take it.
        env: The result of `make_sb3` with `action="per-vehicle"`, with no wrapper around it.
        learning_rate: The optimiser's step size. It is a number, or a function of the share of
            training that remains, which falls from 1 to 0.
        station_width: The number of hidden units in the part of the network that reads the
            station's observation.
        vehicle_width: The number of hidden units in the part that judges each vehicle.
        sharpness: How steeply a vehicle's power rises with the network's output. The vehicle asks
            for the share `0.5 + sharpness * output`, clipped to the range from 0 to 1, of the way
            from its least to its greatest possible power.
        minibatches: The number of gradient steps in each update.
        weight_decay: AdamW's weight decay.
        noise: The standard deviation of Gaussian noise that is added to the observations during the
            gradient steps. It keeps the network from memorising single days.
        seed: The random seed. With `None`, each training differs.
        device: The PyTorch device of the policy. `"auto"` uses the device of `env`.

    Attributes:
        policy: The network that is being trained.
        optimizer: Its AdamW optimiser.
    """

    action_form = "per-vehicle"
    learns_from_rewards = False
    network_class: type[VehicleActor] = VehicleNetwork
    policy: Any

    def __init__(
        self,
        policy: Any,
        env: Any,
        learning_rate: float | Schedule = 0.002,
        *,
        station_width: int = 64,
        vehicle_width: int = 32,
        sharpness: float = 12.0,
        minibatches: int = 64,
        weight_decay: float = 0.5,
        noise: float = 0.1,
        seed: int | None = None,
        device: torch.device | str = "auto",
        _init_setup_model: bool = True,
    ) -> None:
        self.minibatches, self.weight_decay, self.noise = minibatches, weight_decay, noise
        if env is not None:  # `load` brings the spec along
            batch = tensor_env_of(env)
            for setting in batch.task.own_code.keys() & {"priority", "reward"}:
                warnings.warn(
                    f"{type(self).__name__} learns from prices and sets its own priorities, so the "
                    f"{setting} that was given has no effect on it.",
                    stacklevel=2,
                )
            self._spec = self._network_spec(
                batch,
                inputs=len(batch.feature_names),
                slots_per_hour=60 // batch.site.slot_minutes,
                usual_rate=float(slot_energy(batch.site, batch.scaling.rate_kw)),
                station_width=station_width,
                vehicle_width=vehicle_width,
                sharpness=sharpness,
                trusts_deadlines=batch.site.drivers == "exact" or batch.site.enforce_floor,
                battery=("full" if batch.scaling.aims else "idle")
                if batch.scaling.battery
                else None,
            )
        super().__init__(
            self.network_class,
            env,
            _init_setup_model,
            learning_rate=learning_rate,
            seed=seed,
            device=device,
        )

    def _network_spec(self, env: StationEnv, **common: Any) -> Any:
        return VehicleNetworkSpec(**common)

    def _setup_model(self) -> None:
        self.policy = self.network_class(self._spec).to(self.device)
        self.optimizer = torch.optim.AdamW(self.policy.parameters(), weight_decay=self.weight_decay)

    def _get_torch_save_params(self) -> tuple[list[str], list[str]]:
        return ["policy", "optimizer"], []

    def bytes_per_step(self) -> int:
        """Estimate the bytes that an update keeps for each step of each station."""
        return super().bytes_per_step() + 200 * tensor_env_of(self.env).ports

    def _iterate(self, env: StationEnv, random: torch.Generator, callback: BaseCallback) -> None:
        with torch.no_grad():
            episodes = self._collect(env, random.initial_seed(), callback)
            choices = self._choices(env, episodes)
        self._update_learning_rate(self.optimizer)
        if self.policy.battery and env.site.battery:
            self._teach_the_battery(env, episodes, random)
        rows = torch.randperm(len(choices.obs), generator=random, device=self.device)
        # Row r goes to minibatch rows[r] % minibatches, at place rows[r] // minibatches.
        order, place = rows.argsort(), rows[choices.vehicles.station]
        batches = place % self.minibatches
        sizes = batches.bincount(minlength=self.minibatches).tolist()
        for batch, own in enumerate(batches.argsort(stable=True).split(sizes)):
            if len(own):
                vehicles = VehicleRows._make(column[own] for column in choices.vehicles)
                vehicles = vehicles._replace(station=place[own] // self.minibatches)
                obs = choices.obs[order[batch :: self.minibatches]]
                obs += self._noise(obs, random)
                self._descend(self._loss(Choices(obs, vehicles, choices.gain[own])))

    def _teach_the_battery(
        self, env: StationEnv, episodes: Episodes, random: torch.Generator
    ) -> None:
        battery, scaling = env.site.battery, env.scaling
        assert battery is not None
        gains = battery_gains(episodes.battery, battery, scaling.usual_buying_price_per_mwh)
        obs, gains = episodes.obs.flatten(0, 1), gains.flatten(0, 1) / scaling.price_per_mwh
        order = torch.randperm(len(obs), generator=random, device=self.device)
        for rows in order.chunk(self.minibatches):
            seen = obs[rows] + self._noise(obs[rows], random)
            self._descend(self.policy.battery.regret(seen, gains[rows]))

    def _descend(self, loss: Tensor) -> None:
        self.optimizer.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(self.policy.parameters(), 1.0)
        self.optimizer.step()

    def _noise(self, obs: Tensor, random: torch.Generator) -> Tensor:
        return self.noise * torch.randn(obs.shape, generator=random, device=self.device)

    def _loss(self, choices: Choices) -> Tensor:
        """Classify each choice by the sign of its gain, weighted by what was at stake.

        The best logit is then positive exactly where charging gains on average.
        """
        logit, priority = self.policy.judge(self.policy.outlook(choices.obs), choices.vehicles)
        least, most = self.policy.bounds(choices.vehicles)
        stake = (most - least) * choices.vehicles.rate / self._spec.usual_rate * choices.gain.abs()
        regret = stake * nn.functional.softplus(-logit * choices.gain.sign())
        return regret.mean() + 0.05 * nn.functional.huber_loss(priority, choices.gain)

    def _new_player(self, env: StationEnv) -> Player:
        return Player(env, self._act, partial(look_back, env.site.drivers == "exact"))

    def _act(self, obs: Tensor, vehicles: Vehicles, noise: None) -> tuple[Tensor, None]:
        return self.policy.decide(obs, vehicles), None

    def _collect(self, env: StationEnv, seed: int, callback: BaseCallback) -> Episodes:
        recorder = Recorder(env, _PEAK_SOFTNESS * self._spec.usual_rate)
        for obs, played, playing in self._play(env, seed, callback):
            recorder.add(obs, played.hindsight, playing)
        return recorder.episodes()

    def _choices(self, env: StationEnv, episodes: Episodes) -> Choices:
        policy, present = self.policy, episodes.slots_left.nonzero(as_tuple=True)
        slot, stay = present
        rate, slots_left = episodes.rate[stay].float(), episodes.slots_left[present].float()
        rows, row = (slot * env.num_envs + episodes.station[stay]).unique(return_inverse=True)
        obs, work = episodes.obs.flatten(0, 1)[rows], episodes.need[present] / rate
        done = (episodes.energy.cumsum(0) - episodes.energy)[present] / rate
        elapsed = (slot - episodes.arrival[stay]).float()
        vehicles = VehicleRows(row, work, slots_left, rate, done, elapsed)
        outlook = policy.outlook(obs)

        def judged(twin_work: Tensor) -> tuple[Tensor, Tensor]:
            """The share of its rate that each twin would want, and its priority."""
            twins = vehicles._replace(work=twin_work, done=(done + work - twin_work).clamp(min=0))
            columns = (column.split(_CHUNK) for column in twins)
            chunks = map(VehicleRows._make, zip(*columns, strict=True))
            verdicts = [policy.judge(outlook, chunk) for chunk in chunks]
            logit, priority = map(torch.cat, zip(*verdicts, strict=True))
            return policy.wanted_slots(logit, twins), priority

        def closing(twin_work: Tensor) -> Tensor:
            gap = twin_work - work
            share = torch.where(gap.abs() > 1e-3, (judged(twin_work)[0] - own) / gap, 1).clamp(0, 1)
            # Where that was not foreseen, a twin is full a moment sooner or later, at this price.
            return share.masked_fill(episodes.filled[present], 1)

        def by_slot(values: Tensor) -> Tensor:
            return values.new_zeros(episodes.need.shape).index_put(present, values)

        (own, priority), taken = judged(work), episodes.energy[present] / rate
        least, most = self.policy.bounds(vehicles)
        withheld = (own - taken > 1e-3) & is_limited(env) & ~episodes.filled[present]
        is_exact = env.site.drivers == "exact"  # a statement need not fit its stay
        more_work = (work + 1).minimum(slots_left).maximum(work) if is_exact else work + 1
        trace = Trace(
            closing_more=by_slot(closing(more_work)),
            closing_less=by_slot(closing((work - 1).clamp(min=0))),
            charged=by_slot(((taken - least) / (most - least + 1e-9)).clamp(0, 1)),
            refused=by_slot((own - taken) * rate * withheld),
            price=episodes.price / env.scaling.price_per_mwh,
            overloaded=episodes.overloaded,
        )
        gain = self._gains(env, episodes, trace, by_slot(priority))[present]
        free = (most - least > 1e-3).nonzero()[:, 0]
        return Choices(obs, VehicleRows._make(column[free] for column in vehicles), gain[free])

    def _gains(self, env: StationEnv, episodes: Episodes, trace: Trace, priority: Tensor) -> Tensor:
        """(slots, stays): `Choices.gain`."""
        return cost_of_waiting(trace, episodes.station, unmet_price(env))


def unmet_price(env: StationEnv) -> float:
    """In usual price swings. A promise's multiplier raises it, as it does for a fitted rule."""
    return 1000 * env.unmet_penalty_per_kwh * (1 + env.multiplier) / env.scaling.price_per_mwh
