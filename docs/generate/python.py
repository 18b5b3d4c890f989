"""Describe a function or a class from its signature and its Google-style docstring.

Griffe reads the source and imports nothing, so the text does not depend on installed versions.
"""

import textwrap
from functools import cache
from pathlib import Path

import griffe

from generate.markdown import paragraphs, table

# The classes that public functions return, and that users do not import by name.
RETURNED = {
    "StationEnv": "envs._tensor_env.StationEnv",
    "Evaluation": "baselines._judge.Evaluation",
}
_LISTS = {"parameters": "Arguments", "other parameters": "Other arguments", "raises": "Errors"}
_STARS = {griffe.ParameterKind.var_positional: "*", griffe.ParameterKind.var_keyword: "**"}


@cache
def package() -> griffe.Module:
    return griffe.load("evcs_torch", search_paths=[Path(__file__).parents[2]])


def find(name: str) -> griffe.Class | griffe.Function:
    found = package()[RETURNED.get(name, name)]
    return found.final_target if found.is_alias else found


def docstring(of: griffe.Object) -> str:
    return of.docstring.value if of.docstring else ""


def sections(of: griffe.Object) -> list[griffe.DocstringSection]:
    if not of.docstring:
        return []
    return of.docstring.parse("google", warnings=False, returns_multiple_items=False)


def entries(of: griffe.Object, kind: str) -> dict[str, str]:
    """Return the entries of a docstring's `parameters` or `attributes`, with their texts."""
    listed = [each for part in sections(of) if part.kind.value == kind for each in part.value]
    return {each.name: each.description for each in listed}


def parameters(of: griffe.Class | griffe.Function) -> dict[str, griffe.Parameter]:
    """Return the public parameters, by their names with any stars in front."""
    public = [each for each in of.parameters if each.name not in ("self", "cls")]
    return {_STARS.get(each.kind, "") + each.name: each for each in public if each.name[0] != "_"}


def is_built_by_users(of: griffe.Class) -> bool:
    """Whether users call the class itself, as they do a learner, and not a function for it."""
    return of.path.startswith("evcs_torch.agents.")


def attributes(of: griffe.Class) -> dict[str, str]:
    """Return the description of each attribute and property that has one."""
    own = {n: each for n, each in of.members.items() if n[0] != "_" and each.is_attribute}
    return entries(of, "attributes") | {n: docstring(e) for n, e in own.items() if e.docstring}


def methods(of: griffe.Class) -> list[griffe.Function]:
    """Return the public methods. A learner's are those of Stable-Baselines3, and are left out."""
    public = [each for name, each in of.members.items() if name[0] != "_" and each.is_function]
    return [] if is_built_by_users(of) else public


def describe(name: str) -> str:
    found = find(name)
    if isinstance(found, griffe.Function):
        return paragraphs(_signature(found, f"evcs_torch.{name}"), _text(found))
    shows_signature = is_built_by_users(found) and parameters(found)
    rows = [(f"`{member}`", text) for member, text in attributes(found).items()]
    parts = [_signature(found, f"evcs_torch.{name}") if shows_signature else "", _text(found)]
    parts.append(table(("Attribute", "Meaning"), rows))
    for method in methods(found):
        parts += [f"### `{name}.{method.name}`", _signature(method, method.name), _text(method)]
    return paragraphs(*parts)


def _signature(of: griffe.Class | griffe.Function, name: str) -> str:
    items: list[str] = []
    for starred, each in parameters(of).items():
        is_first_keyword = not any(item.startswith("*") for item in items)
        if each.kind is griffe.ParameterKind.keyword_only and is_first_keyword:
            items.append("*")
        annotation = f": {each.annotation}" if each.annotation else ""
        has_default = each.default is not None and each.kind not in _STARS
        items.append(starred + annotation + f" = {each.default}" * has_default)
    returns = f" -> {of.returns}" if isinstance(of, griffe.Function) else ""
    text = f"{name}({', '.join(items)}){returns}"
    if len(text) > 80 and items:
        text = f"{name}(\n" + "".join(f"    {item},\n" for item in items) + f"){returns}"
    return f"```py\n{text}\n```"  # the tests run the blocks that are marked `python`


def _text(of: griffe.Object) -> str:
    parts = []
    for section in sections(of):
        kind = section.kind.value
        if kind == "text":
            parts.append(section.value)
        elif kind == "returns":
            (returned,) = section.value
            start = f"{returned.name}: " if returned.name else ""
            parts.append(f"**Returns:** {start}{returned.description}")
        elif kind in _LISTS:
            parts += [f"**{_LISTS[kind]}:**", "\n".join(map(_item, section.value))]
        elif kind != "attributes":
            raise ValueError(f"The docstring of {of.path} has a section '{kind}' with no layout.")
    return paragraphs(*parts)


def _item(entry: griffe.DocstringParameter | griffe.DocstringRaise) -> str:
    name = entry.annotation if isinstance(entry, griffe.DocstringRaise) else entry.name
    return f"- `{name}`: {textwrap.indent(entry.description, '    ').lstrip()}"
