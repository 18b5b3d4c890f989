"""What a live station reports, checked for form. What is merely untidy passes."""

import json
import math
import re
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime, timedelta, tzinfo
from difflib import get_close_matches
from typing import Annotated, Any, NamedTuple

from pydantic import BaseModel, BeforeValidator, Field, PlainValidator, model_validator

from evcs_torch._config import decode_text, syntax_error, validate
from evcs_torch._errors import InputError, unknown_name

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_WATCHED = ("id", "energy_kwh", "departure", "max_kw", "arrival")  # for misspellings
_DATE_AND_TIME = re.compile(r"\d{4}-?\d\d-?\d\d[T ]\d")


def _is_blank(value: Any) -> bool:
    """None, or what people, NumPy and pandas put for a missing value."""
    return str(value).strip().lower() in ("", "none", "null", "n/a", "na", "nan", "nat", "<na>")


def _number(value: Any) -> float | None:
    if not isinstance(value, float) and _is_blank(value):
        return None
    try:
        if not isinstance(value, bool):
            return float(value) if math.isfinite(float(value)) else None
    except (TypeError, ValueError, OverflowError):
        pass
    raise ValueError("must be a number, such as 12.5")


def _number_if_any(value: Any) -> float | None:
    """For a field that another system may have with another meaning."""
    try:
        return _number(value)
    except ValueError:
        return None


def _time(value: Any) -> datetime:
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


def _rows(value: Any) -> Any:
    """A list, from any sequence or from a pandas table."""
    if hasattr(value, "columns"):
        return value.to_dict("records")
    if isinstance(value, str | bytes | Mapping) or not isinstance(value, Iterable):
        raise ValueError("must be a list")
    return list(value)


class Quote(NamedTuple):
    time: datetime | None
    price: float | None


def _quotes(value: Any, name: str = "price") -> tuple[Quote, ...]:
    """From every accepted form of prices. Weeks of them come with each call, so this is lean."""
    if value is None or isinstance(value, int | float):
        value = [] if value is None else [value]
    elif isinstance(value, Mapping) and name in value:
        value = [value]
    elif isinstance(value, Mapping) or (_has_time_index(value) and not hasattr(value, "columns")):
        value = [{"time": time, name: price} for time, price in value.items()]
    elif _has_time_index(value):
        value = value.rename_axis("time").reset_index()
    quotes = tuple(_quote(index, row, name) for index, row in enumerate(_rows(value)))
    if len({quote.time is None for quote in quotes}) > 1:
        raise ValueError(f"give a time with every {name}, or with none")
    return quotes


def _quote(index: int, row: Any, name: str) -> Quote:
    try:
        if isinstance(row, float) or not isinstance(row, Mapping):
            return Quote(None, _number(row))
        return Quote(_time(row["time"]), _number(row[name]))
    except KeyError:
        problem = f"must have a time and a {name}"
    except ValueError as error:
        problem = str(error)
    raise ValueError(f"entry {index}, {row!r:.80}, {problem}")


def _has_time_index(value: Any) -> bool:
    return hasattr(getattr(value, "index", None), "tz")


Number = Annotated[float | None, BeforeValidator(_number)]
Amount = Annotated[Annotated[float, Field(ge=0, le=1e9)] | None, BeforeValidator(_number)]
OptionalTime = Annotated[
    datetime | None, BeforeValidator(lambda value: None if _is_blank(value) else _time(value))
]


class Vehicle(BaseModel):
    """Other systems' fields are ignored, unless one looks like a slip for one of ours."""

    id: Annotated[str | int, BeforeValidator(_id)]
    energy_kwh: Number
    departure: OptionalTime
    max_kw: Amount = None
    arrival: OptionalTime = None
    delivered_kwh: Annotated[float | None, BeforeValidator(_number_if_any)] = None
    full: Annotated[bool, BeforeValidator(lambda value: str(value).lower() in ("true", "1"))] = (
        False
    )

    @model_validator(mode="before")
    @classmethod
    def _no_slips(cls, fields: Any) -> Any:
        if not isinstance(fields, Mapping):
            raise ValueError(f"must be an object with {', '.join(_WATCHED)}")
        absent = [name for name in _WATCHED if name not in fields]
        for name in fields.keys() - cls.model_fields.keys() if absent else ():
            if meant := get_close_matches(str(name).lower(), absent, n=1, cutoff=0.7):
                raise ValueError(f"Unknown field '{name}'. Did you mean '{meant[0]}'?")
        return dict(fields)


Quotes = Annotated[tuple[Quote, ...], PlainValidator(lambda value: _quotes(value))]
Readings = Annotated[tuple[Quote, ...], PlainValidator(lambda value: _quotes(value, "kw"))]


class LiveState(BaseModel):
    """The arguments of `Controller.dispatch`."""

    time: Annotated[datetime, BeforeValidator(_time)]
    prices: Quotes = ()
    vehicles: Annotated[tuple[Vehicle, ...], BeforeValidator(_rows)]
    day_ahead: Quotes = ()
    month_peak_kw: Amount = None
    cap_kw: Amount = None
    timezone: str | None = None
    load: Readings = ()
    solar: Readings = ()
    month_peaks_kw: Annotated[
        tuple[Amount, ...], BeforeValidator(lambda value: () if value is None else _rows(value))
    ] = ()


def check_state(fields: Any) -> LiveState:
    if not isinstance(fields, Mapping):
        raise InputError("The state must be an object with time, prices and vehicles.")
    for name in fields.keys() - LiveState.model_fields.keys():
        raise unknown_name("field", name, LiveState.model_fields)
    state = validate(LiveState, fields)
    # A limit that is lost on the way must not turn into no limit.
    if state.cap_kw is None and str(fields.get("cap_kw")) not in ("None", "inf"):
        raise InputError(f"cap_kw = {fields['cap_kw']!r}: must be a number, or left out.")
    if not 1900 <= state.time.year <= 2200:
        raise InputError(f"time = {state.time.isoformat()}: must lie between 1900 and 2200.")
    _refuse_repeats("vehicle id", [str(vehicle.id) for vehicle in state.vehicles])
    return state


def read_state(content: bytes, source: object) -> LiveState:
    """From JSON, in any of the encodings that editors and shells save it in."""
    text = decode_text(content, source)
    try:
        return check_state(json.loads(text, object_pairs_hook=_object))
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    except (ValueError, RecursionError) as error:
        raise syntax_error(source, "JSON", text, error) from None


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    _refuse_repeats("key", [key for key, _ in pairs])
    return dict(pairs)


def _refuse_repeats(kind: str, names: list[str]) -> None:
    seen = set()
    for name in names:
        if name in seen:
            raise InputError(f"The {kind} '{name}' appears twice.")
        seen.add(name)


def instant_us(time: datetime, zone: tzinfo) -> int:
    """Microseconds since 1970. A time without an offset is on the clock of `zone`."""
    if time.tzinfo is None:
        wall = datetime.combine(time.date(), time.time())  # pandas would raise errors of its own
        first, second = (wall.replace(tzinfo=zone, fold=fold) for fold in (0, 1))
        if first.utcoffset() != second.utcoffset():
            raise InputError(
                f"The clocks of {zone} skip or repeat {time.isoformat()}. Give it with its offset."
            )
        time = first
    return (time - _EPOCH) // timedelta(microseconds=1)
