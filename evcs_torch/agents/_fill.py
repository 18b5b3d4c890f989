"""The cheapest way to charge a few vehicles under a cap, fast enough to solve in every slot.

The slot totals that vehicles can take form a polymatroid, so a greedy rule is exact: go through
the slots from cheap to dear and draw as much as possible in each, moving vehicles between the
slots already filled but leaving those slots' totals as they are.
"""

import numpy as np
from numba import njit

TINY_KWH = 1e-9
START, UNSEEN, CLOSED = -1, -2, -3


@njit(cache=True)
def fill_slots(
    order: np.ndarray,
    cap_kwh: float,
    first: np.ndarray,
    end: np.ndarray,
    need_kwh: np.ndarray,
    slot_kwh: np.ndarray,
) -> np.ndarray:
    """(slots, vehicles) kWh: as much as the cap allows, at the least cost.

    `order` lists the slots from cheap to dear. A vehicle can charge in `[first, end)`; of two that
    could take the same energy, the one listed first gets it.
    """
    plan = np.zeros((len(order), len(first)))
    left_kwh = need_kwh.copy()
    via_slot = np.full(len(first), UNSEEN)
    via_vehicle = np.full(len(order), UNSEEN)
    for slot in order:
        room_kwh = cap_kwh
        for vehicle in range(len(first)):
            if first[vehicle] <= slot < end[vehicle]:
                plan[slot, vehicle] = min(room_kwh, left_kwh[vehicle], slot_kwh[vehicle])
                left_kwh[vehicle] -= plan[slot, vehicle]
                room_kwh -= plan[slot, vehicle]
        while room_kwh > TINY_KWH:
            needy = _find_chain(plan, slot, first, end, left_kwh, slot_kwh, via_slot, via_vehicle)
            if needy < 0:
                break
            moved_kwh, vehicle = min(room_kwh, left_kwh[needy]), needy
            while vehicle != START:
                step = via_slot[vehicle]
                moved_kwh = min(moved_kwh, slot_kwh[vehicle] - plan[step, vehicle])
                vehicle = via_vehicle[step]
                if vehicle != START:
                    moved_kwh = min(moved_kwh, plan[step, vehicle])
            vehicle = needy
            while vehicle != START:
                step = via_slot[vehicle]
                plan[step, vehicle] += moved_kwh
                vehicle = via_vehicle[step]
                if vehicle != START:
                    plan[step, vehicle] -= moved_kwh
            left_kwh[needy] -= moved_kwh
            room_kwh -= moved_kwh
    return plan


@njit(cache=True)
def _find_chain(
    plan: np.ndarray,
    start: int,
    first: np.ndarray,
    end: np.ndarray,
    left_kwh: np.ndarray,
    slot_kwh: np.ndarray,
    via_slot: np.ndarray,
    via_vehicle: np.ndarray,
) -> int:
    """A vehicle in need that can be served if others make way and move towards `start`, or -1.

    The search is breadth first, and leaves the chain in `via_slot` and `via_vehicle`.
    """
    for vehicle in range(len(first)):
        if via_slot[vehicle] != CLOSED:
            via_slot[vehicle] = UNSEEN
    via_vehicle[:] = UNSEEN
    via_vehicle[start] = START
    queue = [start]
    for slot in queue:
        for vehicle in range(len(first)):
            can_take = plan[slot, vehicle] < slot_kwh[vehicle] - TINY_KWH
            if via_slot[vehicle] == UNSEEN and first[vehicle] <= slot < end[vehicle] and can_take:
                via_slot[vehicle] = slot
                if left_kwh[vehicle] > TINY_KWH:
                    return vehicle
                for other in range(first[vehicle], end[vehicle]):
                    if via_vehicle[other] == UNSEEN and plan[other, vehicle] > TINY_KWH:
                        via_vehicle[other] = vehicle
                        queue.append(other)
    # No later chain can pass through a vehicle that leads nowhere now.
    for vehicle in range(len(first)):
        if via_slot[vehicle] != UNSEEN:
            via_slot[vehicle] = CLOSED
    return -1
