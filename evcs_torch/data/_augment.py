"""Training days that teach more: varied copies of the same data, and no stays that drag on."""

from dataclasses import replace

import numpy as np

from evcs_torch.data._timeline import Stays, Timeline

_WIDEST_FACTOR = 2.0
# Under circuits, waiting for a better price in the rush hour leaves energy unmet. A learner finds
# that out only if prices sometimes fall at that time, whatever they do in the training season.
_LONGEST_LAG_HOURS, _LONGEST_LAG_HOURS_UNDER_CIRCUITS = 1, 12


def augment(timeline: Timeline, copies: int, seed: int) -> Timeline:
    """Follow the calendar with copies in which each used day has another used day's stays.

    Each copy's prices are also scaled, and moved in time, as in another year. A stay
    that would end after the last used day is left out, so no later price is drawn on.
    """
    if not copies:
        return timeline
    rng, stays, day_start = np.random.default_rng(seed), timeline.stays, timeline.day_start
    days, day = np.flatnonzero(timeline.used), timeline.day_of_slot[stays.arrival]
    # Every weekday of the stays meets every weekday of the prices within seven copies.
    shifts = 7 * rng.integers(len(days), size=copies) + 2 * np.arange(1, copies + 1)
    parts, end = [stays], day_start[days[-1] + 1]
    for copy, shift in enumerate(shifts, 1):
        new_day = days[(np.searchsorted(days, day) + shift) % len(days)]
        move = day_start[new_day] - day_start[day]
        fits = stays.departure + move <= end
        move += copy * len(timeline.times)
        moved = stays._replace(arrival=stays.arrival + move, departure=stays.departure + move)
        parts.append(moved.take(fits))
    together = Stays.joined(parts)
    factors = np.append(1, _WIDEST_FACTOR ** ((np.arange(copies) + 0.5) / copies * 2 - 1))
    site = timeline.site
    hours = _LONGEST_LAG_HOURS_UNDER_CIRCUITS if site.has_circuits else _LONGEST_LAG_HOURS
    longest = hours * site.slots_per_day // 24
    lags = np.append(0, rng.permutation(np.linspace(-longest, longest, copies)).round())
    source = (np.arange(len(timeline.times)) + lags.astype(int)[:, None]).clip(0, end - 1)

    net_load_kw = timeline.net_load_kw

    def varied(price: np.ndarray) -> np.ndarray:
        return (price[source] * factors[:, None]).ravel()

    return replace(
        timeline,
        times=timeline.times.append([timeline.times] * copies),
        market_price=varied(timeline.market_price),
        day_ahead=None if timeline.day_ahead is None else varied(timeline.day_ahead),
        stays=together.take(np.argsort(together.arrival, kind="stable")),
        net_load_kw=None if net_load_kw is None else np.tile(net_load_kw, copies + 1),
        used=np.tile(timeline.used, copies + 1),
        cut_kwh=np.tile(timeline.cut_kwh, copies + 1),
        turned_away=np.tile(timeline.turned_away, copies + 1),
        turned_away_kwh=np.tile(timeline.turned_away_kwh, copies + 1),
    )


def shortened(timeline: Timeline) -> Timeline:
    """End each stay by the second midnight after its arrival, or after twice its charging time.

    Episodes are played together until the longest is over, so one vehicle that is parked for a
    week would use up the training budget.
    """
    stays, day_start = timeline.stays, timeline.day_start
    midnight = day_start.take(timeline.day_of_slot[stays.arrival] + 2, mode="clip")
    work = stays.energy_kwh / (stays.max_kw * timeline.site.slot_hours)
    end = np.maximum(midnight, stays.arrival + np.ceil(2 * work).astype(np.int64))
    if stays.stated_slots is not None:  # or a truthful driver would seem to leave early
        stated = np.minimum(stays.stated_slots, end - stays.arrival)
        stays = stays._replace(
            stated_slots=np.where(end < stays.departure, stated, stays.stated_slots)
        )
    return replace(timeline, stays=stays._replace(departure=np.minimum(stays.departure, end)))
