"""The per-vehicle network that starts as a planner's rule, and learns where to depart from it."""

from collections.abc import Sequence
from typing import Literal, NamedTuple, Self

import numpy as np
import torch
from pydantic import Field, model_validator
from torch import Tensor, nn

from evcs_torch.agents._actor import Size
from evcs_torch.agents._vehicle_network import VehicleActor, VehicleRows, VehicleSpec

REACH_HOURS = 36
_KNOT_HOURS = (0, 0.25, 0.5, 1, 1.5, 2, 3, 4, 5, 6, 7, 8, 10, 12, 15, 18, 24, REACH_HOURS)
_VEHICLE_INPUTS, _SO_FAR_INPUTS = 10, 5
# Per unit of rise in the forecast: the first count is all but a planner's, and the second tells
# how clear its case is.
_SHARP, _SOFT = 50.0, 5.0
_SHIFT_SCALE, _TRUST_SCALE = 0.5, 0.3  # small, since there are few days to learn these from
# Of `_risk`, tuned on the training days of JPL's drivers: how much more they need and how much
# longer they stay than they say, and the weights of its two terms.
_MORE_WORK_HOURS, _MORE_STAY_HOURS, _HASTE_WEIGHT, _DONE_WEIGHT = 0.25, 1, 2, 0.3
_LARGEST_LOGIT = 12  # beyond it gradients become denormal, which a CPU handles slowly


class LookAheadSpec(VehicleSpec):
    kind: Literal["look-ahead"] = "look-ahead"
    doubts_drivers: bool  # whether it also looks at how each stay has gone so far
    # The forecast's columns of an observation: the first, and for each its slot and its scaling.
    forecast_column: int = Field(ge=0)
    forecast_slots: tuple[Size, ...] = Field(max_length=1000)
    forecast_mean: tuple[float, ...]
    forecast_std: tuple[float, ...]

    @model_validator(mode="after")
    def _forecast_fits(self) -> Self:
        count = len(self.forecast_slots)
        is_whole = len(self.forecast_mean) == len(self.forecast_std) == count
        if not is_whole or self.forecast_column + count >= self.inputs:
            raise ValueError("its forecast does not fit its inputs")
        return self


class Outlook(NamedTuple):
    """What the network makes of each station."""

    cheaper: Tensor  # (stations, slots in reach + 1): how many of the next k slots beat this one
    softly_cheaper: Tensor
    summary: Tensor  # (stations, vehicle_width)


