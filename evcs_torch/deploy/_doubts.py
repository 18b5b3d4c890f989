"""Input that has the right form and yet cannot be right. Each gets a warning and a safe reading."""

import re
from collections import defaultdict
from collections.abc import Iterable
from datetime import tzinfo
from functools import lru_cache
from typing import Any

import numpy as np

from evcs_torch.data._calendar import MINUTE_US
from evcs_torch.deploy._live_state import LiveState, Vehicle, instant_us, number_if_any
from evcs_torch.runs._run import Manifest

_KILO = 1000
_PLAINLY = 20  # times what is usual; a thousandth of that is still a plausible figure
_CLOCK_ERROR_US = MINUTE_US
_IDS_IN_A_WARNING, _NAME_LETTERS = 5, 40
_BOUNDS = {"max_kw": {"max", "maximum", "limit", "rated"}, "min_kw": {"min", "minimum"}}
_POWER, _WATTS, _AMPS = {"kw", "power", "rate"}, {"w", "watts"}, {"a", "amps", "current"}
_OPTIONAL = {"arriv": "arrival", "deliver": "delivered_kwh"}


def about_vehicles(message: str, ids: Iterable[str | int]) -> list[str]:
    """A warning that names the first few, or none if there are none."""
    names = [f"{name!s:.{_NAME_LETTERS}}" for name in ids]
    more = len(names) - _IDS_IN_A_WARNING
    listed = ", ".join(names[:_IDS_IN_A_WARNING]) + f" and {more:,} more" * (more > 0)
    return [f"{message}: {listed}."] if names else []


def doubted(manifest: Manifest, state: LiveState, zone: tzinfo, warnings: list[str]) -> LiveState:
    site, scaling = manifest.settings.site, manifest.scaling
    rate_kw, now_us = max(site.max_kw, scaling.rate_kw), instant_us(state.time, zone)
    vehicles, found = [], defaultdict[str, list[str | int]](list)
    for vehicle in state.vehicles:
        changes, doubts = _rates(vehicle, site.max_kw, rate_kw)
        if vehicle.arrival and instant_us(vehicle.arrival, zone) > now_us + _CLOCK_ERROR_US:
            changes["arrival"] = state.time
            doubts.append("An arrival in the future, so taken to have just arrived")
        amounts_kwh = (vehicle.energy_kwh or 0, vehicle.delivered_kwh or 0)
        # Taken as given: too much is charged at once, while too little would strand a driver.
        if _is_thousandfold(max(amounts_kwh), max(scaling.usual_stays.energy_kwh)):
            doubts.append("An energy_kwh or delivered_kwh that seems to be in Wh")
        for doubt in doubts:
            found[doubt].append(vehicle.id)
        vehicles.append(vehicle.model_copy(update=changes) if changes else vehicle)
    for doubt, ids in found.items():
        warnings += about_vehicles(doubt, ids)

    plugged_kw = sum(vehicle.max_kw or site.max_kw for vehicle in vehicles)
    chargers_kw = max(site.cap_kw or scaling.ports * scaling.rate_kw, plugged_kw)
    whole_kw = chargers_kw + abs(scaling.highest_net_load_kw or 0)

    def in_kw(name: str, value: Any, size: float | None, usual_kw: float) -> Any:
        if not _is_thousandfold(size or 0, usual_kw):
            return value
        warnings.append(f"{name} is {size:,.0f}, which is plainly in watts, so it is read as such.")
        return value / _KILO

    peaks_kw = [in_kw("One of month_peaks_kw", kw, kw, whole_kw) for kw in state.month_peaks_kw]
    changes = {
        "vehicles": tuple(vehicles),
        "cap_kw": in_kw("cap_kw", state.cap_kw, state.cap_kw, chargers_kw),
        "month_peak_kw": in_kw("month_peak_kw", state.month_peak_kw, state.month_peak_kw, whole_kw),
        "month_peaks_kw": tuple(peaks_kw),
    }
    for name, readings in (("load", state.load), ("solar", state.solar)):
        # By the median, so that one glitch does not shrink all the readings.
        sizes = np.abs(readings.values[np.nan_to_num(readings.values) != 0])
        size = float(np.median(sizes)) if len(sizes) else None
        values = in_kw(f"The usual {name}", readings.values, size, whole_kw)
        changes[name] = readings._replace(values=values)
    return state.model_copy(update=changes)


def _is_thousandfold(value: float, usual: float) -> bool:
    return value >= max(_KILO, _PLAINLY * usual)


def _rates(
    vehicle: Vehicle, default_kw: float, usual_kw: float
) -> tuple[dict[str, Any], list[str]]:
    """Any changes to its top and its least rate, and why."""
    doubts = []

    def in_kw(name: str, value: float) -> float:
        if _is_thousandfold(value, usual_kw):
            doubts.append(f"A {name} that is plainly in watts, so read as such")
            return value / _KILO
        return value

    given_kw = default_kw if vehicle.max_kw is None else vehicle.max_kw
    max_kw, min_kw = in_kw("max_kw", given_kw), in_kw("min_kw", max(vehicle.min_kw or 0, 0))
    for field, value in vehicle.others.items():
        name = f"{field!s:.{_NAME_LETTERS}}"
        meant, per_kw = _meaning(name)
        if meant is None or value is None:
            continue
        number = number_if_any(value)
        if per_kw and number is not None and number >= 0:
            doubts.append(f"'{name}' is no field, but is kept to as if it were {meant}")
            kw = in_kw(name, number / per_kw)
            max_kw = min(max_kw, kw) if meant == "max_kw" else max_kw
            min_kw = max(min_kw, kw) if meant == "min_kw" else min_kw
        elif getattr(vehicle, meant) is None:
            doubts.append(f"'{name}' is no field, and is ignored. Give {meant}")
    if min_kw > max_kw > 0:
        doubts.append("A min_kw above max_kw, so either off or at max_kw")
    changes = {"max_kw": max_kw} if max_kw != given_kw else {}
    return changes | ({"min_kw": min(min_kw, max_kw)} if vehicle.min_kw or min_kw else {}), doubts


@lru_cache(maxsize=256)
def _meaning(name: str) -> tuple[str | None, int | None]:
    """The field that another system's may stand for and, if it is a power, its units to a kW."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name.replace("kW", "Kw"))
    words = set(re.findall(r"[a-z]+", spaced.lower()))
    for field, marks in _BOUNDS.items():
        if words & marks and words & (_POWER | _WATTS | _AMPS) and "discharge" not in words:
            return field, None if words & _AMPS else _KILO if words & _WATTS else 1
    return next((field for stem, field in _OPTIONAL.items() if stem in name.lower()), None), None
