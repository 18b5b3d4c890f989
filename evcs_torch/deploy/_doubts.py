"""Input that has the right form and yet cannot be right. Each gets a warning and a safe reading."""

import re
from collections import defaultdict
from functools import lru_cache
from typing import Any

import numpy as np

from evcs_torch.data._site import Site
from evcs_torch.deploy._ocpp import CHARGER_FIELDS
from evcs_torch.deploy._request import Car, Request, Series
from evcs_torch.deploy._values import is_blank, number_if_any
from evcs_torch.deploy._warnings import NAME_LETTERS, about_vehicles
from evcs_torch.reading._calendar import MINUTE_US
from evcs_torch.reading._tidy import TAIL_KW_RANGE, TAIL_PER_HOUR_RANGE
from evcs_torch.runs._run import Manifest

_KILO = 1000
_PLAINLY = 20  # times what is usual; a thousandth of that is still a plausible figure
_FAR_ABOVE_LIMIT, _FAR_ABOVE_CHARGERS = 2, 10  # times the run's limit, or what vehicles can draw
# What meters and their gateways send in place of a reading: the ends of 16 and 32 bits, and nines.
_ERROR_CODES = (2**15 - 1, 2**15, 2**16 - 1, 2**31 - 1, 2**31, 2**32 - 1, 9999, 99_999, 999_999)
CLOCK_ERROR_US = MINUTE_US
_BOUNDS = {"max_kw": {"max", "maximum", "limit", "cap", "rated"}, "min_kw": {"min", "minimum"}}
_POWER, _WATTS, _AMPS = {"kw", "power", "rate"}, {"w", "watts"}, {"a", "amp", "amps", "current"}
_WIRING = {"phase", "circuit", "fuse", "breaker", "panel", "feeder"}
_CIRCUIT = "circuit"  # what a field of `_WIRING` stands for, unless it is `phase` itself
_OPTIONAL = {"arriv": "arrival", "deliver": "delivered_kwh"}
_IN_A_CAR = {"arrival": "arrival_us"}
_OTHER_RATES = ("power_kw", "granted_kw", "measured_top_kw", "reserve_kw")
_METER_NOISE_KW = 0.1  # a rate below minus this much counts as missing
_COUNTS = ("priority", "max_pauses")


def doubted(manifest: Manifest, request: Request, warnings: list[str]) -> Request:
    """Return the request with each figure that cannot be right put right, or left out."""
    site, scaling = manifest.settings.site, manifest.scaling
    rate_kw, now_us = max(site.max_kw, scaling.rate_kw), request.clock.now_us
    vehicles, found = [], defaultdict[str, list[str | int]](list)
    for vehicle in request.vehicles:
        changes, doubts = _rates(vehicle, site.max_kw, rate_kw)
        if vehicle.arrival_us is not None and vehicle.arrival_us > now_us + CLOCK_ERROR_US:
            changes["arrival_us"] = now_us
            doubts.append(
                "The arrival is in the future, so these vehicles are taken to have just arrived"
            )
        if not _has_a_plausible_tail(vehicle):
            changes |= {"tail_kw": None, "tail_per_hour": None}
            doubts.append(
                "A tail_kw or tail_per_hour is out of range, so it is ignored for these vehicles"
            )
        elif site.tail_kw is None and (vehicle.tail_kw is None) != (vehicle.tail_per_hour is None):
            doubts.append(
                "Only one of tail_kw and tail_per_hour is given, so it is ignored for these "
                "vehicles"
            )
        if vehicle.max_pauses and vehicle.pauses is None:
            doubts.append(
                "No count of pauses is given, so max_pauses cannot be kept for these vehicles"
            )
        amounts_kwh = (vehicle.energy_kwh or 0, vehicle.delivered_kwh or 0)
        # Taken as given: too much is charged at once, while too little would strand a driver.
        if _is_thousandfold(max(amounts_kwh), max(scaling.usual_stays.energy_kwh)):
            doubts.append("An energy_kwh or delivered_kwh seems to be in Wh for these vehicles")
        for doubt in doubts:
            found[doubt].append(vehicle.id)
        vehicles.append(vehicle._replace(**changes) if changes else vehicle)
    for doubt, ids in found.items():
        warnings += about_vehicles(doubt, ids)

    plugged_kw = sum(vehicle.max_kw or site.max_kw for vehicle in vehicles)
    chargers_kw = max(site.cap_kw or scaling.ports * scaling.rate_kw, plugged_kw)
    whole_kw = chargers_kw + abs(scaling.highest_net_load_kw or 0)

    def in_kw(name: str, value: float | None, usual_kw: float) -> float | None:
        if value is None or not _is_thousandfold(value, usual_kw):
            return value
        warnings.append(_in_watts(name, value))
        return value / _KILO

    # The run's own cap says what a cap is like here, however many vehicles are plugged in.
    cap_kw = in_kw("cap_kw", request.cap_kw, site.cap_kw or chargers_kw)
    warnings += _high_cap_warnings(site, cap_kw, chargers_kw)
    load = _plausible("load", request.load, whole_kw, warnings)
    solar = _plausible("solar", request.solar, whole_kw, warnings)
    load, solar = _within_the_connection(manifest, load, solar, warnings)
    return request._replace(
        vehicles=vehicles,
        cap_kw=cap_kw,
        month_peak_kw=in_kw("month_peak_kw", request.month_peak_kw, whole_kw),
        month_peaks_kw=tuple(
            in_kw("One of month_peaks_kw", kw, whole_kw) for kw in request.month_peaks_kw
        ),
        load=load,
        solar=solar,
    )


