"""One small network, shared by all vehicles, that sets each one's power and priority."""

from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from pydantic import Field
from torch import Tensor, nn

from evcs_torch._schema import Section
from evcs_torch.agents._actor import Actor, Size
from evcs_torch.agents._battery_head import BatteryHead, with_battery_row
from evcs_torch.envs._vehicles import Vehicles, skips_empty_ports
from evcs_torch.sim._state import UNITS_PER_KWH
from evcs_torch.sim._vehicles import due_now, most_now

_KNOT_HOURS = (0, 0.25, 0.5, 1, 1.5, 2, 3, 4, 5, 6, 7, 8, 10, 12, 15, 18, 21, 24)
_VEHICLE_INPUTS = 8


class VehicleSpec(Section):
    inputs: Size
    slots_per_hour: int = Field(ge=1, le=60)
    usual_rate: float = Field(gt=0)  # in the simulator's units of energy per slot
    station_width: Size
    vehicle_width: Size
    sharpness: float = Field(gt=0)
    trusts_deadlines: bool = True  # false where what drivers say forces nothing
    battery: Literal["idle", "full"] | None = None  # if it controls one: how it keeps it at first


class VehicleNetworkSpec(VehicleSpec):
    kind: Literal["per-vehicle"] = "per-vehicle"


class Outlook(NamedTuple):
    """What the network makes of each station."""

    cheaper: Tensor  # (stations, a day's slots + 1): how many of the next k slots beat this one
    summary: Tensor  # (stations, vehicle_width)


class VehicleRows(NamedTuple):
    """Any number of vehicles from any stations. Each is (vehicles,)."""

    station: Tensor
    work: Tensor  # slots of charging still needed
    slots_left: Tensor
    rate: Tensor
    done: Tensor  # slots of charging so far
    elapsed: Tensor


class VehicleActor(Actor):
    """A network that looks at each station once, and then at each of its vehicles."""

    def __init__(self, spec: VehicleSpec) -> None:
        super().__init__()
        self.spec, battery = spec, getattr(spec, "battery", None)  # older `.zip` files lack it
        self.battery = BatteryHead(spec.inputs, battery == "full") if battery else None

    def outlook(self, obs: Tensor) -> Any:
        """What it makes of each station."""
        raise NotImplementedError

    def judge(self, outlook: Any, vehicles: VehicleRows) -> tuple[Tensor, Tensor]:
        """How much each vehicle wants to charge now, as a logit, and its priority."""
        raise NotImplementedError

    def wanted_slots(self, logit: Tensor, vehicles: VehicleRows) -> Tensor:
        """The share of its top rate that each vehicle asks for, within its own bounds."""
        least, most = self.bounds(vehicles)
        return torch.lerp(least, most, (0.5 + self.spec.sharpness * logit).clamp(0, 1))

    def bounds(self, vehicles: VehicleRows) -> tuple[Tensor, Tensor]:
        """The least and the most that each vehicle can take now, in slots at its top rate."""
        least, most = due_now(vehicles.work, 1, vehicles.slots_left), most_now(vehicles.work, 1)
        # A `.zip` file of release 0.1.0 has a spec without this field.
        return least * getattr(self.spec, "trusts_deadlines", True), most

    def act(self, obs: Tensor, vehicles: VehicleRows) -> Tensor:
        """(vehicles, 2): the environment's per-vehicle action."""
        logit, priority = self.judge(self.outlook(obs), vehicles)
        return torch.stack([2 * self.wanted_slots(logit, vehicles) - 1, priority], 1)

    def decide(self, obs: Tensor, vehicles: Vehicles) -> Tensor:
        dtype, present = next(self.parameters()).dtype, vehicles.present
        place = torch.arange(present.numel(), device=obs.device)
        place = place[present.flatten()] if skips_empty_ports(obs) else place
        action = obs.new_zeros(present.numel(), 2, dtype=dtype)
        if len(place):
            action[place] = self.act(obs.to(dtype), _rows_at(vehicles, place, dtype))
        action = action.view(*present.shape, 2).where(present[..., None], 0)
        return with_battery_row(action, self.battery(obs.to(dtype))) if self.battery else action


