"""Limits as chargers take them: the payloads of OCPP's `SetChargingProfile`."""

from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from math import ceil
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import BaseModel, BeforeValidator, Field

from evcs_torch._config import validate
from evcs_torch._errors import InputError
from evcs_torch.deploy._doubts import about_vehicles
from evcs_torch.deploy._live_state import Format, Vehicle, is_blank

LEAST_AMPS = 6  # a charger cannot signal less
_USUAL_VOLTS, _MOST_PHASES = 240, 3  # too many of either keeps the cap
_HIGHEST_PHASE_VOLTS = 300
_BACKDATED = timedelta(minutes=2)  # for chargers whose clocks are slow
_FIRST_PROFILE_ID = 100
_LONGEST_TRANSACTION = 36
_ROUNDING = 1e-6  # of a step


def _whole_number_or_text(value: Any) -> Any:
    """A table with a gap turns its whole numbers into floats."""
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return int(value) if hasattr(value, "__index__") else value


class Charger(BaseModel):
    """The fields that a vehicle needs for a profile."""

    connector: int = Field(ge=1, le=10**6, description="OCPP's connectorId or evseId")
    transaction: Annotated[int | str | None, BeforeValidator(_whole_number_or_text)] = None
    volts: float | None = Field(None, ge=50, le=1500, description="From a phase to neutral")
    phases: int | None = Field(None, ge=1, le=_MOST_PHASES)
    unit: Annotated[Literal["A", "W"], BeforeValidator(lambda text: str(text).upper())] = "A"
    stack_level: int = Field(0, ge=0, le=10**6)

    @property
    def kw_per_amp(self) -> float:
        return (self.volts or _USUAL_VOLTS) * (self.phases or _MOST_PHASES) / 1000

    @property
    def step_kw(self) -> float:
        """A limit is in tenths of an amp, or in whole watts."""
        return self.kw_per_amp / 10 if self.unit == "A" else 0.001

    def least_kw(self, own_kw: float) -> float:
        """The lowest limit that it can be sent, given the vehicle's own minimum."""
        steps = max(LEAST_AMPS * self.kw_per_amp, own_kw) / self.step_kw
        return ceil(steps - _ROUNDING) * self.step_kw

    def period(self, start_seconds: int, steps: int) -> dict[str, Any]:
        limit = steps / 10 if self.unit == "A" else float(steps)
        phases = {"numberPhases": self.phases} if self.phases else {}
        return {"startPeriod": start_seconds, "limit": limit, **phases}


class Slot(NamedTuple):
    """As a schedule gives it. It is the same all through the slot, so that profiles compare."""

    start: str
    seconds: int

    @classmethod
    def between(cls, start: datetime, end: datetime) -> "Slot":
        start = start.astimezone(UTC) - _BACKDATED
        return cls(f"{start:%Y-%m-%dT%H:%M:%SZ}", (end.astimezone(UTC) - start).seconds)


def whole_steps(kw: np.ndarray, step_kw: np.ndarray) -> np.ndarray:
    """Rounded down, so that no cap is passed."""
    return np.floor(kw / step_kw + _ROUNDING).astype(np.int64)


def chargers_of(
    vehicles: Sequence[Vehicle], version: Format, warnings: list[str]
) -> dict[str | int, Charger]:
    """By the vehicle's id."""
    chargers = {}
    for place, vehicle in enumerate(vehicles):
        fields = {name: vehicle.others.get(name) for name in Charger.model_fields}
        given = {name: value for name, value in fields.items() if not is_blank(value)}
        charger = validate(Charger, given, f"vehicles.{place}")
        if charger.transaction is not None:
            charger.transaction = _transaction(charger.transaction, version, place)
        chargers[vehicle.id] = charger
    in_amps = {name: each for name, each in chargers.items() if each.unit == "A"}
    warnings += about_vehicles(
        "No transaction, so the profile is the connector's default",
        [name for name, each in chargers.items() if each.transaction is None],
    )
    warnings += about_vehicles(
        f"No volts or phases, so {_USUAL_VOLTS} V and {_MOST_PHASES} phases stand in",
        [name for name, each in in_amps.items() if None in (each.volts, each.phases)],
    )
    warnings += about_vehicles(
        "The volts seem to be between phases, which gives too few amps",
        [name for name, each in in_amps.items() if (each.volts or 0) > _HIGHEST_PHASE_VOLTS],
    )
    return chargers


def _transaction(given: int | str, version: Format, place: int) -> int | str:
    text = str(given)
    if version == "ocpp201" and len(text) <= _LONGEST_TRANSACTION:
        return text
    if version == "ocpp16" and text.removeprefix("-").isdecimal() and len(text) < 20:
        return int(text)
    kind = "a whole number" if version == "ocpp16" else f"{_LONGEST_TRANSACTION} characters at most"
    raise InputError(
        f"vehicles.{place}: transaction = {given!r:.80}: must be {kind} for {version}."
    )


def profile(charger: Charger, version: Format, slot: Slot, steps: list[int]) -> dict[str, Any]:
    """One limit for the slot, then the fallback for good: an expired profile limits nothing."""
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
