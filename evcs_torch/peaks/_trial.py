"""Trying out limits on a site's peaks, on days that are over.

This is a forecasting model, not the simulator: it knows no `min_kw`, circuits or taper, nor the
lower bound under a cap, and in return plays a month in a millisecond.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numba import njit
from numba.extending import overload, register_jitable
from pydantic import Field

from evcs_torch._schema import Section
from evcs_torch.data._site import Site
from evcs_torch.sim._amounts import at_least, at_most
from evcs_torch.sim._battery import kept_for, lent, most_in, most_out, rationed, stored
from evcs_torch.sim._state import Spending
from evcs_torch.sim._vehicles import due_now, most_now

# These let the compiled loop below call the parts' own rules on plain numbers.
overload(at_least)(lambda value, low: lambda value, low: max(value, low))
overload(at_most)(lambda value, high: lambda value, high: min(value, high))
for _rule in (most_now, due_now, most_in, most_out, stored, kept_for, rationed, lent):
    register_jitable(_rule)

_FINEST_STEP = 1 / 256  # of the first
_PACE_SLOTS = 256  # deadlines beyond are left out
NO_DOUBTS = NO_PACE = np.zeros(0)
_DONE_SLOTS = 128  # so that all three doubts are of a size, and one search can fit them


class Column(IntEnum):
    """The columns of a table of stays: the truth, what the site was told, and the kWh a slot."""

    ARRIVAL, SLOTS, NEED, TOLD_SLOTS, TOLD_NEED, RATE = range(6)


class Lending(Section):
    """Fixed terms on which a battery spends its charge, for one that does not look ahead."""

    reserve_share: float = Field(0.5, ge=0, le=1)  # of its capacity, kept for the building's peaks
    hours: float = Field(2.0, gt=0)  # the rest is lent at the power that would use it up in so long
    # It gives no more power than it could keep up for so long. One that ran flat in the middle of
    # a peak would have shaved nothing.
    lasting_hours: float = Field(1.0, gt=0)

    def spending(self, site: Site) -> Spending:
        """The same in kWh and slots."""
        capacity_kwh = site.battery.capacity_kwh if site.battery else 0.0
        lasting = max(self.lasting_hours / site.slot_hours, 1.0)
        return Spending(self.reserve_share * capacity_kwh, site.slot_hours / self.hours, lasting)


class TrialBattery(NamedTuple):
    """A battery in a trial, in kWh. The default is none."""

    capacity: float = 0.0
    rate: float = 0.0
    efficiency: float = 1.0
    spending: Spending = Spending()

    @classmethod
    def of(cls, site: Site, spending: Spending) -> "TrialBattery":
        """The site's battery, if it has one."""
        if (battery := site.battery) is None:
            return cls()
        rate_kwh = battery.max_kw * site.slot_hours
        return cls(battery.capacity_kwh, rate_kwh, battery.efficiency, spending)


class Played(NamedTuple):
    """What a trial gives, in kWh."""

    drawn: np.ndarray  # (slots,) by the vehicles and the battery
    battery: np.ndarray  # (slots,) the battery's part of that
    unmet: float
    peaks: np.ndarray  # (periods, charges)


class Trial(NamedTuple):
    """Energies are kWh, in all or in a slot."""

    stays: np.ndarray  # (stays, `Column`), in order of arrival
    net_load: np.ndarray  # (slots,)
    cap: np.ndarray  # (slots,)
    in_charge: np.ndarray  # (slots, charges)
    period: np.ndarray  # (slots,) the month or the day, counted from 0, for which peaks are kept
    enforce_floor: bool
    exact: bool
    battery: TrialBattery = TrialBattery()
    # The `Outlook` of a battery that looks ahead, with the load in kWh a slot.
    coming_load: np.ndarray = np.zeros((0, 0))
    coming_in_charge: np.ndarray = np.zeros((0, 0, 0), bool)

    def play(
        self, aims: np.ndarray, doubts: np.ndarray = NO_DOUBTS, pace: np.ndarray = NO_PACE
    ) -> Played:
        """Serve the least `slack` first, up to each period's peak so far or, if higher, `aims`.

        `aims` has the peak targets, as (slots, charges). `pace` is a reserve and the slots over
        which it builds up. With it, deadlines raise that limit as they do under `hold_peaks`. A
        battery makes up the difference to the limit.
        """
        return Played(*_play(*self, np.ascontiguousarray(aims, np.float64), doubts, pace))


def descend(cost: Callable[[np.ndarray], float], start: np.ndarray, step: float) -> np.ndarray:
    """A pattern search, along each axis and all together. The costs here are nearly convex."""
    axes = (
        np.vstack([np.eye(len(start)), np.ones(len(start))])
        if len(start) > 1
        else np.eye(len(start))
    )
    best, least, finest = start, cost(start), step * _FINEST_STEP
    while step > finest:
        before = least
        for move in (*-axes, *axes):
            if (found := cost(best + step * move)) < least - 1e-9 * abs(least):
                best, least = best + step * move, found
        step = step if least < before else step / 2
    return best


@njit(cache=True)
def slack(slots_left: Any, work: Any, done: Any, doubts: np.ndarray) -> Any:
    """Return how long each vehicle can wait, from its slots of charging to come and done.

    It takes numbers or arrays. Without `doubts` it is the laxity. The three `doubts` allow for
    drivers' errors: that they stay longer, that they need more, and that a vehicle which has had
    much will soon be full.
    """
    if not len(doubts):
        return slots_left - work
    stays_longer, needs_more, is_nearly_full = doubts
    spare = np.log((slots_left + abs(stays_longer)) / (work + abs(needs_more)))
    return spare + is_nearly_full * done / _DONE_SLOTS


