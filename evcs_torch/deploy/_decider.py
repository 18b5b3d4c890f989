"""One decision at a live station, by the steps that the simulator takes."""

from collections.abc import Mapping
from datetime import tzinfo
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from evcs_torch._errors import InputError
from evcs_torch.data._calendar import MINUTE_US, in_zone, wall_clock_us, zone_named
from evcs_torch.data._site import Site
from evcs_torch.deploy._live_prices import PriceWindow, price_window
from evcs_torch.deploy._live_state import LiveState, instant_us
from evcs_torch.deploy._live_vehicles import waiting_vehicles
from evcs_torch.envs._actions import Controls, with_action_form
from evcs_torch.envs._observer import Observer
from evcs_torch.envs._station import station_changes
from evcs_torch.envs._task import BUILT_IN
from evcs_torch.envs._vehicles import Vehicles
from evcs_torch.runs._policy import RunPolicy, run_policy, take_classes
from evcs_torch.runs._run import Run, open_run
from evcs_torch.sim._bounds import stations_with
from evcs_torch.sim._state import SLOTS_LEFT, UNITS_PER_KWH
from evcs_torch.sim._world import port_count, site_rules, slot_energy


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
        self._manifest, self._task, self._policy = run.manifest, policy.task, policy.actor.ready()
        self.site, self.timezone = run.manifest.settings.site, run.manifest.timezone
        self._observer = Observer(self.site, self._task, run.manifest.scaling)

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
        waiting = waiting_vehicles(site, state.vehicles, start_us, share_left, zone, warnings)
        if scaling.demand_charge and state.month_peak_kw is None:
            warnings.append("The policy uses month_peak_kw; without it, 0 stands in.")
        if len(waiting.ids) > scaling.ports:
            warnings.append(
                f"{len(waiting.ids):,} vehicles are waiting, and training saw at most "
                f"{scaling.ports:,}. Deadlines and the cap hold, but the policy may save less."
            )

        kw = dict.fromkeys((vehicle.id for vehicle in state.vehicles), 0.0)
        if waiting.ids and _cap_shuts(site):
            warnings.append(f"A cap of {site.cap_kw:g} kW lets no vehicle charge.")
        elif waiting.ids:
            energy_kwh = self._deliver(site, window, waiting.rows, state.month_peak_kw, warnings)
            power_kw = energy_kwh / site.slot_hours * waiting.rate_share
            kw.update(zip(waiting.ids, power_kw.round(9).tolist(), strict=True))
        return {
            "kw": kw,
            "total_kw": round(sum(kw.values(), 0.0), 9),
            "until": window.times[window.now + 1].isoformat(),
            "warnings": warnings,
        }

    @torch.no_grad()
    def _deliver(
        self,
        site: Site,
        window: PriceWindow,
        rows: np.ndarray,
        peak_kw: float | None,
        warnings: list[str],
    ) -> np.ndarray:
        """Each row's kWh in this slot, by the steps that the simulator takes."""
        rules = site_rules(site, int(rows[:, SLOTS_LEFT].max()))
        scaling = self._manifest.scaling
        rules = with_action_form(rules, site, self._task, scaling.rate_kw)
        vehicles = torch.zeros(1, 4, port_count(max(len(rows), scaling.ports)), dtype=torch.int32)
        vehicles[0, :, : len(rows)] = torch.from_numpy(rows.T)
        state = stations_with(
            rules, vehicles, window.now, round((peak_kw or 0) / rules.kw_per_unit)
        )
        controls = Controls(site, self._task, rules)
        context = self._observer.context(window.times, window.market_price, window.day_ahead)
        moment = controls.moment(state)
        action = self._policy(self._observer.observe(context, moment), Vehicles(moment))
        (energy,) = controls.energies(state, action[None])
        if rules.cap and state.forced.sum() > rules.cap:
            warnings.append(f"The cap of {site.cap_kw:g} kW is too low for every deadline to hold.")
        return energy[0, : len(rows)].numpy() / UNITS_PER_KWH


def _cap_shuts(site: Site) -> bool:
    least = slot_energy(site, site.max_kw) if site.whole_slots else 1
    return site.cap_kw is not None and bool(slot_energy(site, site.cap_kw) < least)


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
