"""What a policy may know of the vehicles at its stations."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from evcs_torch.sim._connection import room_under_own_peak
from evcs_torch.sim._state import (
    DELIVERED,
    ELAPSED,
    NEED,
    REAL_ROWS,
    SLOTS_LEFT,
    TICK_BITS,
    TICKS_PER_SLOT,
    UNITS_PER_KWH,
    Rules,
    State,
)


@dataclass
class Moment:
    """What a view looks at. Whoever is about to change `state` in place puts a copy here."""

    state: State
    rules: Rules
    slot_hours: float
    stays: Tensor | None  # `World.stays`, for a state without rows for what has happened so far
    deliver: Callable[[State, Tensor], Tensor]  # the energy of each vehicle under some actions


class Vehicles:
    """A read-only view of the vehicles that still need energy, at the start of one slot.

    Each tensor is `(num_envs, ports)` float32 unless it says otherwise. The vehicles come first, in
    order of arrival, and every figure is 0 where `present` is false. Each is worked out when it is
    read, and changing it changes nothing. Unless drivers are `exact`, needs and departures are
    what is believed of them.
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
        return (self._moment.state.need / UNITS_PER_KWH).float()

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
    def delivered_kwh(self) -> Tensor:
        """What it has taken so far."""
        return self._so_far(DELIVERED, NEED) / UNITS_PER_KWH

    @property
    def hours_since_arrival(self) -> Tensor:
        """0 in its first slot."""
        return self._so_far(ELAPSED, SLOTS_LEFT) * self.slot_hours

    @property
    def slots_left(self) -> Tensor:
        """`hours_left` as a whole number of slots, this one included."""
        return self._moment.state.slots_left.float()

    @property
    def laxity_slots(self) -> Tensor:
        """`laxity_hours` in slots. Whole numbers are exact, so it is safe to round down."""
        return (self._moment.state.laxity / TICKS_PER_SLOT).float()

    @property
    def demand_slots(self) -> Tensor:
        """The slots that it still needs at its top rate: `slots_left - laxity_slots`."""
        state = self._moment.state
        return (((state.slots_left << TICK_BITS) - state.laxity) / TICKS_PER_SLOT).float()

    @property
    def floor_kw(self) -> Tensor:
        """`(num_envs,)`: the least that the station draws in this slot."""
        return self._kw(self._moment.state.floor)

    @property
    def ceiling_kw(self) -> Tensor:
        """`(num_envs,)`: the most."""
        return self._kw(self._moment.state.ceiling)

    @property
    def peak_room_kw(self) -> Tensor:
        """`(num_envs,)`: as much of the ceiling as would raise no peak that is billed.

        Under `hold_peaks` it is the ceiling.
        """
        state = self._moment.state
        if state.vehicles.shape[1] == REAL_ROWS:
            return self._kw(state.room.minimum(state.ceiling))
        return self._kw(room_under_own_peak(state, self._moment.rules.track_peak))

    @property
    def slot_hours(self) -> float:
        """The length of a slot."""
        return self._moment.slot_hours

    def power_kw(self, actions: Tensor) -> Tensor:
        """What each vehicle would be offered under each of some candidate actions.

        `actions` is `(candidates, num_envs, ...)`, and the result `(candidates, num_envs, ports)`.
        """
        return self._kw(self._moment.deliver(self._moment.state, torch.as_tensor(actions)))

    def _so_far(self, row: int, row_left: int) -> Tensor:
        state, stays = self._moment.state, self._moment.stays
        if state.vehicles.shape[1] == REAL_ROWS or stays is None:
            return state.vehicles[:, row].float()
        return (stays[state.stay, row_left] - state.vehicles[:, row_left]).float() * self.present

    def _kw(self, energy: Tensor) -> Tensor:
        return (energy / (UNITS_PER_KWH * self.slot_hours)).float()
