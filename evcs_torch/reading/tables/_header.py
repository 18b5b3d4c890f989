"""Finding the header among title rows, and building a sheet from the rows under it."""

import re
from collections.abc import Iterable, Sequence
from itertools import islice, pairwise, zip_longest
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from evcs_torch.reading import _limits as limits
from evcs_torch.reading.tables import _patterns as patterns
from evcs_torch.reading.tables._sheet import NoTableError, Sheet, cell_kind
from evcs_torch.reading.tables._vocabulary import meanings

HEAD_ROWS = 120  # how far down a header is looked for
HOURS_ACROSS = 23  # this many hour labels make a header of a day's hours
QUARTER_LABEL = r"(?i)^h(\d\d?)q([1-4])$"  # OMIE's, from H1Q1 to H24Q4
_UNIT = re.compile(
    r"(?i)wh|\bkw\b|^[(\[]?m?w[)\]]?$|[$€£]|\b(eur|usd|gbp|nok|sek|dkk|utc|cet|min|h|hours?|s)\b"
)
_BARE_TIMES = [["stamp"], ["stamp"]]
_CELLS_AT_ONCE = 500_000
_MOST_TITLES = 400  # rows that are looked at for the start of a second table
_SAME_TIMES = 12  # this many rows that repeat the first times begin a second table


class Header(NamedTuple):
    names: list[str]
    first_row: int  # of the data
    title: str
    score: int  # how many names were recognised; -1 for a table with no header


def find_header(rows: Sequence[Sequence[str]]) -> Header | None:
    """The row of names that has data under it, with any row of units joined on."""
    check_width("A row", max(map(len, rows), default=0))
    filled = [(n, [cell.strip() for cell in row]) for n, row in enumerate(rows) if any(row)]
    kinds = [_kinds(row) for _, row in filled]
    is_names = [_is_names(row, kind) for (_, row), kind in zip(filled, kinds, strict=True)]
    is_data = [
        len(kind) > 1 and set(kind) != {"text"} and not names
        for kind, names in zip(kinds, is_names, strict=True)
    ]
    scores = {
        at: (sum(bool(meanings(cell)) for cell in row), len(kinds[at]))
        for at, (_, row) in enumerate(filled)
        # The first values may be blank, as a solar meter's are at night.
        if is_names[at] and (any(is_data[at + 1 : at + 4]) or kinds[at + 2 : at + 4] == _BARE_TIMES)
    }
    if not scores:
        if not any(is_data):
            return None
        at = is_data.index(True)
        first, row = filled[at]
        return Header(unique_names([""] * len(row)), first, _title(filled[:at]), -1)
    # However well they are named, a row of facts above the table and a second table are not it.
    is_timed = ["number" in kind and bool({"stamp", "clock"} & set(kind)) for kind in kinds]
    ends = dict(pairwise([*scores, len(kinds)]))
    timed = {at: sum(is_timed[at:end]) for at, end in ends.items()}
    longest = max(timed, key=timed.__getitem__)
    fitting = [at for at in scores if timed[at] > 1 or not any(is_data[at : ends[at]])]
    candidates = [at for at in fitting if at <= longest] if timed[longest] > 1 else scores
    at = max(candidates, key=lambda at: sum(scores[at]))
    number, names = filled[at]
    is_under_a_row = at and filled[at - 1][0] == number - 1
    if is_under_a_row and len(set(filter(None, names))) < len(list(filter(None, names))):
        names = _under_groups(names, filled[at - 1][1])
    for below, (row_number, row) in enumerate(filled[at + 1 : at + 3], at + 1):
        continues = not row[0] and len(kinds[below]) > 1  # under merged cells
        if set(kinds[below]) - {"text"} or not (continues or any(map(_UNIT.search, row))):
            break
        if row == names:
            break
        number = row_number
        if continues:
            names = [
                name or (_nearest(names[:n]) if below_it else "")
                for n, (name, below_it) in enumerate(zip_longest(names, row, fillvalue=""))
            ]
        names = [
            _with_unit(name, unit) if unit and (continues or _UNIT.search(unit)) else name
            for name, unit in zip_longest(names, row, fillvalue="")
        ]
    return Header(unique_names(names), number + 1, _title(filled[:at]), scores[at][0])


def hour_label(name: str) -> bool:
    name = name.lower()
    is_numbered = re.match(patterns.HOUR_NUMBER, name) or re.match(QUARTER_LABEL, name)
    return bool(is_numbered) or cell_kind(name) == "clock"


