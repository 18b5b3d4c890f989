"""Describe a table of settings from its pydantic class.

A setting's description is the docstring below its field. The options for reading files have none,
and take the help of the flags with the same names.
"""

import json
from collections.abc import Iterator
from datetime import date
from functools import cache
from typing import Any, NamedTuple, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from evcs_torch._config import flag_of, inner_model
from evcs_torch.cli._main import build_parser
from evcs_torch.reading._options import ReadOptions
from evcs_torch.runs._settings import Settings
from generate.commands import commands, help_as_markdown
from generate.markdown import anchor, in_words, paragraphs, table, wrapped
from generate.python import docstring, package

_GIVEN_BY_NAME = "mix.stations"  # a file names them, though the class holds their tables
_TYPES = {
    "array": "list",
    "boolean": "true or false",
    "integer": "integer",
    "number": "number",
    "object": "table",
    "string": "string",
}
_LIMITS = {
    "minimum": "at least",
    "exclusiveMinimum": "above",
    "maximum": "at most",
    "exclusiveMaximum": "below",
}
_PLURALS = {"integer": "list of integers", "number": "list of numbers", "string": "list of strings"}


class Table(NamedTuple):
    key: str  # such as site.battery; the top of the file has ''
    model: type[BaseModel]
    is_repeated: bool

    @property
    def heading(self) -> str:
        return f"`[[{self.key}]]`" if self.is_repeated else f"`[{self.key}]`"


def tables(outer: Table | None = None) -> Iterator[Table]:
    """Yield a table, by default the whole file, and then each table within it."""
    outer = outer or Table("", Settings, False)
    yield outer
    for name, field in outer.model.model_fields.items():
        key, model = f"{outer.key}.{name}".lstrip("."), inner_model(field.annotation)
        if model and key != _GIVEN_BY_NAME:
            yield from tables(Table(key, model, get_origin(field.annotation) is tuple))


def keys_of(of: Table) -> list[str]:
    """Return the table's keys. At the top of the file, the tables themselves are left out."""
    fields = of.model.model_fields
    names = [name for name in fields if of.key or not inner_model(fields[name].annotation)]
    return sorted(names, key=lambda name: _is_reading_option(of.model, name))


def description(model: type[BaseModel], name: str) -> str:
    if _is_reading_option(model, name):
        return _reading_help().get(flag_of(name), "")
    owner = next(each for each in model.__mro__ if name in _source(each).members)
    return docstring(_source(owner)[name])


def describe(key: str) -> str:
    """Describe the `top` of a file, or a table such as `site` with all the tables within it."""
    if key == "top":
        return _keys(next(tables()))
    first, *inner = tables(next(each for each in tables() if each.key == key))
    parts = [_about(first), _keys(first)]
    for each in inner:
        if each == _first_with(each.model):
            parts += [f"### {each.heading}", _about(each), _keys(each)]
    return paragraphs(*parts)


def _is_reading_option(model: type[BaseModel], name: str) -> bool:
    return issubclass(model, ReadOptions) and name in ReadOptions.model_fields


@cache
def _reading_help() -> dict[str, str]:
    train = next(each for each in commands(build_parser()) if each.name == "evcs train")
    actions = [action for group in train.groups.values() for action in group]
    return {action.option_strings[0]: help_as_markdown(action) for action in actions}


def _source(model: type) -> Any:
    return package()[f"{model.__module__.removeprefix('evcs_torch.')}.{model.__name__}"]


def _first_with(model: type[BaseModel]) -> Table:
    """A class that serves several tables is described once, at the first of them."""
    return next(each for each in tables() if each.model is model)


def _about(of: Table) -> str:
    return wrapped(docstring(_source(of.model)))


def _keys(of: Table) -> str:
    schemas, rows = of.model.model_json_schema()["properties"], []
    for name in keys_of(of):
        field, kind = of.model.model_fields[name], _kind(schemas[name])
        if f"{of.key}.{name}" == _GIVEN_BY_NAME:
            kind = _PLURALS["string"]
        elif model := inner_model(field.annotation):
            words = "list of tables" if get_origin(field.annotation) is tuple else "table"
            kind = f"[{words}](#{anchor(_first_with(model).heading)})"
        rows.append((f"`{name}`", kind, _default(field), description(of.model, name)))
    return table(("Key", "Type", "Default", "Meaning"), rows)


def _kind(schema: dict[str, Any]) -> str:
    """Put a JSON schema into words, with the range of a number."""
    schema = schema.get("anyOf", [schema])[0]  # any second choice is None
    if choices := schema.get("enum", [schema["const"]] if "const" in schema else []):
        return in_words([f"`{each}`" for each in choices], "or")
    kind = schema.get("type", "object")
    if kind == "array":
        return _PLURALS.get(schema["items"].get("type"), _TYPES[kind])
    if schema.get("format") == "date":
        return "date"
    if "minimum" in schema and "maximum" in schema:
        return f"{_TYPES[kind]}, {schema['minimum']:,.10g} to {schema['maximum']:,.10g}"
    limits = [f"{words} {schema[key]:,.10g}" for key, words in _LIMITS.items() if key in schema]
    return ", ".join([_TYPES[kind], *limits])


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    value = field.get_default(call_default_factory=True)
    if value is None:
        return "not set"
    if isinstance(value, BaseModel):
        return "its defaults"
    return "empty" if value in ((), {}, "") else f"`{_toml(value)}`"


def _toml(value: Any) -> str:
    if isinstance(value, BaseModel):
        given = value.model_dump(exclude_defaults=True).items()
        return "{" + ", ".join(f"{key} = {_toml(each)}" for key, each in given) + "}"
    if isinstance(value, tuple):
        return f"[{', '.join(map(_toml, value))}]"
    if isinstance(value, float):
        return f"{value:g}"
    return value.isoformat() if isinstance(value, date) else json.dumps(value)