class LookAheadNetwork(VehicleActor):
    """A planner charges when fewer of a vehicle's coming slots are cheaper than it needs.

    The first part of the network counts those in the forecast, which it learns to shift and to
    trust more or less. The second corrects the verdict for each vehicle. Both start at no change.
    """

    knot_spread: Tensor
    forecast_spread: Tensor
    forecast_offset: Tensor

    def __init__(self, spec: LookAheadSpec) -> None:
        super().__init__(spec)
        wide, narrow = spec.station_width, spec.vehicle_width
        inputs, outputs = spec.inputs - len(spec.forecast_slots), 2 * len(_KNOT_HOURS) + narrow
        self.station = nn.Sequential(nn.Linear(inputs, wide), nn.SiLU(), nn.Linear(wide, outputs))
        self.own = nn.Linear(_VEHICLE_INPUTS + _SO_FAR_INPUTS * spec.doubts_drivers, narrow)
        self.vehicle = nn.Sequential(nn.SiLU(), nn.Linear(narrow, 1))
        for weights in (*self.station[-1].parameters(), *self.vehicle.parameters()):
            nn.init.zeros_(weights)

        reach = REACH_HOURS * spec.slots_per_hour
        forecast = spread(spec.forecast_slots, reach)
        tables = {
            "knot_spread": spread([each * spec.slots_per_hour for each in _KNOT_HOURS], reach),
            # These two undo the observation's scaling, under which a rise of 0 is not 0.
            "forecast_spread": np.array(spec.forecast_std)[:, None] * forecast,
            "forecast_offset": np.array(spec.forecast_mean) @ forecast,
        }
        for name, table in tables.items():
            self.register_buffer(name, torch.tensor(table, dtype=torch.float32))

    def outlook(self, obs: Tensor) -> Outlook:
        first, knots = self.spec.forecast_column, len(_KNOT_HOURS)
        end = first + len(self.spec.forecast_slots)
        rise = self.forecast_offset
        if end > first:
            rise = torch.addmm(rise, obs[:, first:end], self.forecast_spread)
        rest = torch.cat([obs[:, :first], obs[:, end:]], 1)
        shift, trust, summary = self.station(rest).split([knots, knots, self.spec.vehicle_width], 1)
        slope = (_SHARP * (_TRUST_SCALE * trust).clamp(max=_LARGEST_LOGIT).exp()) @ self.knot_spread
        logit = (_SHIFT_SCALE * shift) @ self.knot_spread - slope * rise
        return Outlook(_count(logit), _count(logit * (_SOFT / _SHARP)), summary)

    def judge(self, outlook: Outlook, vehicles: VehicleRows) -> tuple[Tensor, Tensor]:
        reach, hour = self.knot_spread.shape[1], self.spec.slots_per_hour
        work, slots_left = vehicles.work, vehicles.slots_left.clamp(min=1)
        # Beyond its reach, take the coming days to be like those within.
        later = slots_left - 1
        column = vehicles.station * (reach + 1) + later.clamp(max=reach).long()
        stretch = (later / reach).clamp(min=1)
        cheaper, soft = (each.flatten().index_select(0, column) * stretch for each in outlook[:2])
        margin = (work.clamp(min=1) - 0.5 - cheaper) / slots_left.sqrt()
        laxity = ((slots_left - work).clamp(min=0) / hour + 0.25).log() - 1
        own = [
            margin.clamp(-5, 5),
            ((work - 0.5 - soft) / slots_left.sqrt()).clamp(-5, 5),
            cheaper / slots_left * 2 - 1,
            soft / slots_left * 4 - 2,
            (work / slots_left).clamp(max=2) * 2 - 1,
            (work / hour + 0.25).log(),
            (slots_left / hour).log() - 1,
            laxity,
            1 / slots_left,
            (vehicles.rate.clamp(min=1) / self.spec.usual_rate).log(),
        ]
        hours = [each / hour for each in (work, slots_left, vehicles.done, vehicles.elapsed)]
        own += _so_far(*hours) if self.spec.doubts_drivers else []
        hidden = self.own(torch.stack(own).T) + outlook.summary.index_select(0, vehicles.station)
        logit = margin + self.vehicle(hidden)[:, 0]
        return logit, _risk(*hours[:3]) if self.spec.doubts_drivers else logit - laxity


def _so_far(work: Tensor, left: Tensor, done: Tensor, elapsed: Tensor) -> list[Tensor]:
    """Inputs on how a stay has gone, from hours of charging and of parking."""
    return [
        (done + 0.25).log(),
        (elapsed + 0.25).log(),
        done / (done + work).clamp(min=1e-6) * 4 - 1,
        elapsed / (elapsed + left) * 4 - 2,
        (done + work).clamp(min=0.01).log() * 2 - 2,
    ]


def _risk(work: Tensor, left: Tensor, done: Tensor) -> Tensor:
    """Who is likeliest to leave short, where drivers err. One who has had much is soon full.

    It is a rule, since priorities that were learned did worse on drivers not seen in training.
    """
    haste = ((work + _MORE_WORK_HOURS) / (left + _MORE_STAY_HOURS)).log()
    return _HASTE_WEIGHT * haste - _DONE_WEIGHT * done


def _count(logit: Tensor) -> Tensor:
    is_cheaper = torch.sigmoid(logit.clamp(-_LARGEST_LOGIT, _LARGEST_LOGIT))
    return nn.functional.pad(is_cheaper.cumsum(1), (1, 0))


def spread(slots: Sequence[float], reach: int) -> np.ndarray:
    """(points, reach): what turns values at some coming slots into a line through them all."""
    lines = [np.interp(np.arange(1, reach + 1), slots, point) for point in np.eye(len(slots))]
    return np.array(lines).reshape(len(slots), reach)
