"""From paths to sheets: one for each layout among the files."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

import numpy as np
import pyarrow as pa

from evcs_torch._errors import InputError
from evcs_torch.data._options import ReadOptions
from evcs_torch.data._reading.files import _workbooks
from evcs_torch.data._reading.files._containers import File, unpack
from evcs_torch.data._reading.files._decoding import to_utf8
from evcs_torch.data._reading.files._delimited import read_delimited
from evcs_torch.data._reading.files._records import FIRST_ENTRY, read_json, read_parquet
from evcs_torch.data._reading.tables._hours_across import stack_hours
from evcs_torch.data._reading.tables._sheet import NoTableError, Sheet
from evcs_torch.data._reading.tables._units import price_unit_in

_Part = TypeVar("_Part")
_ReadXml = Callable[[str, bytes], Sheet]


def read_each_layout(
    paths: Sequence[str | Path],
    options: ReadOptions,
    notes: list[str],
    read: Callable[[Sheet, ReadOptions, list[str]], _Part],
    read_xml: _ReadXml | None = None,
) -> list[_Part]:
    """Apply `read` to each layout. A notes sheet or a README that came along is skipped."""
    layouts: dict[object, list[Sheet]] = {}
    skipped: list[NoTableError] = []
    for file in unpack(paths):
        found = list(_sheets(file, options, notes, read_xml))
        sheets = [stack_hours(sheet) for sheet in found if isinstance(sheet, Sheet)]
        reasons = [reason for reason in found if isinstance(reason, NoTableError)]
        if reasons and not sheets and not file.incidental:
            raise reasons[0]
        skipped += reasons
        for sheet in sheets:
            own = [field for field in sheet.table.schema if FIRST_ENTRY not in field.name]
            fields = frozenset((field.name.casefold(), field.type) for field in own)
            layout = (fields, len(own), sheet.separator, price_unit_in(sheet.title))
            incidental = file.incidental or len(sheets) > 1
            layouts.setdefault(layout, []).append(replace(sheet, incidental=incidental))
        del file  # its bytes need not outlive its cells
    parts = []
    for sheet in map(_join, layouts.values()):
        understood = [f"Read {len(sheet):,} rows from {sheet.name}."]
        try:
            parts.append(read(sheet, options, understood))
            notes += understood
        except NoTableError as reason:
            if not sheet.incidental:
                raise
            skipped.insert(0, reason)
    if not parts:
        raise skipped[0] if skipped else InputError(f"{paths[0]} holds no files.")
    notes += [
        "Skipped: " + re.split(r"(?<=\.) (?=[A-Z])", str(reason))[0] for reason in skipped[:20]
    ]
    return parts


def _sheets(
    file: File, options: ReadOptions, notes: list[str], read_xml: _ReadXml | None
) -> Iterator[Sheet | NoTableError]:
    try:
        if file.content.startswith(_workbooks.MAGIC):
            yield from _workbooks.read_workbook(file.name, file.content)
        elif file.content.startswith(b"PAR1"):
            yield read_parquet(file.name, file.content)
        else:
            text = to_utf8(file.name, file.content, options.encoding, notes)
            is_json = re.match(rb'\s*(\{|\[\s*[\[{\]"])', text[:1000])
            if read_xml and text[:1000].lstrip().startswith(b"<"):
                yield read_xml(file.name, text)
            else:
                yield (read_json if is_json else read_delimited)(file.name, text)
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
