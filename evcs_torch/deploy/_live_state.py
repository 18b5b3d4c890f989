"""What a live station reports, checked for form. Values that are only doubtful pass."""

import json
from collections.abc import Mapping
from datetime import datetime
from difflib import get_close_matches
from functools import lru_cache
from typing import Annotated, Any, Literal, get_args

from pydantic import BaseModel, BeforeValidator, Field, WithJsonSchema, model_validator
from pydantic.json_schema import SkipJsonSchema

from evcs_torch._config import decode_text, syntax_error, validate
from evcs_torch._errors import InputError, unknown_name
from evcs_torch._output import printable
from evcs_torch.data._align import MAX_VEHICLES
from evcs_torch.data._circuits import LINES
from evcs_torch.deploy._values import (
    Amount,
    Flag,
    Id,
    LooseNumber,
    Name,
    Number,
    OptionalTime,
    Prices,
    Quotes,
    Readings,
    as_rows,
    as_time,
    driver_if_any,
    number_if_any,
)
from evcs_torch.reading._calendar import zone_named

Format = Literal["ocpp16", "ocpp201"]
FORMATS = get_args(Format)
_WATCHED = ("id", "energy_kwh", "departure", "max_kw", "arrival")  # for misspellings
_NO_LIMIT = {"cap_kw": ("None", "inf"), "reserved_kw": ("None",), "fuse_amps": ("None",)}
# A mistake in one of these needs a warning, so it is kept among the vehicle's `others`.
_NUMBERS_TO_WARN_OF = ("min_kw", "priority", "max_pauses")
_TIME_FORM, _KWH_FORM = {"type": "string", "format": "date-time"}, {"type": "number"}
_PAST_STAY = dict.fromkeys(("arrival", "departure", "stated_departure"), _TIME_FORM)
_PAST_STAY |= dict.fromkeys(("energy_kwh", "stated_kwh"), _KWH_FORM)
_PAST_STAYS_FORM = WithJsonSchema(
    {"type": "array", "items": {"type": "object", "properties": _PAST_STAY}}
)


class Vehicle(BaseModel):
    """One vehicle that is plugged in.

    Energy is in kWh, power in kW and `soc` in percent. An unknown field is ignored, unless it looks
    like a misspelling of a known one.
    """

    id: Id
    energy_kwh: Number
    departure: OptionalTime
    max_kw: Amount = None
    min_kw: LooseNumber = None
    arrival: OptionalTime = None
    delivered_kwh: LooseNumber = None
    full: Flag = False
    charger: Name = None
    phase: Name = None
    tail_kw: LooseNumber = None
    tail_per_hour: LooseNumber = None
    soc: LooseNumber = None
    target_soc: LooseNumber = None
    capacity_kwh: LooseNumber = None
    power_kw: LooseNumber = None
    granted_kw: LooseNumber = None
    measured_top_kw: LooseNumber = None
    priority: LooseNumber = None
    charge_now: Flag = False
    pauses: LooseNumber = None
    max_pauses: LooseNumber = None
    keep_minimum: Flag = False
    silent: Flag = False
    reserve_kw: LooseNumber = None
    driver: Annotated[str | None, BeforeValidator(driver_if_any)] = (
        None  # only a service with a state file reads it
    )
    past_stays: Annotated[Any, _PAST_STAYS_FORM] = None  # only a run with habits reads them
    others: SkipJsonSchema[Any] = None  # as they were given

    @model_validator(mode="before")
    @classmethod
    def _no_slips(cls, fields: Any) -> Any:
        if not isinstance(fields, Mapping):
            raise ValueError(f"must be an object with {', '.join(_WATCHED)}")
        if "soc" in fields and "energy_kwh" not in fields:
            if "capacity_kwh" not in fields:
                raise ValueError("'energy_kwh' is missing, and soc needs capacity_kwh to give it.")
            fields = {**fields, "energy_kwh": None}
        others = {name: fields[name] for name in _foreign(tuple(fields))}
        for name in _NUMBERS_TO_WARN_OF:
            if name in fields and number_if_any(fields[name]) is None:
                others[name] = fields[name]
        return {**fields, "others": others}


_VEHICLE_FIELDS = Vehicle.model_fields.keys() - {"others"}


def _foreign(names: tuple[Any, ...]) -> list[Any]:
    """Return a vehicle's unknown fields. One that looks like a misspelling is refused."""
    absent = tuple(name for name in _WATCHED if name not in names)
    foreign = [name for name in names if name not in _VEHICLE_FIELDS]
    for name in foreign if absent else ():
        if meant := _slip_for(str(name)[:40], absent):
            raise ValueError(f"Unknown field '{name!s:.40}'. Did you mean '{meant}'?")
    return foreign


@lru_cache(maxsize=256)
def _slip_for(name: str, absent: tuple[str, ...]) -> str | None:
    return next(iter(get_close_matches(name.lower(), absent, n=1, cutoff=0.7)), None)


