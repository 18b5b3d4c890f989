"""Where a call stands among those before it: whether it is new, late, or cannot be right."""

import time
from dataclasses import replace

from evcs_torch._errors import InputError
from evcs_torch.deploy._memory._file import StateFile
from evcs_torch.deploy._memory._peaks import month_start_us
from evcs_torch.deploy._memory._records import Call, Holding
from evcs_torch.deploy._request import Clock
from evcs_torch.reading._calendar import DAY_US, MINUTE_US

_KEPT_DIGESTS = 100
_LONGEST_LEAP_US = 7 * DAY_US
_SAME_TIME_US = 5 * MINUTE_US  # by which two clocks that are both right may differ


def last_two(file: StateFile, clock: Clock) -> tuple[Call, Call]:
    """The call before the newest, and the newest, as a call at this time is to see them.

    This machine's clock is asked only about times in its future, so history can be replayed.
    """
    none = Call(time_us=clock.now_us, until_us=clock.now_us, first_us=clock.now_us)
    before, last = [none, none, *file.calls()][-2:]
    machine_us = time.time_ns() // 1000
    newest_us = last.time_us if file.calls() else file.newest_us() or clock.now_us
    if clock.now_us > max(newest_us + _LONGEST_LEAP_US, machine_us + DAY_US):
        raise InputError(
            "The call's time lies in the future, and over a week after everything in the state "
            "file. The call is refused, since the stored history would then be dropped as too "
            "old. Check the back end's clock."
        )
    is_now = abs(clock.now_us - machine_us) <= _SAME_TIME_US
    if is_now and last.time_us > machine_us + clock.slot_us + _SAME_TIME_US:
        last = _set_back(last, clock.now_us)
    return _after_any_break(before, clock), _after_any_break(last, clock)


def _set_back(last: Call, now_us: int) -> Call:
    """Correct the stored times, so that one wrong time does not make all later calls late."""
    stays = {
        name: replace(stay, counted_us=now_us, rose_us=0, holding=Holding())
        for name, stay in last.stays.items()
    }
    first_us = min(last.first_us, now_us)
    return replace(last, time_us=now_us, first_us=first_us, digests=(), stays=stays)


def _after_any_break(last: Call, clock: Clock) -> Call:
    """Treat a file that was out of use when the month began as a new one for that month."""
    if last.time_us < min(month_start_us(clock), clock.now_us - _LONGEST_LEAP_US):
        return replace(last, first_us=clock.now_us, given_peaks_kw=())
    return last


def digests_after(last: Call, clock: Clock, digest: str) -> tuple[str, ...]:
    """The `Call.digests` of a new call."""
    earlier = last.digests[-_KEPT_DIGESTS:] if last.time_us == clock.now_us else ()
    return *earlier, digest


def came_again(digests: tuple[str, ...]) -> bool:
    """Whether the last of these calls is an earlier one again, with another between them.

    The back end may mean it, or it may be a delayed copy whose answer nobody reads. So it is
    decided, but neither it nor the next call shows that a list has been sent.
    """
    return len(digests) > 1 and digests[-1] in digests[:-1]
