"""Dates that a spreadsheet in the wrong locale turned round: 9 October as 10 September.

It can do so only when the day is 12 or less, and each such date looks valid by itself.
"""

import numpy as np
import pandas as pd

from evcs_torch._errors import InputError
from evcs_torch.reading._notes import Caution
from evcs_torch.reading.tables._sheet import Sheet
from evcs_torch.reading.time._parsing import calendar_dates

_LEAP = np.timedelta64(14, "D")  # a swap moves a date by about a month or more
_FEWEST_LEAPS = 4


def unswap(
    sheet: Sheet, walls: list[np.ndarray], choice: str | None, notes: list[str]
) -> list[np.ndarray]:
    """The columns of dates as they should be; stops if they look swapped and `choice` is None."""
    if choice == "keep":
        return walls
    turned = list(map(turn, walls))
    swapped = _in_swapped_files(sheet, walls, turned)
    if not swapped.any():
        return walls
    moved = swapped & (walls[0] != turned[0]) & ~np.isnat(walls[0])
    name = sheet.names_of(np.unique(sheet.source[swapped]))
    if choice is None:
        written, meant = (pd.Timestamp(w[0][np.argmax(moved)]) for w in (walls, turned))
        raise InputError(
            f"In {name}, day and month look swapped wherever the day is 12 or less: the dates "
            f"are continuous only if {written:%Y-%m-%d} means {meant.day} {meant:%B %Y}, and so "
            f"on for {moved.sum():,} rows. Give --swapped-dates repair to swap them back, or "
            "--swapped-dates keep to read them as written."
        )
    notes.append(Caution(f"Swapped day and month back in {moved.sum():,} rows of {name}."))
    return [np.where(swapped, *both) for both in zip(turned, walls, strict=True)]


def turn(wall: np.ndarray) -> np.ndarray:
    """With day and month exchanged wherever they can be."""
    times = pd.DatetimeIndex(wall)
    year, month, day = (part.to_numpy(float) for part in (times.year, times.month, times.day))
    midnight = wall.astype("datetime64[D]")
    return np.where(day <= 12, calendar_dates(year, day, month) + (wall - midnight), wall)


def _in_swapped_files(
    sheet: Sheet, walls: list[np.ndarray], turned: list[np.ndarray]
) -> np.ndarray:
    """Each file is judged alone, and those that are too short to tell are judged together."""

    def compare(rows: np.ndarray) -> tuple[bool, bool]:
        """Whether turning these rows mends their dates, and whether it breaks them."""
        before, after = (_leaps([wall[rows] for wall in dates]) for dates in (walls, turned))
        return _vanish(before, after), _vanish(after, before)

    swapped, unclear = np.zeros(len(sheet), bool), np.zeros(len(sheet), bool)
    for rows in np.split(np.arange(len(sheet)), np.flatnonzero(np.diff(sheet.source)) + 1):
        mends, breaks = compare(rows)
        swapped[rows], unclear[rows] = mends, not (mends or breaks)
    return swapped | (unclear & compare(unclear)[0])


def _vanish(before: np.ndarray, after: np.ndarray) -> bool:
    most_go = (before >= _FEWEST_LEAPS) & (after * 3 <= before)
    return bool(most_go.any() and after.sum() < before.sum())


def _leaps(walls: list[np.ndarray]) -> np.ndarray:
    """Leaps from row to row, holes in the calendar, and leaps from the first column to the last."""
    days = walls[0][~np.isnat(walls[0])].astype("datetime64[D]")
    steps = (np.diff(days), np.diff(np.unique(days)), walls[-1] - walls[0])
    return np.array([(np.abs(step) > _LEAP).sum() for step in steps])
