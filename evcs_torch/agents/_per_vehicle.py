"""Training the shared per-vehicle network by policy iteration on marginal costs."""

import warnings
from typing import Any, NamedTuple

import torch
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.type_aliases import Schedule
from torch import Tensor, nn

from evcs_torch.agents._episodic import EpisodicAlgorithm, tensor_env_of
from evcs_torch.agents._marginal_cost import Trace, cost_of_waiting, peak_shares
from evcs_torch.agents._vehicle_network import (
    VehicleNetwork,
    VehicleNetworkSpec,
    VehicleRows,
    in_units,
    own_bounds,
)
from evcs_torch.envs._tensor_env import StationEnv
from evcs_torch.envs._vehicles import Vehicles
from evcs_torch.sim._world import slot_energy

_PEAK_SOFTNESS = 0.5  # in vehicles
_ROUNDING_KW = 1e-3
_CHUNK = 8192  # vehicles judged at a time: their hidden units then stay in a CPU's cache


class _Episodes(NamedTuple):
    """One episode from each station, and the stays that they brought."""

    obs: Tensor  # (slots, stations, features)
    price: Tensor  # (slots, stations), per MWh, with the demand charge
    overloaded: Tensor  # (slots, stations)
    station: Tensor  # (stays,)
    rate: Tensor  # (stays,)
    need: Tensor  # (slots, stays)
    slots_left: Tensor  # (slots, stays), 0 while the vehicle is away
    energy: Tensor  # (slots, stays)


class _Choices(NamedTuple):
    """Every slot in which a vehicle had a choice. `vehicles.station` is a row of `obs`."""

    obs: Tensor
    vehicles: VehicleRows
    gain: Tensor  # what charging now would have saved, per unit of energy, in usual price swings


