"""Limits as chargers take them: the payloads of OCPP's `SetChargingProfile`."""

from datetime import UTC, datetime, timedelta
from math import ceil
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import BaseModel, BeforeValidator, Field, field_validator

from evcs_torch._config import validate
from evcs_torch._errors import InputError
from evcs_torch.deploy._live_state import Format
from evcs_torch.deploy._request import Car, Request
from evcs_torch.deploy._values import is_blank, number_if_any
from evcs_torch.deploy._warnings import about_vehicles

LEAST_AMPS = 6  # a charger cannot signal less
_USUAL_VOLTS, _MOST_PHASES = 240, 3  # too many of either keeps the cap
_HIGHEST_PHASE_VOLTS = 300
_LOWEST_THREE_PHASE_VOLTS = 220
USUAL_DEFAULT_KW = LEAST_AMPS * _USUAL_VOLTS * _MOST_PHASES / 1000  # of a free connector
_BACKDATED = timedelta(minutes=2)  # for chargers whose clocks are slow
_FIRST_PROFILE_ID = 100
_LONGEST_TRANSACTION = 36  # characters, in OCPP 2.0.1
_OCPP_INTEGERS = range(-(2**31), 2**31)
_ROUNDING = 1e-6  # of a step


def _whole_number_or_text(value: Any) -> Any:
    """A table with a gap turns its whole numbers into floats."""
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return int(value) if hasattr(value, "__index__") else value


def _kw_per_amp(volts: float | None, phases: float | None) -> float:
    return (volts or _USUAL_VOLTS) * (phases or _MOST_PHASES) / 1000


class Charger(BaseModel):
    """The fields that a vehicle needs for a profile."""

    connector: int = Field(
        ge=1, le=10**6, description="The connector's number: OCPP's connectorId or evseId"
    )
    transaction: Annotated[int | str | None, BeforeValidator(_whole_number_or_text)] = None
    volts: float | None = Field(
        None, ge=50, le=1500, description="The voltage from a phase to neutral, in volts"
    )
    phases: int | None = Field(None, ge=1, le=_MOST_PHASES)
    unit: Annotated[Literal["A", "W"], BeforeValidator(lambda text: str(text).upper())] = "A"
    stack_level: int = Field(0, ge=0, le=10**6)

    @field_validator("*", mode="before")
    @classmethod
    def _no_truth_value(cls, value: Any) -> Any:
        """Refuse true and false, which Python would take for 1 and 0."""
        if isinstance(value, (bool, np.bool_)):
            raise ValueError("cannot be true or false")
        return value

    @property
    def outlives_the_stay(self) -> bool:
        """Whether its profile is the connector's default, which holds for later drivers too."""
        return self.transaction is None

    @property
    def kw_per_amp(self) -> float:
        return _kw_per_amp(self.volts, self.phases)

    @property
    def step_kw(self) -> float:
        """A limit is in tenths of an amp, or in whole watts."""
        return self.kw_per_amp / 10 if self.unit == "A" else 0.001

    def least_kw(self, own_kw: float) -> float:
        """The lowest limit that it can be sent, given the vehicle's own minimum."""
        steps = max(LEAST_AMPS * self.kw_per_amp, own_kw) / self.step_kw
        return ceil(steps - _ROUNDING) * self.step_kw

    def period(self, start_seconds: int, steps: int) -> dict[str, Any]:
        """One period of a charging schedule, with its limit in the charger's unit."""
        limit = steps / 10 if self.unit == "A" else float(steps)
        phases = {"numberPhases": self.phases} if self.phases else {}
        return {"startPeriod": start_seconds, "limit": limit, **phases}


CHARGER_FIELDS = tuple(Charger.model_fields)


class Slot(NamedTuple):
    """As a schedule gives it. It is the same all through the slot, so that profiles compare."""

    start: str
    seconds: int

    @classmethod
    def between(cls, start: datetime, end: datetime) -> "Slot":
        """The slot from `start` to `end`, begun a little early."""
        start = start.astimezone(UTC) - _BACKDATED
        return cls(f"{start:%Y-%m-%dT%H:%M:%SZ}", (end.astimezone(UTC) - start).seconds)


def whole_steps(kw: np.ndarray, step_kw: np.ndarray | float) -> np.ndarray:
    """Rounded down, so that no cap is passed."""
    return np.floor(kw / step_kw + _ROUNDING).astype(np.int64)


