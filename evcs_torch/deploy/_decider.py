"""One decision at a live station, by the steps that the simulator takes."""

from collections.abc import Mapping
from datetime import datetime, tzinfo
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from evcs_torch._errors import InputError
from evcs_torch._output import printable
from evcs_torch.agents._rule_actor import RuleActor
from evcs_torch.baselines._surroundings import Surroundings
from evcs_torch.data._forecast._stored import expected_prices
from evcs_torch.data._site import Site
from evcs_torch.deploy._doubts import doubted
from evcs_torch.deploy._limits import Offer, limits
from evcs_torch.deploy._live_meters import Building, building_of
from evcs_torch.deploy._live_prices import price_window, slots_back
from evcs_torch.deploy._live_site import Believed, as_believed, month_peaks_kw
from evcs_torch.deploy._live_state import LiveState, instant_us
from evcs_torch.deploy._live_vehicles import Waiting, waiting_vehicles
from evcs_torch.deploy._ocpp import Slot, chargers_of
from evcs_torch.deploy._room import Room, room_for
from evcs_torch.envs._action_forms import with_action_form
from evcs_torch.envs._actions import Controls
from evcs_torch.envs._context import HISTORY_DAYS
from evcs_torch.envs._observer import Observer
from evcs_torch.envs._station import station_changes
from evcs_torch.envs._task import BUILT_IN
from evcs_torch.envs._vehicles import Vehicles
from evcs_torch.peaks._hold import aim_table, with_held_peaks
from evcs_torch.reading._calendar import MINUTE_US, in_zone, wall_clock_us, zone_named
from evcs_torch.runs._policy import RunPolicy, run_policy, take_classes
from evcs_torch.runs._run import Run, open_run
from evcs_torch.sim._bounds import stations_with, with_bounds
from evcs_torch.sim._connection import Grid, room_under_own_peak
from evcs_torch.sim._state import REAL_ROWS, SLOTS_LEFT, UNITS_PER_KWH, Rules, State
from evcs_torch.sim._world import meter_energy, port_count, site_rules, slot_caps, slot_energy

_NO_OBSERVATION = torch.zeros(1, 0)
_NOTABLE_KWH = 0.01


def deployable(folder: str | Path, trust: bool, code: Mapping[str, Any]) -> tuple[Run, RunPolicy]:
    """A run and its policy, given the `code` that it names or `trust` in it."""
    run = open_memoryless(folder)
    classes, rest = take_classes(run, code)
    changes = station_changes(rest)
    task_changes = changes.pop("task", {})
    if any(changes.values()) or task_changes.keys() - BUILT_IN.keys():
        raise InputError(
            f"Only the code that a run names can be given here, not {', '.join(rest)}."
        )
    return run, run_policy(run, task_changes, classes, trust)


def open_memoryless(folder: str | Path) -> Run:
    run = open_run(folder)
    if getattr(run.manifest.actor, "memory", None):
        raise InputError(
            f"The policy in {folder} has an LSTM, whose memory of earlier slots cannot leave the "
            "simulator. Train one without; context = 'rich' shows it the past."
        )
    return run


