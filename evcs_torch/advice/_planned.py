"""A site that is only planned: the stays that are assumed for its kind and size."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from evcs_torch._errors import InputError
from evcs_torch.advice._questions import Questions
from evcs_torch.envs._station import Station, station_tables

_DAYS = 731  # the leap year 2024 to set a policy up, and 2025 to judge it
_PLACES = {"office": "an office", "homes": "homes", "depot": "a depot", "public": "a public site"}
# The built-in station whose stays a kind has, the chargers that it stands for, and their origin.
_FITTED = {
    "office": ("workplace", 52, "modelled on those at JPL's car park in California"),
    "homes": ("homes", 60, "a rough likeness of those in Norwegian apartment garages"),
}
# fmt: off
_PUBLIC_BY_HOUR = (1, 0, 0, 0, 0, 1, 2, 5, 7, 7, 7, 8, 8, 8, 7, 7, 7, 7, 6, 5, 3, 2, 1, 1)  # %
# fmt: on
_PUBLIC_STAYS_A_DAY, _PUBLIC_KW = 2, 11
_DEPOT_RATES_KW = (7.4, 11, 22, 50, 100, 150, 350)
_DEPOT_SPREAD = 0.2  # by which a day's distance may differ from the usual one
_DEPOT_BUSY_SHARE = 0.6  # of a stay; the chargers are to fill a vehicle within it


class Planned(NamedTuple):
    name: str
    origin: str  # a sentence that says where its stays come from
    overrides: dict[str, Any]


def planned_site(
    questions: Questions, env: str | Path | None, overrides: Mapping[str, Any]
) -> Planned | None:
    """Its `overrides` leave alone what the station file `env` says of the site."""
    if not (kind := questions.planned_kind):
        return None
    chargers = questions.chargers or questions.vehicles or 1
    if kind == "depot":
        origin, generator, site = _depot(questions, questions.vehicles or chargers)
    else:
        origin, generator, site = _public(chargers) if kind == "public" else _fitted(kind, chargers)
        site["enforce_floor"] = False  # nobody states a deadline
    own = station_tables(env) if env else {}
    calendar = {"days": _DAYS, "timezone": "UTC"}
    calendar = {key: each for key, each in calendar.items() if key not in own.get("generator", {})}
    if zone := overrides.get("data.timezone"):
        calendar["timezone"] = zone
    tables = {
        "generator": {"end_by_midnight": False, "busyness": 1, "regulars": 0}
        | generator
        | calendar,
        "site": {key: each for key, each in site.items() if key not in own.get("site", {})},
    }
    changes = {f"{name}.{key}": each for name in tables for key, each in tables[name].items()}
    name = f"{chargers:,} charger{'s' * (chargers > 1)} at {_PLACES[kind]}"
    return Planned(name, origin, changes | {"site.ports": chargers})


_Pattern = tuple[str, dict[str, Any], dict[str, Any]]  # its origin, `[generator]` and `[site]`


def _fitted(kind: str, chargers: int) -> _Pattern:
    station, usual_chargers, origin = _FITTED[kind]
    tables = station_tables(station)["generator"]
    generator = {key: tables[key] for key in ("end_by_midnight", "busyness") if key in tables}
    generator["vehicles"] = [
        each | {"arrivals_per_hour": _scaled(each["arrivals_per_hour"], chargers / usual_chargers)}
        for each in tables["vehicles"]
    ]
    return f"The stays are {origin}, scaled to the number of chargers.", generator, {}


def _public(chargers: int) -> _Pattern:
    visitors = {
        "name": "visitor",
        "arrivals_per_hour": _scaled(_PUBLIC_BY_HOUR, chargers * _PUBLIC_STAYS_A_DAY / 100),
        "stay_hours": [0.5, 1.25, 2, 3.25, 8],
        "energy_kwh": [2, 7, 11, 18, 45],
        "correlation": 0.6,
    }
    origin = "The stays are made up: visitors who come through the day, for about two hours."
    return origin, {"vehicles": [visitors]}, {"max_kw": _PUBLIC_KW}


def _depot(questions: Questions, vehicles: int) -> _Pattern:
    back, out = _hours(questions.hours)
    stay_hours = (out - back) % 24 - 1  # they come back within an hour, and all leave in time
    usual_kwh = questions.daily_km * questions.kwh_per_km
    energy_kwh = [round(usual_kwh * (1 + sign * _DEPOT_SPREAD), 3) for sign in (-1, 1)]
    needed_kw = energy_kwh[1] / (_DEPOT_BUSY_SHARE * stay_hours)
    fleet = {
        "name": "fleet",
        "per_day": vehicles,
        "arrivals_per_hour": [float(hour == back) for hour in range(24)],
        "weekday_scale": [float(day < questions.workdays) for day in range(7)],
        "stay_hours": stay_hours,
        "energy_kwh": energy_kwh,
    }
    origin = (
        f"{vehicles:,} vehicles drive about {questions.daily_km:g} km at {questions.kwh_per_km:g} "
        f"kWh a km, on {questions.workdays} days a week. They come back in the hour from "
        f"{back:02d}:00, and have left by {out:02d}:00."
    )
    rate_kw = next((kw for kw in _DEPOT_RATES_KW if kw >= needed_kw), _DEPOT_RATES_KW[-1])
    site = {"max_kw": rate_kw, "drivers": "exact", "max_short_share": 0}
    return origin, {"vehicles": [fleet]}, site


def _hours(text: str) -> tuple[int, int]:
    found = re.fullmatch(r"\s*(\d\d?)(?::00)?\s*[-\N{EN DASH}]\s*(\d\d?)(?::00)?\s*", text)
    back, out = map(int, found.groups()) if found else (0, 0)
    if max(back, out) > 24 or (out - back) % 24 < 2:
        raise InputError(
            "--hours takes the whole hours between which the vehicles are at the depot, at least "
            f"two apart, such as 18-6. It is {text!r:.40}."
        )
    return back % 24, out % 24


def _scaled(rates: Sequence[float], factor: float) -> list[float]:
    return [round(rate * factor, 6) for rate in rates]


def require_no_log_and_enough_power(station: Station) -> None:
    """Refuse a log, and a fleet whose need does not fit its stay, which would be cut silently."""
    if station.data.has("sessions") or station.data.arrival_counts:
        raise InputError(
            "--kind and a fleet's figures are for a site with no log, and this one has a log or "
            "counts of arrivals. Leave out one or the other."
        )
    rate_kw = station.site.max_kw
    for each in station.generator.vehicles:
        if each.per_day and station.data.arrival_scale != 1:
            raise InputError("A fleet has a fixed size. Give --vehicles, and no --arrival-scale.")
        hours, energy_kwh = min(each.stay_hours or [0]), max(each.energy_kwh)
        if each.per_day and energy_kwh > rate_kw * station.site.efficiency * hours:
            raise InputError(
                f"A vehicle needs up to {energy_kwh:g} kWh in {hours:g} hours, which chargers of "
                f"{rate_kw:g} kW cannot give. Raise --max-kw, or lengthen --hours."
            )
