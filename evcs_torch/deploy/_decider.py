"""One decision at a live station, by the steps that the simulator takes."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from evcs_torch._errors import InputError
from evcs_torch._output import printable
from evcs_torch.agents._rule_actor import RuleActor
from evcs_torch.baselines._surroundings import Surroundings
from evcs_torch.data._forecast._stored import expected_prices
from evcs_torch.data._site import Site
from evcs_torch.deploy._doubts import doubted
from evcs_torch.deploy._limits import Periods, Terms, limits
from evcs_torch.deploy._live_prices import slots_back
from evcs_torch.deploy._live_state import LiveState
from evcs_torch.deploy._live_vehicles import Waiting
from evcs_torch.deploy._measured import measured_part, with_measured_rates
from evcs_torch.deploy._ocpp import Charger, Slot, chargers_of
from evcs_torch.deploy._request import Request, request_of
from evcs_torch.deploy._situation import Simulated, Situation, simulated, situation_of
from evcs_torch.deploy._warnings import about_vehicles
from evcs_torch.deploy._wishes import Offer
from evcs_torch.envs._actions import Controls
from evcs_torch.envs._context import HISTORY_DAYS
from evcs_torch.envs._habits import habit_tables
from evcs_torch.envs._observer import CPU, Observer
from evcs_torch.envs._station import station_changes
from evcs_torch.envs._task import BUILT_IN
from evcs_torch.envs._vehicles import Vehicles
from evcs_torch.runs._policy import RunPolicy, run_policy, take_classes
from evcs_torch.runs._run import Run, open_run
from evcs_torch.sim._battery import most_out
from evcs_torch.sim._state import UNITS_PER_KWH, State
from evcs_torch.sim._units import slot_energy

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
            f"Only the code that a run names can be given here, not {', '.join(rest)}. A run's "
            "other settings are fixed when it is trained."
        )
    return run, run_policy(run, task_changes, classes, trust)


def open_memoryless(folder: str | Path) -> Run:
    """Open a run, and refuse it if its policy remembers earlier slots."""
    run = open_run(folder)
    is_stacked = run.manifest.settings.task.frames > 1
    if is_stacked or getattr(run.manifest.actor, "memory", None):
        memory = "stacked frames" if is_stacked else "an LSTM"
        raise InputError(
            f"The policy in {folder} has {memory}, so it remembers earlier slots, and that works "
            "only in the simulator. Train a policy without such a memory. With context = 'rich', "
            "it still sees the recent prices."
        )
    return run


class Decision(NamedTuple):
    """What the caller is told, and what any profiles in it mean."""

    answer: dict[str, Any]
    chargers: dict[str | int, Charger]
    periods: dict[str | int, Periods]


class Decider:
    """What a controller does with a state that has been checked."""

    def __init__(self, run: Run, policy: RunPolicy) -> None:
        self.manifest, self._task = run.manifest, policy.task
        actor = policy.actor
        self._policy = actor if isinstance(actor, RuleActor) else actor.ready()
        self.site, self.timezone = run.manifest.settings.site, run.manifest.timezone
        self._observer = Observer(self.site, self._task, run.manifest.scaling)

    def decide(self, state: LiveState) -> dict[str, Any]:
        """Check the request, turn it into a situation, ask the policy, and make the limits."""
        warnings = list[str]()
        request = request_of(state, self.manifest, warnings)
        return self.answer(doubted(self.manifest, request, warnings), warnings).answer

    def answer(self, request: Request, warnings: list[str]) -> Decision:
        """Run the steps of `decide` that follow once doubtful input has been corrected."""
        manifest = self.manifest
        request = with_measured_rates(request, self.site.max_kw)
        chargers = chargers_of(request, self.site.max_kw, warnings)

        situation = situation_of(manifest, request, chargers, warnings)
        offer = self._offer(situation, warnings)
        if situation.waiting.wishes.priority.any():  # they come before the battery too
            offer = offer._replace(battery_kw=min(offer.battery_kw, 0.0))

        window, ports = situation.window, self.site.ports or manifest.scaling.ports
        start, end = window.times[window.now : window.now + 2].to_pydatetime()
        room = situation.room
        room = room.beside_battery(offer.battery_kw) if offer.battery_kw else room
        terms = Terms(chargers, Slot.between(start, end), ports)
        answer, periods = limits(room, request, situation.waiting, offer, terms, warnings)
        if self.site.battery:
            answer["battery_kw"] = round(offer.battery_kw, 9)
        answer |= measured_part(request)
        answer |= {"until": end.isoformat(), "warnings": list(map(printable, warnings))}
        return Decision(answer, chargers, periods)

    def _offer(self, situation: Situation, warnings: list[str]) -> Offer:
        """What the policy gives each waiting vehicle and the battery."""
        waiting, site, cap_kw = situation.waiting, situation.room.site, situation.room.now_kw
        has_battery = situation.charge_kwh is not None
        if site.battery and situation.charge_kwh:
            rate_kw = site.battery.max_kw
            given_kw = most_out(
                np.array(situation.charge_kwh / site.slot_hours), rate_kw, site.battery.efficiency
            )
            cap_kw = situation.room.beside_battery(-given_kw).now_kw
        count, seen = len(waiting.ids), self.manifest.scaling.ports
        if count > seen and not isinstance(self._policy, RuleActor):
            warnings.append(
                f"{count:,} vehicles are waiting, and training saw at most {seen:,}. Deadlines and "
                "the cap hold, but the policy may save less."
            )
        named_kw = cap_kw if site.connection_kw else site.cap_kw  # for warnings
        is_shut = site.is_capped and not slot_energy(site, min(cap_kw, site.max_kw))
        if count and is_shut:
            warnings.append(f"A cap of {named_kw:g} kW lets no vehicle charge.")
        if (is_shut or not count) and not has_battery:
            return Offer(np.zeros(count), np.zeros(count))
        if is_shut:
            situation = situation.without_vehicles()

        station = simulated(self.manifest, self._task, situation)
        energy, flow = self._deliver(station)
        battery_kw = float(flow) * station.rules.kw_per_unit
        if is_shut or not count:
            return Offer(np.zeros(count), np.zeros(count), battery_kw)
        warnings += _cap_warnings(site, waiting, station.state, cap_kw, named_kw)
        kw_per_unit = waiting.rate_share / (UNITS_PER_KWH * site.slot_hours)
        kw, forced_kw = (
            each[:count].numpy() * kw_per_unit for each in (energy, station.state.forced[0])
        )
        if site.has_circuits:
            message = (
                "These vehicles must charge now, but their circuits have no room for all that "
                "they need"
            )
            is_cut = kw < forced_kw - _NOTABLE_KWH / site.slot_hours
            warnings += about_vehicles(message, np.array(waiting.ids, object)[is_cut])
        return Offer(kw, forced_kw, battery_kw, station.free_kw)

    @torch.no_grad()
    def _deliver(self, station: Simulated) -> tuple[Tensor, Tensor]:
        """The energy that each port is offered in this slot, and any battery's flow."""
        rules, state, around, _ = station
        controls = Controls(around.site, self._task, rules, habits=habit_tables(around.habits, CPU))
        if isinstance(self._policy, RuleActor):
            decide = self._policy.within(around, self.manifest.scaling)
            action = decide(_NO_OBSERVATION, state, rules)
        else:
            moment = controls.moment(state._replace(slot=torch.zeros_like(state.slot)))
            obs = self._observer.observe(self._context(around), moment)
            action = self._policy(obs, Vehicles(moment))
        energy, flow = controls.offers(state, action[None])
        return energy[0, 0], flow[0, 0]

    def _context(self, around: Surroundings) -> Tensor:
        """(1, features) of the present slot. Only the forecast looks back over two weeks."""
        site, now = around.site, int(around.decided[0])
        series = around.times, around.market_price, around.day_ahead
        expected = None
        if self._task.shows_forecast:
            model = self.manifest.scaling.price_model
            expected = expected_prices(site, model, *series, around.decided)
        back = slots_back(site, self._task, HISTORY_DAYS)
        # Of all that is later, features read only the next hours' day-ahead prices.
        part = slice(now - back, now + 1 + site.slots_per_day * (around.day_ahead is not None))
        times, price, load_kw = (each[part] for each in (*series[:2], around.net_load_kw))
        day_ahead = None if around.day_ahead is None else around.day_ahead[part]
        is_now = np.arange(len(times)) == back
        only_now = slice(back, back + 1)
        return self._observer.context(times, price, day_ahead, load_kw, is_now, expected, only_now)[
            :1
        ]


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
