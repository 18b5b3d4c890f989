"""From what a policy offers to what each charger is told."""

from typing import Any, NamedTuple

import numpy as np

from evcs_torch.data._site import Site
from evcs_torch.deploy._doubts import about_vehicles
from evcs_torch.deploy._live_state import LiveState
from evcs_torch.deploy._live_vehicles import Waiting
from evcs_torch.deploy._minimums import fallback_kw, hurried, with_minimums
from evcs_torch.deploy._ocpp import Charger, Slot, profile, whole_steps


class Offer(NamedTuple):
    kw: np.ndarray  # (waiting vehicles,)
    forced_kw: np.ndarray
    cap_kw: float  # in this slot
    lasting_cap_kw: float  # whatever the building may do later
    slot: Slot
    hours: float  # that are left of it


def limits(
    site: Site,
    state: LiveState,
    waiting: Waiting,
    offer: Offer,
    chargers: dict[str | int, Charger],
    warnings: list[str],
) -> dict[str, Any]:
    """`kw` and `total_kw` and, if the state asks for a format, `profiles`."""
    kw = dict.fromkeys((vehicle.id for vehicle in state.vehicles), 0.0)
    own_kw = {vehicle.id: vehicle.min_kw or 0.0 for vehicle in state.vehicles}
    if state.format:
        own_kw = {name: chargers[name].least_kw(least) for name, least in own_kw.items()}
    least_kw = np.array([own_kw[name] for name in waiting.ids])
    wished_kw = offer.kw
    if site.enforce_floor and least_kw.any():
        wished_kw = hurried(waiting, wished_kw, least_kw, offer.cap_kw, site.headroom)
    # The site's own minimum holds already, and must hold for those who give way too.
    lowest_kw = np.maximum(least_kw, np.minimum(site.min_kw, offer.kw))
    lifted_kw = with_minimums(waiting, wished_kw, offer.forced_kw, lowest_kw, offer.cap_kw)
    is_left_out = (offer.kw > 0) & (offer.forced_kw > 0) & (lifted_kw == 0)
    message = "Due now, but the cap has no room for their minimum"
    warnings += about_vehicles(message, np.array(waiting.ids, object)[is_left_out])

    result: dict[str, Any] = {}
    if state.format:
        step_kw = np.array([chargers[name].step_kw for name in waiting.ids])
        lifted_kw = whole_steps(lifted_kw, step_kw) * step_kw
        later_kw = fallback_kw(
            waiting, lifted_kw, offer.hours, least_kw, offer.lasting_cap_kw, bool(site.charges)
        )
        message = "The cap has no room for a fallback, so they stop if no more limits come"
        warnings += about_vehicles(message, np.array(waiting.ids, object)[later_kw == 0])
        steps = whole_steps(np.stack([lifted_kw, later_kw]), step_kw).T.tolist()
        both = dict(zip(waiting.ids, steps, strict=True))
        result["profiles"] = {
            name: profile(charger, state.format, offer.slot, both.get(name, [0, 0]))
            for name, charger in chargers.items()
        }
    # A limit of 6 A may be more than a vehicle can draw.
    drawn_kw = np.minimum(lifted_kw, waiting.max_kw).round(9)
    kw.update(zip(waiting.ids, drawn_kw.tolist(), strict=True))
    return {"kw": kw, "total_kw": round(sum(kw.values(), 0.0), 9)} | result
