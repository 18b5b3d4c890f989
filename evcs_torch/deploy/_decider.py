"""One decision at a live station, by the steps that the simulator takes."""

from collections.abc import Mapping
from datetime import tzinfo
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from evcs_torch._errors import InputError
from evcs_torch.agents._rule_actor import RuleActor
from evcs_torch.baselines._surroundings import Surroundings
from evcs_torch.data._calendar import MINUTE_US, in_zone, wall_clock_us, zone_named
from evcs_torch.data._site import Site
from evcs_torch.deploy._live_prices import PriceWindow, price_window
from evcs_torch.deploy._live_site import Believed, as_believed, month_peaks_kw, net_load_kw
from evcs_torch.deploy._live_state import LiveState, instant_us
from evcs_torch.deploy._live_vehicles import waiting_vehicles
from evcs_torch.envs._action_forms import with_action_form
from evcs_torch.envs._actions import Controls
from evcs_torch.envs._aims._hold import aim_table, with_held_peaks
from evcs_torch.envs._observer import Observer
from evcs_torch.envs._station import station_changes
from evcs_torch.envs._task import BUILT_IN
from evcs_torch.envs._vehicles import Vehicles
from evcs_torch.runs._policy import RunPolicy, run_policy, take_classes
from evcs_torch.runs._run import Run, open_run
from evcs_torch.sim._bounds import stations_with
from evcs_torch.sim._real_site import with_site_bounds
from evcs_torch.sim._state import REAL_ROWS, SLOTS_LEFT, UNITS_PER_KWH, Rules, State
from evcs_torch.sim._world import meter_energy, port_count, site_rules, slot_caps, slot_energy

