"""One call to a service with a state file, from what is new to what must be sent."""

import time
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from evcs_torch._errors import InputError
from evcs_torch.deploy._decider import Decider, Decision
from evcs_torch.deploy._doubts import doubted
from evcs_torch.deploy._live_state import NewState
from evcs_torch.deploy._measured import is_slow
from evcs_torch.deploy._memory._file import COUNTER, DRIVER_DAYS, StateFile
from evcs_torch.deploy._memory._history import METER_DAYS, with_history
from evcs_torch.deploy._memory._peaks import counted, with_peaks
from evcs_torch.deploy._memory._records import Call, Holding, Profile, Stay
from evcs_torch.deploy._memory._sending import (
    SETTLING_US,
    granted_kw,
    must_send,
    reserve_kw,
    settled,
    turn_of,
)
from evcs_torch.deploy._memory._stays import Changes, changes_since, goes_on
from evcs_torch.deploy._past_stays import KnownStays
from evcs_torch.deploy._reach import reach_of
from evcs_torch.deploy._request import Car, Clock, Request, local_time, request_of
from evcs_torch.reading._calendar import DAY_US, MINUTE_US

_SLOW_DAYS = 28  # for which one slow vehicle makes it worth testing every new one
_KEPT_DIGESTS = 100
_LONGEST_LEAP_US = 7 * DAY_US
_SAME_TIME_US = 5 * MINUTE_US  # by which two clocks that are both right may differ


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
            calls = [_before_any_call(clock), *file.calls()]
            last = _by_the_true_clock(calls[-1], clock)
            is_repeat = last.digests[-1:] == (digest,)
            is_late = clock.now_us < last.time_us or (digest in last.digests and not is_repeat)
            newest_us = max(clock.now_us, last.time_us)
            request = with_history(file, self._manifest, request, newest_us, is_late)
            if is_late:
                return self._late_answer(state, request, last, warnings)
            if is_repeat:
                # No answer is stored, since it names vehicles. It follows from the call before.
                again = self._outcome(state, request, calls[-2], [*warnings], is_new=False)
                if replace(again.call, digests=last.digests) == last:
                    return again.answer
                state = state.model_copy(update={"resend": True})  # the history has changed since
            answer, call = self._outcome(state, request, last, warnings, is_new=True)
            earlier = last.digests[-_KEPT_DIGESTS:] if last.time_us == clock.now_us else ()
            file.add_call(replace(call, digests=(*earlier, digest)))
            return answer

    def _late_answer(
        self, state: NewState, request: Request, last: Call, warnings: list[str]
    ) -> dict[str, Any]:
        """The decision for its own time, with nothing to send."""
        newest = local_time(last.time_us, request.clock.zone).isoformat()
        warnings.append(f"This call is late: one for {newest} has overtaken it. Send nothing.")
        answer = self._outcome(state, request, last, warnings, is_new=False).answer
        return answer | ({"send": []} if request.format else {}) | {"late": True}

    def _outcome(
        self, state: NewState, request: Request, last: Call, warnings: list[str], is_new: bool
    ) -> _Outcome:
        """Fill in the request from the `last` call, and decide. Only a new call writes anything."""
        clock, file = request.clock, self.file
        names = [file.hash_of(car.id) for car in request.vehicles]
        known, gone = self._matched(last, names, request, state.resend)
        cars = [self._reminded(*pair, clock) for pair in zip(request.vehicles, known, strict=True)]
        request = doubted(self._manifest, request._replace(vehicles=cars), warnings)

        changes = changes_since(
            last, known, gone, request.vehicles, state.departed, self._site, clock, file.hash_of
        )
        if is_new:
            self._store(changes, clock)
        request = request._replace(vehicles=self._with_past_stays(request.vehicles))
        request, given_kw = with_peaks(
            self._manifest,
            request,
            file.series(COUNTER),
            last.first_us,
            last.given_peaks_kw,
            warnings,
        )
        if state.test_rates is None and last.slow_us is not None:
            request = request._replace(test_rates=clock.now_us < last.slow_us + _SLOW_DAYS * DAY_US)

        decision = self._decider.answer(request, warnings)
        answer, until_us = decision.answer, clock.start_us + clock.slot_us
        stays = changes.stays
        for stay, car in zip(stays, request.vehicles, strict=True):
            _note_grant(stay, car, answer, clock)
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
            stays=dict(zip(names, stays, strict=True)),
            battery_kw=answer.get("battery_kw", 0.0),
            slow_us=clock.now_us if has_slow else last.slow_us,
            given_peaks_kw=given_kw,
        )
        return _Outcome(answer, call)

    def _matched(
        self, last: Call, names: list[str], request: Request, resend: bool
    ) -> tuple[list[Stay | None], dict[str, Stay]]:
        """The stay of each of the call's vehicles, or None; and the stays that have ended."""
        silent = {name for name, car in zip(names, request.vehicles, strict=True) if car.silent}
        holdings = {name: stay.holding for name, stay in last.stays.items()}
        holdings = settled(holdings, silent, resend, request.clock.now_us)
        gone, known = dict(last.stays), list[Stay | None]()
        for name, car in zip(names, request.vehicles, strict=True):
            stay = None
            if name in gone and goes_on(gone[name], car, last, self.file.hash_of):
                stay = gone.pop(name).copy()
                stay.holding = holdings[name]
            known.append(stay)
        return known, gone

    def _reminded(self, car: Car, stay: Stay | None, clock: Clock) -> Car:
        """The vehicle with what is remembered of it, wherever the call itself says nothing."""
        remembered: dict[str, Any] = {"pauses": 0, "granted_kw": 0.0}
        if self._needs_arrivals:
            remembered["arrival_us"] = stay.arrival_us if stay else clock.now_us
        is_speeding_up = False
        if stay:
            held = stay.holding.held
            remembered |= {"pauses": stay.pauses, "measured_top_kw": stay.measured_top_kw}
            remembered["granted_kw"] = granted_kw(held[0], clock.now_us) if held else stay.kw
            remembered["reserve_kw"] = reserve_kw(held, clock.now_us) if held else None
            is_unsure = bool(held) and not stay.holding.is_sure
            is_speeding_up = is_unsure or clock.now_us < stay.rose_us + SETTLING_US
        elif car.power_kw:  # it is charging under a limit that is not ours
            del remembered["granted_kw"]
        missing = {name: each for name, each in remembered.items() if getattr(car, name) is None}
        return car._replace(**missing, is_speeding_up=is_speeding_up and car.granted_kw is None)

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
                form = self.file.hash_of(
                    (request.format, *vars(decision.chargers[car.id]).values())
                )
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


