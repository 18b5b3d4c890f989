"""What a policy may know of the vehicles at its stations."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from evcs_torch.sim._state import TICK_BITS, TICKS_PER_SLOT, UNITS_PER_KWH, State


@dataclass
class Moment:
    """What a view looks at. Whoever is about to change `state` in place puts a copy here."""

    state: State
    slot_hours: float
    deliver: Callable[[State, Tensor], Tensor]  # the energy of each vehicle under some actions


class Vehicles:
    """A read-only view of the vehicles that still need energy, at the start of one slot.

    Each tensor is `(num_envs, ports)` float32 unless it says otherwise. The vehicles come first, in
    order of arrival, and every figure is 0 where `present` is false. Each is worked out when it is
    read, and changing it changes nothing.
    """

    __slots__ = ("_moment",)

    def __init__(self, moment: Moment) -> None:
        self._moment = moment

    @property
    def present(self) -> Tensor:
        """bool: whether a vehicle is waiting there."""
        return self._moment.state.need > 0

    @property
    def energy_kwh(self) -> Tensor:
        """What it still needs from the grid."""
        return self._moment.state.need / UNITS_PER_KWH

    @property
    def hours_left(self) -> Tensor:
        """Until it leaves."""
        return self._moment.state.slots_left * self.slot_hours

    @property
    def laxity_hours(self) -> Tensor:
        """How long it can still wait. Below 0 once it cannot be full in time."""
        return self.laxity_slots * self.slot_hours

    @property
    def max_kw(self) -> Tensor:
        """Its top rate."""
        return self._kw(self._moment.state.rate)

    @property
    def slots_left(self) -> Tensor:
        """`hours_left` as a whole number of slots, this one included."""
        return self._moment.state.slots_left.float()

    @property
    def laxity_slots(self) -> Tensor:
        """`laxity_hours` in slots. Whole numbers are exact, so it is safe to round down."""
        return self._moment.state.laxity / TICKS_PER_SLOT

    @property
    def demand_slots(self) -> Tensor:
        """The slots that it still needs at its top rate: `slots_left - laxity_slots`."""
        state = self._moment.state
        return ((state.slots_left << TICK_BITS) - state.laxity) / TICKS_PER_SLOT

    @property
    def floor_kw(self) -> Tensor:
        """`(num_envs,)`: the least that the station draws in this slot."""
        return self._kw(self._moment.state.floor)

    @property
    def ceiling_kw(self) -> Tensor:
        """`(num_envs,)`: the most."""
        return self._kw(self._moment.state.ceiling)

    @property
    def slot_hours(self) -> float:
        """The length of a slot."""
        return self._moment.slot_hours

    def power_kw(self, actions: Tensor) -> Tensor:
        """What each vehicle would draw under each of some candidate actions.

        `actions` is `(candidates, num_envs, ...)`, and the result `(candidates, num_envs, ports)`.
        """
        return self._kw(self._moment.deliver(self._moment.state, torch.as_tensor(actions)))

    def _kw(self, energy: Tensor) -> Tensor:
        return energy / (UNITS_PER_KWH * self.slot_hours)
