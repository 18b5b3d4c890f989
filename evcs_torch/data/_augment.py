"""More training days from the same data."""

from dataclasses import replace

import numpy as np

from evcs_torch.data._timeline import Stays, Timeline

_WIDEST_FACTOR = 2.0


def augment(timeline: Timeline, copies: int, seed: int) -> Timeline:
    """Follow the calendar with copies in which each used day has another used day's stays.

    Each copy's prices are also scaled, as they might be in another year. A moved stay that would
    end after the last used day is left out, so no later price is drawn on.
    """
    if not copies:
        return timeline
    rng, stays, day_start = np.random.default_rng(seed), timeline.stays, timeline.day_start
    days, day = np.flatnonzero(timeline.used), timeline.day_of_slot[stays.arrival]
    # Every weekday of the stays meets every weekday of the prices within seven copies.
    shifts = 7 * rng.integers(len(days), size=copies) + 2 * np.arange(1, copies + 1)
    parts = [stays]
    for copy, shift in enumerate(shifts, 1):
        new_day = days[(np.searchsorted(days, day) + shift) % len(days)]
        move = day_start[new_day] - day_start[day]
        fits = stays.departure + move <= day_start[days[-1] + 1]
        move += copy * len(timeline.times)
        moved = stays._replace(arrival=stays.arrival + move, departure=stays.departure + move)
        parts.append(moved.take(fits))
    together = Stays._make(map(np.concatenate, zip(*parts, strict=True)))
    factors = np.append(1, _WIDEST_FACTOR ** ((np.arange(copies) + 0.5) / copies * 2 - 1))
    forecast = timeline.day_ahead
    return replace(
        timeline,
        times=timeline.times.append([timeline.times] * copies),
        market_price=np.outer(factors, timeline.market_price).ravel(),
        day_ahead=None if forecast is None else np.outer(factors, forecast).ravel(),
        stays=together.take(np.argsort(together.arrival, kind="stable")),
        used=np.tile(timeline.used, copies + 1),
        cut_kwh=np.tile(timeline.cut_kwh, copies + 1),
        turned_away=np.tile(timeline.turned_away, copies + 1),
        turned_away_kwh=np.tile(timeline.turned_away_kwh, copies + 1),
    )