class PerVehicle(EpisodicAlgorithm):
    """Plays the exact simulator, finds what waiting cost each vehicle, and learns when to charge.

    Args:
        station_width, vehicle_width: The hidden units in the two parts of the network.
        sharpness: How quickly power goes from none to full as the wish to charge grows.
        minibatches: Gradient steps on each batch of episodes.
        weight_decay: AdamW's.
        noise: Added to observations in updates, so that single days cannot be learned by heart.
    """

    action_form = "per-vehicle"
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
                    f"PerVehicle learns from prices and sets its own priorities, so the {setting} "
                    "that was given has no effect on it.",
                    stacklevel=2,
                )
            self._spec = VehicleNetworkSpec(
                inputs=len(batch.feature_names),
                slots_per_hour=60 // batch.site.slot_minutes,
                usual_rate=float(slot_energy(batch.site, batch.scaling.rate_kw)),
                station_width=station_width,
                vehicle_width=vehicle_width,
                sharpness=sharpness,
            )
        super().__init__(
            VehicleNetwork,
            env,
            _init_setup_model,
            learning_rate=learning_rate,
            seed=seed,
            device=device,
        )

    def _setup_model(self) -> None:
        self.policy = VehicleNetwork(self._spec).to(self.device)
        self.optimizer = torch.optim.AdamW(self.policy.parameters(), weight_decay=self.weight_decay)

    def _get_torch_save_params(self) -> tuple[list[str], list[str]]:
        return ["policy", "optimizer"], []

    def bytes_per_step(self) -> int:
        return super().bytes_per_step() + 200 * tensor_env_of(self.env).ports

    def _iterate(self, env: StationEnv, random: torch.Generator, callback: BaseCallback) -> None:
        with torch.no_grad():
            choices = self._choices(env, self._collect(env, random.initial_seed(), callback))
        self._update_learning_rate(self.optimizer)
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
                obs += self.noise * torch.randn(obs.shape, generator=random, device=self.device)
                self.optimizer.zero_grad()
                self._loss(_Choices(obs, vehicles, choices.gain[own])).backward()
                nn.utils.clip_grad_norm_(self.policy.parameters(), 1.0)
                self.optimizer.step()

    def _loss(self, choices: _Choices) -> Tensor:
        """Classify each choice by the sign of its gain, weighted by what was at stake.

        The best logit is then positive exactly where charging gains on average.
        """
        logit, priority = self.policy.judge(self.policy.outlook(choices.obs), choices.vehicles)
        least, most = own_bounds(choices.vehicles)
        stake = (most - least) * choices.vehicles.rate / self._spec.usual_rate * choices.gain.abs()
        regret = stake * nn.functional.softplus(-logit * choices.gain.sign())
        return regret.mean() + 0.05 * nn.functional.huber_loss(priority, choices.gain)

    def _collect(self, env: StationEnv, seed: int, callback: BaseCallback) -> _Episodes:
        hours, seen, played, arrivals = env.site.slot_minutes / 60, [], [], []

        def act(obs: Tensor) -> Tensor:
            seen.append(obs)
            return self.policy.decide(obs, env.vehicles)

        for now, slot in enumerate(self._play(env, seed, callback, act, details=True)):
            step, playing = slot.step, slot.playing[:, None]
            taken, stay = in_units(step.vehicle_kw, hours) * playing, step.stay
            peak_price = step.peak_price_per_kw * 1000 / hours  # per MWh in one slot
            overloaded = _is_overloaded(step.vehicles) if env.site.cap_kw else slot.playing & False
            played.append((taken, stay, step.price_per_mwh, peak_price, step.peak_kw, overloaded))
            arrivals.append(_arrivals(step.vehicles, stay, step.arrived & playing, now))
        taken, stay, price, peak_price, peak_kw, overloaded = map(
            torch.stack, zip(*played, strict=True)
        )

        # Give each stay of each station's episode a column. A station's numbers count up by one.
        table = torch.cat(arrivals)
        station, number, arrival, need, rate, length = table[
            table[:, 0].argsort(stable=True)
        ].unbind(1)
        shift = station.new_zeros(env.num_envs)
        shift[station] = torch.arange(len(station), device=self.device) - number
        column = (stay + shift[:, None]).where(taken > 0, 0).flatten(1)
        energy = taken.new_zeros(len(taken), len(station) + 1)
        energy = energy.scatter_add(1, column, taken.flatten(1))[:, :-1]
        since = torch.arange(len(taken), device=self.device)[:, None] - arrival

        if env.site.demand_charge_per_kw:
            softness = _PEAK_SOFTNESS * self._spec.usual_rate
            price += peak_price * peak_shares(taken.sum(2), in_units(peak_kw[0], hours), softness)
        need = (need - energy.cumsum(0) + energy).clamp(min=0)
        slots_left = (length - since).clamp(min=0) * (since >= 0)
        return _Episodes(
            torch.stack(seen), price, overloaded, station, rate, need, slots_left, energy
        )

    def _choices(self, env: StationEnv, episodes: _Episodes) -> _Choices:
        policy, present = self.policy, episodes.slots_left.nonzero(as_tuple=True)
        slot, stay = present
        rate, slots_left = episodes.rate[stay].float(), episodes.slots_left[present].float()
        rows, row = (slot * env.num_envs + episodes.station[stay]).unique(return_inverse=True)
        obs, work = episodes.obs.flatten(0, 1)[rows], episodes.need[present] / rate
        outlook, vehicles = policy.outlook(obs), VehicleRows(row, work, slots_left, rate)

        def wanted(work: Tensor) -> Tensor:
            columns = (column.split(_CHUNK) for column in vehicles._replace(work=work))
            chunks = map(VehicleRows._make, zip(*columns, strict=True))
            return torch.cat([policy.wanted_slots(policy.judge(outlook, c)[0], c) for c in chunks])

        def closing(twin_work: Tensor) -> Tensor:
            gap = twin_work - work
            return torch.where(gap.abs() > 1e-3, (wanted(twin_work) - own) / gap, 1).clamp(0, 1)

        def by_slot(values: Tensor) -> Tensor:
            return values.new_zeros(episodes.need.shape).index_put(present, values)

        own, taken = wanted(work), episodes.energy[present] / rate
        least, most = own_bounds(vehicles)
        withheld = (own - taken > 1e-3) & (env.site.cap_kw is not None)
        swing = env.scaling.price_per_mwh
        trace = Trace(
            closing_more=by_slot(closing((work + 1).minimum(slots_left).maximum(work))),
            closing_less=by_slot(closing((work - 1).clamp(min=0))),
            charged=by_slot(((taken - least) / (most - least + 1e-9)).clamp(0, 1)),
            refused=by_slot((own - taken) * rate * withheld),
            price=episodes.price / swing,
            overloaded=episodes.overloaded,
        )
        unmet_price = 1000 * env.unmet_penalty_per_kwh / swing
        gain = cost_of_waiting(trace, episodes.station, unmet_price)[present]
        free = (most - least > 1e-3).nonzero()[:, 0]
        return _Choices(obs, VehicleRows._make(column[free] for column in vehicles), gain[free])


def _arrivals(vehicles: Vehicles, stay: Tensor, arrived: Tensor, slot: int) -> Tensor:
    """A row for each that has `arrived`: its station, number, slot, need, rate and slots left."""
    where = arrived.nonzero(as_tuple=True)
    need, rate = (
        in_units(vehicles.energy_kwh[where]),
        in_units(vehicles.max_kw[where], vehicles.slot_hours),
    )
    columns = (
        where[0],
        stay[where],
        torch.full_like(need, slot),
        need,
        rate,
        vehicles.slots_left[where],
    )
    return torch.stack([column.long() for column in columns], 1)


def _is_overloaded(vehicles: Vehicles) -> Tensor:
    """(stations,) whether what cannot wait for a later slot is more than the cap allows."""
    max_kw, need_kw = vehicles.max_kw, vehicles.energy_kwh / vehicles.slot_hours
    due_kw = (need_kw - max_kw * (vehicles.slots_left - 1)).clamp(min=0).minimum(max_kw)
    return due_kw.sum(1) > vehicles.ceiling_kw + _ROUNDING_KW
