"""Taper: a vehicle that is nearly full charges more slowly.

Its rate is `min(max_kw, tail_kw + tail_per_hour * need_kwh)`. In the tail, the need plus
`tail_kw / tail_per_hour` therefore falls by the same factor in every slot.
"""

from typing import Any, NamedTuple

import numpy as np

from evcs_torch.reading._tidy import TAIL_KW_RANGE, TAIL_PER_HOUR_RANGE

# A vehicle with no taper gets a tail that never holds it back, so that it needs no rule of its own.
NO_OFFSET_KWH, NO_DECAY = TAIL_KW_RANGE[1] / TAIL_PER_HOUR_RANGE[0], TAIL_PER_HOUR_RANGE[1]


class Taper(NamedTuple):
    """The taper of some vehicles.

    All fields are arrays or all are tensors, in one unit of energy.
    """

    rate: Any  # the most energy in one slot
    offset: Any  # the energy `tail_kw / tail_per_hour`
    decay: Any  # `tail_per_hour * slot_hours`

    def take(self, which: Any) -> "Taper":
        """Keep only some of the vehicles."""
        return Taper._make(field[which] for field in self)

    def tail_share(self, slots: Any = 1) -> Any:
        """The share of the need plus the offset that the tail lets through in so many slots."""
        return -_apply("expm1", -self.decay * slots)

    def most(self, need: Any) -> Any:
        """The most that a vehicle with this need can take in one slot."""
        return (self.tail_share() * (need + self.offset)).clip(None, need).clip(None, self.rate)

    def reach(self, slots: Any) -> Any:
        """The largest need that so many slots can meet."""
        in_tail = self._tail_slots().clip(None, slots)
        return self._tail_need(in_tail) + self.rate * (slots - in_tail)

    def work(self, need: Any) -> Any:
        """The slots that it takes to meet this need, with their fraction."""
        in_tail = need.clip(None, self._tail_need(self._tail_slots()))
        tail_slots = _apply("log1p", in_tail / self.offset) / self.decay
        return tail_slots + (need - in_tail) / self.rate

    def _tail_slots(self) -> Any:
        """How many of a long charge's last slots take less than the rate."""
        before_the_last = _apply("log", self.rate / self._tail_need(1)) / self.decay
        return (_apply("floor", before_the_last) + 1).clip(0, None)

    def _tail_need(self, slots: Any) -> Any:
        return self.offset * _apply("expm1", self.decay * slots)


def taper_of(
    max_kw: np.ndarray, tail_kw: np.ndarray, tail_per_hour: np.ndarray, slot_hours: float
) -> Taper | None:
    """Return the vehicles' taper in kWh, or None if none has one. NaN figures mean no taper."""
    is_plain = np.isnan(tail_kw) | np.isnan(tail_per_hour)
    if is_plain.all():
        return None
    offset_kwh = np.where(is_plain, NO_OFFSET_KWH, tail_kw / tail_per_hour)
    decay = np.where(is_plain, NO_DECAY, tail_per_hour * slot_hours)
    return Taper(max_kw * slot_hours, offset_kwh, decay)


def _apply(function: str, values: Any) -> Any:
    """NumPy's function of this name or, on a tensor, its method. This package has no PyTorch."""
    is_array = isinstance(values, np.ndarray)
    return getattr(np, function)(values) if is_array else getattr(values, function)()
