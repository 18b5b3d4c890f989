"""The pieces of Markdown that all generated pages use."""

import re
import textwrap
from collections.abc import Iterable, Sequence


def one_line(text: str) -> str:
    return " ".join(text.split())


def wrapped(text: str) -> str:
    return textwrap.fill(one_line(text), 120, break_long_words=False, break_on_hyphens=False)


def paragraphs(*parts: str) -> str:
    """Join the parts that are not empty, with blank lines between them."""
    return "\n\n".join(filter(None, parts))


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Return a table, or nothing if there are no rows."""
    cells = [[one_line(cell).replace("|", "\\|") for cell in row] for row in rows]
    lines = [f"| {' | '.join(row)} |" for row in (header, *cells)]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]]) if cells else ""


def anchor(heading: str) -> str:
    """Return the anchor that GitHub gives a heading."""
    return re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-")


def in_words(items: Sequence[str], last: str) -> str:
    """Return `a, b and c`, with the word `last` before the final item."""
    return f"{', '.join(items[:-1])} {last} {items[-1]}" if items[1:] else items[0]
