"""From paths to sheets: one for each layout among the files."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa

from evcs_torch._errors import InputError
from evcs_torch.reading._notes import Caution
from evcs_torch.reading._options import ReadOptions
from evcs_torch.reading.files import _workbooks
from evcs_torch.reading.files._containers import File, unpack
from evcs_torch.reading.files._decoding import to_utf8
from evcs_torch.reading.files._delimited import read_delimited
from evcs_torch.reading.files._records import FIRST_ENTRY, Prefer, read_json, read_parquet
from evcs_torch.reading.tables import _patterns as patterns
from evcs_torch.reading.tables._across import stack_hours
from evcs_torch.reading.tables._sheet import NoTableError, Sheet
from evcs_torch.reading.tables._units import meter_unit_in, price_unit_in
from evcs_torch.reading.time._choose_zone import zone_in_title
from evcs_torch.reading.time._lone_dates import stack_days, with_title_date

# An object, a list, or either of them saved as a string.
_JSON = re.compile(rb'\s*(\{|\[\s*[\[{\]"]|"[\[{]([\s\[{]|\\[nrt])*\\")')
_Part = TypeVar("_Part")
_ReadOwn = Callable[[str, bytes], Sheet | None]  # a format that only one kind of file has


class _Read(NamedTuple, Generic[_Part]):
    sheet: Sheet
    content: _Part
    notes: list[str]


def read_each_layout(
    paths: Sequence[str | Path],
    options: ReadOptions,
    notes: list[str],
    read: Callable[[Sheet, ReadOptions, list[str]], _Part],
    read_own: _ReadOwn | None = None,
    prefer: Prefer | None = None,
) -> list[_Part]:
    """Apply `read` to each layout. A notes sheet or a README that came along is skipped."""
    layouts: dict[object, list[Sheet]] = {}
    skipped: list[NoTableError] = []
    for file in unpack(paths):
        as_written = _sheets(file, options, notes, read_own, prefer)
        found = [_in_rows(sheet, options) for sheet in as_written]
        sheets = [sheet for sheet in found if isinstance(sheet, Sheet)]
        reasons = [reason for reason in found if isinstance(reason, NoTableError)]
        if reasons and not sheets and not file.incidental:
            raise reasons[0]
        skipped += reasons
        for sheet in sheets:
            if line := sheet.second_table:
                notes.append(Caution(f"Left out a second table in {sheet.name}, from row {line}."))
            incidental = file.incidental or len(sheets) > 1
            layouts.setdefault(_layout(sheet), []).append(replace(sheet, incidental=incidental))
        del file  # its bytes need not outlive its cells
    sheets = list(map(_join, layouts.values()))
    parts = _read_all(sheets, read, options, skipped)
    if len(parts) == 1 < len(sheets) and (
        options.price_unit or options.energy_unit or options.meter_unit
    ):
        parts = _read_all([parts[0].sheet], read, options, skipped)  # it is alone after all
    notes += [note for part in parts for note in part.notes]
    if not parts:
        raise skipped[0] if skipped else InputError(f"{paths[0]} holds no files.")
    notes += [
        "Skipped: " + re.split(r"(?<=\.) (?=[A-Z])", str(reason))[0] for reason in skipped[:20]
    ]
    return [part.content for part in parts]


def _read_all(
    sheets: list[Sheet],
    read: Callable[[Sheet, ReadOptions, list[str]], _Part],
    options: ReadOptions,
    skipped: list[NoTableError],
) -> list[_Read[_Part]]:
    parts = []
    for sheet in sheets:
        notes = [f"Read {len(sheet):,} rows from {sheet.name}."]
        try:
            content = read(replace(sheet, alone=len(sheets) == 1), options, notes)
            parts.append(_Read(sheet, content, notes))
        except NoTableError as reason:
            if not sheet.incidental:
                raise
            skipped.insert(0, reason)
    return parts


def _in_rows(sheet: Sheet | NoTableError, options: ReadOptions) -> Sheet | NoTableError:
    """With a row for each time, and its date in that row."""
    if isinstance(sheet, NoTableError):
        return sheet
    named = (options.time_column, options.arrival_column, options.meter_time_column)
    try:
        return with_title_date(stack_days(stack_hours(sheet)), *named)
    except NoTableError as reason:
        return reason


def _layout(sheet: Sheet) -> object:
    """What files must share to be read as one: their columns, and what they say of conventions."""
    own = [field for field in sheet.table.schema if FIRST_ENTRY not in field.name]
    fields = frozenset((field.name.casefold(), field.type) for field in own)
    first_row = [str(column.cells[0]).lower()[:100] for column in sheet.columns[:60]]
    stamps = filter(None, (re.match(patterns.STAMP, cell) for cell in first_row))
    labels = [str(column.cells[0]) for column in sheet.columns if column.means("unit")]
    about_units = [*sheet.title.splitlines(), *labels]
    units = {read(text) for text in about_units for read in (price_unit_in, meter_unit_in)}
    has_offsets = any(stamp["zone"] for stamp in stamps)
    said = (frozenset(units - {None}), zone_in_title(sheet.title), has_offsets)
    return fields, len(own), sheet.separator, said


def _sheets(
    file: File,
    options: ReadOptions,
    notes: list[str],
    read_own: _ReadOwn | None,
    prefer: Prefer | None,
) -> Iterator[Sheet | NoTableError]:
    try:
        if file.content.startswith(_workbooks.MAGIC):
            yield from _workbooks.read_workbook(file.name, file.content)
        elif file.content.startswith(b"PAR1"):
            yield read_parquet(file.name, file.content)
        else:
            text = to_utf8(file.name, file.content, options.encoding, notes)
            if _JSON.match(text[:1000]):
                yield read_json(file.name, text, prefer)
            else:
                own = read_own(file.name, text) if read_own else None
                yield own or read_delimited(file.name, text)
    except NoTableError as reason:
        yield reason


def _cells(sheet: Sheet, name: str) -> pa.ChunkedArray:
    column = sheet.find(name)
    return column.cells if column else pa.chunked_array([pa.repeat("", len(sheet))])


def _join(sheets: list[Sheet]) -> Sheet:
    first = sheets[0]
    if len(sheets) == 1:
        return first
    # Only the files in which some driver made a statement have columns for one.
    optional = [
        name for sheet in sheets for name in sheet.table.column_names if FIRST_ENTRY in name
    ]
    names = list(dict.fromkeys(first.table.column_names + optional))
    tables = [pa.table([_cells(sheet, name) for name in names], names=names) for sheet in sheets]
    return replace(
        first,
        table=pa.concat_tables(tables),
        sources=tuple(sheet.name for sheet in sheets),
        source=np.repeat(np.arange(len(sheets), dtype=np.int32), list(map(len, sheets))),
        line=np.concatenate([sheet.line for sheet in sheets]),
        incidental=all(sheet.incidental for sheet in sheets),
    )