def _for_each_line(value: Any) -> Any:
    if isinstance(value, Mapping) and {str(line).upper() for line in value} == set(LINES):
        value = [amps for _, amps in sorted(value.items(), key=lambda item: item[0].upper())]
    rows = () if value is None else as_rows(value)
    if value is not None and len(rows) != len(LINES):
        raise ValueError("must be three numbers: the building's current on L1, L2 and L3")
    return rows


def _vehicle_rows(value: Any) -> Any:
    rows = as_rows(value)
    if len(rows) > MAX_VEHICLES:
        raise ValueError(f"there are {len(rows):,}; the limit is {MAX_VEHICLES:,}")
    return rows


class LiveState(BaseModel):
    """The present state of the station. Its fields are the arguments of `Controller.dispatch`."""

    time: Annotated[datetime, BeforeValidator(as_time)]
    prices: Prices = Field(default_factory=Quotes)
    vehicles: Annotated[tuple[Vehicle, ...], BeforeValidator(_vehicle_rows)]
    day_ahead: Prices = Field(default_factory=Quotes)
    month_peak_kw: Amount = None
    cap_kw: Amount = None
    reserved_kw: Amount = None
    timezone: str | None = Field(None, max_length=100)
    load: Readings = Field(default_factory=Quotes)
    solar: Readings = Field(default_factory=Quotes)
    month_peaks_kw: Annotated[
        tuple[Amount, ...], BeforeValidator(lambda value: () if value is None else as_rows(value))
    ] = Field((), max_length=1000)
    format: Format | None = None
    fuse_amps: Amount = None
    phase_amps: Annotated[tuple[Number, ...], BeforeValidator(_for_each_line)] = ()
    battery_kwh: Number = None
    max_pauses: Annotated[int | None, Field(ge=0)] = None
    keep_minimum: bool | None = None
    test_rates: bool | None = None


class Departed(BaseModel):
    """The last figures of a vehicle that has left. Any other field of it is ignored."""

    id: Id
    departure: OptionalTime = None
    delivered_kwh: LooseNumber = None
    missing_kwh: LooseNumber = None  # what it still wanted, if that is known


class NewState(LiveState):
    """A call to a service with a state file, which carries only what is new."""

    departed: Annotated[tuple[Departed, ...], BeforeValidator(_vehicle_rows)] = ()
    resend: bool = False


def check_state(fields: Any, form: type[LiveState] = LiveState) -> LiveState:
    """Return the state, or raise an `InputError` that says which field is malformed."""
    try:
        return _checked(fields, form)
    except InputError as error:  # it may quote an id, and end up in a log
        raise InputError(printable(str(error))) from None


def _checked(fields: Any, form: type[LiveState]) -> LiveState:
    if not isinstance(fields, Mapping):
        raise InputError("The state must be an object with time, prices and vehicles.")
    for name in fields.keys() - form.model_fields.keys():
        if name in NewState.model_fields:
            raise InputError(f"'{name}' is a field only for `evcs serve --state`.")
        raise unknown_name("field", f"{name!s:.40}", form.model_fields)
    state = validate(form, fields)
    # A limit that is lost on the way must not turn into no limit.
    for name, means_none in _NO_LIMIT.items():
        if getattr(state, name) is None and str(fields.get(name)) not in means_none:
            raise InputError(f"{name} = {fields[name]!r:.80}: must be a number, or left out.")
    if state.timezone:
        try:
            zone_named(state.timezone)
        except InputError as error:
            raise InputError(f"timezone: {error}") from None
    if not 1900 <= state.time.year <= 2200:
        raise InputError(f"time = {state.time.isoformat()}: must lie between 1900 and 2200.")
    _refuse_repeats("vehicle id", [str(vehicle.id) for vehicle in state.vehicles])
    return state


def read_state(
    content: bytes,
    source: object,
    default_format: str | None = None,
    form: type[LiveState] = LiveState,
) -> LiveState:
    """Read a state from JSON."""
    fields = read_json(content, source)
    if isinstance(fields, dict) and fields.get("format") is None:
        fields["format"] = default_format
    try:
        return check_state(fields, form)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    except RecursionError:
        raise InputError(f"{source}: a field is nested too deeply.") from None


def read_json(content: bytes, source: object) -> Any:
    """Read JSON in any of the encodings that editors and shells save it in."""
    text = decode_text(content, source)
    try:
        return json.loads(text, object_pairs_hook=_object)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    except (ValueError, RecursionError) as error:
        raise syntax_error(source, "JSON", text, error) from None


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table = dict(pairs)
    if len(table) < len(pairs):
        _refuse_repeats("key", [key for key, _ in pairs])
    return table


def _refuse_repeats(kind: str, names: list[str]) -> None:
    seen = set()
    for name in names:
        if name in seen:
            raise InputError(f"The {kind} '{printable(name[:40])}' appears twice.")
        seen.add(name)
