"""The error that a user can put right."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """A mistake in the input, such as an unknown setting or a file that cannot be read.

    It is a `ValueError`, and its message names the cause. The command `evcs` prints that message
    and exits with code 2.
    """


class UnknownKeywordError(InputError, TypeError):
    """An unknown setting. It is a `TypeError` too, which libraries that probe keywords expect."""


def unknown_name(kind: str, name: str, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the nearest one that is."""
    known = list(known)
    nearest = get_close_matches(name, known, n=1, cutoff=0.5)
    hint = f"Did you mean '{nearest[0]}'?" if nearest else f"Choose from: {', '.join(known)}."
    return InputError(f"Unknown {kind} '{name}'. {hint}")
