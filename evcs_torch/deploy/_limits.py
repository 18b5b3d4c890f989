"""From what a policy offers to what each charger is told."""

from typing import Any, NamedTuple

import numpy as np

from evcs_torch.deploy._live_vehicles import Waiting
from evcs_torch.deploy._minimums import (
    fallback_kw,
    hurried,
    on_circuits,
    steady_kw,
    with_minimums,
)
from evcs_torch.deploy._ocpp import USUAL_DEFAULT_KW, Charger, Slot, profile, whole_steps
from evcs_torch.deploy._request import Request
from evcs_torch.deploy._room import Room
from evcs_torch.deploy._warnings import about_vehicles
from evcs_torch.deploy._wishes import Offer, lowest_on_kw, with_spare_room, with_wishes

_ROUNDING_KW = 1e-6
_ByVehicle = dict[str | int, float]


class Terms(NamedTuple):
    """What the profiles of one call are made for."""

    chargers: dict[str | int, Charger]  # none if the call asks for no format
    slot: Slot
    ports: int  # how many connectors the site is taken to have


class Periods(NamedTuple):
    """The two limits of a profile."""

    now_kw: float
    later_kw: float  # the fallback, from the end of the slot on


def limits(
    room: Room, request: Request, waiting: Waiting, offer: Offer, terms: Terms, warnings: list[str]
) -> tuple[dict[str, Any], dict[str | int, Periods]]:
    """An answer's `kw` and `total_kw`, its `profiles` and `reserve_kw`, and each profile's kW."""
    silent_kw = request.silent_kw(room.site.max_kw)
    chargers = {name: each for name, each in terms.chargers.items() if name not in silent_kw}
    own_kw = {vehicle.id: vehicle.min_kw or 0.0 for vehicle in request.vehicles}
    own_kw |= {name: charger.least_kw(own_kw[name]) for name, charger in chargers.items()}
    least_kw = np.array([own_kw[name] for name in waiting.ids])
    hours = request.clock.share_left * room.site.slot_hours

    def in_steps(kw: np.ndarray) -> np.ndarray:
        if not chargers:
            return kw
        step_kw = np.array([chargers[name].step_kw for name in waiting.ids])
        return whole_steps(kw, step_kw) * step_kw

    offer, promised_kw = with_wishes(room, waiting, offer, least_kw, hours)
    kw = in_steps(_lifted(room, waiting, offer, promised_kw, least_kw, warnings))
    warnings += _broken_wish_warnings(waiting, kw)
    left_kw = room.limits_kw() - room.weights(waiting.ids) @ kw
    defaults_kw, kept_kw = _wanted_by_the_finished(room, request, waiting, chargers, own_kw)
    idle_kw = _from_what_is_left(room, left_kw, kept_kw | defaults_kw)
    left_kw -= room.weights(idle_kw) @ list(idle_kw.values())
    kw = in_steps(with_spare_room(waiting, offer, kw, least_kw, room, left_kw, request.test_rates))

    # A limit of 6 A may be more than a vehicle can draw.
    drawn_kw = dict(zip(waiting.ids, np.minimum(kw, waiting.wishes.top_kw).tolist(), strict=True))
    drawn_kw |= {name: idle_kw[name] for name in kept_kw} | silent_kw
    by_id = {name: round(drawn_kw.get(name, 0.0), 9) for name in own_kw}
    result: dict[str, Any] = {"kw": by_id, "total_kw": round(sum(by_id.values(), 0.0), 9)}
    if not request.format:
        return result, {}

    # A caller who gives no reserve has not counted the free connectors.
    free = max(terms.ports - len(terms.chargers), 1) if request.reserved_kw is None else 0
    later_kw = _fallback(room, waiting, kw, hours, least_kw, chargers, defaults_kw, free)
    left_kw = room.lasting_limits_kw - room.weights(later_kw) @ list(later_kw.values())
    left_kw[0] -= free * USUAL_DEFAULT_KW
    later_kw = _from_what_is_left(room, left_kw, kept_kw) | later_kw
    now_kw = idle_kw | dict(zip(waiting.ids, kw.tolist(), strict=True))
    both_kw = {name: Periods(now_kw.get(name, 0.0), later_kw.get(name, 0.0)) for name in chargers}
    warnings += _fallback_warnings(room, waiting, chargers, both_kw, free)

    step_kw = np.array([charger.step_kw for charger in chargers.values()])[:, None]
    steps = whole_steps(np.reshape([*both_kw.values()], (-1, 2)), step_kw)
    both_kw = dict(
        zip(chargers, map(Periods._make, (steps * step_kw).round(9).tolist()), strict=True)
    )
    result["profiles"] = {
        name: profile(charger, request.format, terms.slot, own_steps)
        for (name, charger), own_steps in zip(chargers.items(), steps.tolist(), strict=True)
    }
    result["reserve_kw"] = {name: max(periods) for name, periods in both_kw.items()} | silent_kw
    return result, both_kw


def _lifted(
    room: Room,
    waiting: Waiting,
    offer: Offer,
    promised_kw: np.ndarray,
    least_kw: np.ndarray,
    warnings: list[str],
) -> np.ndarray:
    """Return the policy's offer, with no vehicle between 0 and its minimum."""
    site, wished_kw = room.site, offer.kw
    if site.enforce_floor and least_kw.any():
        wished_kw = hurried(waiting, wished_kw, least_kw, room.now_kw, site.headroom)
    # The site's own minimum holds already, and must hold for those who give way too.
    lowest_kw = np.maximum(least_kw, np.minimum(site.min_kw, offer.kw))
    lifted_kw = with_minimums(waiting, wished_kw, offer.forced_kw, lowest_kw, room.now_kw)
    if room.circuits:
        # A vehicle that finishes may be on for less than the minimum, if that is the site's alone.
        lowest_kw = np.minimum(lowest_kw, lifted_kw)
        stages = [promised_kw, lowest_kw, offer.kw, lifted_kw]
        weights, order = room.circuits.of(waiting.ids), waiting.by_urgency
        lifted_kw = on_circuits(weights, room.circuits.now_kw, stages, lowest_kw, order)
    is_left_out = (offer.kw > 0) & (offer.forced_kw > 0) & (lifted_kw == 0)
    message = "These vehicles must charge now, but the cap has no room for their minimum"
    warnings += about_vehicles(message, np.array(waiting.ids, object)[is_left_out])
    return lifted_kw


