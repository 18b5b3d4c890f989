"""Putting an observation together: the context, the vehicles, then the month's peak."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from evcs_torch._errors import InputError
from evcs_torch.data._site import Site
from evcs_torch.envs._context import context_features, squash
from evcs_torch.envs._representations import REPRESENTATIONS, Sizes
from evcs_torch.envs._scaling import Scaling
from evcs_torch.envs._task import Task
from evcs_torch.sim._kernel._observation import NOTHING, Columns, Layout
from evcs_torch.sim._state import UNITS_PER_KWH, State

CPU = torch.device("cpu")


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
        self, site: Site, task: Task, scaling: Scaling, device: torch.device = CPU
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
        self.vehicles = REPRESENTATIONS[task.representation](sizes, device)
        self._peak_scale = sizes.kw_per_unit / sizes.power_kw if scaling.demand_charge else 0.0

        one_slot, one_price = pd.DatetimeIndex([0], tz="UTC"), np.zeros(1)
        context = context_features(site, task, scaling.extras, one_slot, one_price, one_price)
        if not len(context) == len(scaling.context_mean) == len(scaling.context_std):
            raise InputError("The scaling was fitted for other features than these settings give.")
        peak = ["month_peak_kw"] if self._peak_scale else []
        self.names = [feature.name for feature in context] + self.vehicles.names + peak
        self.context_size = len(context)

        self.transform = Transform._make(np.tile([[0.0], [0.0], [1.0]], len(self.names)))
        if task.normalize:
            own = slice(len(context))
            self.transform.squash[own] = [scaling.price_per_mwh * f.is_price for f in context]
            self.transform.shift[own] = scaling.context_mean
            self.transform.scale[own] = np.reciprocal(scaling.context_std)
            self.transform.scale[own.stop :] = self.vehicles.scale + [1 / sizes.power_kw] * len(
                peak
            )

    def context(
        self, times: pd.DatetimeIndex, market_price: np.ndarray, day_ahead: np.ndarray | None
    ) -> Tensor:
        """(slots + 1, context features). The slot after the last repeats it."""
        scaling = self._scaling
        features = context_features(
            self._site, self._task, scaling.extras, times, market_price, day_ahead
        )
        if self._task.normalize:
            table = squash(features, scaling.price_per_mwh)
            table = (table - scaling.context_mean) / scaling.context_std
        else:
            table = np.stack([feature.values for feature in features], 1)
        return torch.from_numpy(np.ascontiguousarray(np.vstack([table, table[-1]]), np.float32))

    def observe(self, context: Tensor, state: State) -> Tensor:
        """(num_envs, features)"""
        parts = [context[state.slot], self.vehicles.describe(state)]
        if self._peak_scale:
            parts.append(state.peak[:, None] * self._peak_scale)
        return torch.cat(parts, 1)

    def layout(self, context: Tensor) -> Layout:
        """The same observation, as the CPU kernel writes it."""
        columns = self.vehicles.fused or Columns(NOTHING)
        return Layout(context.numpy(), len(self.vehicles.names), self._peak_scale, *columns)
