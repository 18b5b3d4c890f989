"""What a live site asks for beyond the policy's offer: priorities, few pauses and trial rates.

Each array is (waiting vehicles,) kW, unless its name or its docstring says otherwise.
"""

from typing import NamedTuple

import numpy as np

from evcs_torch.data._site import Site
from evcs_torch.deploy._live_vehicles import Waiting
from evcs_torch.deploy._measured import ONE_PHASE_LEAST_KW
from evcs_torch.deploy._minimums import on_circuits
from evcs_torch.deploy._room import Room

_FULL_RATE_SHARE = 0.9  # of its planned rate; a limit is rounded down to a charger's steps


class Offer(NamedTuple):
    """What a policy gives in one slot."""

    kw: np.ndarray
    forced_kw: np.ndarray  # the part of it that cannot wait
    battery_kw: float = 0.0
    free_kw: float = 0.0  # what the vehicles and the battery can draw without raising a billed peak

    @property
    def vehicles_free_kw(self) -> float:
        return self.free_kw - self.battery_kw


def lowest_on_kw(
    site: Site, least_kw: np.ndarray | float, top_kw: np.ndarray | float
) -> np.ndarray:
    """The lowest rate at which a vehicle with this minimum of its own is still charging."""
    usual_kw = np.where(np.greater(least_kw, 0), site.min_kw, site.min_kw or ONE_PHASE_LEAST_KW)
    return np.maximum(least_kw, np.minimum(np.inf if site.whole_slots else usual_kw, top_kw))


def with_wishes(
    room: Room, waiting: Waiting, offer: Offer, least_kw: np.ndarray, hours: float
) -> tuple[Offer, np.ndarray]:
    """The offer with the wishes met, and the part of it that they account for.

    First come the vehicles with a priority, then the minimum of those that may not be paused, then
    what cannot wait, and then the rest of the offer. The others give way only where the total
    would pass a limit or raise a billed peak. `hours` are left of the slot.
    """
    has_priority, stays_on = waiting.wishes.priority > 0, waiting.wishes.stays_on
    has_wish = has_priority | stays_on
    if not has_wish.any():
        return offer, np.zeros(len(offer.kw))
    on_kw = lowest_on_kw(room.site, least_kw, waiting.max_kw)
    fastest_kw = np.maximum(np.minimum(waiting.max_kw, waiting.need_kwh / hours), least_kw)
    wants = [fastest_kw * has_priority, on_kw * stays_on, np.minimum(offer.forced_kw, offer.kw)]
    *stages, due_kw, all_kw = np.maximum.accumulate([*wants, offer.kw])

    total_kw = max(offer.kw.sum(), due_kw.sum(), offer.vehicles_free_kw)
    lowest_kw = np.minimum(np.where(has_wish, on_kw, room.site.min_kw), all_kw)
    weights, limits_kw = room.weights(waiting.ids), room.limits_kw(total_kw)
    kw = on_circuits(weights, limits_kw, [*stages, due_kw, all_kw], lowest_kw, waiting.by_urgency)
    promised_kw = np.minimum(stages[-1], kw)
    return offer._replace(kw=kw, forced_kw=np.maximum(offer.forced_kw, promised_kw)), promised_kw


def with_spare_room(
    waiting: Waiting,
    offer: Offer,
    kw: np.ndarray,
    least_kw: np.ndarray,
    room: Room,
    left_kw: np.ndarray,
    test_rates: bool,
) -> np.ndarray:
    """Lend the room that nobody uses to vehicles whose own top rate is in doubt.

    A slow vehicle that is at its planned rate may then speed up at once. With `test_rates`, one
    that has not been measured gets its top rate, or nothing more. `left_kw` is what `kw` leaves
    of `Room.limits_kw`.
    """
    wishes = waiting.wishes
    is_slow = (waiting.max_kw < wishes.top_kw) & (kw >= _FULL_RATE_SHARE * waiting.max_kw)
    # Nothing would be learnt from one that is full before the next reading.
    outlasts_a_slot = waiting.need_kwh > waiting.max_kw * waiting.slot_hours
    is_tested = wishes.is_unmeasured & test_rates
    more_kw = (np.maximum(wishes.top_kw, least_kw) - kw).clip(min=0)
    more_kw *= (is_slow | is_tested) & outlasts_a_slot
    if not more_kw.any():
        return kw
    left_kw = np.append(min(left_kw[0], offer.vehicles_free_kw - kw.sum()), left_kw[1:])
    tests_kw, weights = more_kw * is_tested, room.weights(waiting.ids)
    return kw + on_circuits(weights, left_kw, [tests_kw, more_kw], tests_kw, waiting.by_urgency)