def _broken_wish_warnings(waiting: Waiting, kw: np.ndarray) -> list[str]:
    ids, wishes = np.array(waiting.ids, object), waiting.wishes
    problems = {
        "The limits leave no room for these vehicles, in spite of their priority": wishes.priority
        > 0,
        (
            "The limits leave no room for the minimum power of these vehicles, so they are paused "
            "again"
        ): wishes.stays_on,
    }
    return [
        warning
        for message, has_wish in problems.items()
        for warning in about_vehicles(message, ids[has_wish & (kw == 0)])
    ]


def _wanted_by_the_finished(
    room: Room,
    request: Request,
    waiting: Waiting,
    chargers: dict[str | int, Charger],
    own_kw: _ByVehicle,
) -> tuple[_ByVehicle, _ByVehicle]:
    """The minimum of each whose profile is a connector's default, and of each that keeps its own.

    A default holds for the connector's next driver too, so it must not be 0.
    """
    waits, defaults_kw, kept_kw = set(waiting.ids), {}, {}
    for vehicle in request.vehicles:
        name = vehicle.id
        if name in waits or vehicle.silent:
            continue
        if name in chargers and chargers[name].outlives_the_stay:
            defaults_kw[name] = chargers[name].least_kw(0)
        if vehicle.keep_minimum:
            top_kw = vehicle.top_kw(room.site.max_kw)
            on_kw = own_kw[name] if chargers else lowest_on_kw(room.site, own_kw[name], top_kw)
            kept_kw[name] = float(on_kw)
    return defaults_kw, kept_kw


def _from_what_is_left(room: Room, left_kw: np.ndarray, wanted_kw: _ByVehicle) -> _ByVehicle:
    """Each in turn gets all that it wants, or nothing. `left_kw` is as `Room.limits_kw`."""
    wants_kw, in_order = np.array(list(wanted_kw.values())), np.arange(len(wanted_kw))
    given_kw = on_circuits(room.weights(wanted_kw), left_kw, [wants_kw], wants_kw, in_order)
    return dict(zip(wanted_kw, given_kw.tolist(), strict=True))


def _fallback(
    room: Room,
    waiting: Waiting,
    kw: np.ndarray,
    hours: float,
    least_kw: np.ndarray,
    chargers: dict[str | int, Charger],
    defaults_kw: _ByVehicle,
    free_connectors: int,
) -> _ByVehicle:
    """The second limit of each waiting vehicle, and of each of the finished in `defaults_kw`.

    The minimums of connectors' defaults come first, as far as the limits allow.
    """
    is_default = np.array([chargers[name].outlives_the_stay for name in waiting.ids], bool)
    left_kw = room.lasting_limits_kw - room.weights(waiting.ids) @ (least_kw * is_default)
    idle_kw = _from_what_is_left(room, left_kw, defaults_kw)
    left_kw = room.lasting_limits_kw - room.weights(idle_kw) @ list(idle_kw.values())
    total_kw, circuits_kw = left_kw[0], left_kw[1:].clip(min=0)

    # The top rate could raise a billed peak, or take what a new vehicle will draw.
    fast_kw = 0.0 if room.site.charges else total_kw - free_connectors * USUAL_DEFAULT_KW
    fast_kw = 0.0 if room.circuits and free_connectors else fast_kw
    later_kw = fallback_kw(waiting, kw, hours, least_kw, is_default, total_kw, fast_kw)
    if room.circuits:
        stages = [least_kw * is_default, least_kw, steady_kw(waiting, kw, hours), later_kw]
        weights = room.circuits.of(waiting.ids)
        later_kw = on_circuits(weights, circuits_kw, stages, least_kw, waiting.by_urgency)
    return idle_kw | dict(zip(waiting.ids, later_kw.tolist(), strict=True))


def _fallback_warnings(
    room: Room,
    waiting: Waiting,
    chargers: dict[str | int, Charger],
    both_kw: dict[str | int, Periods],
    free_connectors: int,
) -> list[str]:
    warnings = about_vehicles(
        "The cap has no room for a fallback, so these vehicles stop if no more limits come",
        [name for name in waiting.ids if not both_kw[name].later_kw],
    )
    warnings += about_vehicles(
        "The cap has no room for the connector's default, so set yours again when they leave",
        [
            name
            for name in chargers
            if chargers[name].outlives_the_stay and not both_kw[name].later_kw
        ],
    )
    spare_kw = room.lasting_kw - sum(each.later_kw for each in both_kw.values())
    if circuits := room.circuits:  # nothing says which circuits a free connector is on
        later_kw = circuits.of(both_kw) @ [each.later_kw for each in both_kw.values()]
        spare_kw = min(spare_kw, (circuits.lasting_kw - later_kw).min())
    if free_connectors and chargers and spare_kw < USUAL_DEFAULT_KW - _ROUNDING_KW:
        warnings.append(
            "The fallback leaves no room for a vehicle that arrives at a free connector. Give "
            "what free connectors may draw as reserved_kw, or 0 if they draw nothing."
        )
    return warnings
