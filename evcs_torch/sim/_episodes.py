"""Cutting a calendar into episodes: rows of first slot, end of arrivals, end, and start peak."""

import numpy as np

from evcs_torch._errors import InputError
from evcs_torch.data._timeline import Timeline
from evcs_torch.sim._state import ARRIVALS_END, END, START
from evcs_torch.sim._units import slot_energy

_HELD_SHARE = 1 / 8


def training_episodes(timeline: Timeline, days: int, holds_peaks: bool = False) -> np.ndarray:
    """Return every run of `days` used days, lasting until the vehicles that it brought have left.

    Under a demand charge an episode joins its month part-way, so it starts from a peak drawn
    between zero and what all the vehicles of a busy day would draw together. Under the peak limit,
    peaks never get that high.
    """
    site, stays, day_start = timeline.site, timeline.stays, timeline.day_start
    used_before = np.append(0, timeline.used.cumsum())
    first = np.flatnonzero(used_before[days:] - used_before[:-days] == days)
    if not len(first):
        raise InputError(
            f"An episode needs {days} usable day(s) in a row, and the data has no such stretch. "
            "Give more data, or a lower episode_days."
        )
    last_departure = day_start[1:].copy()
    np.maximum.at(last_departure, timeline.day_of_slot[stays.arrival], stays.departure)
    end = np.lib.stride_tricks.sliding_window_view(last_departure, days).max(1)[first]
    start = day_start[first]
    peak = np.zeros_like(start)
    if site.charges and len(stays.id):
        busy_kw = np.quantile(_daily_peak_kw(timeline)[timeline.used], 0.9)
        highest_kw = min(busy_kw, site.cap_kw or np.inf) * (_HELD_SHARE if holds_peaks else 1)
        peak += slot_energy(site, highest_kw)
        peak[timeline.times[start].day == 1] = 0
    return np.stack([start, day_start[first + days], end, peak], 1)


def replay_episodes(timeline: Timeline, in_one: bool = False) -> np.ndarray:
    """Stretches that together cover every stay and cannot affect each other, longest first.

    Replaying them side by side is replaying the calendar without gaps. They part at a midnight
    when the station is empty and, under a demand charge, a month begins. `in_one` leaves them
    joined, for a policy that learns as it goes. So does a battery, which never rests.
    """
    stays, cuts = timeline.stays, timeline.day_start[:-1]
    arriving = np.bincount(stays.arrival, minlength=len(timeline.times))
    cuts = cuts[timeline.plugged_in()[cuts] == arriving[cuts]]
    if timeline.site.charges:
        cuts = cuts[(timeline.times[cuts].day == 1) | (cuts == 0)]
    if timeline.site.battery:
        billed = np.flatnonzero(timeline.is_billed())
        return _longest_first(cuts[cuts <= billed[0]][-1:], billed[-1:] + 1, billed[-1:] + 1)
    if in_one:
        cuts = cuts[cuts <= stays.arrival.min()][-1:]
    end = np.zeros_like(cuts)
    np.maximum.at(end, np.searchsorted(cuts, stays.arrival, "right") - 1, stays.departure)
    return _longest_first(cuts, end, end)


def whole_day_episodes(timeline: Timeline) -> np.ndarray:
    """`replay_episodes`, each of which goes on to a midnight, as an episode of training does."""
    episodes = replay_episodes(timeline)
    midnight = timeline.day_start[np.searchsorted(timeline.day_start, episodes[:, END])]
    return _longest_first(episodes[:, START], episodes[:, ARRIVALS_END], midnight)


def stretch_episodes(timeline: Timeline, days: int) -> np.ndarray:
    """Runs of `days` days, or months under a demand charge, each with its own arrivals.

    Unlike those of `replay_episodes` they are always short, but a vehicle that stays on does not
    meet those of the next stretch.
    """
    stays, cuts = timeline.stays, timeline.day_start[:-1:days]
    if timeline.site.charges:
        cuts = timeline.month_start
    end = np.zeros_like(cuts)
    np.maximum.at(end, np.searchsorted(cuts, stays.arrival, "right") - 1, stays.departure)
    arrivals_end = np.append(cuts[1:], len(timeline.times))
    return _longest_first(cuts, np.minimum(arrivals_end, end), end)


def _longest_first(start: np.ndarray, arrivals_end: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Episodes with no peak to start from, less those that no vehicle comes to."""
    rows = np.stack([start, arrivals_end, end, np.zeros_like(start)], 1)[end > 0]
    return rows[np.argsort(rows[:, 0] - rows[:, 2], kind="stable")]


def _daily_peak_kw(timeline: Timeline) -> np.ndarray:
    """(days,) the most that flows when every vehicle charges on arrival."""
    stays, size = timeline.stays, len(timeline.times) + 1
    slots = np.ceil(stays.energy_kwh / (stays.max_kw * timeline.site.slot_hours) - 1e-9)
    change = np.bincount(stays.arrival, stays.max_kw, size)
    change -= np.bincount(stays.arrival + slots.astype(int), stays.max_kw, size)
    return np.maximum.reduceat(change.cumsum()[:-1], timeline.day_start[:-1])
