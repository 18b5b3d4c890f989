"""What a live station reports, checked for form. What is merely untidy passes."""

import json
import math
import re
from collections.abc import Iterable, Mapping
from datetime import datetime
from difflib import get_close_matches
from functools import lru_cache
from typing import Annotated, Any, Literal, NamedTuple, get_args

import numpy as np
from pydantic import (
    BaseModel,
    BeforeValidator,
    Field,
    PlainValidator,
    WithJsonSchema,
    model_validator,
)
from pydantic.json_schema import SkipJsonSchema

from evcs_torch._config import decode_text, syntax_error, validate
from evcs_torch._errors import InputError, unknown_name
from evcs_torch._output import printable
from evcs_torch.data._align import MAX_VEHICLES
from evcs_torch.data._circuits import LINES
from evcs_torch.reading._calendar import zone_named

Format = Literal["ocpp16", "ocpp201"]
FORMATS = get_args(Format)
_WATCHED = ("id", "energy_kwh", "departure", "max_kw", "arrival")  # for misspellings
_NO_LIMIT = {"cap_kw": ("None", "inf"), "reserved_kw": ("None",), "fuse_amps": ("None",)}
_DATE_AND_TIME = re.compile(r"\d{4}-?\d\d-?\d\d[T ]\d")


def is_blank(value: Any) -> bool:
    """None, or what people, NumPy and pandas put for a missing value."""
    return str(value).strip().lower() in ("", "none", "null", "n/a", "na", "nan", "nat", "<na>")


def _number(value: Any) -> float | None:
    if not isinstance(value, float) and is_blank(value):
        return None
    try:
        if not isinstance(value, bool):
            return float(value) if math.isfinite(float(value)) else None
    except (TypeError, ValueError, OverflowError):
        pass
    raise ValueError("must be a number, such as 12.5")


def number_if_any(value: Any) -> float | None:
    """For a field that another system may have with another meaning."""
    try:
        return _number(value)
    except ValueError:
        return None


def _is_yes(value: Any) -> bool:
    """A table with a gap turns True into 1.0."""
    return str(value).strip().lower() in ("true", "yes", "1", "1.0")


def _name(value: Any) -> str | None:
    """A table with a gap turns the charger 7 into 7.0."""
    is_whole = isinstance(value, float) and value.is_integer()
    return None if is_blank(value) else str(int(value) if is_whole else value).strip()


def _for_each_line(value: Any) -> Any:
    if isinstance(value, Mapping) and {str(line).upper() for line in value} == set(LINES):
        value = [amps for _, amps in sorted(value.items(), key=lambda item: item[0].upper())]
    rows = () if value is None else as_rows(value)
    if value is not None and len(rows) != len(LINES):
        raise ValueError("must be three numbers: the building's current on L1, L2 and L3")
    return rows


def as_time(value: Any) -> datetime:
    """A datetime, or ISO 8601 text with a date and a time."""
    if isinstance(value, datetime) and value == value:  # NaT is unequal to itself
        return value
    try:
        if _DATE_AND_TIME.match(text := str(value).strip().upper()):
            return datetime.fromisoformat(text)
    except ValueError:
        pass
    raise ValueError("must be an ISO 8601 date and time, such as 2025-03-04T09:15:00-06:00")


def _id(value: Any) -> str | int:
    if isinstance(value, str) and value.strip():
        return value
    if hasattr(value, "__index__") and not isinstance(value, bool):
        return int(value)
    raise ValueError("must be text or a whole number")


def as_rows(value: Any) -> Any:
    """A list, from any sequence or from a pandas table."""
    if hasattr(value, "columns"):
        return value.to_dict("records")
    if isinstance(value, str | bytes | Mapping) or not isinstance(value, Iterable):
        raise ValueError("must be a list")
    return list(value)


class Quotes(NamedTuple):
    """Prices or readings, with a time for each or for none."""

    times: tuple[datetime, ...] = ()
    values: np.ndarray = np.zeros(0)  # NaN where one is missing


def _quotes(value: Any, name: str) -> Quotes:
    """From every accepted form. Weeks of them come with each call, so this is lean."""
    is_number_as_text = isinstance(value, str) and number_if_any(value) is not None
    if value is None or isinstance(value, int | float) or is_number_as_text:
        value = [] if value is None else [value]
    elif isinstance(value, Mapping) and name in value:
        value = [value]
    elif isinstance(value, Mapping) or (_has_time_index(value) and not hasattr(value, "columns")):
        value = [{"time": time, name: price} for time, price in value.items()]
    elif _has_time_index(value):
        value = value.rename_axis("time").reset_index()
    rows = value.tolist() if isinstance(value, np.ndarray) and value.ndim == 1 else as_rows(value)
    if quotes := _tidy_quotes(rows, name):
        return quotes
    times, numbers = zip(*(_quote(index, row, name) for index, row in enumerate(rows)), strict=True)
    if None in times and any(times):
        raise ValueError(f"give a time with every {name}, or with none")
    return Quotes(tuple(filter(None, times)), np.array(numbers, float))


def _tidy_quotes(rows: list[Any], name: str) -> Quotes | None:
    """Plain JSON, all at once. For anything else, each row is looked at by itself."""
    times: tuple[datetime, ...] = ()
    try:
        if set(map(type, rows)) == {dict}:
            texts, rows = [row["time"] for row in rows], [row[name] for row in rows]
            if not all(map(_DATE_AND_TIME.match, texts)):
                return None
            times = tuple(map(datetime.fromisoformat, texts))
        if not set(map(type, rows)) <= {float, int, type(None)}:
            return None
        numbers = np.array(rows, float)
    except (KeyError, TypeError, ValueError, OverflowError):
        return None
    return Quotes(times, np.where(np.isfinite(numbers), numbers, np.nan))


