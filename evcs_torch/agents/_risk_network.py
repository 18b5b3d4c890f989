"""The network for each vehicle that `Gradient` trains. It weighs a saving against a risk.

It starts with no rule in it. Its inputs are the chances that a vehicle leaves within some hours and
that it needs more than some hours of charging, and what those imply under the price forecast.
"""

from typing import Literal, NamedTuple, Self

import numpy as np
import torch
from pydantic import Field, model_validator
from torch import Tensor, nn

from evcs_torch._schema import Section
from evcs_torch.agents._actor import Actor, Size
from evcs_torch.agents._battery_head import with_battery_row
from evcs_torch.agents._circuit_prices import within_circuits
from evcs_torch.agents._learned_limit import LearnedLimit, LimitSpec, with_gradient_of, within_limit
from evcs_torch.agents._look_ahead_network import spread
from evcs_torch.agents._own_units import OwnUnits, OwnUnitsSpec
from evcs_torch.envs._vehicles import Vehicles, skips_empty_ports

_LEAVING_HOURS = (0.5, 1, 2, 3, 4, 6, 8, 10, 12, 15, 18, 24)
_CHARGING_HOURS = (0.5, 1, 2, 3, 4, 6, 9)  # at the vehicle's top rate
_FIGURES = (
    "energy_kwh",
    "hours_left",
    "max_kw",
    "delivered_kwh",
    "hours_since_arrival",
    "known_stays",
)
RISK_COLUMNS = (
    *_FIGURES,
    *(f"chance_of_leaving_{hours}h" for hours in _LEAVING_HOURS),
    *(f"chance_of_needing_{hours}h" for hours in _CHARGING_HOURS),
)
_OF_CIRCUITS = ("circuit_load", "circuit_need")  # two more columns, at a site with circuits
_DERIVED_INPUTS = 7
_HIGHEST_LOAD = 8.0
_FIRST_BATTERY_LOGIT = 1.5  # under demand charges, where a full battery can shave a peak
_CHEAPER_RISE = 0.03  # a slot counts as wholly cheaper once the forecast falls by this much
_LARGEST_FALL = 2  # in the forecast, which is about that to a seventh of the price
_OVERSHOOT = 0.1  # a sigmoid is stretched by this at each end, so that it reaches 0 and 1
_TINY = 1e-6


class _LogScale(NamedTuple):
    """Brings an input to about the range from -1 to 1, by its logarithm."""

    least: float  # smaller values are hardly told apart
    spread: float
    shift: float

    def __call__(self, values: Tensor) -> Tensor:
        return (values + self.least).log() / self.spread + self.shift


_CHANCES, _AMOUNTS = _LogScale(0.02, 2, 1), _LogScale(0.25, 1.5, -0.3)


def _signed_log(slots: Tensor) -> Tensor:
    return torch.asinh(slots) / 2


class RiskSpec(Section):
    kind: Literal["risk"] = "risk"
    inputs: Size
    width: Size
    slots_per_hour: int = Field(ge=1, le=60)
    usual_kw: float = Field(gt=0)
    least_kw: float = Field(ge=0)  # that a charger can give
    has_floor: bool  # whether the site can force a vehicle to charge
    is_capped: bool
    forecast_slots: tuple[Size, ...] = Field(max_length=1000)
    forecast: OwnUnitsSpec  # the rise in price to each of those slots
    limit: LimitSpec | None  # under demand charges
    circuits: bool = False
    tapers: bool = False
    battery: Literal["idle", "full"] | None = None  # if it controls one: how it keeps it at first
    battery_kw: float = Field(1.0, gt=0)

    @property
    def vehicle_columns(self) -> tuple[str, ...]:
        """What it reads of each vehicle."""
        return RISK_COLUMNS + _OF_CIRCUITS * self.circuits

    @model_validator(mode="after")
    def _columns_fit(self) -> Self:
        columns = self.forecast.columns + (self.limit.features.columns if self.limit else ())
        is_whole = len(self.forecast.columns) == len(self.forecast_slots)
        if not is_whole or max(columns, default=0) >= self.inputs:
            raise ValueError("its columns do not fit its inputs")
        return self