class VehicleNetwork(VehicleActor):
    """A planner charges when fewer of a vehicle's coming slots are cheaper than it needs.

    The first part of the network guesses, from the station's observation, which coming slots
    will be cheaper than this one. The second weighs that count against one vehicle's needs.
    """

    spread: Tensor

    def __init__(self, spec: VehicleNetworkSpec) -> None:
        super().__init__(spec)
        wide, narrow = spec.station_width, spec.vehicle_width
        self.station = nn.Sequential(
            nn.Linear(spec.inputs, wide), nn.SiLU(), nn.Linear(wide, len(_KNOT_HOURS) + narrow)
        )
        self.direct = nn.Linear(spec.inputs, len(_KNOT_HOURS), bias=False)
        self.own = nn.Linear(_VEHICLE_INPUTS, narrow)
        self.vehicle = nn.Sequential(nn.SiLU(), nn.Linear(narrow, 2))
        hours = np.arange(1, 24 * spec.slots_per_hour + 1) / spec.slots_per_hour
        spread = [np.interp(hours, _KNOT_HOURS, knot) for knot in np.eye(len(_KNOT_HOURS))]
        self.register_buffer("spread", torch.tensor(np.array(spread), dtype=torch.float32))

    def outlook(self, obs: Tensor) -> Outlook:
        knots, summary = self.station(obs).split([len(_KNOT_HOURS), self.spec.vehicle_width], 1)
        is_cheaper = torch.sigmoid(knots + self.direct(obs)) @ self.spread
        return Outlook(nn.functional.pad(is_cheaper.cumsum(1), (1, 0)), summary)

    def judge(self, outlook: Outlook, vehicles: VehicleRows) -> tuple[Tensor, Tensor]:
        day, hour = self.spread.shape[1], self.spec.slots_per_hour
        work, slots_left = vehicles.work, vehicles.slots_left.clamp(min=1)
        # Beyond a day, take the coming days to be like the next.
        later = slots_left - 1
        column = vehicles.station * (day + 1) + later.clamp(max=day).long()
        cheaper = outlook.cheaper.flatten().index_select(0, column) * (later / day).clamp(min=1)
        margin = (work.clamp(min=1) - 0.5 - cheaper) / slots_left.sqrt()
        own = [
            margin.clamp(-5, 5),
            cheaper / slots_left * 2 - 1,
            (work / slots_left).clamp(max=1) * 2 - 1,
            (work / hour + 0.25).log(),
            (slots_left / hour).log() - 1,
            ((slots_left - work).clamp(min=0) / hour + 0.25).log() - 1,
            1 / slots_left,
            (vehicles.rate.clamp(min=1) / self.spec.usual_rate).log(),
        ]
        hidden = self.own(torch.stack(own).T) + outlook.summary.index_select(0, vehicles.station)
        correction, priority = self.vehicle(hidden).unbind(1)
        return margin + correction, priority


def _rows_at(vehicles: Vehicles, place: Tensor, dtype: torch.dtype) -> VehicleRows:
    """`place` counts through the ports of one station after another."""
    columns = (
        vehicles.energy_kwh,
        vehicles.max_kw,
        vehicles.slots_left,
        vehicles.delivered_kwh,
        vehicles.hours_since_arrival,
    )
    energy_kwh, max_kw, slots_left, done_kwh, hours = (each.flatten()[place] for each in columns)
    rate = in_units(max_kw, vehicles.slot_hours).clamp(min=1).to(dtype)
    work, done = (in_units(kwh).to(dtype) / rate for kwh in (energy_kwh, done_kwh))
    elapsed = (hours / vehicles.slot_hours).round().to(dtype)
    station = place // columns[0].shape[1]
    return VehicleRows(station, work, slots_left.to(dtype), rate, done, elapsed)


def in_units(kw: Tensor, hours: float = 1.0) -> Tensor:
    """Energy as whole hundredths of a watt-hour, in which sums are exact and three slots are 3."""
    return (kw.double() * (hours * UNITS_PER_KWH)).round().int()