def _has_a_plausible_tail(vehicle: Car) -> bool:
    if vehicle.tail_kw is None and vehicle.tail_per_hour is None:
        return True
    ranges = (vehicle.tail_kw, TAIL_KW_RANGE), (vehicle.tail_per_hour, TAIL_PER_HOUR_RANGE)
    return all(value is None or low <= value <= high for value, (low, high) in ranges)


def _in_watts(name: str, value: float) -> str:
    return f"{name} is {value:,.0f}, which is plainly in watts, so it is read as such."


def _high_cap_warnings(site: Site, cap_kw: float | None, chargers_kw: float) -> list[str]:
    """Warn of a cap that is far too high. It is still obeyed, since the site may have grown."""
    if limit_kw := site.cap_kw or site.connection_kw:
        far_kw, usual = _FAR_ABOVE_LIMIT * limit_kw, f"the run's limit of {limit_kw:g} kW"
    else:
        far_kw, usual = max(_FAR_ABOVE_CHARGERS * chargers_kw, _KILO), "what the chargers can draw"
    if cap_kw is None or cap_kw <= far_kw:
        return []
    return [f"cap_kw is {cap_kw:,g}, far above {usual}. It is taken as kW; check the unit."]


def _plausible(name: str, readings: Series, whole_kw: float, warnings: list[str]) -> Series:
    """Return the readings in kW, without impossible ones. `whole_kw` is the site's usual most."""
    is_code = np.isin(np.abs(readings.values), _ERROR_CODES)
    readings = _without(name, readings, is_code, "are a meter's code for an error", warnings)
    # By the median of the different sizes, so that no glitch or stuck meter shrinks all readings.
    sizes = np.unique(np.abs(readings.values[np.nan_to_num(readings.values) != 0]))
    if len(sizes) and _is_thousandfold(usual := sizes[(len(sizes) - 1) // 2], whole_kw):
        warnings.append(_in_watts(f"The usual {name}", usual))
        readings = readings._replace(values=readings.values / _KILO)
    is_huge = np.abs(readings.values) >= max(_KILO, _PLAINLY * whole_kw)
    return _without(name, readings, is_huge, "are far too large for this site", warnings)


def _within_the_connection(
    manifest: Manifest, load: Series, solar: Series, warnings: list[str]
) -> tuple[Series, Series]:
    """Drop readings of an impossible export, which would leave too much room on the connection."""
    connection_kw = manifest.settings.site.connection_kw
    if connection_kw is None:
        return load, solar
    reason = "would export more than the connection can carry"
    load = _without("load", load, load.values < -connection_kw, reason, warnings)
    trained_kw = max(manifest.scaling.highest_net_load_kw or 0.0, 0.0)
    building_kw = np.nan_to_num(load.values).max(initial=trained_kw)
    solar = _without("solar", solar, solar.values > connection_kw + building_kw, reason, warnings)
    if (solar.values > 0).any():
        reason = "are negative, though the solar power is given apart"
        load = _without("load", load, load.values < 0, reason, warnings)
    return load, solar


def _without(
    name: str, readings: Series, is_wrong: np.ndarray, reason: str, warnings: list[str]
) -> Series:
    if not is_wrong.any():
        return readings
    warnings.append(
        f"{is_wrong.sum():,} {name} reading(s), such as {readings.values[is_wrong][-1]:g}, "
        f"{reason}, so they count as missing."
    )
    return readings._replace(values=np.where(is_wrong, np.nan, readings.values))


def _is_thousandfold(value: float, usual: float) -> bool:
    return value >= _KILO and value >= _PLAINLY * usual


def _rates(vehicle: Car, default_kw: float, usual_kw: float) -> tuple[dict[str, Any], list[str]]:
    """Return any corrections to a vehicle's top and least rates, and the reasons for them."""
    doubts = []

    def in_kw(name: str, value: float) -> float:
        if _is_thousandfold(value, usual_kw):
            doubts.append(
                f"A {name} is plainly in watts, so it is read as watts for these vehicles"
            )
            return value / _KILO
        return value

    given_kw = vehicle.top_kw(default_kw)
    max_kw, min_kw = in_kw("max_kw", given_kw), in_kw("min_kw", max(vehicle.min_kw or 0, 0))
    for field, value in vehicle.others.items():
        if field in CHARGER_FIELDS:
            continue
        name = f"{field!s:.{NAME_LETTERS}}"
        meant, per_kw = _meaning(name)
        if meant is None or is_blank(value):
            continue
        number = number_if_any(value)
        if meant == _CIRCUIT:
            doubts.append(
                f"'{name}' is ignored, because a vehicle's circuit follows from its charger or "
                "phase"
            )
        elif name == meant:
            doubts.append(f"A {name} is not a number, so it is ignored for these vehicles")
        elif per_kw and number is not None and number >= 0:
            doubts.append(f"'{name}' is not a known field, but it is obeyed as if it were {meant}")
            kw = in_kw(name, number / per_kw)
            max_kw = min(max_kw, kw) if meant == "max_kw" else max_kw
            min_kw = max(min_kw, kw) if meant == "min_kw" else min_kw
        elif meant in _BOUNDS or getattr(vehicle, _IN_A_CAR.get(meant, meant)) is None:
            doubts.append(f"'{name}' is not a known field, and is ignored. Give {meant}")
    if min_kw > max_kw > 0:
        doubts.append("A min_kw is above max_kw, so these vehicles are either off or at max_kw")
    changes: dict[str, Any] = {"max_kw": max_kw} if max_kw != given_kw else {}
    for name in _OTHER_RATES:
        value = getattr(vehicle, name)
        if value is not None and not 0 <= value < _KILO:
            changes[name] = in_kw(name, max(value, 0)) if value >= -_METER_NOISE_KW else None
    return changes | ({"min_kw": min(min_kw, max_kw)} if vehicle.min_kw or min_kw else {}), doubts


@lru_cache(maxsize=256)
def _meaning(name: str) -> tuple[str | None, int | None]:
    """The field that another system's may stand for and, if it is a power, its units to a kW."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name.replace("kW", "Kw"))
    words = set(re.findall(r"[a-z]+", spaced.lower()))
    if name in _COUNTS:
        return name, None
    if words & _WIRING:
        return _CIRCUIT, None
    for field, marks in _BOUNDS.items():
        if words & marks and words & (_POWER | _WATTS | _AMPS) and "discharge" not in words:
            return field, None if words & _AMPS else _KILO if words & _WATTS else 1
        if words and words <= marks:  # such as `limit`, with no unit
            return field, None
    return next((field for stem, field in _OPTIONAL.items() if stem in name.lower()), None), None
