"""Warnings that name vehicles."""

from collections.abc import Iterable

NAME_LETTERS = 40  # of an id or a field; the rest is cut off
_IDS_IN_A_WARNING = 5


def about_vehicles(message: str, ids: Iterable[str | int]) -> list[str]:
    """A warning that names the first few, or none if there are none."""
    names = [f"{name!s:.{NAME_LETTERS}}" for name in ids]
    more = len(names) - _IDS_IN_A_WARNING
    listed = ", ".join(names[:_IDS_IN_A_WARNING]) + f" and {more:,} more" * (more > 0)
    return [f"{message}: {listed}."] if names else []
