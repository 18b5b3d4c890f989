"""A series as the state file keeps it, and how new values join it."""

from typing import NamedTuple

import numpy as np

MOST_READINGS = 200_000  # of one series; the oldest give way


class Readings(NamedTuple):
    """The stamps are sorted and unique. A value is NaN where a meter had none."""

    stamps_us: np.ndarray = np.zeros(0, np.int64)
    values: np.ndarray = np.zeros(0)

    def take(self, which: np.ndarray | slice) -> "Readings":
        return Readings(self.stamps_us[which], self.values[which])

    def before(self, time_us: int) -> "Readings":
        return self.take(slice(int(np.searchsorted(self.stamps_us, time_us))))

    def since(self, time_us: int) -> "Readings":
        """With the last one before `time_us`, since a value holds until the next."""
        first = int(np.searchsorted(self.stamps_us, time_us, "right")) - 1
        return self.take(slice(max(first, 0), None))

    def overwritten_by(self, new: "Readings", width_us: int = 1) -> "Readings":
        """Each new value replaces those that are stamped within `width_us` from its own stamp."""
        if not len(new.stamps_us):
            return self
        earlier = self.before(new.stamps_us[0])
        rest = self.take(slice(len(earlier.stamps_us), None))
        latest = np.searchsorted(new.stamps_us, rest.stamps_us, "right") - 1
        rest = rest.take(rest.stamps_us >= new.stamps_us[latest] + width_us)
        tail = _joined(rest, new)
        tail = tail.take(np.argsort(tail.stamps_us, kind="stable"))
        return _joined(earlier, tail).take(slice(-MOST_READINGS, None))

    def filled_by(self, new: "Readings", width_us: int = 1) -> "Readings":
        """As `overwritten_by`, but only with those new values that would replace nothing."""
        first, end = np.searchsorted(self.stamps_us, [new.stamps_us, new.stamps_us + width_us])
        return self.overwritten_by(new.take(first == end))

    def agreeing(self, other: "Readings") -> int:
        """How many readings at the start of both are the same."""
        count = min(len(self.stamps_us), len(other.stamps_us))
        mine, theirs = self.take(slice(count)), other.take(slice(count))
        are_blank = np.isnan(mine.values) & np.isnan(theirs.values)
        is_same = (mine.stamps_us == theirs.stamps_us) & (
            are_blank | (mine.values == theirs.values)
        )
        return count if is_same.all() else int(is_same.argmin())


def _joined(first: Readings, second: Readings) -> Readings:
    return Readings._make(map(np.concatenate, zip(first, second, strict=True)))