def _quote(index: int, row: Any, name: str) -> tuple[datetime | None, float | None]:
    try:
        if not isinstance(row, Mapping):
            return None, _number(row)
        return as_time(row["time"]), _number(row[name])
    except KeyError:
        problem = f"must have a time and a {name}"
    except ValueError as error:
        problem = str(error)
    raise ValueError(f"entry {index}, {row!r:.80}, {problem}")


def _quotes_form(name: str) -> WithJsonSchema:
    number = {"type": ["number", "null"]}
    row = {"time": {"type": "string", "format": "date-time"}, name: number}
    forms: dict[str, dict[str, Any]] = {
        "The present one": number,
        "One for each slot": {"type": "array", "items": number},
        "Rows": {"type": "array", "items": {"type": "object", "properties": row}},
        "By time": {"type": "object", "additionalProperties": number},
    }
    return WithJsonSchema({"anyOf": [form | {"title": title} for title, form in forms.items()]})


def _has_time_index(value: Any) -> bool:
    return hasattr(getattr(value, "index", None), "tz")


Number = Annotated[float | None, BeforeValidator(_number)]
Amount = Annotated[Annotated[float, Field(ge=0, le=1e9)] | None, BeforeValidator(_number)]
OptionalTime = Annotated[
    datetime | None, BeforeValidator(lambda value: None if is_blank(value) else as_time(value))
]
_TIME_FORM, _KWH_FORM = {"type": "string", "format": "date-time"}, {"type": "number"}
_PAST_STAY = dict.fromkeys(("arrival", "departure", "stated_departure"), _TIME_FORM)
_PAST_STAY |= dict.fromkeys(("energy_kwh", "stated_kwh"), _KWH_FORM)
_PAST_STAYS_FORM = WithJsonSchema(
    {"type": "array", "items": {"type": "object", "properties": _PAST_STAY}}
)


class Vehicle(BaseModel):
    """Other systems' fields are ignored, unless one looks like a slip for one of ours."""

    id: Annotated[str | int, BeforeValidator(_id)]
    energy_kwh: Number
    departure: OptionalTime
    max_kw: Amount = None
    min_kw: Annotated[float | None, BeforeValidator(number_if_any)] = None
    arrival: OptionalTime = None
    delivered_kwh: Annotated[float | None, BeforeValidator(number_if_any)] = None
    full: Annotated[bool, BeforeValidator(_is_yes)] = False
    charger: Annotated[str | None, BeforeValidator(_name)] = None
    phase: Annotated[str | None, BeforeValidator(_name)] = None
    tail_kw: Annotated[float | None, BeforeValidator(number_if_any)] = None
    tail_per_hour: Annotated[float | None, BeforeValidator(number_if_any)] = None
    past_stays: Annotated[Any, _PAST_STAYS_FORM] = None  # only a run with habits reads them
    others: SkipJsonSchema[dict[Any, Any]] = {}  # as they were given

    @model_validator(mode="before")
    @classmethod
    def _no_slips(cls, fields: Any) -> Any:
        if not isinstance(fields, Mapping):
            raise ValueError(f"must be an object with {', '.join(_WATCHED)}")
        absent = tuple(name for name in _WATCHED if name not in fields)
        own = cls.model_fields.keys() - {"others"}
        others = {name: value for name, value in fields.items() if name not in own}
        for name in others if absent else ():
            if meant := _slip_for(f"{name!s:.40}".lower(), absent):
                raise ValueError(f"Unknown field '{name!s:.40}'. Did you mean '{meant}'?")
        if number_if_any(fields.get("min_kw")) is None and not is_blank(fields.get("min_kw")):
            others["min_kw"] = fields["min_kw"]  # so that it is not dropped without a warning
        return {**fields, "others": others}


@lru_cache(maxsize=256)
def _slip_for(name: str, absent: tuple[str, ...]) -> str | None:
    return next(iter(get_close_matches(name, absent, n=1, cutoff=0.7)), None)


def _vehicle_rows(value: Any) -> Any:
    rows = as_rows(value)
    if len(rows) > MAX_VEHICLES:
        raise ValueError(f"there are {len(rows):,}; the limit is {MAX_VEHICLES:,}")
    return rows


Prices = Annotated[Quotes, PlainValidator(lambda v: _quotes(v, "price")), _quotes_form("price")]
Readings = Annotated[Quotes, PlainValidator(lambda v: _quotes(v, "kw")), _quotes_form("kw")]


class LiveState(BaseModel):
    """The arguments of `Controller.dispatch`."""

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


def check_state(fields: Any) -> LiveState:
    """Return the state, or raise an `InputError` that says which field is malformed."""
    try:
        return _checked(fields)
    except InputError as error:  # it may quote an id, and end up in a log
        raise InputError(printable(str(error))) from None


def _checked(fields: Any) -> LiveState:
    if not isinstance(fields, Mapping):
        raise InputError("The state must be an object with time, prices and vehicles.")
    for name in fields.keys() - LiveState.model_fields.keys():
        raise unknown_name("field", f"{name!s:.40}", LiveState.model_fields)
    state = validate(LiveState, fields)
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


def read_state(content: bytes, source: object, default_format: str | None = None) -> LiveState:
    """Read a state from JSON, in any of the encodings that editors and shells save it in."""
    text = decode_text(content, source)
    try:
        fields = json.loads(text, object_pairs_hook=_object)
        if isinstance(fields, dict) and fields.get("format") is None:
            fields["format"] = default_format
        return check_state(fields)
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
