"""Writing files so that a crash loses nothing and users' text stays text."""

import os
import re
import secrets
import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import tomli_w

from evcs_torch._errors import InputError

_NUMBER_LIST = re.compile(r"^(\w+) = \[\n((?: +[-+.e\d]+,\n)+)\]", re.MULTILINE)
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


@contextmanager
def atomic(path: str | Path) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` only once it is whole and on disk."""
    path = Path(path)
    if path.is_dir():
        raise InputError(f"{path} is a folder; give the name of a file.")
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{secrets.token_hex(4)}.partial{path.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def write_atomically(path: str | Path, content: str | bytes) -> None:
    """Replace `path` with `content` (text as UTF-8), or leave it as it was."""
    with atomic(path) as scratch:
        scratch.write_bytes(content.encode() if isinstance(content, str) else content)


def inert(text: str) -> str:
    """Prefix an apostrophe to a CSV cell that a spreadsheet would run as a formula."""
    is_number = text[1:].replace(".", "", 1).isdigit() and text[0] == "-"
    return f"'{text}" if text.startswith(_FORMULA_STARTS) and not is_number else text


def printable(text: str) -> str:
    """Remove control characters, which terminals act on and SVG cannot hold."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def in_a_row(items: Sequence[str], between: str = ", ", before_last: str = " and ") -> str:
    """One or more items as a sentence lists them, such as "a, b and c"."""
    return before_last.join(filter(None, [between.join(items[:-1]), items[-1]]))


def toml_text(tables: dict[str, Any]) -> str:
    return _NUMBER_LIST.sub(_wrap_numbers, tomli_w.dumps(tables))


def _wrap_numbers(match: re.Match[str]) -> str:
    """Put many numbers on each line. tomli-w gives each its own, which makes a file very long."""
    numbers = " ".join(re.sub(r"\.0,", ",", number) for number in match[2].split())
    line = f"{match[1]} = [{numbers[:-1]}]"
    if len(line) <= 100:
        return line
    return f"{match[1]} = [\n{textwrap.indent(textwrap.fill(numbers, 96), '    ')}\n]"
