"""Tables with a column for each hour, as MISO publishes, or with one for each day."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from evcs_torch.reading.tables._header import HOURS_ACROSS, QUARTER_LABEL, hour_label
from evcs_torch.reading.tables._sheet import Column, Sheet, cell_kind

STACKED, SECTION = "hourly value", "section"
_MOST_HOURS = 25


def stack_hours(sheet: Sheet) -> Sheet:
    """The same table with a row for each hour or period; any other table as it is."""
    hours = [column for column in sheet.columns if hour_label(column.name)]
    if len(hours) < HOURS_ACROSS or sheet.holding("stamp"):
        return sheet
    # Beside the hours, numbers are the day's summaries.
    labels = [
        column
        for column in sheet.columns
        if column not in hours
        and (column.content != "number" or column.means("date", "month", "year", "node"))
    ]
    names = [re.sub(QUARTER_LABEL, _quarter_of_the_day, column.name) for column in hours]
    are_periods = names[-1].isdigit() and int(names[-1]) > _MOST_HOURS
    added = {"period" if are_periods else "hour": names}
    if cell_kind(corner := sheet.columns[0].name.lower()) == "date":
        added["date in the header"] = [corner] * len(hours)
    is_heading = np.all([column.blank() for column in hours], axis=0)
    if is_heading.any() and sheet.columns[0].content == "text":  # it names the rows below it
        headings = pc.if_else(is_heading, sheet.columns[0].cells, None)
        labels.append(Column(SECTION, pc.fill_null_forward(headings).fill_null("")))
        return stack(sheet, labels, hours, added).take(np.repeat(~is_heading, len(hours)))
    return stack(sheet, labels, hours, added)


def stack(
    sheet: Sheet, kept: Sequence[Column], across: Sequence[Column], added: Mapping[str, list[str]]
) -> Sheet:
    """A row for each cell of the columns `across`. `added` has a cell for each of those columns."""
    row, place = np.divmod(np.arange(len(sheet) * len(across)), len(across))
    cells = {column.name: column.cells.take(row) for column in kept}
    cells |= {name: pa.array(labels).take(place) for name, labels in added.items()}
    values = pa.chunked_array([chunk for column in across for chunk in column.cells.chunks])
    cells[STACKED] = values.take(place * len(sheet) + row)
    return replace(sheet, table=pa.table(cells), source=sheet.source[row], line=sheet.line[row])


def _quarter_of_the_day(label: re.Match[str]) -> str:
    return str(4 * (int(label[1]) - 1) + int(label[2]))