def _before_any_call(clock: Clock) -> Call:
    return Call(time_us=clock.now_us, until_us=clock.now_us, first_us=clock.now_us)


def _by_the_true_clock(last: Call, clock: Clock) -> Call:
    """The last call, unless its time was wrong. A wrong time must not spoil the file for good.

    This machine's clock is asked only about times in its future, so history can be replayed.
    """
    machine_us = time.time_ns() // 1000
    if clock.now_us > max(last.time_us + _LONGEST_LEAP_US, machine_us + DAY_US):
        raise InputError(
            "time lies in the future, and over a week after the last call. It is refused, since "
            "it would make all of the history too old to keep. Check the back end's clock."
        )
    is_now = abs(clock.now_us - machine_us) <= _SAME_TIME_US
    if is_now and last.time_us > machine_us + clock.slot_us + _SAME_TIME_US:
        stays = {
            name: replace(stay, counted_us=clock.now_us, rose_us=0, holding=Holding())
            for name, stay in last.stays.items()
        }
        first_us = min(last.first_us, clock.now_us)
        return replace(last, time_us=clock.now_us, first_us=first_us, digests=(), stays=stays)
    return last


def _note_grant(stay: Stay, car: Car, answer: dict[str, Any], clock: Clock) -> None:
    if car.silent:
        return
    kw, was_kw = 0.0 if car.full else answer["kw"][car.id], car.granted_kw or 0.0
    stay.kw, stay.pauses = kw, int(car.pauses or 0) + (was_kw > 0 and kw == 0)
    stay.measured_top_kw = answer.get("measured_top_kw", {}).get(car.id)
    if kw > was_kw:
        stay.rose_us = clock.now_us
