"""Cells as numbers, whichever marks they use for decimals and thousands."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from evcs_torch._errors import InputError
from evcs_torch.reading._notes import Caution
from evcs_torch.reading.tables import _patterns as patterns
from evcs_torch.reading.tables._sheet import Column, Sheet

# By decimal mark: what a number can look like with it.
_SPELLING = {
    ".": r"^[-+]?(?:[1-9]\d{0,2}(?:,\d{3})+(?:\.\d*)?|\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?$",
    ",": r"^[-+]?(?:[1-9]\d{0,2}(?:\.\d{3})+(?:,\d*)?|\d+,?\d*|,\d+)(?:e[-+]?\d+)?$",
}
_MOST_UNREADABLE = 0.2  # beyond this share, the column is something else


def read_numbers(sheet: Sheet, column: Column, decimal: str | None) -> np.ndarray:
    """Floats, with NaN for a cell that is blank or no finite number."""
    cells, which = column.distinct()
    text = _bare(cells)
    point, comma = (matches(text, _SPELLING[mark]) for mark in ".,")
    either = point & comma & matches(text, "[.,]")  # 1,234
    with_point = pc.replace_substring(text, ",", "")
    with_comma = pc.replace_substring(pc.replace_substring(text, ".", ""), ",", ".")
    values = to_floats(pc.if_else(point, with_point, pc.if_else(comma, with_comma, "")))[which]
    if either.any():
        shows = {".": (point & ~comma)[which], ",": (comma & ~point)[which]}
        rows = either[which] & (_decimal_marks(sheet, column, either[which], shows, decimal) == ",")
        values[rows] = to_floats(pc.if_else(either, with_comma, ""))[which[rows]]
    return np.where(np.isfinite(values), values, np.nan)


def checked_numbers(
    sheet: Sheet, column: Column, decimal: str | None, flag: str, notes: list[str]
) -> np.ndarray:
    """As `read_numbers`, with a note of the cells that are no number."""
    values = read_numbers(sheet, column, decimal)
    report_unreadable(sheet, column, np.isnan(values), "a number", flag, notes)
    return values


def cell_suffixes(column: Column) -> tuple[list[str], np.ndarray]:
    """The different texts that follow the numbers, such as `kwh`, and which each row has."""
    if (
        all(cell[-1].isdigit() for cell in column.sample)
        and not pc.any(pc.ends_with(column.cells, "h")).as_py()
    ):
        return [""], np.zeros(len(column.cells), int)
    cells, which = column.distinct()
    suffixes = pc.replace_substring_regex(normal(cells), r"^.*\d", "").dictionary_encode()
    return suffixes.dictionary.to_pylist(), suffixes.indices.to_numpy()[which]


def report_unreadable(
    sheet: Sheet, column: Column, failed: np.ndarray, what: str, flag: str, notes: list[str]
) -> None:
    """Name the cells that hold something but not `what`; stop if there are many."""
    if not failed.any() or not (unreadable := failed & ~column.blank()).any():
        return
    count = int(unreadable.sum())
    example = sheet.quote(column, int(np.argmax(unreadable)))
    text = f"{count:,} of the cells in '{column.name}' cannot be read as {what}, such as {example}."
    if failed.all() or count > max(3, _MOST_UNREADABLE * len(sheet)):
        raise InputError(f"{text} Correct them, or choose another column with {flag}.")
    notes.append(Caution(text))


def matches(text: pa.Array, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(text, pattern).to_numpy(zero_copy_only=False)


def to_floats(text: pa.Array) -> np.ndarray:
    """Plain digits as floats, with NaN for an empty or missing cell."""
    present = pc.if_else(pc.equal(text, ""), pa.scalar(None, pa.string()), text)
    return present.cast(pa.float64()).to_numpy(zero_copy_only=False, writable=True)


def normal(cells: pa.Array) -> pa.Array:
    """Lower case, with plain digits and single plain spaces."""
    if not pc.all(pc.string_is_ascii(cells)).as_py():
        cells = pc.replace_substring(pc.utf8_normalize(cells, "NFKC"), "\u2212", "-")
    if pc.any(pc.match_substring(cells, "  ")).as_py():
        cells = pc.replace_substring_regex(cells, " +", " ")
    return pc.utf8_lower(cells)


def _bare(cells: pa.Array) -> pa.Array:
    """Without currency signs, units and spaces, and with any minus sign in front."""
    text = normal(cells.cast(pa.string()))
    if matches(text, r"[^-\d.,]|.-").any():
        for pattern, replacement in (
            (patterns.NUMBER_AFFIX, ""),
            (r"(\d)[ '\x{2019}](\d{3})", r"\1\2"),
            (r"(\d)[ '\x{2019}](\d{3})", r"\1\2"),
            (r"^ *\( *([\d.,]+) *\) *$|^ *([\d.,]+)- *$", r"-\1\2"),
            (r"^ *[-\x{2013}] *", "-"),
        ):
            text = pc.replace_substring_regex(text, pattern, replacement)
    return pc.utf8_trim_whitespace(text)


def _decimal_marks(
    sheet: Sheet,
    column: Column,
    either: np.ndarray,
    shows: dict[str, np.ndarray],
    decimal: str | None,
) -> np.ndarray:
    """The mark of each row: that which its own file shows, if it shows one."""
    point, comma = (np.bincount(sheet.source, shows[mark])[sheet.source] > 0 for mark in ".,")
    marks = np.where(point, ".", ",")
    if (left_open := either & (point == comma)).any():
        shown = {mark for mark, rows in shows.items() if rows.any()}
        marks[left_open] = _decimal_mark(sheet, column, int(np.argmax(left_open)), shown, decimal)
    return marks


def _decimal_mark(
    sheet: Sheet, column: Column, row: int, shown: set[str], decimal: str | None
) -> str:
    """The mark that the column shows, or else the rest of the sheet, or else the flag."""
    if not shown:
        others = [cell for other in sheet.holding("number") for cell in other.sample]
        for mark, other in (".,", ",."):
            if any(
                re.match(_SPELLING[mark], c) and not re.match(_SPELLING[other], c) for c in others
            ):
                shown.add(mark)
    if len(shown) == 1:
        return shown.pop()
    has_commas = pc.any(pc.match_substring(column.cells, ",")).as_py()
    if not has_commas and sheet.separator in (",", ""):
        return "."
    if decimal is None and (has_commas or sheet.separator == ";"):
        raise InputError(
            f"In {sheet.quote(column, row)}, the mark could be for decimals or for thousands. "
            "Give the decimal mark: --decimal . or --decimal ,"
        )
    return decimal or "."
