"""One call to a service with a state file, from what is new to what must be sent."""

from typing import Any, NamedTuple

import numpy as np

from evcs_torch.deploy._decider import Decider, Decision
from evcs_torch.deploy._doubts import doubted
from evcs_torch.deploy._live_state import NewState
from evcs_torch.deploy._measured import is_slow
from evcs_torch.deploy._memory._file import COUNTER, DRIVER_DAYS, StateFile
from evcs_torch.deploy._memory._history import METER_DAYS, overload_warnings, with_history
from evcs_torch.deploy._memory._order import came_again, digests_after, last_two
from evcs_torch.deploy._memory._peaks import counted, with_peaks
from evcs_torch.deploy._memory._records import Call, Holding, Profile, Stay
from evcs_torch.deploy._memory._reminders import note_grant, reminded
from evcs_torch.deploy._memory._sending import SETTLING_US, must_send, settled, turn_of
from evcs_torch.deploy._memory._stays import Changes, changes_since, matched
from evcs_torch.deploy._past_stays import KnownStays
from evcs_torch.deploy._reach import reach_of
from evcs_torch.deploy._request import Car, Clock, Request, local_time, request_of
from evcs_torch.reading._calendar import DAY_US

_SLOW_DAYS = 28  # for which one slow vehicle makes it worth testing every new one


class _Outcome(NamedTuple):
    answer: dict[str, Any]
    call: Call


