"""The settings of a recipe that name code: its algorithm, its policy, and keywords for classes."""

from collections.abc import Callable, Mapping
from typing import Any

from evcs_torch._code import Code

TRUSTED_PACKAGES = ("evcs_torch", "stable_baselines3", "sb3_contrib")


def is_trusted(algorithm: str) -> bool:
    """Whether importing it can run only this package's code or SB3's."""
    return algorithm.replace(":", ".").rpartition(".")[0] in TRUSTED_PACKAGES


def names_code(key: str, value: Any) -> bool:
    """Whether a setting is a class, or an import path that only the user may have imported."""
    if key not in ("algorithm", "policy", "activation_fn") and not key.endswith("_class"):
        return False
    if isinstance(value, Code) or not isinstance(value, str):
        return isinstance(value, Code) or callable(value)
    if key == "algorithm":
        return not is_trusted(value)
    return ":" in value or "." in value or key.endswith("_class")


def map_code(table: Mapping[str, Any], change: Callable[[Any, str], Any]) -> dict[str, Any]:
    """An `[agent]` table, or one within it, with `change(value, key)` for each that names code."""
    changed = dict(table)
    for key, value in table.items():
        if isinstance(value, Mapping):
            changed[key] = map_code(value, change)
        elif names_code(key, value):
            changed[key] = change(value, key)
    return changed


def code_in(table: Mapping[str, Any]) -> dict[str, Any]:
    """The settings that name code, by their last key."""
    found: dict[str, Any] = {}
    map_code(table, lambda value, key: found.setdefault(key, value))
    return found
