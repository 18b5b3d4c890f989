"""Settings with several values, as `vary` and `draw` take them, and their combinations."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from evcs_torch._code import bind, name_of
from evcs_torch._errors import InputError

JOINER = "+"  # between settings that move together


class Axis(NamedTuple):
    keys: tuple[str, ...]  # as the user wrote them
    points: tuple[tuple[Any, ...], ...]  # each with a value for every key


def axes_of(vary: Mapping[Any, Any], verb: str = "vary") -> list[Axis]:
    """Build the axes from lists of values by key. The key `a+b`, or a tuple, joins settings."""
    if not isinstance(vary, Mapping):
        raise InputError(f"{verb} is a dict such as {{'cap_kw': [None, 120]}}, not {vary!r:.80}.")
    return [_axis(key, values, verb) for key, values in vary.items()]


def _axis(key: Any, values: Any, verb: str) -> Axis:
    names = key if isinstance(key, tuple) else str(key).split(JOINER)
    keys = tuple(str(name).strip() for name in names)
    title = JOINER.join(keys)
    if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
        raise InputError(f"To {verb} {title}, give a list of values, not {values!r:.80}.")
    points = []
    for value in values:
        point = [value] if len(keys) == 1 else value
        if not isinstance(point, list | tuple) or len(point) != len(keys):
            raise InputError(
                f"Each value of {title} needs {len(keys)} parts, one for each setting, but one "
                f"value is {value!r:.80}."
            )
        points.append(tuple(p.item() if isinstance(p, np.generic) else p for p in point))
    if not points:
        raise InputError(f"To {verb} {title}, give at least one value.")
    seen = set()
    for point in points:
        text = JOINER.join(str(shown(part)) for part in point)
        if text in seen:
            raise InputError(f"{title} is given the value {text} twice.")
        seen.add(text)
    return Axis(keys, tuple(points))


def count_combinations(axes: Sequence[Axis]) -> int:
    return math.prod(len(axis.points) for axis in axes)


def combinations(axes: Sequence[Axis]) -> Iterator[dict[str, Any]]:
    """Every way to take one point of each axis, as values by key."""
    keys = [key for axis in axes for key in axis.keys]
    for points in product(*(axis.points for axis in axes)):
        yield dict(zip(keys, (value for point in points for value in point), strict=True))


def shown(value: Any) -> int | float | str:
    """Return a number as it is, and any other value in the form that `--vary` takes."""
    if value is None or isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int | float):
        return int(value) if float(value).is_integer() else value
    if isinstance(value, list | tuple):
        return f"[{','.join(str(shown(each)) for each in value)}]"
    if isinstance(value, Mapping):
        return f"{{{','.join(f'{key}={shown(each)}' for key, each in value.items())}}}"
    return name_of(bind(value, "vary")) if callable(value) else str(value)


def spelled(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{key}={value}" for key, value in values.items())
