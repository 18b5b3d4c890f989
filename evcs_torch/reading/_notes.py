"""How much a note matters. A plain one says what was understood, and only `evcs data` shows it."""

from collections.abc import Iterable

_WARNING = "Warning: "  # in the text, so that it outlasts being stored


class Caution(str):
    """A note of a loss, a repair or an assumption, which every run on that data repeats."""

    def about(self, subject: str) -> "Caution":
        mark = _WARNING if is_warning(self) else ""
        return Caution(f"{mark}{subject}: {self.removeprefix(mark)}")


def warning(text: str) -> Caution:
    """A caution that the results may be wrong. It is shown before all other notes."""
    return Caution(_WARNING + text)


def is_warning(note: str) -> bool:
    return note.startswith(_WARNING)


def in_order(notes: Iterable[str]) -> tuple[str, ...]:
    """Each note once, with the warnings first."""
    return tuple(sorted(dict.fromkeys(notes), key=lambda note: not is_warning(note)))