def unique_names(names: Iterable[str]) -> list[str]:
    seen: dict[str, None] = {}
    for number, name in enumerate(names, start=1):
        name = " ".join(re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", name).split()) or f"column {number}"
        seen[f"{name} #{number}" if name in seen else name] = None
    return list(seen)


def gather(rows: Iterable[Sequence[str]], width: int) -> list[pa.ChunkedArray]:
    """Rows as columns, a block at a time so that few Python strings are alive at once."""
    rows = iter(rows)
    chunks: list[list[pa.Array]] = [[] for _ in range(width)]
    while block := list(islice(rows, _CELLS_AT_ONCE // width + 1)):
        columns = zip_longest(*block, fillvalue="")
        for chunk in chunks:
            chunk.append(pa.array(next(columns, [""] * len(block)), pa.string()))
    return [pa.chunked_array(chunk, pa.string()) for chunk in chunks]


def build_sheet(
    name: str, header: Header, columns: Sequence[pa.ChunkedArray], separator: str = ""
) -> Sheet:
    """Trim the cells, and leave out empty rows, repeats of the header and any second table."""
    check_width(name, len(columns))
    columns = [pc.utf8_trim_whitespace(c) if c.type == pa.string() else c for c in columns]
    filled = np.zeros(len(columns[0]), bool)
    echoes = np.zeros(len(columns[0]), np.int16)
    for label, cells in zip(header.names, columns, strict=True):
        if cells.type == pa.string():
            filled |= pc.not_equal(cells, "").to_numpy()
            echoes += pc.equal(cells, label).to_numpy() & (not hour_label(label))
        else:
            filled |= cells.is_valid().to_numpy()
    line = np.arange(len(filled), dtype=np.int32) + header.first_row + 1
    end = _second_table(header, columns) if header.first_row else None
    filled[len(filled) if end is None else end :] = False
    table = pa.table(columns, names=header.names)
    about = {"title": header.title, "separator": separator, "has_header": header.score >= 0}
    sheet = Sheet.of(name, table, line, **about, second_table=None if end is None else line[end])
    sheet = sheet.take(filled & (echoes < max(2, len(columns) / 2)))
    if not len(sheet):
        raise no_rows(name)
    return sheet


def _second_table(header: Header, columns: Sequence[pa.ChunkedArray]) -> int | None:
    """The row of a title under which other columns begin, or the same times all over again."""
    cells = np.sum([pc.not_equal(column, "").to_numpy() for column in columns], axis=0)
    rows = np.flatnonzero(cells > 1)
    for at in np.flatnonzero(np.diff(rows[:-1]) > 1)[:_MOST_TITLES] + 1:
        above = rows[at - 1] + 1
        titles = above + np.flatnonzero(cells[above : rows[at]])
        names, data = ([column[row].as_py() for column in columns] for row in rows[at : at + 2])
        if len(titles) and _is_names(names, _kinds(names)) and set(_kinds(data)) != {"text"}:
            is_echo = sum(map(str.__eq__, names, header.names)) >= max(2, len(names) / 2)
            first, second = (columns[0].take(own[:_SAME_TIMES]) for own in (rows, rows[at + 1 :]))
            if not is_echo or (at >= _SAME_TIMES and first.equals(second)):
                return int(titles[0])
    return None


def check_width(name: str, width: int) -> None:
    what = f"{name} has {{}} columns"
    limits.refuse_above(limits.MAX_COLUMNS, width, what, "Keep only those that you need.")


def no_rows(name: str) -> NoTableError:
    return NoTableError(f"{name} has no rows of data: no times and numbers under a header.")


def _kinds(row: Sequence[str]) -> list[str]:
    return [cell_kind(cell.lower()) for cell in row[:60] if cell.lower() not in patterns.BLANKS]


def _is_names(row: Sequence[str], kinds: Sequence[str]) -> bool:
    if len(kinds) < 2 or "stamp" in kinds:
        return False
    if len(row) >= HOURS_ACROSS:
        hours = [int(re.findall(r"\d+", cell)[0]) for cell in row if hour_label(cell)]
        if len(set(hours)) >= HOURS_ACROSS and hours == sorted(hours) and hours[0] < 2:
            return True
    if "date" in kinds:  # days across, under a corner such as "Hour"
        return set(kinds[1:]) == {"date"} and bool(meanings(row[0]) & {"hour", "time", "period"})
    # A few numbers can be names: of nodes, or of a table in AEMO's files. Times are only strays.
    against = kinds.count("number") + 3 * kinds.count("clock")
    return not against or sum(bool(meanings(cell)) for cell in row) > against


def _title(rows: Sequence[tuple[int, list[str]]]) -> str:
    return "\n".join(" ".join(filter(None, row)) for _, row in rows)


def _with_unit(name: str, unit: str) -> str:
    return name if name.endswith(f"({unit})") else f"{name} ({unit})"


def _nearest(names: Sequence[str]) -> str:
    return next(filter(None, reversed(names)), "")


def _under_groups(names: Sequence[str], groups: Sequence[str]) -> list[str]:
    """Tell apart repeated names by the merged cells above them."""
    return [
        f"{_nearest(groups[: n + 1])} {name}" if name and names.count(name) > 1 else name or above
        for n, (name, above) in enumerate(zip_longest(names, groups[: len(names)], fillvalue=""))
    ]