class Decider:
    """What a controller does with a state that has been checked.

    Args:
        doubts: False where the state comes from a simulator, whose units are beyond doubt.
    """

    def __init__(self, run: Run, policy: RunPolicy, doubts: bool = True) -> None:
        self._doubts = doubts
        self._manifest, self._task = run.manifest, policy.task
        actor = policy.actor
        self._policy = actor if isinstance(actor, RuleActor) else actor.ready()
        self.site, self.timezone = run.manifest.settings.site, run.manifest.timezone
        self._observer = Observer(self.site, self._task, run.manifest.scaling)
        has_load = run.manifest.scaling.highest_net_load_kw is not None
        self._aims = run.manifest.scaling.aims
        self._is_real = run.manifest.scaling.is_real(self.site, self._task, has_load)

    def decide(self, state: LiveState) -> dict[str, Any]:
        zone, scaling = zone_named(state.timezone or self.timezone), self._manifest.scaling
        now_us, slot_us = instant_us(state.time, zone), self.site.slot_minutes * MINUTE_US
        elapsed_us = int(wall_clock_us(np.array([now_us]), zone)[0]) % slot_us
        start_us, share_left = now_us - elapsed_us, 1 - elapsed_us / slot_us

        warnings = _clock_warnings(state, in_zone(np.array([now_us]), zone)[0], zone)
        state = doubted(self._manifest, state, zone, warnings) if self._doubts else state
        chargers = chargers_of(state, self.site.max_kw, warnings)
        window = price_window(self._manifest, state, start_us, zone, warnings)
        building, peaks_kw = Building.steady(window), np.zeros(0)
        if self._is_real:
            building = building_of(self._manifest, state, window, now_us, zone, warnings)
            peaks_kw = month_peaks_kw(self.site, state, warnings)
        warnings += self._unused_meter_warnings(state)
        room = room_for(self.site, state, building, warnings)
        site, load_kw, cap_kw = room.site, building.slot_kw, room.now_kw
        listed, told = Believed([vehicle for vehicle in state.vehicles if not vehicle.full], {})
        if site.drivers != "exact":
            listed, told = as_believed(site, scaling.usual_stays, listed, start_us, zone, warnings)
        waiting = waiting_vehicles(site, listed, start_us, share_left, zone, warnings)
        if scaling.demand_charge and state.month_peak_kw is None:
            warnings.append("The policy uses month_peak_kw; without it, 0 stands in.")
        if len(waiting.ids) > scaling.ports and not isinstance(self._policy, RuleActor):
            warnings.append(
                f"{len(waiting.ids):,} vehicles are waiting, and training saw at most "
                f"{scaling.ports:,}. Deadlines and the cap hold, but the policy may save less."
            )

        named_kw = cap_kw if site.connection_kw else site.cap_kw  # for warnings
        kw = forced_kw = np.zeros(len(waiting.ids))
        if waiting.ids and site.is_capped and not slot_energy(site, min(cap_kw, site.max_kw)):
            warnings.append(f"A cap of {named_kw:g} kW lets no vehicle charge.")
        elif waiting.ids:
            series = window.times, window.market_price, window.day_ahead, load_kw
            stays = np.array([told[name] for name in waiting.ids if told])
            now = np.array([window.now])
            aims = aim_table(site, self._aims, window.times, load_kw, now)
            around = Surroundings(site, *series, stays, now, aims)
            rules, station = self._station(
                around, room, waiting.rows, state.month_peak_kw, peaks_kw
            )
            warnings += _cap_warnings(site, waiting, station, cap_kw, named_kw)
            energies = self._deliver(rules, station, around), station.forced[0]
            kw_per_unit = waiting.rate_share / (UNITS_PER_KWH * site.slot_hours)
            kw, forced_kw = (each.numpy()[: len(kw)] * kw_per_unit for each in energies)

        start, end = window.times[window.now : window.now + 2].to_pydatetime()
        hours = share_left * site.slot_hours
        offer = Offer(kw, forced_kw, Slot.between(start, end), hours)
        ports = site.ports or scaling.ports
        decision = limits(room, state, waiting, offer, chargers, ports, warnings)
        return decision | {"until": end.isoformat(), "warnings": list(map(printable, warnings))}

    def _unused_meter_warnings(self, state: LiveState) -> list[str]:
        """A caller who sends a meter's readings may believe that the cap allows for them."""
        is_sent = any(np.nan_to_num(each.values).any() for each in (state.load, state.solar))
        knows_building = self._manifest.scaling.highest_net_load_kw is not None
        if not is_sent or self.site.connection_kw or knows_building:
            return []
        return [
            "No limit allows for load or solar, since the run has no connection_kw. cap_kw is for "
            "the chargers alone, so take the building's power off it."
        ]

    def _station(
        self,
        around: Surroundings,
        room: Room,
        rows: np.ndarray,
        own_peak_kw: float | None,
        peaks_kw: np.ndarray,
    ) -> tuple[Rules, State]:
        """A batch of one station, as the simulator would have it."""
        site, times, load_kw = around.site, around.times, around.net_load_kw
        scaling, now = self._manifest.scaling, around.decided
        rules = site_rules(site, int(rows[:, SLOTS_LEFT].max()))
        rules = with_action_form(rules, site, self._task, scaling)
        rules = with_held_peaks(rules, site, self._aims)
        vehicles = torch.zeros(
            1, REAL_ROWS, port_count(max(len(rows), scaling.ports)), dtype=torch.int32
        )
        vehicles[0, :, : len(rows)] = torch.from_numpy(rows.T)
        own_peak = int(meter_energy(site, own_peak_kw or 0))
        state = stations_with(rules, vehicles, int(now[0]), own_peak)
        if not self._is_real:
            return rules, state._replace(room=room_under_own_peak(state, bool(site.charges)))
        peaks = torch.from_numpy(meter_energy(site, peaks_kw)[None])
        tables = (
            slot_caps(site, np.array([room.others_kw])),
            meter_energy(site, load_kw[now]),
            site.in_charges(times[now]),
            around.aims,
        )
        state = state._replace(peaks=peaks)
        return rules, with_bounds(rules, state, Grid._make(map(torch.from_numpy, tables)))

    @torch.no_grad()
    def _deliver(self, rules: Rules, state: State, around: Surroundings) -> Tensor:
        """The energy that each port is offered in this slot."""
        controls = Controls(around.site, self._task, rules)
        if isinstance(self._policy, RuleActor):
            action = self._policy.within(around, self._manifest.scaling)(
                _NO_OBSERVATION, state, rules
            )
        else:
            moment = controls.moment(state._replace(slot=torch.zeros_like(state.slot)))
            obs = self._observer.observe(self._context(around), moment)
            action = self._policy(obs, Vehicles(moment))
        return controls.energies(state, action[None])[0, 0]

    def _context(self, around: Surroundings) -> Tensor:
        """(1, features) of the present slot. Only the forecast looks back over two weeks."""
        site, now = around.site, int(around.decided[0])
        series = around.times, around.market_price, around.day_ahead
        expected = None
        if self._task.shows_forecast:
            model = self._manifest.scaling.price_model
            expected = expected_prices(site, model, *series, around.decided)
        back = slots_back(site, self._task, HISTORY_DAYS)
        # Of all that is later, features read only the next hours' day-ahead prices.
        part = slice(now - back, now + 1 + site.slots_per_day * (around.day_ahead is not None))
        times, price, load_kw = (each[part] for each in (*series[:2], around.net_load_kw))
        day_ahead = None if around.day_ahead is None else around.day_ahead[part]
        is_now = np.arange(len(times)) == back
        return self._observer.context(times, price, day_ahead, load_kw, is_now, expected)[[back]]