class RiskNetwork(Actor):
    """Gives each vehicle a power and a score and, under demand charges, the station a limit."""

    rest: Tensor
    forecast_spread: Tensor
    horizon_slot: Tensor
    leaving_hours: Tensor
    charging_hours: Tensor

    def __init__(self, spec: RiskSpec) -> None:
        super().__init__()
        self.spec = spec = RiskSpec(**spec.__dict__)  # that of an older `.zip` file lacks fields
        width, inputs = spec.width, len(spec.vehicle_columns) + _DERIVED_INPUTS + spec.circuits
        rest = np.setdiff1d(np.arange(spec.inputs), spec.forecast.columns)
        self.forecast = OwnUnits(spec.forecast)
        self.limit = LearnedLimit(spec.limit) if spec.limit else None
        self.station = nn.Linear(len(rest), width, bias=False)
        self.own = nn.Linear(inputs, width)
        self.vehicle = nn.Sequential(nn.SiLU(), nn.Linear(width, 2))
        self.direct = nn.Linear(inputs, 2, bias=False)
        for weights in (self.station.weight, self.direct.weight, *self.vehicle.parameters()):
            nn.init.zeros_(weights)
        self.battery = nn.Linear(spec.inputs, 1) if spec.battery else None
        if self.battery:
            nn.init.zeros_(self.battery.weight)
            nn.init.constant_(self.battery.bias, _FIRST_BATTERY_LOGIT * (spec.battery == "full"))

        reach = _LEAVING_HOURS[-1] * spec.slots_per_hour
        tables = {
            "rest": rest,
            "forecast_spread": spread(spec.forecast_slots, reach),
            # The last of the later slots that ends within each horizon, counted from 1.
            "horizon_slot": (np.array(_LEAVING_HOURS) * spec.slots_per_hour - 1).clip(min=0) // 1,
            "leaving_hours": _LEAVING_HOURS,
            "charging_hours": _CHARGING_HOURS,
        }
        for name, table in tables.items():
            self.register_buffer(name, torch.tensor(table, dtype=torch.float32))

    def decide(self, obs: Tensor, vehicles: Vehicles, haste: Tensor | None = None) -> Tensor:
        """`haste` is (num_envs,). It is added to the logit of every vehicle's power, to explore."""
        obs, present = obs.to(self.own.weight.dtype), vehicles.present
        place = torch.arange(present.numel(), device=obs.device)
        place = place[present.flatten()] if skips_empty_ports(obs) else place
        # What the network sees counts as given. Gradients pass only through what it does.
        with torch.no_grad():
            rows = self.columns_of(vehicles).flatten(1)[:, place].T.to(obs.dtype)
        station = place // present.shape[1]
        verdicts = self.judge(obs.detach(), rows, station, 0.0 if haste is None else haste[station])
        by_port = verdicts.new_zeros(present.numel(), 2).index_copy(0, place, verdicts)
        share, score = by_port.view(*present.shape, 2).double().unbind(2)
        kw = self._powers_kw(obs, vehicles, share, score)
        action = 2 * kw / vehicles.max_kw.clamp(min=_TINY) - 1
        action = torch.stack([action, score], 2) * present[..., None]
        if self.battery is None:
            return action
        return with_battery_row(action, self.battery_share(obs.detach(), kw.sum(1)))

    def battery_share(self, obs: Tensor, charging_kw: Tensor | float) -> Tensor:
        """(num_envs,) the battery's number of an action. It keeps the site under any limit."""
        assert self.battery is not None
        logit = self.battery(obs / self.spec.inputs**0.5)[:, 0]
        share = with_gradient_of(torch.tanh(logit), logit.clamp(-1, 1))
        if self.limit is None:
            return share
        return share.minimum((self.limit(obs) - charging_kw) / self.spec.battery_kw).clamp(min=-1)

    def columns_of(self, vehicles: Vehicles) -> Tensor:
        """(`RiskSpec.vehicle_columns`, num_envs, ports)"""
        figures = torch.stack([getattr(vehicles, name) for name in _FIGURES])
        leaving = vehicles.chance_of_leaving(self.leaving_hours[:, None, None])
        needing = vehicles.chance_of_needing(self.charging_hours[:, None, None] * vehicles.max_kw)
        loads = [getattr(vehicles, name)[None] for name in _OF_CIRCUITS * self.spec.circuits]
        return torch.cat([figures, leaving, needing, *loads])

    def judge(
        self, obs: Tensor, rows: Tensor, station: Tensor, haste: Tensor | float = 0.0
    ) -> Tensor:
        """(vehicles, 2) the share that each asks for of what it may take, and its score.

        `rows` is (vehicles, columns), and `station` the row of `obs` that each is at.
        """
        inputs = self._inputs(obs, rows, station)
        hidden = self.own(inputs) + self.station(obs[:, self.rest.long()]).index_select(0, station)
        logit, score = (self.vehicle(hidden) + self.direct(inputs)).unbind(1)
        share = torch.sigmoid(logit + haste)
        stretched = ((1 + 2 * _OVERSHOOT) * share - _OVERSHOOT).clamp(0, 1)
        return torch.stack([with_gradient_of(share, stretched), score], 1)

    def _inputs(self, obs: Tensor, rows: Tensor, station: Tensor) -> Tensor:
        """(vehicles, inputs) the columns on a common scale, and what they imply."""
        sizes = [len(_FIGURES), len(_LEAVING_HOURS), len(_CHARGING_HOURS)]
        figures, leaving, needing = rows[:, : len(RISK_COLUMNS)].split(sizes, 1)
        energy_kwh, hours_left, max_kw, delivered_kwh, stayed_hours, known_stays = figures.unbind(1)
        max_kw = max_kw.clamp(min=_TINY)
        work_hours, done_hours = energy_kwh / max_kw, delivered_kwh / max_kw
        cheaper, cheapest, fall = (each.index_select(0, station) for each in self._outlook(obs))

        # It leaves between two horizons, or after the last, with these chances.
        leaves = torch.cat([leaving, torch.ones_like(leaving[:, :1])], 1)
        leaves = leaves - nn.functional.pad(leaving, (1, 0))
        horizons, slot = self.horizon_slot.long(), 1 / self.spec.slots_per_hour

        def chance_short(hours_had: Tensor) -> Tensor:
            """Were it to get so many hours of charging by each horizon, and none in this slot."""
            hours_had = nn.functional.pad(hours_had[:, horizons], (1, 0))
            return (leaves * self._needing(needing, hours_had)).sum(1)

        later = (hours_left / slot - 1).round().clamp(0, cheaper.shape[1] - 1).long()[:, None]
        every_hour = torch.arange(cheaper.shape[1], device=obs.device)[None] * slot
        chances = [chance_short(hours_had) for hours_had in (cheaper, cheapest, every_hour)]
        amounts = [work_hours, hours_left, done_hours, stayed_hours, known_stays]
        spare_hours = cheaper.gather(1, later)[:, 0] - work_hours + slot / 2
        others = [
            (max_kw / self.spec.usual_kw).log(),
            _signed_log(spare_hours / slot),  # of cheaper hours before it is believed to leave
            _signed_log((hours_left - work_hours) / slot) - 1,  # its laxity
            torch.tanh(fall.gather(1, later)[:, 0] / _CHEAPER_RISE),  # whether waiting saves
            (leaves[:, 1:] * fall[:, horizons]).sum(1).clamp(max=_LARGEST_FALL),  # and how much
        ]
        if self.spec.circuits:
            others += _AMOUNTS(rows[:, len(RISK_COLUMNS) :].clamp(max=_HIGHEST_LOAD)).unbind(1)
            others.append(4 * (work_hours / hours_left.clamp(min=slot)).clamp(max=1) - 2)  # urgency
        all_chances = torch.cat([torch.stack(chances, 1), leaving, needing], 1)
        logarithms = _CHANCES(all_chances), _AMOUNTS(torch.stack(amounts, 1))
        return torch.cat([*logarithms, torch.stack(others, 1)], 1)

    def _outlook(self, obs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """What the forecast says of the next so many slots. Each is (stations, day slots + 1).

        They are the hours that are cheaper than now, the hours that are about the cheapest of the
        day, and the mean fall in price of the cheaper ones.
        """
        fall = nn.functional.pad((-self.forecast(obs) @ self.forecast_spread).clamp(min=0), (1, 0))
        deepest = fall.amax(1, keepdim=True).clamp(min=_CHEAPER_RISE)
        is_cheaper, hour = (fall / _CHEAPER_RISE).clamp(max=1), self.spec.slots_per_hour
        cheaper = is_cheaper.cumsum(1)
        mean_fall = fall.cumsum(1) / cheaper.clamp(min=1)
        return cheaper / hour, ((fall / deepest) ** 2).cumsum(1) / hour, mean_fall

    def _needing(self, needing: Tensor, hours: Tensor) -> Tensor:
        """The chance of needing more than `hours` of charging, by a line through `needing`."""
        knots = nn.functional.pad(self.charging_hours, (1, 0))
        passed = ((hours[..., None] - knots[:-1]) / (knots[1:] - knots[:-1])).clamp(0, 1)
        drops = nn.functional.pad(needing[:, :-1], (1, 0), value=1.0) - needing
        return (1 - (passed * drops[:, None]).sum(2)).clamp(min=0)

    def _powers_kw(self, obs: Tensor, vehicles: Vehicles, share: Tensor, score: Tensor) -> Tensor:
        """(num_envs, ports) what the chargers can give for each `share`, within the limit."""
        spec = self.spec
        most = (vehicles.energy_kwh * spec.slots_per_hour).minimum(vehicles.max_kw).double()
        most = vehicles.most_kw.double() if spec.tapers else most
        has_circuits = vehicles.circuit_limits_kw.shape[1] > 0
        forced, least = torch.zeros_like(most), most.detach().clamp(max=spec.least_kw)
        if spec.has_floor and not has_circuits:  # circuits put its wishes before the bound
            nothing = torch.stack([-torch.ones_like(score), score.detach()], 2)
            forced = vehicles.power_kw(nothing[None])[0].double()
        wish = torch.lerp(forced, most, share)
        if has_circuits:
            circuits = vehicles.circuit_weights.double(), vehicles.circuit_limits_kw.double()
            wish = within_circuits(*circuits, wish, score)
        wish = with_gradient_of(wish, wish.maximum(least) * (2 * wish >= least))

        limits = [self.limit(obs).double()] if self.limit else []
        if spec.is_capped:
            ceiling = vehicles.ceiling_kw.double()
            limits.append(ceiling.where(ceiling < (1 - _TINY) * most.sum(1), torch.inf))
        if not limits:
            return wish
        return within_limit(torch.stack(limits).amin(0), forced, least, wish, score)
