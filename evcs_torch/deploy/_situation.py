"""From a checked request to the station as a policy knows it."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch

from evcs_torch.baselines._surroundings import Surroundings
from evcs_torch.data._habits._mixed import Habits
from evcs_torch.data._site import Site
from evcs_torch.deploy._live_circuits import live_circuits, with_live_wiring
from evcs_torch.deploy._live_habits import live_habits
from evcs_torch.deploy._live_meters import Building, building_of
from evcs_torch.deploy._live_prices import PriceWindow, price_window
from evcs_torch.deploy._live_site import Believed, as_believed, month_peaks_kw
from evcs_torch.deploy._live_vehicles import Waiting, waiting_vehicles
from evcs_torch.deploy._ocpp import Charger
from evcs_torch.deploy._reach import reach_of
from evcs_torch.deploy._request import Request
from evcs_torch.deploy._room import Room, room_for
from evcs_torch.deploy._warnings import about_vehicles
from evcs_torch.envs._action_forms import with_action_form
from evcs_torch.envs._observer import CPU
from evcs_torch.envs._task import Task
from evcs_torch.peaks._hold import aim_table, outlook_tables, with_held_peaks
from evcs_torch.runs._run import Manifest
from evcs_torch.sim._battery import with_charge
from evcs_torch.sim._bounds import stations_with, with_bounds
from evcs_torch.sim._connection import Grid, room_under_own_peak, unclamped_room
from evcs_torch.sim._parts import part_tables, with_parts
from evcs_torch.sim._state import SLOTS_LEFT, UNITS_PER_KWH, Rules, State
from evcs_torch.sim._units import meter_energy, slot_energy
from evcs_torch.sim._world import port_count, site_rules, slot_caps

_CHARGE_ERROR = 0.05  # of its capacity, by which a battery may report under none or over all
_OF_A_BATTERY = ("spare", "battery_rate")


class Situation(NamedTuple):
    """All that one call says about the station, with what is missing filled in."""

    window: PriceWindow
    building: Building
    room: Room
    waiting: Waiting
    told: np.ndarray  # as `Surroundings.told`, for the waiting vehicles
    own_peak_kw: float  # of the vehicles alone
    peaks_kw: np.ndarray  # (charges,) of the whole site
    habits: Habits | None  # of the waiting vehicles
    charge_kwh: float | None  # of the battery; None if there is none, or it is not to be used

    def without_vehicles(self) -> "Situation":
        """For the battery to decide by itself, where the limits let no vehicle charge."""
        waiting = self.waiting._replace(ids=[], rows=self.waiting.rows[:0])
        site = self.room.site.model_copy(update={"cap_kw": None})  # the simulator has no cap of 0
        return self._replace(waiting=waiting, room=self.room._replace(site=site))


class Simulated(NamedTuple):
    """A situation as the simulator would have it: a batch of one station."""

    rules: Rules
    state: State
    around: Surroundings
    free_kw: float  # what the vehicles and the battery can draw without raising a billed peak


def situation_of(
    manifest: Manifest, request: Request, chargers: Mapping[str | int, Charger], warnings: list[str]
) -> Situation:
    """Read the prices, the meters, the limits and the vehicles, in that order."""
    site, scaling = manifest.settings.site, manifest.scaling
    window = price_window(manifest, request, warnings)
    building, peaks_kw = Building.steady(window), np.zeros(0)
    if manifest.is_real:
        building = building_of(manifest, request, window, warnings)
        peaks_kw = month_peaks_kw(site, request, warnings)
    warnings += _unused_meter_warnings(manifest, request)
    wired = with_live_wiring(site, request, warnings)
    unwired = request.unwired.union(scaling.unwired_chargers)
    circuits = live_circuits(wired, request, building, chargers, unwired, warnings)
    room = room_for(wired, request, building, warnings)._replace(circuits=circuits)

    listed, told = Believed(
        [each for each in request.vehicles if not (each.full or each.silent)], {}
    )
    habits, usual = None, scaling.usual_stays
    if site.drivers != "exact":
        if usual.habits and listed:
            habits = live_habits(site, usual.habits, listed, request.clock, warnings)
        listed, told = as_believed(site, usual, listed, request.clock, warnings, habits)
    if reach_of(manifest).reads_progress and not habits:  # with habits, that is said already
        unsure = [each.id for each in listed if None in (each.arrival_us, each.delivered_kwh)]
        warnings += about_vehicles(
            "No arrival or delivered_kwh is given, so these vehicles are taken to have just "
            "arrived",
            unsure,
        )
    waiting = waiting_vehicles(room.site, listed, request.clock, warnings)
    if scaling.demand_charge and request.month_peak_kw is None:
        warnings.append("The policy uses month_peak_kw, which is not given, so 0 is used instead.")
    stays = np.array([told[name] for name in waiting.ids if told])
    place = {vehicle.id: number for number, vehicle in enumerate(listed)}
    habits = habits and habits.take([place[name] for name in waiting.ids])
    own_peak_kw = request.month_peak_kw or 0
    peaks, charge_kwh = (own_peak_kw, peaks_kw), _battery_charge_kwh(site, request, warnings)
    return Situation(window, building, room, waiting, stays, *peaks, habits, charge_kwh)


def _battery_charge_kwh(site: Site, request: Request, warnings: list[str]) -> float | None:
    """A charge that is missing or cannot be right leaves the battery idle."""
    given_kwh = request.battery_kwh
    if site.battery is None:
        if given_kwh is not None:
            warnings.append("battery_kwh is ignored, since the run's site has no battery.")
        return None
    capacity_kwh = site.battery.capacity_kwh
    if given_kwh is None or not -_CHARGE_ERROR <= given_kwh / capacity_kwh <= 1 + _CHARGE_ERROR:
        warnings.append(
            f"battery_kwh must say what the battery holds, from 0 to {capacity_kwh:g}. Without "
            "that, it stays idle."
        )
        return None
    return min(max(given_kwh, 0.0), capacity_kwh)


def simulated(manifest: Manifest, task: Task, situation: Situation) -> Simulated:
    """Put the situation into the simulator's units, and let its rules work out the bounds."""
    window, site, rows = situation.window, situation.room.site, situation.waiting.rows
    scaling, load_kw, now = manifest.scaling, situation.building.slot_kw, np.array([window.now])
    aims = aim_table(site, scaling.aims, window.times, load_kw, now)
    series = window.times, window.market_price, window.day_ahead, load_kw
    around = Surroundings(site, *series, situation.told, now, aims, situation.habits)

    circuits, waiting = situation.room.circuits, situation.waiting
    weights = np.pad(circuits.of(waiting.ids), ((0, 0), (0, 1))) if circuits else np.zeros((0, 1))
    rules = site_rules(site, int(rows[:, SLOTS_LEFT].max(initial=1)))
    rules = with_parts(rules, site, weights, scaling.taper or waiting.tapers, CPU)
    rules = with_held_peaks(with_action_form(rules, site, task, scaling), site, scaling.aims)
    ports = port_count(max(len(rows), scaling.ports))
    vehicles = torch.zeros(1, rules.vehicle_rows, ports, dtype=torch.int32)
    vehicles[0, :, : len(rows)] = torch.from_numpy(rows.T[: rules.vehicle_rows])
    own_peak = int(meter_energy(site, situation.own_peak_kw))
    state = stations_with(rules, vehicles, window.now, own_peak)
    if circuits:
        limits = slot_energy(site, circuits.now_kw[None])
        state = state._replace(circuit_limits=torch.from_numpy(limits))
    if not manifest.is_real:
        room = room_under_own_peak(state, bool(site.charges))
        free_kw = situation.own_peak_kw if site.charges else np.inf
        return Simulated(rules, state._replace(room=room), around, free_kw)
    others_kw = np.array([situation.room.others_kw])
    grid = Grid(
        cap=torch.from_numpy(slot_caps(site, others_kw)),
        net_load=torch.from_numpy(meter_energy(site, load_kw[now])),
        in_charge=torch.from_numpy(site.in_charges(window.times[now])),
        aim=torch.from_numpy(aims),
    )
    if site.battery:
        tables = part_tables(site, others_kw, np.array([situation.charge_kwh is not None]))
        tables = {name: tables[name] for name in _OF_A_BATTERY}
        tables |= outlook_tables(site, scaling.aims, window.times, load_kw, now)
        grid = grid._replace(**{name: torch.from_numpy(each) for name, each in tables.items()})
        state = with_charge(
            state, torch.tensor([round((situation.charge_kwh or 0) * UNITS_PER_KWH)])
        )
    state = state._replace(peaks=torch.from_numpy(meter_energy(site, situation.peaks_kw)[None]))
    free_kw = (
        float(unclamped_room(grid, state.peaks)) * rules.kw_per_unit if site.charges else np.inf
    )
    return Simulated(rules, with_bounds(rules, state, grid), around, free_kw)


def _unused_meter_warnings(manifest: Manifest, request: Request) -> list[str]:
    """Warn of unused meter readings, since the caller may believe that the cap allows for them."""
    is_sent = any(np.nan_to_num(each.values).any() for each in (request.load, request.solar))
    site = manifest.settings.site
    knows_building = manifest.scaling.highest_net_load_kw is not None
    if not is_sent or site.connection_kw or site.fuses or knows_building:
        return []
    return [
        "No limit allows for load or solar, since the run has no connection_kw. cap_kw is for "
        "the chargers alone, so take the building's power off it."
    ]
