"""Dates that a spreadsheet in the wrong locale turned round: 9 October as 10 September.

It can do so only when the day is 12 or less, and each such date looks valid by itself.
"""

import numpy as np
import pandas as pd

from evcs_torch._errors import InputError
from evcs_torch.data._reading.time._parsing import calendar_dates

_LEAP = np.timedelta64(14, "D")  # a swap moves a date by about a month or more
_FEWEST_LEAPS = 4


def unswap(
    name: str, walls: list[np.ndarray], choice: str | None, notes: list[str]
) -> list[np.ndarray]:
    """The columns of dates as they should be; stops if they look swapped and `choice` is None."""
    if choice == "keep":
        return walls
    turned = list(map(turn, walls))
    before, after = _leaps(walls), _leaps(turned)
    vanish = (before >= _FEWEST_LEAPS) & (after * 3 <= before)
    if not vanish.any() or after.sum() >= before.sum():
        return walls
    moved = (walls[0] != turned[0]) & ~np.isnat(walls[0])
    if choice is None:
        written, meant = (pd.Timestamp(w[0][np.argmax(moved)]) for w in (walls, turned))
        raise InputError(
            f"In {name}, day and month look swapped wherever the day is 12 or less: the dates "
            f"are continuous only if {written:%Y-%m-%d} means {meant.day} {meant:%B %Y}, and so "
            f"on for {moved.sum():,} rows. Give --swapped-dates repair to swap them back, or "
            "--swapped-dates keep to read them as written."
        )
    notes.append(f"Swapped day and month back in {moved.sum():,} rows.")
    return turned


def turn(wall: np.ndarray) -> np.ndarray:
    """With day and month exchanged wherever they can be."""
    times = pd.DatetimeIndex(wall)
    year, month, day = (part.to_numpy(float) for part in (times.year, times.month, times.day))
    midnight = wall.astype("datetime64[D]")
    return np.where(day <= 12, calendar_dates(year, day, month) + (wall - midnight), wall)


def _leaps(walls: list[np.ndarray]) -> np.ndarray:
    """Leaps from row to row, holes in the calendar, and leaps from the first column to the last."""
    days = walls[0][~np.isnat(walls[0])].astype("datetime64[D]")
    steps = (np.diff(days), np.diff(np.unique(days)), walls[-1] - walls[0])
    return np.array([(np.abs(step) > _LEAP).sum() for step in steps])
