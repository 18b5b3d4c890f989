"""The last columns of an observation: how loaded the circuits are, and how full the battery."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from evcs_torch.envs._scaling import Scaling
from evcs_torch.envs._task import Task
from evcs_torch.envs._vehicles import Vehicles

_OF_CIRCUITS = ("circuit_load_max", "circuit_load_mean", "circuit_need_max", "circuit_need_mean")
_HIGHEST_SHOWN = 4.0  # a building that fills a fuse would make a load infinite


class PartFeatures:
    """The features of a site's parts. They need no scaling, and any wiring gives as many."""

    def __init__(self, task: Task, scaling: Scaling) -> None:
        self._circuits, self._battery = bool(scaling.circuits), scaling.battery
        is_a_list = task.representation == "vehicles"
        self._ports = scaling.ports if scaling.circuits and is_a_list else 0
        self.names = [
            *(_OF_CIRCUITS if scaling.circuits else ()),
            *(f"circuit_load_{port}" for port in range(self._ports)),
            *["battery_charge"] * scaling.battery,
        ]

    def __call__(self, vehicles: Vehicles) -> Tensor:
        """(num_envs, `names`)"""
        columns = []
        if self._circuits:
            count = vehicles.present.sum(1, keepdim=True).clamp(min=1)
            load = vehicles.circuit_load.clamp(max=_HIGHEST_SHOWN)
            for shares in (load, vehicles.circuit_need.clamp(max=_HIGHEST_SHOWN)):
                columns += [shares.amax(1, keepdim=True), shares.sum(1, keepdim=True) / count]
            columns.append(pad(load, (0, self._ports - load.shape[1])))
        if self._battery:
            columns.append(vehicles.battery_charge[:, None])
        return torch.cat(columns, 1)
