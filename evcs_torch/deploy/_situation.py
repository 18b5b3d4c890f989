"""From a checked request to the station as a policy knows it."""

from typing import NamedTuple

import numpy as np
import torch

from evcs_torch.baselines._surroundings import Surroundings
from evcs_torch.data._habits._mixed import Habits
from evcs_torch.deploy._doubts import about_vehicles
from evcs_torch.deploy._live_habits import live_habits
from evcs_torch.deploy._live_meters import Building, building_of
from evcs_torch.deploy._live_prices import PriceWindow, price_window
from evcs_torch.deploy._live_site import Believed, as_believed, month_peaks_kw
from evcs_torch.deploy._live_vehicles import Waiting, waiting_vehicles
from evcs_torch.deploy._reach import reach_of
from evcs_torch.deploy._request import Request
from evcs_torch.deploy._room import Room, room_for
from evcs_torch.envs._action_forms import with_action_form
from evcs_torch.envs._task import Task
from evcs_torch.peaks._hold import aim_table, with_held_peaks
from evcs_torch.runs._run import Manifest
from evcs_torch.sim._bounds import stations_with, with_bounds
from evcs_torch.sim._connection import Grid, room_under_own_peak
from evcs_torch.sim._state import REAL_ROWS, SLOTS_LEFT, Rules, State
from evcs_torch.sim._world import meter_energy, port_count, site_rules, slot_caps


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


class Simulated(NamedTuple):
    """A situation as the simulator would have it: a batch of one station."""

    rules: Rules
    state: State
    around: Surroundings


def situation_of(manifest: Manifest, request: Request, warnings: list[str]) -> Situation:
    """Read the prices, the meters, the limits and the vehicles, in that order."""
    site, scaling = manifest.settings.site, manifest.scaling
    window = price_window(manifest, request, warnings)
    building, peaks_kw = Building.steady(window), np.zeros(0)
    if manifest.is_real:
        building = building_of(manifest, request, window, warnings)
        peaks_kw = month_peaks_kw(site, request, warnings)
    warnings += _unused_meter_warnings(manifest, request)
    room = room_for(site, request, building, warnings)

    listed, told = Believed([vehicle for vehicle in request.vehicles if not vehicle.full], {})
    habits, usual = None, scaling.usual_stays
    if site.drivers != "exact":
        if usual.habits and listed:
            habits = live_habits(site, usual.habits, listed, request.clock, warnings)
        listed, told = as_believed(site, usual, listed, request.clock, warnings, habits)
    if reach_of(manifest).reads_progress and not habits:  # with habits, that is said already
        unsure = [each.id for each in listed if None in (each.arrival_us, each.delivered_kwh)]
        warnings += about_vehicles(
            "No arrival or delivered_kwh, so taken to have just come", unsure
        )
    waiting = waiting_vehicles(room.site, listed, request.clock, warnings)
    if scaling.demand_charge and request.month_peak_kw is None:
        warnings.append("The policy uses month_peak_kw; without it, 0 stands in.")
    stays = np.array([told[name] for name in waiting.ids if told])
    place = {vehicle.id: number for number, vehicle in enumerate(listed)}
    habits = habits and habits.take([place[name] for name in waiting.ids])
    own_peak_kw = request.month_peak_kw or 0
    return Situation(window, building, room, waiting, stays, own_peak_kw, peaks_kw, habits)


def simulated(manifest: Manifest, task: Task, situation: Situation) -> Simulated:
    """Put the situation into the simulator's units, and let its rules work out the bounds."""
    window, site, rows = situation.window, situation.room.site, situation.waiting.rows
    scaling, load_kw, now = manifest.scaling, situation.building.slot_kw, np.array([window.now])
    aims = aim_table(site, scaling.aims, window.times, load_kw, now)
    series = window.times, window.market_price, window.day_ahead, load_kw
    around = Surroundings(site, *series, situation.told, now, aims, situation.habits)

    rules = site_rules(site, int(rows[:, SLOTS_LEFT].max()))
    rules = with_held_peaks(with_action_form(rules, site, task, scaling), site, scaling.aims)
    ports = port_count(max(len(rows), scaling.ports))
    vehicles = torch.zeros(1, REAL_ROWS, ports, dtype=torch.int32)
    vehicles[0, :, : len(rows)] = torch.from_numpy(rows.T)
    own_peak = int(meter_energy(site, situation.own_peak_kw))
    state = stations_with(rules, vehicles, window.now, own_peak)
    if not manifest.is_real:
        room = room_under_own_peak(state, bool(site.charges))
        return Simulated(rules, state._replace(room=room), around)
    grid = Grid(
        cap=torch.from_numpy(slot_caps(site, np.array([situation.room.others_kw]))),
        net_load=torch.from_numpy(meter_energy(site, load_kw[now])),
        in_charge=torch.from_numpy(site.in_charges(window.times[now])),
        aim=torch.from_numpy(aims),
    )
    state = state._replace(peaks=torch.from_numpy(meter_energy(site, situation.peaks_kw)[None]))
    return Simulated(rules, with_bounds(rules, state, grid), around)


def _unused_meter_warnings(manifest: Manifest, request: Request) -> list[str]:
    """A caller who sends a meter's readings may believe that the cap allows for them."""
    is_sent = any(np.nan_to_num(each.values).any() for each in (request.load, request.solar))
    knows_building = manifest.scaling.highest_net_load_kw is not None
    if not is_sent or manifest.settings.site.connection_kw or knows_building:
        return []
    return [
        "No limit allows for load or solar, since the run has no connection_kw. cap_kw is for "
        "the chargers alone, so take the building's power off it."
    ]