@njit(cache=True)
def _add_latest(change: np.ndarray, slots_left: float, work: float, rate: float) -> None:
    """Add to `change` how a vehicle's draw would change in each slot, were it as late as it can."""
    begin, rest = int(slots_left) - int(work), work % 1 * rate
    change[min(max(begin - 1, 0), _PACE_SLOTS)] += rest
    change[min(begin, _PACE_SLOTS)] += rate - rest
    change[min(int(slots_left), _PACE_SLOTS)] -= rate


@njit(cache=True)
def _steady(change: np.ndarray, horizon: int, pace: np.ndarray) -> float:
    """The even draw that keeps ahead of `change`, with the reserve. It clears what it reads."""
    draw = due = most = 0.0
    for ahead in range(horizon):
        draw, change[ahead] = draw + change[ahead], 0.0
        due += draw
        most = max(most, due * (1 + pace[0] * min(ahead / pace[1], 1)) / (ahead + 1))
    return most


@njit(cache=True)
def _lowest_peak(in_charge: np.ndarray, peaks: np.ndarray, aims: np.ndarray) -> float:
    """Of the peaks that a slot counts towards, the lowest that is paid for."""
    lowest = np.inf
    for charge in range(len(peaks)):
        if in_charge[charge]:
            lowest = min(lowest, max(peaks[charge], aims[charge]))
    return lowest


@njit(cache=True)
def _foreseen(
    spending: Spending, load: np.ndarray, in_charge: np.ndarray, peaks: np.ndarray, aims: np.ndarray
) -> tuple[float, float, float]:
    """The simulator's `Excess`, from one slot's outlook."""
    energy = with_margin = points = 0.0
    for point in range(len(load)):
        over = load[point] - _lowest_peak(in_charge[point], peaks, aims)
        energy, points = energy + max(over, 0.0), points + (over > 0)
        with_margin += max(over + spending.load_margin, 0.0)
    each = spending.point_slots
    return energy * each, points * each, with_margin * each


@njit(cache=True)
def _play(
    stays: np.ndarray,
    net_load: np.ndarray,
    cap: np.ndarray,
    in_charge: np.ndarray,
    period: np.ndarray,
    enforce_floor: bool,
    exact: bool,
    battery: TrialBattery,
    coming_load: np.ndarray,
    coming_in_charge: np.ndarray,
    aims: np.ndarray,
    doubts: np.ndarray,
    pace: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, float, np.ndarray]:
    drawn, peaks = np.zeros(len(net_load)), np.zeros((period[-1] + 1, in_charge.shape[1]))
    delivered, rank = np.zeros(len(stays)), np.zeros(len(stays))
    here, count, coming, unmet = np.zeros(len(stays), np.int64), 0, 0, 0.0
    change, flows, charge_kwh = np.zeros(_PACE_SLOTS + 1), np.zeros(len(net_load)), 0.0
    capacity, battery_rate, efficiency, spending = battery
    for slot in range(len(net_load)):
        while coming < len(stays) and stays[coming, 0] <= slot:
            here[count], count, coming = coming, count + 1, coming + 1
        floor, own_peaks = 0.0, peaks[period[slot]]
        paid = _lowest_peak(in_charge[slot], own_peaks, aims[slot])
        limit = min(cap[slot], paid - net_load[slot])
        given = most_out(charge_kwh, battery_rate, efficiency, spending.lasting)
        highest, reserve = most_in(charge_kwh, battery_rate, capacity, efficiency), spending.reserve
        if len(coming_load):
            outlook = coming_load[slot], coming_in_charge[slot]
            later, later_slots, with_margin = _foreseen(spending, *outlook, own_peaks, aims[slot])
            if spending.rations:
                given = min(given, rationed(charge_kwh, efficiency, limit, later, later_slots))
            reserve = kept_for(with_margin, charge_kwh, highest, efficiency)
        horizon = 0
        for place in range(count):  # an insertion sort, since the order changes little
            stay = here[place]
            arrival, _, _, told_slots, told_need, rate = stays[stay]
            slots_left = max(arrival + told_slots - slot, 1)
            work = max((told_need - delivered[stay]) / rate, 0 if exact else 1)
            rank[stay] = slack(slots_left, work, delivered[stay] / rate, doubts)
            floor += rate * due_now(work, 1.0, slots_left) * enforce_floor
            if len(pace):
                _add_latest(change, slots_left, min(work, slots_left), rate)
                horizon = min(max(horizon, int(slots_left) + 1), _PACE_SLOTS)
            while place and rank[here[place - 1]] > rank[stay]:
                here[place], place = here[place - 1], place - 1
            here[place] = stay
        floor = max(floor, _steady(change, horizon, pace))
        loan = lent(charge_kwh, reserve, spending.lent_share, given)
        offer = left = min(max(limit + loan, floor), cap[slot])
        kept = 0
        for place in range(count):
            stay = here[place]
            arrival, slots, need, _, _, rate = stays[stay]
            energy = min(left, rate, need - delivered[stay])
            left -= energy if exact else min(left, rate)  # nobody knows that it is about to be full
            delivered[stay], drawn[slot] = delivered[stay] + energy, drawn[slot] + energy
            if arrival + slots <= slot + 1:
                unmet += need - delivered[stay]
            elif need - delivered[stay] > 1e-9:
                here[kept], kept = stay, kept + 1
        count = kept
        if capacity:
            flows[slot] = max(min(limit - (offer - left), highest), -given)
            charge_kwh += stored(flows[slot], efficiency)
            drawn[slot] += flows[slot]
        for charge in range(len(own_peaks)):
            if in_charge[slot, charge]:
                own_peaks[charge] = max(own_peaks[charge], net_load[slot] + drawn[slot])
    return drawn, flows, unmet, peaks
