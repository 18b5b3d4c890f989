"""The forms in which a live station may give a number, a name, a time or a series."""

import math
import re
from collections.abc import Iterable, Mapping
from datetime import datetime
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import BeforeValidator, Field, PlainValidator, WithJsonSchema

from evcs_torch.reading.sessions._drivers import NOBODY

_BLANKS = frozenset(("", "none", "null", "n/a", "na", "nan", "nat", "<na>"))
_DATE_AND_TIME = re.compile(r"\d{4}-?\d\d-?\d\d[T ]\d")


def is_blank(value: Any) -> bool:
    """None, or what people, NumPy and pandas put for a missing value."""
    return value is None or (type(value) is not int and str(value).strip().lower() in _BLANKS)


def _number(value: Any) -> float | None:
    if not isinstance(value, float | int) and is_blank(value):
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
    """Read a flag. It accepts 1.0, since a table with a gap turns True into that."""
    return str(value).strip().lower() in ("true", "yes", "1", "1.0")


def name_if_any(value: Any) -> str | None:
    """Read a name. It accepts 7.0 as 7, since a table with a gap turns integers into floats."""
    is_whole = isinstance(value, float) and value.is_integer()
    return None if is_blank(value) else str(int(value) if is_whole else value).strip()


def driver_if_any(value: Any) -> str | None:
    """Read a driver's id. As in a log, a name such as `guest` means an unknown driver."""
    name = name_if_any(value)
    return None if name is None or name.lower() in NOBODY else name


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
        "The value for the present slot": number,
        "One value for each slot": {"type": "array", "items": number},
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
Id = Annotated[str | int, BeforeValidator(_id)]
Name = Annotated[str | None, BeforeValidator(name_if_any)]
Flag = Annotated[bool, BeforeValidator(_is_yes)]
LooseNumber = Annotated[float | None, BeforeValidator(number_if_any)]  # None if it is malformed
Prices = Annotated[Quotes, PlainValidator(lambda v: _quotes(v, "price")), _quotes_form("price")]
Readings = Annotated[Quotes, PlainValidator(lambda v: _quotes(v, "kw")), _quotes_form("kw")]
