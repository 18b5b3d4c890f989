"""What a vehicle's stay adds to its entry in a call, and what an answer adds to the stay."""

from typing import Any

from evcs_torch.deploy._measured import follows
from evcs_torch.deploy._memory._records import Stay
from evcs_torch.deploy._memory._sending import SETTLING_US, granted_kw, reserve_kw
from evcs_torch.deploy._ocpp import usual_default_kw
from evcs_torch.deploy._request import Car


def reminded(car: Car, stay: Stay | None, now_us: int, needs_arrival: bool) -> Car:
    """The vehicle with what is remembered of it, wherever the call itself says nothing."""
    remembered = _of_a_stay(stay, now_us) if stay else _of_a_newcomer(car)
    if needs_arrival:
        remembered["arrival_us"] = stay.arrival_us if stay else now_us
    missing = {name: each for name, each in remembered.items() if getattr(car, name) is None}
    if stay and car.granted_kw is None:
        is_unsure = bool(stay.holding.held) and not stay.holding.is_sure
        missing["is_speeding_up"] = is_unsure or now_us < stay.rose_us + SETTLING_US
    return car._replace(**missing)


def _of_a_stay(stay: Stay, now_us: int) -> dict[str, Any]:
    held = stay.holding.held
    return {
        "pauses": stay.pauses,
        "measured_top_kw": stay.measured_top_kw,
        "granted_kw": granted_kw(held[0], now_us) if held else stay.kw,
        "reserve_kw": reserve_kw(held, now_us) if held else None,
    }


def _of_a_newcomer(car: Car) -> dict[str, Any]:
    """One that is charging has a limit that is not ours, which may be its connector's default."""
    if not car.power_kw:
        return {"pauses": 0, "granted_kw": 0.0}
    default_kw = usual_default_kw(car)
    is_on_default = follows(car.power_kw, default_kw) and follows(default_kw, car.power_kw)
    return {"pauses": 0, "granted_kw": default_kw if is_on_default else None}


def note_grant(stay: Stay, car: Car, answer: dict[str, Any], now_us: int) -> None:
    if car.silent:
        return
    kw, was_kw = 0.0 if car.full else answer["kw"][car.id], car.granted_kw or 0.0
    stay.kw, stay.pauses = kw, int(car.pauses or 0) + (was_kw > 0 and kw == 0)
    stay.measured_top_kw = answer.get("measured_top_kw", {}).get(car.id)
    if kw > was_kw:
        stay.rose_us = now_us
