"""Bytes in any encoding, as UTF-8."""

import codecs
import json
import re
from contextlib import suppress

from evcs_torch._errors import InputError
from evcs_torch.reading.tables._sheet import NoTableError

_SAMPLE_BYTES = 2**16


def to_utf8(name: str, content: bytes, encoding: str | None, notes: list[str]) -> bytes:
    """Unicode is recognised; `encoding`, or else a detected code page, serves for the rest."""
    head, unicode = content[:1000], json.detect_encoding(content)
    has_mark = unicode in ("utf-16", "utf-32")
    if has_mark or (unicode.startswith("utf-16") and 1 / 3 < head.count(0) / len(head) <= 1 / 2):
        return _recode(name, content, unicode)
    if head.count(0) > max(1, len(head) / 100) or head.startswith(b"%PDF"):
        raise NoTableError(f"{name} is not CSV, Excel, JSON or Parquet.")
    content = content.removeprefix(codecs.BOM_UTF8)
    with suppress(UnicodeDecodeError):
        if content.isascii() or content.decode():
            return content
    if encoding is None:
        encoding = _code_page(content)
        notes.append(f"Text that is not Unicode was read as {encoding}; --encoding changes that.")
    return _recode(name, content, encoding)


def _code_page(content: bytes) -> str:
    """Code pages differ only in names and signs, so a wrong one changes no number or time."""
    sample = content[:_SAMPLE_BYTES]
    # Detectors are unreliable on a few stray accents, which Western text is by far likeliest
    # to have; other scripts come in runs.
    if not re.search(rb"[\x80-\xff]{4}", sample):
        return "cp1252" if not re.search(rb"[\x81\x8d\x8f\x90\x9d]", content) else "latin-1"
    from charset_normalizer import from_bytes

    best = from_bytes(content).best()
    return best.encoding if best else "latin-1"


def _recode(name: str, content: bytes, encoding: str) -> bytes:
    try:
        return content.decode(encoding).removeprefix("\ufeff").encode()
    except LookupError:
        raise InputError(f"Unknown --encoding '{encoding}'. Use a name such as cp1252.") from None
    except UnicodeError as error:
        raise InputError(
            f"{name} is not valid {encoding} ({error}). Give its code page with --encoding."
        ) from error
