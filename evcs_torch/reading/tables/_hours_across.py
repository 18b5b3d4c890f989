"""Tables with a row for each day and a column for each hour, as MISO publishes."""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from evcs_torch.reading.tables._header import HOURS_ACROSS, hour_label
from evcs_torch.reading.tables._sheet import Sheet

STACKED = "hourly value"


def stack_hours(sheet: Sheet) -> Sheet:
    """The same table with a row for each hour; any other table as it is."""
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
    row, hour = np.divmod(np.arange(len(sheet) * len(hours)), len(hours))
    cells = {column.name: column.cells.take(row) for column in labels}
    cells["hour"] = pa.array([column.name for column in hours]).take(hour)
    values = pa.chunked_array([chunk for column in hours for chunk in column.cells.chunks])
    cells[STACKED] = values.take(hour * len(sheet) + row)
    return replace(sheet, table=pa.table(cells), source=sheet.source[row], line=sheet.line[row])
