"""CSV and its relatives."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from evcs_torch._errors import InputError
from evcs_torch.reading.tables import _header as headers
from evcs_torch.reading.tables._sheet import NoTableError, Sheet

_SEPARATORS = "\t;|,"  # a tie goes to the earlier, since commas also occur within cells
_HEAD_BYTES = 2**20


def read_delimited(name: str, content: bytes) -> Sheet:
    """The table in UTF-8 `content`."""
    head = content[:_HEAD_BYTES].decode(errors="ignore")
    if head.lstrip().startswith("<"):
        raise NoTableError(f"{name} is HTML or XML. Download or save it as CSV or xlsx.")
    found = []
    for separator in filter(head.__contains__, _SEPARATORS):
        reader = csv.reader(_lines(head), delimiter=separator, skipinitialspace=True)
        try:
            rows = [(row, reader.line_num) for row in islice(reader, headers.HEAD_ROWS)]
        except csv.Error:
            continue
        if header := headers.find_header([row for row, _ in rows]):
            lines_above = rows[header.first_row - 1][1] if header.first_row else 0
            found.append((header._replace(first_row=lines_above), separator))
    if not found:
        raise headers.no_rows(name)
    header, separator = max(found, key=lambda candidate: candidate[0].score)
    above = "".join(islice(_lines(head), header.first_row))
    body = pa.py_buffer(content).slice(len(above.encode()))
    tagged = header.names[0] in ("H", "I")
    regular = not tagged and f'{separator} "' not in head
    columns = _regular_rows(body, header, separator) if regular else None
    too_wide: dict[int, int] = {}  # the number of cells, by line
    if columns is None:
        rows_below = _ragged_rows(name, body, header, separator, tagged, too_wide)
        columns = headers.gather(rows_below, len(header.names))
    if content.count(b"\n") > len(columns[0]) + header.first_row:
        _check_quotes(name, columns, header, separator)
    sheet = headers.build_sheet(name, header, columns, separator)
    for line, cells in too_wide.items():
        if sheet.second_table is None or line < sheet.second_table:
            raise InputError(
                f"{name}, row {line}, has {cells} cells under {len(columns)} column names. Put "
                f"quotes around a cell that holds {separator!r}, or name every column."
            )
    return sheet


def _lines(text: str) -> io.StringIO:
    return io.StringIO(text, newline="")


def _regular_rows(
    body: pa.Buffer, header: headers.Header, separator: str
) -> list[pa.ChunkedArray] | None:
    try:
        return pyarrow.csv.read_csv(
            body,
            pyarrow.csv.ReadOptions(column_names=header.names, use_threads=False, block_size=2**24),
            pyarrow.csv.ParseOptions(
                delimiter=separator, newlines_in_values=True, ignore_empty_lines=False
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(header.names, pa.string())),
        ).columns
    except pa.ArrowInvalid:
        return None


def _ragged_rows(
    name: str,
    body: pa.Buffer,
    header: headers.Header,
    separator: str,
    tagged: bool,
    too_wide: dict[int, int],
) -> Iterator[list[str]]:
    """Rows of any length. ISO-NE and AEMO tag each row, and only `D` rows are data."""
    text = io.TextIOWrapper(pa.BufferReader(body), encoding="utf-8", newline="")
    reader = csv.reader(text, delimiter=separator, skipinitialspace=True)
    width = len(header.names)
    tag = ["D", *header.names[1:3]] if header.names[0] == "I" else ["D"]
    try:
        for row in reader:
            if (tagged and row[: len(tag)] != tag) or (row and row[0].startswith("# ")):
                row = []
            elif not too_wide and any(cell.strip() for cell in row[width:]):
                too_wide[header.first_row + reader.line_num] = len(row)
            yield row[:width]
    except csv.Error as error:
        raise InputError(
            f"{name} is not valid CSV near row {header.first_row + reader.line_num} ({error}). "
            "Look for a quote that is never closed."
        ) from error


def _check_quotes(
    name: str, columns: list[pa.ChunkedArray], header: headers.Header, separator: str
) -> None:
    """A quote that is never closed swallows the rows after it without any error."""
    whole_row = rf"\n(?:[^\n]*{re.escape(separator)}){{{min(len(columns) - 1, 20)}}}"
    for cells in columns:
        row = pc.index(pc.match_substring_regex(cells, whole_row), True).as_py()
        if row >= 0:
            raise InputError(
                f"{name}, row {header.first_row + row + 1}, opens a quote that is not closed."
            )
