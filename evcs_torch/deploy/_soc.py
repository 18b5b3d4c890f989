"""A vehicle's need, where a live station gives its state of charge in place of `energy_kwh`."""

from collections import defaultdict
from collections.abc import Sequence

from evcs_torch.deploy._live_state import Vehicle
from evcs_torch.deploy._warnings import about_vehicles

_FULL_PERCENT = 100.0


def with_needs_from_soc(vehicles: Sequence[Vehicle], warnings: list[str]) -> list[Vehicle]:
    """Fill in `energy_kwh` where it is missing. One that has reached its target is `full`."""
    result, doubts = [], defaultdict[str, list[str | int]](list)
    for vehicle in vehicles:
        if vehicle.energy_kwh is None and vehicle.soc is not None:
            need_kwh, doubt = _need_kwh(vehicle.soc, vehicle.target_soc, vehicle.capacity_kwh)
            changes = {"energy_kwh": need_kwh, "full": vehicle.full or need_kwh == 0}
            vehicle = vehicle.model_copy(update=changes)
            if doubt:
                doubts[doubt].append(vehicle.id)
        result.append(vehicle)
    for doubt, ids in doubts.items():
        warnings += about_vehicles(doubt, ids)
    return result


def _need_kwh(
    soc: float, target_soc: float | None, capacity_kwh: float | None
) -> tuple[float | None, str | None]:
    """The need, or None if the figures cannot give one; and any doubt about them."""
    target, doubt = _FULL_PERCENT if target_soc is None else target_soc, None
    if capacity_kwh is None or capacity_kwh <= 0:
        return None, "A soc has no positive capacity_kwh, so it is ignored for these vehicles"
    if not (0 <= soc <= _FULL_PERCENT and 0 < target <= _FULL_PERCENT):
        return None, (
            "A soc or target_soc is not from 0 to 100 percent, so it is ignored for these vehicles"
        )
    if target <= 1:  # nobody wants a battery that is one percent full
        soc, target = soc * _FULL_PERCENT if soc <= 1 else soc, target * _FULL_PERCENT
        doubt = "A target_soc is 1 or less, so it is read as a fraction and not in percent"
    elif 0 < soc < 1:
        doubt = "A soc is below 1, but it is read in percent and not as a fraction"
    return max(target - soc, 0.0) / _FULL_PERCENT * capacity_kwh, doubt
