"""From what a policy offers to what each charger is told."""

from typing import Any, NamedTuple

import numpy as np

from evcs_torch.deploy._doubts import about_vehicles
from evcs_torch.deploy._live_vehicles import Waiting
from evcs_torch.deploy._minimums import (
    fallback_kw,
    hurried,
    in_turn,
    on_circuits,
    steady_kw,
    with_minimums,
)
from evcs_torch.deploy._ocpp import USUAL_DEFAULT_KW, Charger, Slot, profile, whole_steps
from evcs_torch.deploy._request import Request
from evcs_torch.deploy._room import Room

_ROUNDING_KW = 1e-6


class Offer(NamedTuple):
    kw: np.ndarray  # (waiting vehicles,)
    forced_kw: np.ndarray
    slot: Slot
    hours: float  # that are left of it


class Periods(NamedTuple):
    """The two limits of a profile."""

    now_kw: float
    later_kw: float  # the fallback, from the end of the slot on


def limits(
    room: Room,
    request: Request,
    waiting: Waiting,
    offer: Offer,
    chargers: dict[str | int, Charger],
    ports: int,
    warnings: list[str],
) -> dict[str, Any]:
    """`kw` and `total_kw` and, if the request asks for a format, `profiles` and `reserve_kw`.

    Args:
        ports: How many connectors the site is taken to have.
    """
    own_kw = {vehicle.id: vehicle.min_kw or 0.0 for vehicle in request.vehicles}
    if request.format:
        own_kw = {name: chargers[name].least_kw(least) for name, least in own_kw.items()}
    least_kw = np.array([own_kw[name] for name in waiting.ids])
    lifted_kw = _lifted(room, waiting, offer, least_kw, warnings)

    result: dict[str, Any] = {}
    if request.format:
        step_kw = np.array([chargers[name].step_kw for name in waiting.ids])
        lifted_kw = whole_steps(lifted_kw, step_kw) * step_kw
        # A caller who gives no reserve has not counted the free connectors.
        free = max(ports - len(chargers), 1) if request.reserved_kw is None else 0
        both_kw = _now_and_later(room, waiting, offer, lifted_kw, least_kw, chargers, free)
        warnings += _fallback_warnings(room, waiting, chargers, both_kw, free)
        result = {"profiles": {}, "reserve_kw": {}}
        for name, charger in chargers.items():
            steps = whole_steps(np.array(both_kw[name]), charger.step_kw).tolist()
            result["profiles"][name] = profile(charger, request.format, offer.slot, steps)
            result["reserve_kw"][name] = round(max(steps) * charger.step_kw, 9)
    # A limit of 6 A may be more than a vehicle can draw.
    drawn_kw = np.minimum(lifted_kw, waiting.max_kw).round(9)
    kw = dict.fromkeys(own_kw, 0.0) | dict(zip(waiting.ids, drawn_kw.tolist(), strict=True))
    return {"kw": kw, "total_kw": round(sum(kw.values(), 0.0), 9)} | result


def _lifted(
    room: Room, waiting: Waiting, offer: Offer, least_kw: np.ndarray, warnings: list[str]
) -> np.ndarray:
    """The policy's offer, with nobody between nothing and a minimum."""
    site, wished_kw = room.site, offer.kw
    if site.enforce_floor and least_kw.any():
        wished_kw = hurried(waiting, wished_kw, least_kw, room.now_kw, site.headroom)
    # The site's own minimum holds already, and must hold for those who give way too.
    lowest_kw = np.maximum(least_kw, np.minimum(site.min_kw, offer.kw))
    lifted_kw = with_minimums(waiting, wished_kw, offer.forced_kw, lowest_kw, room.now_kw)
    if room.circuits:
        # A vehicle that finishes may be on for less than the minimum, if that is the site's alone.
        lowest_kw = np.minimum(lowest_kw, lifted_kw)
        stages, weights = [lowest_kw, offer.kw, lifted_kw], room.circuits.of(waiting.ids)
        lifted_kw = on_circuits(
            weights, room.circuits.now_kw, stages, lowest_kw, waiting.by_urgency
        )
    is_left_out = (offer.kw > 0) & (offer.forced_kw > 0) & (lifted_kw == 0)
    message = "Due now, but the cap has no room for their minimum"
    warnings += about_vehicles(message, np.array(waiting.ids, object)[is_left_out])
    return lifted_kw


def _now_and_later(
    room: Room,
    waiting: Waiting,
    offer: Offer,
    kw: np.ndarray,
    least_kw: np.ndarray,
    chargers: dict[str | int, Charger],
    free_connectors: int,
) -> dict[str | int, Periods]:
    """Each charger's two limits, given the `kw` and the `least_kw` of the waiting vehicles.

    A connector's default holds for its next driver too. So it keeps the charger's minimum as far
    as the limits allow, even after its vehicle has finished.
    """
    is_default = np.array([chargers[name].outlives_the_stay for name in waiting.ids], bool)
    waits = set(waiting.ids)
    finished = [name for name in chargers if name not in waits and chargers[name].outlives_the_stay]
    wanted_kw = np.array([chargers[name].least_kw(0) for name in finished])
    idle_now_kw = in_turn(room.now_kw - kw.sum(), wanted_kw, wanted_kw)
    idle_later_kw = in_turn(room.lasting_kw - least_kw[is_default].sum(), wanted_kw, wanted_kw)

    left_kw = room.lasting_kw - idle_later_kw.sum()
    # The top rate could raise a billed peak, or take what a new vehicle will draw.
    fast_kw = 0.0 if room.site.charges else left_kw - free_connectors * USUAL_DEFAULT_KW
    fast_kw = 0.0 if room.circuits and free_connectors else fast_kw
    later_kw = fallback_kw(waiting, kw, offer.hours, least_kw, is_default, left_kw, fast_kw)
    if circuits := room.circuits:
        own, idle = circuits.of(waiting.ids), circuits.of(finished)
        in_order = np.arange(len(finished))
        idle_now_kw = on_circuits(
            idle, circuits.now_kw - own @ kw, [idle_now_kw], wanted_kw, in_order
        )
        defaults_kw = own @ (least_kw * is_default)
        idle_later_kw = on_circuits(
            idle, circuits.lasting_kw - defaults_kw, [idle_later_kw], wanted_kw, in_order
        )
        stages = [least_kw * is_default, least_kw, steady_kw(waiting, kw, offer.hours), later_kw]
        lasting_kw = (circuits.lasting_kw - idle @ idle_later_kw).clip(min=0)
        later_kw = on_circuits(own, lasting_kw, stages, least_kw, waiting.by_urgency)
    both_kw = dict.fromkeys(chargers, Periods(0.0, 0.0))
    both_kw.update(zip(finished, map(Periods, idle_now_kw, idle_later_kw), strict=True))
    both_kw.update(zip(waiting.ids, map(Periods, kw, later_kw), strict=True))
    return both_kw


def _fallback_warnings(
    room: Room,
    waiting: Waiting,
    chargers: dict[str | int, Charger],
    both_kw: dict[str | int, Periods],
    free_connectors: int,
) -> list[str]:
    warnings = about_vehicles(
        "The cap has no room for a fallback, so they stop if no more limits come",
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
