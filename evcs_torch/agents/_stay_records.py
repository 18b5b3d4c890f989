"""A batch of episodes rearranged by stay, so that each vehicle can be followed through time."""

from typing import NamedTuple

import torch
from torch import Tensor

from evcs_torch.agents._battery_head import BatteryTrace
from evcs_torch.agents._marginal_cost import peak_shares
from evcs_torch.agents._vehicle_network import in_units
from evcs_torch.envs._step_figures import Step
from evcs_torch.envs._tensor_env import StationEnv
from evcs_torch.envs._vehicles import Vehicles
from evcs_torch.sim._vehicles import due_now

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
    battery: BatteryTrace


def is_limited(env: StationEnv) -> bool:
    """Whether a vehicle may get less than it asks for."""
    return env.site.is_limited or bool(env.scaling.aims)


class Hindsight(NamedTuple):
    """What is kept of a slot, in fixed shapes. Energies are `in_units`."""

    stay: Tensor  # (stations, ports), as are the next three or their parts
    present: Tensor
    amounts: tuple[Tensor, ...]  # the energy; unless drivers are exact, need, slots left and filled
    on_arrival: tuple[Tensor, ...]  # whether it has just come, and its kWh, kW and slots left
    by_station: tuple[Tensor, ...]


def look_back(is_exact: bool, step: Step) -> Hindsight:
    vehicles, hours = step.vehicles, step.vehicles.slot_hours
    energy_kwh, slots_left = vehicles.energy_kwh, vehicles.slots_left
    amounts = [in_units(step.vehicle_kw, hours)]
    if not is_exact:  # beliefs do not follow from what was said on arrival
        amounts += [in_units(energy_kwh), slots_left.int(), step.filled.int()]
    by_station = (
        step.price_per_mwh,
        _is_overloaded(vehicles),
        step.peak_price_per_kw * (1000 / hours),  # per MWh in one slot
        in_units(step.import_kw, hours),
        in_units(step.peak_kw, hours),
        (step.power_kw > 0) | (step.battery_kw != 0),
        vehicles.battery_charge,
    )
    on_arrival = step.arrived, energy_kwh, vehicles.max_kw, slots_left
    return Hindsight(step.stay, vehicles.present, tuple(amounts), on_arrival, by_station)


class Recorder:
    """Takes in each slot of the stations' first episodes. Only `episodes` waits for the device."""

    def __init__(self, env: StationEnv, peak_softness: float) -> None:
        self._site, self._softness = env.site, peak_softness
        self._is_limited, self._holds_peaks = is_limited(env), bool(env.scaling.aims)
        self._by_port: list[list[Tensor]] = []
        self._by_station: list[tuple[Tensor, ...]] = []
        self._on_arrival: list[tuple[Tensor, ...]] = []

    def add(self, obs: Tensor, slot: Hindsight, playing: Tensor) -> None:
        counts = slot.present & playing[:, None]
        self._by_port.append([slot.stay, counts, *(each * counts for each in slot.amounts)])
        self._by_station.append((obs, playing, *slot.by_station))
        self._on_arrival.append(slot.on_arrival)

    def episodes(self) -> Episodes:
        stay, counts, *by_port = map(torch.stack, zip(*self._by_port, strict=True))
        obs, playing, price, overloaded, peak_price, imported, peaks, charging, stored = map(
            torch.stack, zip(*self._by_station, strict=True)
        )
        overloaded, imported = overloaded & self._is_limited, imported * playing
        energy_price = price.clone()
        for charge in range(peaks.shape[2]):
            counted = imported * (peak_price[..., charge] > 0)
            shares = peak_shares(counted, peaks[0, :, charge], self._softness)
            if self._holds_peaks:  # most days then reach a peak, and few raise it
                highest, first = counted.max(0, keepdim=True)
                rose = highest > peaks[..., charge].gather(0, first) + _ROUNDING_UNITS
                shares *= rose & charging.gather(0, first)
            price += peak_price[..., charge] * shares

        # Give each stay of each station's episode a column. A station's numbers count up by one.
        station, number, arrival, need, rate, length = self._arrivals(stay, counts)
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
            BatteryTrace(price, stored, playing),
        )

    def _arrivals(self, stay: Tensor, counts: Tensor) -> list[Tensor]:
        """Each stay's station, number, first slot, need, rate and slots, in order of station."""
        arrived, energy_kwh, max_kw, slots = map(torch.stack, zip(*self._on_arrival, strict=True))
        station, slot, port = (arrived & counts).transpose(0, 1).nonzero(as_tuple=True)
        where = slot, station, port
        need, rate = in_units(energy_kwh[where]), in_units(max_kw[where], self._site.slot_hours)
        return [each.long() for each in (station, stay[where], slot, need, rate, slots[where])]


def _is_overloaded(vehicles: Vehicles) -> Tensor:
    """(stations,) whether what cannot wait for a later slot is more than the cap allows."""
    need_kw = vehicles.energy_kwh / vehicles.slot_hours
    due_kw = due_now(need_kw, vehicles.max_kw, vehicles.slots_left)
    return due_kw.sum(1) > vehicles.ceiling_kw + _ROUNDING_KW
