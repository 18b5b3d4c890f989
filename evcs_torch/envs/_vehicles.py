"""What a policy may know of the vehicles at its stations."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from evcs_torch.data._habits._curves import HOURS, KWH, Grid
from evcs_torch.envs._habits import HabitTables, chance_of_more
from evcs_torch.sim import _circuits
from evcs_torch.sim._connection import room_under_own_peak
from evcs_torch.sim._state import (
    CIRCUIT_WEIGHT_UNIT,
    DELIVERED,
    ELAPSED,
    NEED,
    SLOTS_LEFT,
    TICK_BITS,
    TICKS_PER_SLOT,
    UNITS_PER_KWH,
    Rules,
    State,
    look_up,
)
from evcs_torch.sim._vehicles import most


@dataclass
class Moment:
    """The data behind a view. Code that is about to change `state` in place puts a copy here."""

    state: State
    rules: Rules
    slot_hours: float
    stays: Tensor | None  # `World.stays`, for a state without rows for what has happened so far
    deliver: Callable[[State, Tensor], tuple[Tensor, Tensor]]  # `Controls.offers`
    habits: HabitTables | None = None


class Vehicles:
    """A read-only view of the vehicles that still need energy, at the start of one slot.

    Each tensor is float32 with the shape `(num_envs, ports)`, unless its description says
    otherwise. In each row the waiting vehicles come first, in order of arrival, and the empty ports
    hold 0. A view keeps showing its own slot after later steps. Each tensor is computed when you
    read it, so changing it has no effect on the station.

    Unless `drivers` is `exact`, needs and departures are [beliefs](model.md#the-extended-model),
    and not the truth.
    """

    __slots__ = ("_moment",)

    def __init__(self, moment: Moment) -> None:
        self._moment = moment

    @property
    def present(self) -> Tensor:
        """Whether a vehicle is waiting at the port, as a bool."""
        return self._moment.state.need > 0

    @property
    def energy_kwh(self) -> Tensor:
        """The energy that the vehicle still needs from the grid, in kWh."""
        return (self._moment.state.need / UNITS_PER_KWH).float()

    @property
    def hours_left(self) -> Tensor:
        """The time until the vehicle leaves, in hours."""
        return self._moment.state.slots_left * self.slot_hours

    @property
    def laxity_hours(self) -> Tensor:
        """How long the vehicle can still wait, in hours. It is negative if it cannot be full in
        time.
        """
        return self.laxity_slots * self.slot_hours

    @property
    def max_kw(self) -> Tensor:
        """The vehicle's top rate, in kW."""
        return self._kw(self._moment.state.rate)

    @property
    def most_kw(self) -> Tensor:
        """The most it can take in this slot, in kW. That is `max_kw`, unless it is nearly full."""
        return self._kw(most(self._moment.rules, self._moment.state))

    @property
    def delivered_kwh(self) -> Tensor:
        """The energy that the vehicle has taken so far, in kWh."""
        return self._so_far(DELIVERED, NEED) / UNITS_PER_KWH

    @property
    def hours_since_arrival(self) -> Tensor:
        """The time since the vehicle arrived, in hours. It is 0 in its first slot."""
        return self._so_far(ELAPSED, SLOTS_LEFT) * self.slot_hours

    @property
    def slots_left(self) -> Tensor:
        """The time until the vehicle leaves, in whole slots, including this one."""
        return self._moment.state.slots_left.float()

    @property
    def laxity_slots(self) -> Tensor:
        """The laxity in slots. Whole numbers are exact, so it is safe to round it down."""
        return (self._moment.state.laxity / TICKS_PER_SLOT).float()

    @property
    def demand_slots(self) -> Tensor:
        """The slots of charging that it needs at its top rate: `slots_left - laxity_slots`."""
        state = self._moment.state
        return (((state.slots_left << TICK_BITS) - state.laxity) / TICKS_PER_SLOT).float()

    @property
    def known_stays(self) -> Tensor:
        """The weighted number of the driver's own earlier stays on which the habits rest.

        It is 0 without [habits](drivers.md#habits).
        """
        habits, state = self._moment.habits, self._moment.state
        if habits is None:
            return torch.zeros_like(self.energy_kwh)
        return look_up(habits.known_stays, state.stay) * self.present

    def chance_of_leaving(self, hours: Tensor | float) -> Tensor:
        """Return the chance that each vehicle leaves soon, given that it is still here.

        The chance comes from [the driver's habits](drivers.md#habits). Without `habits` it is 0 or
        1, according to `hours_left`.

        Args:
            hours: The time from now within which it leaves, in hours. A tensor is broadcast against
                `(num_envs, ports)`, so the shape `(n, 1, 1)` asks for `n` results at once.
        """
        habits, hours = self._moment.habits, self._amount(hours)
        if habits is None:
            return ((self.hours_left <= hours) & self.present).float()
        return self.present * (1 - self._more(HOURS, habits.hours, self.hours_since_arrival, hours))

    def chance_of_needing(self, kwh: Tensor | float) -> Tensor:
        """Return the chance that each vehicle needs more than `kwh`, given that it is not yet full.

        Without `habits` the chance is 0 or 1, according to `energy_kwh`.

        Args:
            kwh: An amount of further energy from the grid, in kWh. It is broadcast as in
                `chance_of_leaving`.
        """
        habits, kwh = self._moment.habits, self._amount(kwh)
        if habits is None:
            return (self.energy_kwh > kwh).float()
        return self._more(KWH, habits.energy_kwh, self.delivered_kwh, kwh)

    @property
    def circuit_load(self) -> Tensor:
        """The load on the vehicle's fullest [circuit](parts.md) if all vehicles took `most_kw`.

        It is a share of that circuit's limit, so above 1 they cannot all charge at once. It is 0
        for a vehicle on no circuit.
        """
        return self._on_circuits(most(self._moment.rules, self._moment.state))

    @property
    def circuit_need(self) -> Tensor:
        """The same share, if each vehicle spread its need evenly over the rest of its stay."""
        state = self._moment.state
        return self._on_circuits((state.need / state.slots_left.clamp(min=1)).minimum(state.rate))

    @property
    def circuit_weights(self) -> Tensor:
        """`(num_envs, circuits, ports)`: The weight of each vehicle's power on each circuit.

        A circuit is left out if another circuit's limit already implies its own.
        """
        state, circuits = self._moment.state, self._moment.rules.circuits
        if circuits is None:
            return torch.zeros_like(self.energy_kwh)[:, None][:, :0]
        weights = _circuits.weights(circuits, state) * self.present / CIRCUIT_WEIGHT_UNIT
        return weights.transpose(0, 1).float()

    @property
    def circuit_limits_kw(self) -> Tensor:
        """`(num_envs, circuits)`: What each circuit has left for vehicles in this slot, in kW."""
        return self._kw(self._moment.state.circuit_limits)

    @property
    def battery_charge(self) -> Tensor:
        """`(num_envs,)`: How full the site's battery is, from 0 to 1. It is 0 without one."""
        state, battery = self._moment.state, self._moment.rules.battery
        return (state.charge / battery.capacity if battery else 0 * state.floor).float()

    @property
    def floor_kw(self) -> Tensor:
        """`(num_envs,)`: The lower bound of the total power in this slot, in kW."""
        return self._kw(self._moment.state.floor)

    @property
    def ceiling_kw(self) -> Tensor:
        """`(num_envs,)`: The upper bound of the total power in this slot, in kW."""
        return self._kw(self._moment.state.ceiling)

    @property
    def peak_room_kw(self) -> Tensor:
        """`(num_envs,)`: The most total power that would raise no billed peak, in kW.

        It is never above `ceiling_kw`, and under `hold_peaks` the two are equal.
        """
        state = self._moment.state
        if state.is_real:
            return self._kw(state.room.minimum(state.ceiling))
        return self._kw(room_under_own_peak(state, self._moment.rules.track_peak))

    @property
    def slot_hours(self) -> float:
        """The length of a slot in hours, as a plain number."""
        return self._moment.slot_hours

    def power_kw(self, actions: Tensor) -> Tensor:
        """Return the power that each vehicle would be offered under each of some actions.

        Args:
            actions: The candidate actions, of shape `(candidates, num_envs, ...)`.

        Returns:
            The power in kW, of shape `(candidates, num_envs, ports)`.
        """
        return self._kw(self._moment.deliver(self._moment.state, torch.as_tensor(actions))[0])

    def battery_kw(self, actions: Tensor) -> Tensor:
        """Return the power that the site's battery would take under each of some actions.

        Args:
            actions: The candidate actions, of shape `(candidates, num_envs, ...)`.

        Returns:
            The power in kW, of shape `(candidates, num_envs)`. It is negative if the battery would
            discharge.
        """
        return self._kw(self._moment.deliver(self._moment.state, torch.as_tensor(actions))[1])

    def _on_circuits(self, energy: Tensor) -> Tensor:
        state, circuits = self._moment.state, self._moment.rules.circuits
        if circuits is None:
            return torch.zeros_like(self.energy_kwh)
        return (_circuits.load(circuits, state, energy) * self.present).float()

    def _amount(self, value: Tensor | float) -> Tensor:
        device = self._moment.state.count.device
        return torch.as_tensor(value, dtype=torch.float32, device=device).clamp(min=0)

    def _more(self, grid: Grid, curves: Tensor, so_far: Tensor, more: Tensor) -> Tensor:
        stay, present = self._moment.state.stay, self.present
        if not skips_empty_ports(stay):
            return chance_of_more(grid, curves, stay, so_far, more) * present
        more = more.expand(torch.broadcast_shapes(more.shape, stay.shape))
        rows, ports = present.nonzero(as_tuple=True)
        own = stay[rows, ports], so_far[rows, ports], more[..., rows, ports]
        chances = more.new_zeros(more.shape)
        chances[..., rows, ports] = chance_of_more(grid, curves, *own)
        return chances

    def _so_far(self, row: int, row_left: int) -> Tensor:
        state, stays = self._moment.state, self._moment.stays
        if state.is_real or stays is None:
            return state.vehicles[:, row].float()
        return (stays[state.stay, row_left] - state.vehicles[:, row_left]).float() * self.present

    def _kw(self, energy: Tensor) -> Tensor:
        return (energy / (UNITS_PER_KWH * self.slot_hours)).float()


def skips_empty_ports(tensor: Tensor) -> bool:
    """Whether to leave out empty ports. Most are, but finding them makes a GPU wait."""
    return tensor.device.type == "cpu" and not torch.compiler.is_compiling()
