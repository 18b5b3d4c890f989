"""Thousands of stations stepped together, with tensors in and tensors out."""

import json
import math
from collections.abc import Mapping
from copy import deepcopy
from typing import Any

import numpy as np
import torch
from torch import Tensor

from evcs_torch._errors import InputError, unknown_name
from evcs_torch.data._site import Site
from evcs_torch.envs._batch import Batch
from evcs_torch.envs._episode_log import CONSTRAINT_COST, FIGURES
from evcs_torch.envs._fingerprints import fingerprints
from evcs_torch.envs._fixed_settings import FixedSettings
from evcs_torch.envs._frames import stacked_names
from evcs_torch.envs._mix import members_of
from evcs_torch.envs._origin import ATTRIBUTE, Origin, Part
from evcs_torch.envs._picture import Diary, fullest_circuit
from evcs_torch.envs._resets import Resets, Seed, reset_mask
from evcs_torch.envs._rewards import unmet_penalty_per_kwh
from evcs_torch.envs._station import Station
from evcs_torch.envs._vehicles import Vehicles
from evcs_torch.sim._device import to_host

_RESULTS = ("obs", "reward", "terminated", "truncated")


class StationEnv(FixedSettings):
    """The environment is a batch of stations, each of which plays its own episodes.

    Build it with `make`. A station whose episode ends starts its next episode in the same step.
    Every tensor that a step returns is new, and stays on `device`. The settings are fixed:
    assigning one as an attribute only gives a warning.

    Attributes:
        num_envs: The number of stations.
        device: The PyTorch device that holds the tensors.
        feature_names: The name of each column of an observation.
        single_observation_space: The Gymnasium space of one station's observation.
        single_action_space: The Gymnasium space of one station's action.
        task: The settings of `[task]`, as attributes.
        scaling: The statistics of the training days, under the names that they have in `run.json`.
        longest_episode_slots: The length of the longest episode, in slots.
        render_mode: Either `rgb_array` or None.
        differentiable: Whether rewards and observations carry gradients back to the actions.
        figures: The names of the numbers that each step's info has for every station. Under a
            promise to drivers they include `constraint_cost`.
    """

    def __init__(
        self,
        batch: Batch,
        station: Station | None = None,
        days: Part = "train",
        render_mode: str | None = None,
    ) -> None:
        if render_mode not in (None, "rgb_array"):
            raise unknown_name("render_mode", str(render_mode), ["rgb_array"])
        self._batch, self._resets, self.render_mode = batch, Resets(batch), render_mode
        self.num_envs, self.device = batch.num_envs, batch.device
        self.task, self.scaling = batch.task, batch.scaling
        self.differentiable = batch.differentiable
        self.figures = FIGURES + (CONSTRAINT_COST,) * batch.has_promise
        self._multiplier = 0.0
        self.feature_names = stacked_names(batch.observer.names, batch.task.frames)
        self.single_observation_space = batch.observation_space
        self.single_action_space = batch.action_space
        self.longest_episode_slots = int(self._resets.slots.max())
        self._day_of_episode = torch.from_numpy(self._resets.days).to(self.device)
        self._diary = Diary(batch.timelines, batch.calendar, self.num_envs) if render_mode else None
        self._station_of_episode = torch.from_numpy(batch.calendar.station).to(self.device)
        station = station or Station(site=batch.timeline.site, task=batch.task)
        self._stations = [{"env": each.number, **each.drawn} for each in members_of(station)]
        origin = Origin(
            settings=dict(station),
            scaling=batch.scaling,
            fingerprints=fingerprints(batch.task, batch.scaling),
            days=days,
            ports=batch.ports,
        )
        setattr(
            self.single_observation_space, ATTRIBUTE, json.dumps(origin.model_dump(mode="json"))
        )

    def reset(
        self, *, seed: Seed = None, options: Mapping[str, Any] | None = None
    ) -> tuple[Tensor, dict[str, Tensor]]:
        """Start new episodes.

        Args:
            seed: With a number, station `i` draws its days from `seed + i`. With a list, it draws
                them from entry `i`.
            options: A dict with any of four keys. `day` plays that day, and may be a list with a
                day for each station. `station` chooses an entry of `stations`, and may be such a
                list too. `reset_mask` has a bool for each station, and resets only those that are
                true. `repeats` gives each drawn day to that many stations in a row.

        Returns:
            The observation, of shape `(num_envs, features)`, and a dict of two CPU tensors of shape
            `(num_envs,)`. In it, `day` is each episode's first day, as a number such as 20240305,
            and `slots` is the episode's length in slots.
        """
        episode = self._resets(seed, options)
        if self._diary:
            self._diary.turn_to(self._batch.state, reset_mask(options, self.num_envs))
        info = {"day": self._resets.days[episode], "slots": self._resets.slots[episode]}
        return self._batch.observe(), {name: torch.from_numpy(each) for name, each in info.items()}

    def step(
        self, action: Tensor, *, details: bool = False
    ) -> tuple[Tensor, Tensor, Tensor, Tensor, dict[str, Any]]:
        """Advance every station by one slot.

        Args:
            action: One action from `single_action_space` for each station, stacked along the first
                axis.
            details: Whether to add `step`, which is a `Step`, to the info.

        Returns:
            The observation, the reward, `terminated`, `truncated` and the info, as in Gymnasium.
            The observation has the shape `(num_envs, features)`, and the next three have the shape
            `(num_envs,)`. `truncated` is never true. The info has each station's `cost`, `power_kw`
            and `unmet_kwh`, as in `Step`. Its `final_obs` is the episode's last observation where
            `terminated` is true, and zero elsewhere. With a battery it also has `battery_kw`. Under
            `max_short_share` it has `constraint_cost`, the number of drivers who have just left
            short.
        """
        if not isinstance(action, Tensor) or action.device != self.device:
            action = torch.as_tensor(action, device=self.device)
        if action.requires_grad and not self.differentiable:
            action = action.detach()
        if self._diary:
            self._diary.turn_to(self._batch.state, np.ones(self.num_envs, bool))
        obs, flow, final_obs, _, step = self._batch.advance(action, details or bool(self._diary))
        if self._diary and step:
            drawn = flow.power_kw, step.vehicles.ceiling_kw, step.vehicles.floor_kw
            of_parts = step.battery_kw, fullest_circuit(step)
            self._diary.add(*(each.detach() for each in (*drawn, *of_parts)))
        info: dict[str, Any] = {
            "cost": flow.cost,
            "power_kw": flow.power_kw,
            "unmet_kwh": flow.unmet_kwh,
            "final_obs": final_obs,
        }
        if self._batch.has_promise and step:
            info[CONSTRAINT_COST] = step.short_drivers
        if flow.battery is not None:
            info["battery_kw"] = (flow.battery * self._batch.rules.kw_per_unit).to(flow.cost.dtype)
        if details:
            info["step"] = step
        return obs, flow.reward, flow.terminated, torch.zeros_like(flow.terminated), info

    def step_numpy(self, action: Any) -> tuple[Any, Any, Any, Any, dict[str, np.ndarray]]:
        """Do the same as `step` with NumPy arrays, which on a CPU is faster for a few stations.

        Args:
            action: An array with one action for each station.
        """
        action = np.asarray(action)
        output = None if self._diary else self._batch.advance_arrays(action)
        if output is None:
            *results, named = self.step(torch.tensor(action))
            arrays = to_host(dict(zip(_RESULTS, results, strict=True)) | named)
            obs, reward, terminated, truncated = map(arrays.pop, _RESULTS)
            return obs, reward, terminated, truncated, arrays
        figures = output.figures
        info = {"cost": figures[1], "power_kw": figures[2], "unmet_kwh": figures[3]}
        info["final_obs"] = output.final_obs
        return output.obs, figures[0], output.terminated, np.zeros(self.num_envs, bool), info

    @property
    def vehicles(self) -> Vehicles:
        """The `Vehicles` that the last observation describes. Later steps do not change that
        view.
        """
        return self._batch.vehicles

    @property
    def day(self) -> Tensor:
        """`(num_envs,)`: The day on which each station's episode began, as in 20240305."""
        return self._day_of_episode[self._batch.state.episode]

    @property
    def stations(self) -> list[dict[str, Any]]:
        """The stations of [a mix](settings.md#mix) that episodes are drawn from, with a dict for
        each.

        A dict has the station's place in the list as `env`, and the value of each drawn setting.
        """
        return deepcopy(self._stations)

    @property
    def station(self) -> Tensor:
        """`(num_envs,)`: The index in `stations` of each present episode."""
        return self._station_of_episode[self._batch.state.episode]

    @property
    def days(self) -> list[int]:
        """The days on which an episode can begin, as numbers such as 20240305."""
        return np.unique(self._resets.days).tolist()

    @property
    def backend(self) -> str:
        """The code that runs a step: `fused`, `tensor`, `compiled` or `cuda-graphs`."""
        return self._batch.backend

    @property
    def ports(self) -> int:
        """The number of columns in `vehicles`, and of vehicles in a per-vehicle action.

        It is the same for a station's training, validation and test days.
        """
        return self._batch.ports

    @property
    def site(self) -> Site:
        """The settings of `[site]`, as attributes."""
        return self._batch.timeline.site

    @property
    def unmet_penalty_per_kwh(self) -> float:
        """What the built-in rewards charge for each kWh that a driver does not get."""
        return unmet_penalty_per_kwh(self.site, self.scaling)

    @property
    def multiplier(self) -> float:
        """The weight that rewards give to a short driver under [a promise](drivers.md#the-promise).

        It starts at 0. `train` adjusts it to keep the promise, and your own training loop may set
        it.
        """
        return self._multiplier

    @multiplier.setter
    def multiplier(self, value: float) -> None:
        if not 0 <= value < math.inf or (value and not self._batch.has_promise):
            raise InputError(
                f"The multiplier must be 0 or more, not {value!r}. Without max_short_share, it "
                "must be 0."
            )
        self._multiplier = float(value)
        self._batch.multiplier.fill_(value)

    def relaxed(self) -> "StationEnv":
        """Return a copy that carries gradients, and whose chargers take any power at any time.

        The copy ignores `min_kw`, `pausing` and `whole_slots`, since switching a charger on or off
        has no gradient.
        """
        copy = type(self)(self._batch.relaxed())
        copy.multiplier = self.multiplier
        return copy

    @property
    def state(self) -> Any:
        """A copy of the present state, for `restore` and `transition`.

        It has a method `clone`. Its contents are not public.
        """
        return self._batch.state.clone()

    def restore(self, state: Any, stations: Tensor | None = None) -> None:
        """Go back to an earlier state.

        Args:
            state: An earlier value of the attribute `state`.
            stations: A bool tensor of shape `(num_envs,)` that is true for the stations to restore.
                By default all are restored.
        """
        mask = reset_mask({"reset_mask": stations}, self.num_envs)
        kept = self._batch.state.detach() if stations is None else self._batch.state
        restored = kept.clone()
        rows = slice(None) if stations is None else torch.from_numpy(mask).to(self.device)
        for tensor, earlier in zip(restored, state, strict=True):
            tensor[rows] = earlier[rows]
        self._batch.adopt(restored)
        if self._diary:
            self._diary.turn_to(restored, mask)

    def detach(self) -> None:
        """Make later gradients stop at the present slot. Call it after each `backward`."""
        self._batch.adopt(self._batch.state.detach())

    def vehicles_of(self, state: Any) -> Vehicles:
        """Return the `Vehicles` of a state.

        Args:
            state: A value of the attribute `state`, or a state that `transition` returned.
        """
        return self._batch.vehicles_of(state)

    def transition(self, state: Any, action: Tensor, *, details: bool = False) -> tuple[Any, ...]:
        """Take a step as a pure function, which leaves the environment as it is.

        Use it to compile or capture [a whole rollout](../performance.md#a-rollout-of-your-own).

        Args:
            state: A value of the attribute `state`, or a state that this method returned.
            action: The actions, as for `step`.
            details: Whether to return a `Step` too, as the last item.

        Returns:
            The next state, the observation, the reward and `terminated`.
        """
        state, outcome = self._batch.transition(state, action, details)
        results = state, outcome.obs, outcome.flow.reward, outcome.flow.terminated
        return (*results, outcome.step) if details else results

    def render(self, station: int = 0) -> np.ndarray:
        """Draw one station's episode so far. It needs `render_mode="rgb_array"`.

        Args:
            station: The index of the station in the batch.

        Returns:
            A uint8 array of shape `(height, width, 3)`.
        """
        if not (self._diary and self._batch.started):
            raise RuntimeError("Make the environment with render_mode='rgb_array', and reset it.")
        return self._diary.draw(station)

    def close(self) -> None:
        """Do nothing. There is nothing to release, but some libraries call this method."""