def _cap_warnings(
    site: Site, waiting: Waiting, station: State, cap_kw: float, named_kw: float | None
) -> list[str]:
    if not site.is_capped:
        return []
    too_low = f"The cap of {named_kw:g} kW is too low for every deadline to hold"
    # Where drivers say nothing, needs and deadlines are only guesses.
    missing_kwh = waiting.missing_kwh(cap_kw) * site.efficiency * (site.drivers != "unknown")
    if missing_kwh > _NOTABLE_KWH:
        return [f"{too_low}: if it stays, at least {missing_kwh:,.2f} kWh will be missing."]
    return [f"{too_low}."] if station.forced.sum() > station.ceiling else []


def _clock_warnings(state: LiveState, local: pd.Timestamp, zone: tzinfo) -> list[str]:
    """Unless the caller has named the site's clock, say where the run's may not be the same."""
    if state.timezone:
        return []
    series = state.prices, state.day_ahead, state.load, state.solar
    times: list[datetime | None] = [state.time, *(time for each in series for time in each.times)]
    times += [time for vehicle in state.vehicles for time in (vehicle.departure, vehicle.arrival)]
    if any(time and time.tzinfo is None for time in times):
        return [f"Times without an offset are read as {zone}. Give offsets, or the timezone."]
    if state.time.utcoffset() and state.time.utcoffset() != local.utcoffset():
        return [
            f"The policy goes by the clock of {zone}, where it is {local:%H:%M}. If the site is "
            "elsewhere, give its timezone."
        ]
    return []
