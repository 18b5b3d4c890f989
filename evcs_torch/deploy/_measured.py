"""Vehicles that draw less than they are allowed.

A reading shows a vehicle's own top rate only if its limit did not hold it back. A slow vehicle is
planned at that rate, so it starts in time and leaves the rest to others. Its limit has a margin
above that rate, so the next reading shows it if the vehicle has become faster.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from evcs_torch.deploy._request import Car, Request

ONE_PHASE_LEAST_KW = 1.38  # 6 A at 230 V
_NEARLY = 0.9  # a vehicle that draws this share of a limit follows it
# A vehicle that follows a limit with this margin draws clearly more than its measured rate.
_MARGIN = 1.25


def with_measured_rates(request: Request, usual_kw: float) -> Request:
    """Bring each vehicle's `measured_top_kw` up to date. `usual_kw` is the site's top rate."""
    vehicles = []
    for vehicle in request.vehicles:
        power_kw, top_kw = vehicle.power_kw, vehicle.top_kw(usual_kw)
        if power_kw is not None and not (vehicle.is_speeding_up or vehicle.full or vehicle.silent):
            measured_kw = _top_rate(vehicle, power_kw, top_kw)
            if measured_kw != vehicle.measured_top_kw:
                vehicle = vehicle._replace(measured_top_kw=measured_kw)
        vehicles.append(vehicle)
    return request._replace(vehicles=vehicles)


def is_slow(kw: float, top_kw: float) -> bool:
    """Whether a vehicle that draws `kw` is charging, at clearly less than its `top_kw`."""
    return 0 < kw < _NEARLY * top_kw


def follows(kw: float, limit_kw: float) -> bool:
    """Whether `kw` is nearly `limit_kw`, or more."""
    return kw >= _NEARLY * limit_kw


def _top_rate(vehicle: Car, power_kw: float, top_kw: float) -> float | None:
    """What the vehicle draws when it may draw all that it can, or None if that is not known."""
    known_kw, granted_kw = vehicle.measured_top_kw, vehicle.granted_kw
    if granted_kw is None:
        granted_kw = top_kw if power_kw else 0.0
    was_held_back = not follows(granted_kw, top_kw) and follows(power_kw, granted_kw)
    if not was_held_back:
        return min(power_kw, top_kw)
    has_sped_up = known_kw is not None and granted_kw > 0 and _NEARLY * power_kw > known_kw
    return None if has_sped_up else known_kw


def as_measured(
    vehicles: Sequence[Car], top_kw: np.ndarray, need_kwh: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The top rate and the need that a policy is to see.

    Both have the same margin, so the time that a vehicle needs is that at its measured rate.
    """
    measured_kw = np.array([vehicle.measured_top_kw for vehicle in vehicles], float)
    # One that draws nothing may be asleep, and must be offered enough to wake.
    own_kw = np.fmin(np.maximum(measured_kw, ONE_PHASE_LEAST_KW), top_kw)
    limit_kw = np.minimum(_MARGIN * own_kw, top_kw)
    margin = np.divide(limit_kw, own_kw, out=np.ones_like(own_kw), where=own_kw > 0)
    return limit_kw, need_kwh * margin


def measured_part(request: Request) -> dict[str, Any]:
    """What an answer says of the measured rates. It is empty if no vehicle has a meter."""
    rates_kw = {
        vehicle.id: vehicle.measured_top_kw
        for vehicle in request.vehicles
        if vehicle.power_kw is not None or vehicle.measured_top_kw is not None
    }
    return {"measured_top_kw": rates_kw} if rates_kw else {}
