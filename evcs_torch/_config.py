"""Finding, merging and checking TOML settings."""

import json
import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar, get_args, get_origin

from pydantic import BaseModel, ValidationError

from evcs_torch._errors import InputError, unknown_name

TOML_FORMAT = 1
MAX_TEXT_BYTES = 20_000_000
BACKSLASH_HINT = (
    "Between double quotes a backslash starts an escape: write a Windows path with / or with \\\\."
)
_Model = TypeVar("_Model", bound=BaseModel)


def bundled(folder: str) -> dict[str, Path]:
    """The TOML files of `agents` or `envs` by name: in the wheel, or else in the checkout."""
    package = Path(__file__).parent
    root = package / "_bundled" if (package / "_bundled").is_dir() else package.parent
    return {path.stem: path for path in sorted((root / folder).glob("*.toml"))}


def find_toml(name: str | Path, folder: str, kind: str) -> Path:
    """The file that a built-in name or a path stands for."""
    if not isinstance(name, str | os.PathLike):
        raise InputError(f"Give the name or the file of one {kind} here, not {name!r:.80}.")
    path, known = Path(name).expanduser(), bundled(folder)
    if isinstance(name, str) and name in known:
        return known[name]
    if path.is_file():
        return path
    if path.suffix or len(path.parts) > 1:
        raise InputError(f"There is no {kind} file at {name}.")
    raise unknown_name(kind, str(name), known)


def decode_text(content: bytes, source: object) -> str:
    """Decode UTF-8, -16 or -32 text, with or without a byte-order mark, as editors save it."""
    if len(content) > MAX_TEXT_BYTES:
        raise InputError(f"{source} is over the limit of {MAX_TEXT_BYTES // 10**6} MB.")
    try:
        text = content.decode(json.detect_encoding(content))
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"{source}, line {line}, is not UTF-8 text. Save it as UTF-8.") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: Path) -> str:
    with path.open("rb") as file:
        return decode_text(file.read(MAX_TEXT_BYTES + 1), path)


def syntax_error(source: object, language: str, text: str, error: Exception) -> InputError:
    """Quote the line at fault, so that an unseen character or a pasted fence shows."""
    if not text.strip():
        return InputError(f"{source} is empty.")
    number, lines = re.search(r"line (\d+)", str(error)), text.split("\n")
    line = lines[min(int(number[1]), len(lines)) - 1].strip(" \t") if number else ""
    quoted = f" The line is {line!r}." if 0 < len(line) <= 120 else ""
    hint = f" {BACKSLASH_HINT}" if "\\" in line else ""
    return InputError(f"{source} is not valid {language}: {error}.{quoted}{hint}")


def read_toml(path: Path) -> dict[str, Any]:
    """The tables of a settings file, less its `format`, which is 1 where it is left out."""
    text = read_text(path)
    try:
        tables = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise syntax_error(path, "TOML", text, error) from None
    if not text.strip():
        raise InputError(
            f"{path} is empty. To use the defaults, write this line in it: format = {TOML_FORMAT}"
        )
    version = tables.pop("format", TOML_FORMAT)
    if str(version) not in (f"{TOML_FORMAT}", f"{TOML_FORMAT}.0"):
        raise InputError(
            f"{path} has format {version!r}, but this release reads format {TOML_FORMAT}. If a "
            "newer evcs-torch wrote the file, upgrade evcs-torch."
        )
    return tables


def merge(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return `base` with `changes` applied to it, table by table."""
    merged = dict(base)
    for key, value in changes.items():
        both_tables = isinstance(value, Mapping) and isinstance(base.get(key), Mapping)
        merged[key] = merge(base[key], value) if both_tables else value
    return merged


def nest(overrides: Mapping[str, Any], known: list[str]) -> dict[str, Any]:
    """Turn `{"cap_kw": 150}` or `{"site.cap_kw": 150}` into tables, given the full `known` keys."""
    tables: dict[str, Any] = {}
    for key, value in overrides.items():
        for part in reversed(full_key(key, known).split(".")):
            value = {part: value}
        tables = merge(tables, value)
    return tables


def full_key(key: str, known: list[str]) -> str:
    """Return the first known key that fits `key`, which may leave out any of its tables."""
    key = key.removeprefix(".")
    for full in known:
        if _abbreviates(key, full):
            return full
    names = known if "." in key else [full.rpartition(".")[2] for full in known]
    raise unknown_name("setting", key, names)


def _abbreviates(key: str, full: str) -> bool:
    *tables, name = key.split(".")
    *full_tables, full_name = full.split(".")
    return name == full_name and all(table in full_tables for table in tables)


def flag_of(name: str) -> str:
    """Return the command-line flag for a field's name: `--daily-km` for `daily_km`."""
    return f"--{name.replace('_', '-')}"


def setting_keys(model: type[BaseModel]) -> Iterator[str]:
    """The dotted key of every setting in `model`."""
    for name, field in model.model_fields.items():
        inner = inner_model(field.annotation)
        if inner and get_origin(field.annotation) is None:
            yield from (f"{name}.{key}" for key in setting_keys(inner))
        else:
            yield name
        if inner and type(None) in get_args(field.annotation):  # a table that may be left out
            yield from (f"{name}.{key}" for key in setting_keys(inner))


def validate(model: type[_Model], values: Any, source: object = "") -> _Model:
    """Build `model`, or raise one message on the first thing that is wrong."""
    try:
        return model.model_validate(values)
    except ValidationError as error:
        faults = error.errors()
    fault = next((each for each in faults if each["type"] == "extra_forbidden"), faults[0])
    key = ".".join(map(str, fault["loc"]))
    problem = fault["msg"].removeprefix("Value error, ")
    if fault["type"] == "extra_forbidden":
        message = str(_misspelt(model, fault["loc"]))
    elif fault["type"] == "missing":
        message = f"'{key}' is missing."
    elif not key or isinstance(fault["input"], dict) or _is_long_list(fault["input"]):
        message = f"{key}: {problem}" if key else problem
    else:
        message = f"{key} = {fault['input']!r:.80}: {problem[0].lower()}{problem[1:].rstrip('.')}."
    raise InputError(f"{source}: {message}" if source else message)


def _is_long_list(value: Any) -> bool:
    return isinstance(value, list) and len(repr(value)) > 80


def _misspelt(model: type[BaseModel], location: tuple[int | str, ...]) -> InputError:
    *tables, name = location
    elsewhere = [key for key in setting_keys(model) if key.endswith(f".{name}")]
    key = ".".join(map(str, location))
    if elsewhere:
        return InputError(f"Unknown setting '{key}'. Did you mean '{elsewhere[0]}'?")
    for table in tables:
        if isinstance(table, str):
            model = inner_model(model.model_fields[table].annotation) or model
    error = unknown_name("setting", str(name), model.model_fields)
    if "hyperparameters" in model.model_fields:
        return InputError(f"{error} The algorithm's own settings go under [agent.hyperparameters].")
    return error


def inner_model(annotation: Any) -> type[BaseModel] | None:
    """Return the class of settings in an annotation such as `Battery | None`, if it has one."""
    if get_origin(annotation) is None:
        is_model = isinstance(annotation, type) and issubclass(annotation, BaseModel)
        return annotation if is_model else None
    return next(filter(None, map(inner_model, get_args(annotation))), None)