class Keeper:
    """Answers calls that carry only what is new. One thread at a time may use it."""

    def __init__(self, decider: Decider, file: StateFile) -> None:
        self._decider, self._manifest, self.file = decider, decider.manifest, file
        self._site = decider.site
        reads_progress = reach_of(self._manifest).reads_progress
        self._needs_arrivals = self._site.drivers != "exact" or reads_progress

    def decide(self, state: NewState, body: bytes) -> dict[str, Any]:
        """The answer, once all that the call has changed is on disk.

        Args:
            body: The call as it came, by which a repetition is recognised.
        """
        warnings, file = list[str](), self.file
        request = request_of(state, self._manifest, warnings)
        clock, digest = request.clock, file.hash_of(f"{state.format}".encode() + body)
        with file.transaction():
            before, last = last_two(file, clock)
            newest_us, is_late = max(clock.now_us, last.time_us), clock.now_us < last.time_us
            request = with_history(file, self._manifest, request, newest_us, is_late)
            if is_late:
                return self._late_answer(state, request, last, warnings)
            if last.digests[-1:] == (digest,):
                # No answer is stored, since it names vehicles. It follows from the call before,
                # unless the history has changed since.
                again = self._outcome(state, request, before, last.digests, [*warnings], False)
                if again.call == last:
                    return again.answer
            digests = digests_after(last, clock, digest)
            answer, call = self._outcome(state, request, last, digests, warnings, is_new=True)
            file.add_call(call)
            return answer

    def _late_answer(
        self, state: NewState, request: Request, last: Call, warnings: list[str]
    ) -> dict[str, Any]:
        """The decision for its own time, with nothing to send."""
        newest = local_time(last.time_us, request.clock.zone).isoformat()
        warnings.append(f"This call is late: one for {newest} has overtaken it. Send nothing.")
        answer = self._outcome(state, request, last, (), warnings, is_new=False).answer
        return answer | ({"send": []} if request.format else {}) | {"late": True}

    def _outcome(
        self,
        state: NewState,
        request: Request,
        last: Call,
        digests: tuple[str, ...],
        warnings: list[str],
        is_new: bool,
    ) -> _Outcome:
        """Fill in the request from the `last` call, and decide. Only a new call writes anything."""
        clock, file = request.clock, self.file
        names = [file.hash_of(car.id) for car in request.vehicles]
        known, gone = matched(last, names, request.vehicles, state.departed, clock, file.hash_of)
        resend = state.resend or came_again(digests) or came_again(last.digests)
        _settle(last, names, request, known, gone, resend)
        cars = [
            reminded(car, stay, clock.now_us, self._needs_arrivals)
            for car, stay in zip(request.vehicles, known, strict=True)
        ]
        request = doubted(self._manifest, request._replace(vehicles=cars), warnings)
        warnings += overload_warnings(self._site, request)

        changes = changes_since(
            last, known, gone, request.vehicles, state.departed, self._site, clock, file.hash_of
        )
        if is_new:
            self._store(changes, clock)
        request = request._replace(vehicles=self._with_past_stays(request.vehicles))
        request, given_kw = with_peaks(
            self._manifest, request, file.series(COUNTER), last, warnings
        )
        if state.test_rates is None and last.slow_us is not None:
            request = request._replace(test_rates=clock.now_us < last.slow_us + _SLOW_DAYS * DAY_US)

        decision = self._decider.answer(request, warnings)
        answer, until_us = decision.answer, clock.start_us + clock.slot_us
        stays = changes.stays
        for stay, car in zip(stays, request.vehicles, strict=True):
            note_grant(stay, car, answer, clock.now_us)
        if request.format:
            answer["send"] = self._to_send(decision, request, stays, until_us)
        measured = [
            stay for stay, car in zip(stays, request.vehicles, strict=True) if car.granted_kw
        ]
        has_slow = any(is_slow(stay.measured_top_kw or 0.0, stay.top_kw) for stay in measured)
        call = Call(
            time_us=clock.now_us,
            until_us=until_us,
            first_us=last.first_us,
            digests=digests,
            stays=dict(zip(names, stays, strict=True)),
            battery_kw=answer.get("battery_kw", 0.0),
            slow_us=clock.now_us if has_slow else last.slow_us,
            given_peaks_kw=given_kw,
        )
        return _Outcome(answer, call)

    def _store(self, changes: Changes, clock: Clock) -> None:
        counter = counted(self.file.series(COUNTER), changes.draws)
        self.file.set_series(COUNTER, counter.since(clock.now_us - METER_DAYS * DAY_US))
        self.file.add_stays({name: np.array(rows) for name, rows in changes.finished.items()})
        self.file.drop_drivers(clock.now_us - DRIVER_DAYS * DAY_US)

    def _with_past_stays(self, cars: list[Car]) -> list[Car]:
        if not self._manifest.scaling.usual_stays.habits:
            return cars
        named = [car for car in cars if car.driver is not None and car.past_stays is None]
        hashes = {car.id: self.file.hash_of(car.driver) for car in named}
        stays = self.file.stays_of(hashes.values())
        return [
            car._replace(past_stays=KnownStays(stays[hashes[car.id]])) if car.id in hashes else car
            for car in cars
        ]

    def _to_send(
        self, decision: Decision, request: Request, stays: list[Stay], until_us: int
    ) -> list[dict[str, Any]]:
        """Make the answer's list, and note each entry in its stay."""
        now_us, wanted = request.clock.now_us, []
        for number, (car, stay) in enumerate(zip(request.vehicles, stays, strict=True)):
            if not car.silent:
                settings = vars(decision.chargers[car.id]).values()
                form = self.file.hash_of((request.format, car.charger, *settings))
                new = Profile(form, *decision.periods[car.id], until_us)
                if must_send(stay.holding, new, now_us):
                    wanted.append((turn_of(stay.holding, new, now_us), number, new))
        wanted.sort()

        send = []
        for place, (_, number, new) in enumerate(wanted):
            name, holding = request.vehicles[number].id, stays[number].holding
            send.append({"id": name, "profile": decision.answer["profiles"][name]})
            stays[number].holding = Holding(holding.held, False, new, place)
        if self._site.battery:  # whichever way it changes, it is safe between falls and rises
            falls = sum(not turn.is_a_rise for turn, _, _ in wanted)
            send.insert(falls, {"battery_kw": decision.answer["battery_kw"]})
        return send


def _settle(
    last: Call,
    names: list[str],
    request: Request,
    known: list[Stay | None],
    gone: dict[str, Stay],
    resend: bool,
) -> None:
    """Note in each `known` stay how the last list went for its charger."""
    now_us = request.clock.now_us
    silent = {name for name, car in zip(names, request.vehicles, strict=True) if car.silent}
    is_early = now_us < max(last.until_us, last.time_us + SETTLING_US)
    holdings = {name: stay.holding for name, stay in last.stays.items()}
    holdings = settled(holdings, silent, gone if is_early else (), resend, now_us)
    for name, stay in zip(names, known, strict=True):
        if stay:
            stay.holding = holdings[name]
