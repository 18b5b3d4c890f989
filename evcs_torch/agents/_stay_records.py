"""A batch of episodes rearranged by stay, so that each vehicle can be followed through time."""

from typing import NamedTuple

import torch
from torch import Tensor

from evcs_torch.agents._marginal_cost import peak_shares
from evcs_torch.agents._vehicle_network import in_units
from evcs_torch.envs._step_figures import Step
from evcs_torch.envs._tensor_env import StationEnv
from evcs_torch.envs._vehicles import Vehicles

_ROUNDING_KW, _ROUNDING_UNITS = 1e-3, 100


class Episodes(NamedTuple):
    """One episode from each station, and the stays that they brought."""

    obs: Tensor  # (slots, stations, features)
    price: Tensor  # (slots, stations), per MWh, with the demand charge
    energy_price: Tensor  # the same, without it
    overloaded: Tensor  # (slots, stations)
    station: Tensor  # (stays,)
    rate: Tensor  # (stays,)
    arrival: Tensor  # (stays,)
    need: Tensor  # (slots, stays)
    slots_left: Tensor  # (slots, stays), 0 while the vehicle is away
    energy: Tensor  # (slots, stays)
    filled: Tensor  # (slots, stays) bool: it became full without anyone's knowing that it would


def is_limited(env: StationEnv) -> bool:
    """Whether a vehicle may get less than it asks for."""
    return env.site.is_capped or bool(env.scaling.aims)


class Recorder:
    """Takes in each slot of the stations' first episodes. Energies are `in_units`."""

    def __init__(self, env: StationEnv, peak_softness: float) -> None:
        self._site, self._hours, self._softness = (
            env.site,
            env.site.slot_minutes / 60,
            peak_softness,
        )
        self._is_limited, self._holds_peaks = is_limited(env), bool(env.scaling.aims)
        self._by_port: list[list[Tensor]] = []
        self._by_station: list[tuple[Tensor, ...]] = []
        self._arrivals: list[Tensor] = []

    def add(self, step: Step, playing: Tensor) -> None:
        vehicles, hours, stay = step.vehicles, self._hours, step.stay
        by_port = [in_units(step.vehicle_kw, hours)]
        if self._site.drivers != "exact":  # beliefs do not follow from what was said on arrival
            by_port += [in_units(vehicles.energy_kwh), vehicles.slots_left.int(), step.filled.int()]
        counts = vehicles.present & playing[:, None]
        self._by_port.append([stay, counts, *(each * counts for each in by_port)])
        overloaded = _is_overloaded(vehicles) & self._is_limited
        peak_price = step.peak_price_per_kw * (1000 / hours)  # per MWh in one slot
        imported, peaks = in_units(step.import_kw, hours) * playing, in_units(step.peak_kw, hours)
        figures = step.price_per_mwh, overloaded, peak_price, imported, peaks, step.power_kw > 0
        self._by_station.append(figures)
        self._arrivals.append(_arrivals(vehicles, stay, step.arrived & counts, len(self._arrivals)))

    def episodes(self, obs: Tensor) -> Episodes:
        stay, counts, *by_port = map(torch.stack, zip(*self._by_port, strict=True))
        price, overloaded, peak_price, imported, peaks, charging = map(
            torch.stack, zip(*self._by_station, strict=True)
        )
        energy_price = price.clone()
        for charge in range(peaks.shape[2]):
            counted = imported * (peak_price[..., charge] > 0)
            shares = peak_shares(counted, peaks[0, :, charge], self._softness)
            if self._holds_peaks:  # most days then touch a peak, and few raise it
                highest, first = counted.max(0, keepdim=True)
                rose = highest > peaks[..., charge].gather(0, first) + _ROUNDING_UNITS
                shares *= rose & charging.gather(0, first)
            price += peak_price[..., charge] * shares

        # Give each stay of each station's episode a column. A station's numbers count up by one.
        table = torch.cat(self._arrivals)
        station, number, arrival, need, rate, length = table[
            table[:, 0].argsort(stable=True)
        ].unbind(1)
        shift = station.new_zeros(price.shape[1])
        shift[station] = torch.arange(len(station), device=obs.device) - number
        column = (stay + shift[:, None]).where(counts, 0).flatten(1)
        blank = stay.new_zeros(len(stay), len(station) + 1)
        energy, *beliefs = (
            blank.scatter_add(1, column, each.flatten(1))[:, :-1] for each in by_port
        )
        if beliefs:
            need, slots_left, filled = beliefs
        else:  # one that is full stays in the record until it leaves, since its twin may not be
            since = torch.arange(len(stay), device=obs.device)[:, None] - arrival
            need = (need - energy.cumsum(0) + energy).clamp(min=0)
            slots_left, filled = (length - since).clamp(min=0) * (since >= 0), 0 * energy
        if not self._site.enforce_floor and beliefs:
            overloaded = torch.zeros_like(overloaded)  # by what was only asked for
        return Episodes(
            obs,
            price,
            energy_price,
            overloaded,
            station,
            rate,
            arrival,
            need,
            slots_left,
            energy,
            filled > 0,
        )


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
