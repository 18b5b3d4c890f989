"""Putting an observation together: the context, the vehicles, the month's peaks, then the parts."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from evcs_torch._code import Code, is_reference, name_of
from evcs_torch._errors import InputError
from evcs_torch.data._site import Site
from evcs_torch.envs._context import Feature, context_features, squash
from evcs_torch.envs._own_features import own_features
from evcs_torch.envs._own_functions import OwnFunction
from evcs_torch.envs._part_features import PartFeatures
from evcs_torch.envs._representations import REPRESENTATIONS, Representation, Sizes
from evcs_torch.envs._scaling import Scaling
from evcs_torch.envs._task import Task
from evcs_torch.envs._vehicles import Moment, Vehicles
from evcs_torch.sim._device import constant
from evcs_torch.sim._kernel._observation import HIGHEST_SHOWN, NOTHING, Columns, Layout
from evcs_torch.sim._state import UNITS_PER_KWH

_COLUMNS_AT_ONCE = 16  # years of a hundred features in float64 would take gigabytes
CPU = torch.device("cpu")
_OTHER_FEATURES = (
    "The scaling was fitted for other features than these settings give. Use the representation "
    "and the context that it was fitted with."
)


class Transform(NamedTuple):
    """From features in their own units to an observation. Each is (features,).

    Where `squash` is not 0 a feature first becomes `asinh(feature / squash)`. Then it is
    `(feature - shift) * scale`.
    """

    squash: np.ndarray
    shift: np.ndarray
    scale: np.ndarray


class Observer:
    """The one source of observations, in training, in evaluation and at a live station."""

    def __init__(
        self,
        site: Site,
        task: Task,
        scaling: Scaling,
        device: torch.device = CPU,
        differentiable: bool = False,
    ) -> None:
        self._site, self._task, self._scaling = site, task, scaling
        kw_per_unit = 1 / (UNITS_PER_KWH * site.slot_hours)
        sizes = Sizes(1, 1, 1, kw_per_unit, scaling.ports, task.group_edges, task.max_demand)
        if task.normalize:
            sizes = sizes._replace(
                group_vehicles=2.0 ** max(0, round(np.log2(scaling.vehicles / 4))),
                stay_slots=scaling.stay_slots,
                power_kw=scaling.vehicles * scaling.rate_kw / 2,
            )
        own = scaling.own if is_reference(task.representation) else None
        self._own = own
        if own:
            self._vehicles = Representation(list(own.names), self._own_features)
        elif is_reference(task.representation):
            raise InputError(_OTHER_FEATURES)
        else:
            self._vehicles = REPRESENTATIONS[task.representation](sizes, device)
        self._peak_scale = sizes.kw_per_unit / sizes.power_kw if scaling.demand_charge else 0.0

        one_slot, one_price = pd.DatetimeIndex([0], tz="UTC"), np.zeros(1)
        context = context_features(site, task, scaling.extras, one_slot, one_price, one_price)
        if not len(context) == len(scaling.context_mean) == len(scaling.context_std):
            raise InputError(_OTHER_FEATURES)
        peak = ["month_peak_kw"] if self._peak_scale else []
        self._site_scale = self._limit_scale = 0.0
        if scaling.aims:
            self._limit_scale = sizes.kw_per_unit / (scaling.vehicles * scaling.rate_kw / 2)
            peak = ["limit_level", "floor_share", "ceiling_share"]
        elif task.context == "site":
            self._site_scale = sizes.kw_per_unit / sizes.power_kw
            peak = [f"charge_{number + 1}_peak_kw" for number in range(len(site.charges))]
            peak += ["peak_room_kw", "peak_room_share"]
        self._parts = PartFeatures(task, scaling)
        last = peak + self._parts.names
        self.names = [feature.name for feature in context] + self._vehicles.names + last
        if own and len(set(self.names)) < len(self.names):
            twice = next(name for name in own.names if self.names.count(name) > 1)
            raise InputError(
                f"The representation '{name_of(task.representation)}' has a feature called "
                f"'{twice}', and so has the rest of the observation. Give it another name."
            )
        self.vehicle_columns = slice(len(context), len(self.names) - len(last))
        self.is_own, self.is_fused = bool(own), self._vehicles.fused is not None

        self.transform = Transform._make(np.tile([[0.0], [0.0], [1.0]], len(self.names)))
        squashed, shift, scale = self.transform
        if task.normalize:
            squashed[: len(context)] = [scaling.price_per_mwh * f.is_price for f in context]
            shift[: len(context)] = scaling.context_mean
            scale[: len(context)] = np.reciprocal(scaling.context_std)
            shift[self.vehicle_columns] = own.mean if own else 0.0
            scale[self.vehicle_columns] = np.reciprocal(own.std) if own else self._vehicles.scale
            scale[self.vehicle_columns.stop :] = [
                1 / sizes.power_kw if "_kw" in name else 1 for name in last
            ]
        # A stored run's features can be listed without its code, which only observing needs.
        self._function = None
        if isinstance(task.representation, Code):
            self._function = OwnFunction("representation", task.representation, differentiable)
        self._own_shift, self._own_scale = (
            constant(part[self.vehicle_columns].astype(np.float32), device)
            for part in (shift, scale)
        )

    def context(
        self,
        times: pd.DatetimeIndex,
        market_price: np.ndarray,
        day_ahead: np.ndarray | None,
        net_load_kw: np.ndarray | None,
        wanted: np.ndarray | None = None,
        expected: np.ndarray | None = None,
        rows: slice = slice(None),
    ) -> Tensor:
        """(slots + 1, context features). The slot after the last repeats it.

        `wanted` and `expected` are as for `context_features`. Only the slots in `rows` are given.
        """
        scaling = self._scaling
        series = times, market_price, day_ahead, net_load_kw
        features = context_features(
            self._site, self._task, scaling.extras, *series, wanted, expected
        )
        features = [Feature(name, values[rows], is_price) for name, values, is_price in features]
        table = np.empty((len(times[rows]) + 1, len(features)), np.float32)
        for first in range(0, len(features), _COLUMNS_AT_ONCE):
            columns = slice(first, first + _COLUMNS_AT_ONCE)
            if self._task.normalize:
                part = squash(features[columns], scaling.price_per_mwh)
                part = (part - scaling.context_mean[columns]) / scaling.context_std[columns]
            else:
                part = np.stack([feature.values for feature in features[columns]], 1)
            table[:-1, columns] = part
        table[-1] = table[-2]
        return torch.from_numpy(table)

    def observe(self, context: Tensor, moment: Moment, blank: bool = False) -> Tensor:
        """(num_envs, features). With `blank`, the vehicles' columns are left at 0 for later."""
        state, width = moment.state, len(self._vehicles.names)
        described = context.new_zeros(len(state.slot), width) if blank else self.describe(moment)
        parts = [context[state.slot], described]
        if self._peak_scale:
            parts.append(state.peak[:, None] * self._peak_scale)
        if self._site_scale:
            share = (state.room - state.floor).clamp(min=0) / (state.ceiling - state.floor).clamp(
                min=1
            )
            parts += [
                torch.cat([state.peaks, state.room[:, None]], 1) * self._site_scale,
                share[:, None],
            ]
        if self._limit_scale:
            shown = (state.room * self._limit_scale).clamp(max=HIGHEST_SHOWN)
            shares = (each / state.room.clamp(min=1) for each in (state.floor, state.ceiling))
            parts.append(torch.stack([shown, *shares], 1))
        if self._parts.names:
            parts.append(self._parts(Vehicles(moment)))
        return torch.cat(parts, 1).float()

    def describe(self, moment: Moment) -> Tensor:
        """The vehicles' columns of an observation."""
        if self._own is not None and self._own.ports:
            moment = replace(moment, state=moment.state.with_ports(self._own.ports))
        features, scale = self._vehicles.describe(Vehicles(moment)), self._vehicles.scale
        return features if scale == 1 else features * scale

    def layout(self, context: Tensor) -> Layout:
        """The same observation, as the CPU kernel writes it."""
        columns = self._vehicles.fused or Columns(NOTHING)
        scales = self._peak_scale, self._site_scale, self._limit_scale
        return Layout._make((context.numpy(), len(self._vehicles.names), *scales, *columns))

    def _own_features(self, vehicles: Vehicles) -> Tensor:
        assert self._own is not None and self._function is not None
        features = own_features(self._function, vehicles, self._own.names)
        return (features - self._own_shift) * self._own_scale
