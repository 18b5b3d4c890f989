"""A trained policy at a live station."""

from collections.abc import Iterable, Mapping
from datetime import datetime, tzinfo
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from evcs_torch._errors import InputError
from evcs_torch.agents._actor import precise
from evcs_torch.data._calendar import MINUTE_US, in_zone, wall_clock_us, zone_named
from evcs_torch.data._site import Site
from evcs_torch.deploy._live_prices import PriceWindow, price_window
from evcs_torch.deploy._live_state import LiveState, check_state, instant_us
from evcs_torch.deploy._live_vehicles import waiting_vehicles
from evcs_torch.envs._actions import split_action, with_action_form
from evcs_torch.envs._observer import Observer
from evcs_torch.runs._run import Run, open_run
from evcs_torch.sim._bounds import with_bounds
from evcs_torch.sim._state import SLOTS_LEFT, UNITS_PER_KWH, State
from evcs_torch.sim._step import deliver
from evcs_torch.sim._world import port_count, site_rules, slot_energy


def load(run: str | Path) -> "Controller":
    """The best policy of a run folder, ready to run a station. It needs none of the run's data."""
    return Controller(open_memoryless(run))


def open_memoryless(folder: str | Path) -> Run:
    run = open_run(folder)
    if getattr(run.manifest.actor, "memory", None):
        raise InputError(
            f"The policy in {folder} has an LSTM, whose memory of earlier slots cannot leave the "
            "simulator. Train one without; context = 'rich' shows it the past."
        )
    return run


class Controller:
    """Decides each vehicle's power. It keeps nothing between calls. Get one from `load`.

    Attributes:
        slot_minutes: How long a decision holds.
        timezone: The clock of the data that the policy was trained on.
    """

    def __init__(self, run: Run) -> None:
        self._manifest, self._actor = run.manifest, precise(run.checkpoint.actor)
        self._site, self._task = run.manifest.settings.site, run.manifest.settings.task
        self._observer = Observer(self._site, self._task, run.manifest.scaling)
        self.slot_minutes, self.timezone = self._site.slot_minutes, run.manifest.timezone

    def dispatch(
        self,
        time: str | datetime,
        prices: Any,
        vehicles: Iterable[Mapping[str, Any]],
        *,
        day_ahead: Any = None,
        month_peak_kw: float | None = None,
        cap_kw: float | None = None,
        timezone: str | None = None,
    ) -> dict[str, Any]:
        """The power for each vehicle, from `time` to the end of its slot.

        Args:
            time: Now, as a datetime or in ISO 8601.
            prices: Market prices per MWh: a list with one for each slot that ends with the current
                slot, or at any resolution as `{"time", "price"}` rows, a dict or a pandas Series.
            vehicles: A dict for each, with `id`, `energy_kwh` (what its battery still needs),
                `departure` and optionally `max_kw` and `arrival`. Without arrivals, the list is
                taken to be in order of arrival.
            day_ahead: For a policy trained with them: as `prices`, but a list starts with the
                current slot.
            month_peak_kw: For a policy trained with a demand charge: the month's peak so far.
            cap_kw: The most that the site may draw, in place of the run's own cap.
            timezone: The site's clock, in place of the run's own.

        Returns:
            `kw` by id, `total_kw`, `until` (the end of the slot, in ISO 8601) and `warnings`,
            a list with a sentence for each thing that was untidy.

        Raises:
            InputError: The input is malformed or beyond the limits.
        """
        fields = {"time": time, "prices": prices, "vehicles": vehicles, "day_ahead": day_ahead}
        fields |= {"month_peak_kw": month_peak_kw, "cap_kw": cap_kw, "timezone": timezone}
        return self._decide(check_state(fields))

    def _decide(self, state: LiveState) -> dict[str, Any]:
        zone, scaling = zone_named(state.timezone or self.timezone), self._manifest.scaling
        now_us, slot_us = instant_us(state.time, zone), self.slot_minutes * MINUTE_US
        elapsed_us = int(wall_clock_us(np.array([now_us]), zone)[0]) % slot_us
        start_us, site = now_us - elapsed_us, self._site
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

    @torch.inference_mode()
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
        rules = with_action_form(rules, site, self._task, self._manifest.scaling)
        state = with_bounds(rules, _station(rows, window.now, (peak_kw or 0) / rules.kw_per_unit))
        context = self._observer.context(window.times, window.market_price, window.day_ahead)
        action = self._actor.decide(self._observer.observe(context, state), state, rules)
        energy = deliver(rules, state, *split_action(self._task, state, action))
        if rules.cap and state.forced.sum() > rules.cap:
            warnings.append(f"The cap of {site.cap_kw:g} kW is too low for every deadline to hold.")
        return energy[0, : len(rows)].numpy() / UNITS_PER_KWH


def _station(rows: np.ndarray, slot: int, peak: float) -> State:
    """A batch of one station, before its bounds are known."""
    vehicles = torch.zeros(1, 4, port_count(len(rows)), dtype=torch.int32)
    vehicles[0, :, : len(rows)] = torch.from_numpy(rows.T)
    count, zero, peak_units, now = torch.tensor([[len(rows)], [0], [round(peak)], [slot]])
    none = torch.zeros_like(vehicles[:, 0])
    return State(vehicles, none, none, count, zero, zero, peak_units, now, zero, zero)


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