def usual_default_kw(vehicle: Car) -> float:
    """What a default profile of the lowest current gives it. Its fields need not be valid."""
    volts, phases = (number_if_any(vehicle.others.get(name)) for name in ("volts", "phases"))
    return LEAST_AMPS * _kw_per_amp(volts, phases)


def chargers_of(request: Request, usual_kw: float, warnings: list[str]) -> dict[str | int, Charger]:
    """By the vehicle's id, or none if no format is asked for. `usual_kw` is the site's top rate."""
    chargers: dict[str | int, Charger] = {}
    if request.format is None:
        return chargers
    single_phase = []
    for place, vehicle in enumerate(request.vehicles):
        others = vehicle.others
        given = {name: others[name] for name in CHARGER_FIELDS if not is_blank(others.get(name))}
        charger = validate(Charger, given, f"vehicles.{place}")
        if charger.transaction is not None:
            transaction = _transaction(charger.transaction, request.format, place)
            if transaction != charger.transaction:
                charger.transaction = transaction
        if _must_be_single_phase(charger, vehicle.max_kw or usual_kw):
            charger.phases = 1
            single_phase.append(vehicle.id)
        chargers[vehicle.id] = charger
    in_amps = {name: each for name, each in chargers.items() if each.unit == "A"}
    warnings += about_vehicles(
        "No phases are given, and max_kw is too low for three, so one phase is assumed",
        single_phase,
    )
    warnings += about_vehicles(
        f"No phases are given, so the lowest limit is that of {_MOST_PHASES} phases",
        [name for name, each in chargers.items() if each.unit == "W" and each.phases is None],
    )
    warnings += about_vehicles(
        "No transaction is given, so the profile is the connector's default",
        [name for name, each in chargers.items() if each.outlives_the_stay],
    )
    warnings += about_vehicles(
        f"No volts or phases are given, so {_USUAL_VOLTS} V and {_MOST_PHASES} phases are assumed",
        [name for name, each in in_amps.items() if None in (each.volts, each.phases)],
    )
    warnings += about_vehicles(
        "The volts seem to be between phases, which gives too few amps",
        [name for name, each in in_amps.items() if (each.volts or 0) > _HIGHEST_PHASE_VOLTS],
    )
    return chargers


def _must_be_single_phase(charger: Charger, max_kw: float) -> bool:
    """Whether to assume one phase. Only for watts: in amps, a wrong guess triples the power."""
    least_kw = LEAST_AMPS * _MOST_PHASES * (charger.volts or _LOWEST_THREE_PHASE_VOLTS) / 1000
    return charger.unit == "W" and charger.phases is None and max_kw < least_kw


def _transaction(given: int | str, version: Format, place: int) -> int | str:
    text = str(given)
    if version == "ocpp201":
        if len(text) <= _LONGEST_TRANSACTION:
            return text
        kind = f"{_LONGEST_TRANSACTION} characters at most"
    else:
        is_whole = text.removeprefix("-").isdecimal() and len(text) <= _LONGEST_TRANSACTION
        if is_whole and int(text) in _OCPP_INTEGERS:
            return int(text)
        kind = "a whole number of 32 bits"
    raise InputError(
        f"vehicles.{place}: transaction = {given!r:.80}: must be {kind} for {version}."
    )


def profile(charger: Charger, version: Format, slot: Slot, steps: list[int]) -> dict[str, Any]:
    """Return a profile with the slot's limit and then the fallback, which never expires.

    An expired profile would limit nothing.
    """
    now, fallback = steps
    schedule = {
        "startSchedule": slot.start,
        "chargingRateUnit": charger.unit,
        "chargingSchedulePeriod": [charger.period(0, now), charger.period(slot.seconds, fallback)],
    }
    has_transaction = charger.transaction is not None
    shared: dict[str, Any] = {
        "stackLevel": charger.stack_level,
        "chargingProfilePurpose": "TxProfile" if has_transaction else "TxDefaultProfile",
        "chargingProfileKind": "Absolute",
        **({"transactionId": charger.transaction} if has_transaction else {}),
    }
    # A profile replaces any with its id on the whole charge point, so each connector has its own.
    number = _FIRST_PROFILE_ID + charger.connector
    if version == "ocpp16":
        content = {"chargingProfileId": number, **shared, "chargingSchedule": schedule}
        return {"connectorId": charger.connector, "csChargingProfiles": content}
    content = {"id": number, **shared, "chargingSchedule": [{"id": number, **schedule}]}
    return {"evseId": charger.connector, "chargingProfile": content}
