"""More training days from the same data."""

from dataclasses import replace

import numpy as np

from evcs_torch.data._timeline import Stays, Timeline

_WIDEST_FACTOR = 2.5
_LONGEST_SHIFT_HOURS = 1


def augment(timeline: Timeline, copies: int, seed: int) -> Timeline:
    """Follow the used days with copies in which the same stays meet other days' prices.

    Each copy's prices are also scaled and moved a little in the day, as they would be in another
    year. No price from outside the used days is drawn on.
    """
    if not copies:
        return timeline
    rng, site, stays = np.random.default_rng(seed), timeline.site, timeline.stays
    slots = np.flatnonzero(timeline.used[timeline.day_of_slot])
    reach = _LONGEST_SHIFT_HOURS * site.slots_per_day // 24
    shifts = rng.integers(timeline.used.sum(), size=copies) * site.slots_per_day
    shifts += rng.integers(-reach, reach + 1, copies)
    factors = _WIDEST_FACTOR ** ((np.arange(copies) + 0.5) / copies * 2 - 1)

    def varied(price: np.ndarray) -> np.ndarray:
        table = np.tile(price, (copies + 1, 1))
        for row, shift, factor in zip(table[1:], shifts, factors, strict=True):
            row[slots] = np.roll(price[slots], shift)
            row *= factor
        return table.ravel()

    repeated = Stays(*(np.tile(column, copies + 1) for column in stays))
    offset = np.repeat(np.arange(copies + 1) * len(timeline.times), len(stays.id))
    return replace(
        timeline,
        times=timeline.times.append([timeline.times] * copies),
        market_price=varied(timeline.market_price),
        day_ahead=None if timeline.day_ahead is None else varied(timeline.day_ahead),
        stays=repeated._replace(
            arrival=repeated.arrival + offset, departure=repeated.departure + offset
        ),
        used=np.tile(timeline.used, copies + 1),
        cut_kwh=np.tile(timeline.cut_kwh, copies + 1),
        turned_away=np.tile(timeline.turned_away, copies + 1),
        turned_away_kwh=np.tile(timeline.turned_away_kwh, copies + 1),
    )
