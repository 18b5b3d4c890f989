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
    cap_kwh: np.ndarray,
    first: np.ndarray,
    end: np.ndarray,
    need_kwh: np.ndarray,
    slot_kwh: np.ndarray,
) -> np.ndarray:
    """(slots, vehicles) kWh: as much as the cap allows, at the least cost.

    `order` lists the slots from cheap to dear, and each has its own cap.
    A vehicle can charge in `[first, end)`.
    """
    plan = np.zeros((len(order), len(first)))
    left_kwh = need_kwh.copy()
    via_slot, via_vehicle = np.full(len(first), UNSEEN), np.full(len(order), UNSEEN)
    # Any order of vehicles is exact, but serving the tightest first leaves the fewest moves.
    spare_slots, tightest = np.zeros(len(first)), np.arange(len(first))
    for vehicle in range(len(first)):
        spare_slots[vehicle] = end[vehicle] - first[vehicle] - need_kwh[vehicle] / slot_kwh[vehicle]
    for slot in order:
        _sort_again(tightest, spare_slots)
        room_kwh = cap_kwh[slot]
        for place in range(len(first)):
            vehicle = tightest[place]
            if first[vehicle] <= slot < end[vehicle]:
                plan[slot, vehicle] = min(room_kwh, left_kwh[vehicle], slot_kwh[vehicle])
                left_kwh[vehicle] -= plan[slot, vehicle]
                room_kwh -= plan[slot, vehicle]
                spare_slots[vehicle] += plan[slot, vehicle] / slot_kwh[vehicle] - 1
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
def _sort_again(index: np.ndarray, key: np.ndarray) -> None:
    """Insertion sort: little moves between slots, and numba takes seconds to compile `argsort`."""
    for place in range(1, len(index)):
        while place > 0 and key[index[place]] < key[index[place - 1]]:
            index[place], index[place - 1] = index[place - 1], index[place]
            place -= 1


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
    queue, head, tail = np.empty(len(first) + 1, np.int64), 0, 1
    queue[0] = START
    while head < tail:
        giver = queue[head]
        head += 1
        for slot in range(start, start + 1) if giver == START else range(first[giver], end[giver]):
            if via_vehicle[slot] != UNSEEN or (giver != START and plan[slot, giver] <= TINY_KWH):
                continue
            via_vehicle[slot] = giver
            for taker in range(len(first)):
                is_here = via_slot[taker] == UNSEEN and first[taker] <= slot < end[taker]
                if is_here and plan[slot, taker] < slot_kwh[taker] - TINY_KWH:
                    via_slot[taker] = slot
                    if left_kwh[taker] > TINY_KWH:
                        return taker
                    queue[tail] = taker
                    tail += 1
    # No later chain can pass through a vehicle that leads nowhere now.
    for vehicle in range(len(first)):
        if via_slot[vehicle] != UNSEEN:
            via_slot[vehicle] = CLOSED
    return -1
