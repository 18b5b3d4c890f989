"""A run's policy as a scheduler in Caltech's ACN-Sim."""

import warnings
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from evcs_torch._errors import InputError
from evcs_torch.deploy._acn_network import limits_of
from evcs_torch.deploy._decider import Decider, deployable
from evcs_torch.deploy._live_state import check_state
from evcs_torch.deploy._request import instant_us, request_of
from evcs_torch.deploy._values import Quotes
from evcs_torch.reading._calendar import in_zone, zone_named

_SERIES = ("prices", "day_ahead")


def acn_scheduler(
    run: str | Path, prices: Any, day_ahead: Any = None, *, trust: bool = False, **code: Any
) -> Any:
    """Make a scheduler for Caltech's simulator ACN-Sim that follows a run's policy.

    It needs the extra `acnportal`. The simulation's period must divide the run's slot.

    Args:
        run: The folder that `train` or `evcs train` wrote.
        prices: The market prices per MWh. Give a list with one price for each period from the start
            of the simulation, or prices with their times as for `Controller.dispatch`. The policy
            never sees a price before its time.
        day_ahead: The day-ahead prices per MWh in the same forms, for a policy that was trained
            with them.
        trust: Whether to import any code of your own that the run names, as for `load`.
        **code: That code itself, as for `load`.

    Returns:
        A scheduling algorithm to pass to `acnportal.acnsim.Simulator`.

    Raises:
        InputError: The extra is not installed, the prices are malformed, or `load` would refuse the
            run.
    """
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "pkg_resources is deprecated")
            from acnportal.algorithms import SortedSchedulingAlgo, least_laxity_first
    except ImportError as error:
        raise InputError(
            f"ACN-Sim needs the acnportal extra ({error}). In the project's folder, run: "
            'pip install ".[acnportal]"'
        ) from None
    policy = _Policy(Decider(*deployable(run, trust, code)), prices, day_ahead)

    class PolicyScheduler(SortedSchedulingAlgo):
        """The policy sets each session's most. ACN-Sim checks those against its own limits."""

        def schedule(self, active_sessions: list[Any]) -> dict[str, list[float]]:
            network = self.interface.infrastructure_info()
            amps = policy.amps(self.interface, network, active_sessions)
            for session in active_sessions:
                session.max_rates = np.minimum(session.max_rates, amps[session.station_id])
            pilots = super().schedule(active_sessions)
            policy.record(
                np.dot([pilots[name][0] for name in network.station_ids], network.voltages)
            )
            return pilots

    return PolicyScheduler(least_laxity_first)


class _Policy:
    """Translates between ACN-Sim's periods and amps and the controller's times and kW."""

    def __init__(self, decider: Decider, prices: Any, day_ahead: Any) -> None:
        self._decider, self._site = decider, decider.site
        empty = {"time": datetime(2000, 1, 1), "vehicles": []}
        self._given = check_state(empty | {"prices": prices, "day_ahead": day_ahead})
        self._start: datetime | None = None
        self._month, self._peak_kw = 0, 0.0

    def record(self, watts: float) -> None:
        """Enter a period's draw in the month's peak."""
        self._peak_kw = max(self._peak_kw, watts / 1000)

    def amps(self, interface: Any, network: Any, sessions: list[Any]) -> dict[str, float]:
        """Ask the controller, and return the pilot signal of each session's port."""
        if self._start is None or interface.current_time == 0:
            self._begin(interface, network)
        now = self._time(interface.current_time)
        month = in_zone(np.array([instant_us(now, UTC)]), zone_named(self._zone))[0].month
        if month != self._month:
            self._month, self._peak_kw = month, 0.0
        if not sessions:
            return {}
        port = {s.station_id: network.get_station_index(s.station_id) for s in sessions}
        kw_per_amp = network.voltages / 1000
        max_kw = network.max_pilot * kw_per_amp
        max_kw = np.where(np.isfinite(max_kw), max_kw, self._site.max_kw)
        vehicles = [
            {
                "id": session.station_id,
                "charger": session.station_id,
                # ACN-Sim has no losses, so its demand is what the site buys.
                "energy_kwh": session.remaining_demand * self._site.efficiency,
                "delivered_kwh": session.energy_delivered * self._site.efficiency,
                "arrival": self._time(session.arrival),
                "departure": self._time(session.estimated_departure),
                "max_kw": max_kw[port[session.station_id]],
            }
            for session in sessions
        ]
        fields = {"time": now, "prices": None, "vehicles": vehicles, "timezone": self._zone}
        fields |= {"month_peak_kw": self._peak_kw, "cap_kw": self._cap_kw}
        # A simulator's units are beyond doubt.
        request = request_of(check_state(fields), self._decider.manifest, [])
        decision = self._decider.answer(request._replace(**self._lasting), []).answer
        for warning in decision["warnings"]:
            warnings.warn(warning, stacklevel=1)
        return {
            name: _next_pilot(network, port[name], kw / kw_per_amp[port[name]])
            for name, kw in decision["kw"].items()
        }

    def _begin(self, interface: Any, network: Any) -> None:
        self._period = timedelta(minutes=interface.period)
        if timedelta(minutes=self._site.slot_minutes) % self._period:
            raise InputError(
                f"The simulation's period of {interface.period:g} minutes must divide the run's "
                f"slots of {self._site.slot_minutes}."
            )
        start = interface.current_datetime - self._period * interface.current_time
        named = getattr(start.tzinfo, "key", None) or getattr(start.tzinfo, "zone", None)
        self._zone = named or self._decider.timezone
        # Counted in UTC, since periods go on evenly when the clocks change.
        start_us = instant_us(start, zone_named(self._zone))
        self._start, self._month = datetime.fromtimestamp(start_us / 1e6, UTC), 0
        caps_kw, circuits = limits_of(network)
        self._cap_kw = min(filter(None, [self._site.cap_kw, *caps_kw]), default=None)
        # The prices and the wiring are the same in every period, so they are read only here.
        quotes = {name: self._stamped(getattr(self._given, name)) for name in _SERIES}
        state = self._given.model_copy(
            update=quotes | {"time": self._start, "timezone": self._zone}
        )
        request = request_of(state, self._decider.manifest, [])
        self._lasting = {name: getattr(request, name) for name in _SERIES}
        self._lasting |= {"circuits": circuits, "unwired": frozenset(network.station_ids)}

    def _stamped(self, quotes: Quotes) -> Quotes:
        periods = range(len(quotes.values))
        return quotes._replace(times=quotes.times or tuple(map(self._time, periods)))

    def _time(self, period: int) -> datetime:
        assert self._start is not None
        return self._start + self._period * int(period)


def _next_pilot(network: Any, port: int, amps: float) -> float:
    """A port with fixed levels takes the next one up, since less could miss a deadline."""
    if network.is_continuous[port]:
        return amps
    levels = network.allowable_pilots[port]
    return min((level for level in levels if level >= amps - 1e-3), default=max(levels))
