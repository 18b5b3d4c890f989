"""Excel and OpenDocument workbooks."""

import io
import re
import zipfile
from collections.abc import Iterator
from datetime import timedelta
from itertools import chain, islice

from python_calamine import CalamineError, CalamineWorkbook

from evcs_torch._errors import InputError
from evcs_torch.reading import _limits as limits
from evcs_torch.reading.tables import _header as headers
from evcs_torch.reading.tables._sheet import NoTableError, Sheet

MAGIC = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_workbook(name: str, content: bytes) -> Iterator[Sheet | NoTableError]:
    """Each worksheet's table, or the reason that it has none."""
    try:
        _check_extent(name, content)
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(content))
        for title in workbook.sheet_names:
            try:
                yield _read_worksheet(f"{name}[{title}]", workbook, title)
            except NoTableError as error:
                yield error
    except (CalamineError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{name} is a damaged or encrypted workbook ({error}). Save it again as xlsx."
        ) from error


def _read_worksheet(name: str, workbook: CalamineWorkbook, title: str) -> Sheet:
    worksheet = workbook.get_sheet_by_name(title)
    if worksheet.height < 2:
        raise headers.no_rows(name)
    headers.check_width(name, worksheet.width)
    rows = ([c if type(c) is str else _text(c) for c in row] for row in worksheet.iter_rows())
    head = list(islice(rows, headers.HEAD_ROWS))
    if not (header := headers.find_header(head)):
        raise headers.no_rows(name)
    columns = headers.gather(chain(head[header.first_row :], rows), len(header.names))
    return headers.build_sheet(name, header, columns)


def _text(cell: object) -> str:
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    return str(cell)


def _check_extent(name: str, content: bytes) -> None:
    """A worksheet is held as a full grid, so one stray cell far away could exhaust memory."""
    if not content.startswith(MAGIC[0]):
        return
    archive = zipfile.ZipFile(io.BytesIO(content))
    for part in archive.namelist():
        if part.startswith("xl/worksheets/"):
            with archive.open(part) as xml:
                extent = re.search(rb'<dimension ref="\w+:([A-Z]+)(\d+)"', xml.read(4096))
            if extent:
                width = sum((letter - 64) * 26**n for n, letter in enumerate(extent[1][::-1]))
                limits.refuse_above(
                    limits.MAX_WORKSHEET_CELLS,
                    width * int(extent[2]),
                    f"A worksheet of {name} spans {{}} cells",
                    "Delete stray cells, or save it as CSV.",
                )