_NO_OBSERVATION = torch.zeros(1, 0)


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
    """What a controller does with a state that has been checked."""

    def __init__(self, run: Run, policy: RunPolicy) -> None:
        self._manifest, self._task = run.manifest, policy.task
        actor = policy.actor
        self._policy = actor if isinstance(actor, RuleActor) else actor.ready()
        self.site, self.timezone = run.manifest.settings.site, run.manifest.timezone
        self._observer = Observer(self.site, self._task, run.manifest.scaling)
        has_load = run.manifest.scaling.highest_net_load_kw is not None
        self._aims = run.manifest.scaling.aims
        is_aware = self._task.context == "site" or self._aims is not None
        self._is_real = self.site.is_real or has_load or is_aware

    def decide(self, state: LiveState) -> dict[str, Any]:
        zone, scaling = zone_named(state.timezone or self.timezone), self._manifest.scaling
        now_us, slot_us = instant_us(state.time, zone), self.site.slot_minutes * MINUTE_US
        elapsed_us = int(wall_clock_us(np.array([now_us]), zone)[0]) % slot_us
        start_us, site = now_us - elapsed_us, self.site
        if state.cap_kw is not None:
            site = site.model_copy(update={"cap_kw": state.cap_kw})

        warnings = _clock_warnings(state, in_zone(np.array([now_us]), zone)[0], zone)
        window = price_window(self._manifest, state, start_us, zone, warnings)
        share_left = 1 - elapsed_us / slot_us
        listed, told = Believed(list(state.vehicles), {})
        if site.drivers != "exact":
            listed, told = as_believed(site, scaling.usual_stays, listed, start_us, zone, warnings)
        load_kw, peaks_kw = None, np.zeros(0)
        if self._is_real:
            load_kw = net_load_kw(self._manifest, state, window, zone, warnings)
            peaks_kw = month_peaks_kw(site, state, warnings)
        cap_kw = site.chargers_cap_kw(np.zeros(1) if load_kw is None else load_kw[[window.now]])[0]
        named_kw = cap_kw if site.connection_kw else site.cap_kw  # for warnings
        waiting = waiting_vehicles(site, listed, start_us, share_left, zone, warnings)
        if scaling.demand_charge and state.month_peak_kw is None:
            warnings.append("The policy uses month_peak_kw; without it, 0 stands in.")
        if len(waiting.ids) > scaling.ports:
            warnings.append(
                f"{len(waiting.ids):,} vehicles are waiting, and training saw at most "
                f"{scaling.ports:,}. Deadlines and the cap hold, but the policy may save less."
            )

        kw = dict.fromkeys((vehicle.id for vehicle in state.vehicles), 0.0)
        if waiting.ids and site.is_capped and not slot_energy(site, min(cap_kw, site.max_kw)):
            warnings.append(f"A cap of {named_kw:g} kW lets no vehicle charge.")
        elif waiting.ids:
            rules, station = self._station(
                site, window, waiting.rows, state.month_peak_kw, load_kw, peaks_kw
            )
            if site.is_capped and station.forced.sum() > station.ceiling:
                warnings.append(
                    f"The cap of {named_kw:g} kW is too low for every deadline to hold."
                )
            around = Surroundings(
                site,
                window.times,
                window.market_price,
                window.day_ahead,
                np.zeros(len(window.times)) if load_kw is None else load_kw,
                np.array([told[name] for name in waiting.ids if told]),
                np.array([window.now]),
            )
            energy_kwh = self._deliver(rules, station, around)[: len(waiting.ids)]
            power_kw = energy_kwh / site.slot_hours * waiting.rate_share
            kw.update(zip(waiting.ids, power_kw.round(9).tolist(), strict=True))
        return {
            "kw": kw,
            "total_kw": round(sum(kw.values(), 0.0), 9),
            "until": window.times[window.now + 1].isoformat(),
            "warnings": warnings,
        }

    def _station(
        self,
        site: Site,
        window: PriceWindow,
        rows: np.ndarray,
        own_peak_kw: float | None,
        load_kw: np.ndarray | None,
        peaks_kw: np.ndarray,
    ) -> tuple[Rules, State]:
        """A batch of one station, as the simulator would have it."""
        scaling, now = self._manifest.scaling, slice(window.now, window.now + 1)
        rules = site_rules(site, int(rows[:, SLOTS_LEFT].max()))
        rules = with_action_form(rules, site, self._task, scaling)
        rules = with_held_peaks(rules, site, self._aims)
        vehicles = torch.zeros(
            1, REAL_ROWS, port_count(max(len(rows), scaling.ports)), dtype=torch.int32
        )
        vehicles[0, :, : len(rows)] = torch.from_numpy(rows.T)
        own_peak = int(meter_energy(site, own_peak_kw or 0))
        state = stations_with(rules, vehicles, window.now, own_peak)
        if load_kw is None:
            room = state.ceiling.clamp(max=own_peak) if site.charges else state.ceiling
            return rules, state._replace(room=room)
        peaks = torch.from_numpy(meter_energy(site, peaks_kw)[None])
        tables = (
            slot_caps(site, load_kw[now]),
            meter_energy(site, load_kw[now]),
            site.in_charges(window.times[now]),
            aim_table(site, self._aims, window.times, load_kw)[now],
        )
        state = state._replace(peaks=peaks)
        return rules, with_site_bounds(rules, state, *map(torch.from_numpy, tables))

    @torch.no_grad()
    def _deliver(self, rules: Rules, state: State, around: Surroundings) -> np.ndarray:
        """The kWh that each port is offered in this slot."""
        controls = Controls(around.site, self._task, rules)
        if isinstance(self._policy, RuleActor):
            action = self._policy.within(around, self._manifest.scaling)(
                _NO_OBSERVATION, state, rules
            )
        else:
            series = around.market_price, around.day_ahead, around.net_load_kw
            is_now = np.arange(len(around.times)) == around.decided[0]
            context = self._observer.context(around.times, *series, is_now)
            moment = controls.moment(state)
            action = self._policy(self._observer.observe(context, moment), Vehicles(moment))
        return controls.energies(state, action[None])[0, 0].numpy() / UNITS_PER_KWH


def _clock_warnings(state: LiveState, local: pd.Timestamp, zone: tzinfo) -> list[str]:
    """Unless the caller has named the site's clock, say where the run's may not be the same."""
    if state.timezone:
        return []
    times = [state.time, *(quote.time for quote in state.prices + state.day_ahead)]
    times += [time for vehicle in state.vehicles for time in (vehicle.departure, vehicle.arrival)]
    if any(time and time.tzinfo is None for time in times):
        return [f"Times without an offset are read as {zone}. Give offsets, or the timezone."]
    if state.time.utcoffset() and state.time.utcoffset() != local.utcoffset():
        return [
            f"The policy goes by the clock of {zone}, where it is {local:%H:%M}. If the site is "
            "elsewhere, give its timezone."
        ]
    return []
