"""Whether `01/02/2024` has the day or the month first. Each file has an order of its own."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from evcs_torch._errors import InputError
from evcs_torch.reading.tables._sheet import Column, Sheet

_FIRST = {"dmy": "day", "mdy": "month"}
_OTHER = {"dmy": "mdy", "mdy": "dmy"}


class OpenDates(NamedTuple):
    """The dates that are written in numbers alone, once for each file that they occur in."""

    sheet: Sheet
    columns: list[Column]
    # `column` and `row` of the cell, `file`, the numbers `a`, `b` and `c`, the `mark` between
    # them, and the date that they are as `dmy` and as `mdy`.
    cells: pd.DataFrame

    def where(self, rows: pd.Series) -> "OpenDates":
        return self._replace(cells=self.cells[rows])

    def example(self, rows: pd.Series) -> str | None:
        if not rows.any():
            return None
        column, row = self.cells.loc[rows.idxmax(), ["column", "row"]]
        return self.sheet.quote(self.columns[column], row)


def date_orders(
    dates: OpenDates, flag: str | None, market: str | None, notes: list[str]
) -> np.ndarray:
    """The order of each file: as its own dates show, or else as the others' do, or as told."""
    cells, sources = dates.cells, dates.sheet.sources
    if flag == "ymd" and not (cells.c > 31).any():
        return np.full(len(sources), flag)
    if flag is None and (short := dates.example((cells.c <= 31) & (cells.mark == "-"))):
        raise InputError(f"The year of {short} could be first or last. Give --date-order.")
    shown = _shown_orders(dates, flag)
    left_open = dates.where(~cells.file.isin(shown.index) & (cells.a != cells.b))
    orders, settled = np.full(len(sources), "dmy"), shown.index.tolist()
    if len(left_open.cells):
        orders[:] = _open_order(left_open, dates, shown, flag, market)
        settled += left_open.cells.file.unique().tolist()
    orders[shown.index] = shown
    for order, first in _FIRST.items():
        files = sorted(file for file in settled if orders[file] == order)
        is_partial = len(set(orders[settled])) > 1 or flag not in (None, order)
        if files:
            where = f" in {dates.sheet.names_of(files)}" * is_partial
            unheeded = f", so --date-order {flag} was not applied there" * (flag == _OTHER[order])
            notes.append(f"Dates have the {first} first{where}{unheeded}.")
    return orders


def _shown_orders(dates: OpenDates, flag: str | None) -> pd.Series:
    """The order of each file that has a day above 12."""
    cells = dates.cells
    day_first, month_first = (cells.a > 12) & (cells.b <= 12), (cells.b > 12) & (cells.a <= 12)
    shows = pd.DataFrame({"dmy": day_first, "mdy": month_first}).groupby(cells.file).any()
    orders, both = shows.idxmax(axis=1), shows.all(axis=1)
    if both.any() and flag not in _FIRST:
        own = cells.file == both.idxmax()
        raise InputError(
            f"{dates.example(own & day_first)} has the day first, but "
            f"{dates.example(own & month_first)} has the month first. Correct the file, or keep "
            "the dates of one kind with --date-order dmy or mdy."
        )
    return orders.mask(both, flag)[shows.any(axis=1)]


def _open_order(
    left_open: OpenDates, every: OpenDates, shown: pd.Series, flag: str | None, market: str | None
) -> str:
    """The order of the files that show none. A wrong one scatters dates over the year."""
    cells, flag = left_open.cells, flag if flag in _FIRST else None
    certain = pd.concat([every.cells.dmy[every.cells.a > 12], every.cells.mdy[every.cells.b > 12]])

    def scatter(order: str) -> tuple[pd.Timedelta, ...]:
        by_file = cells[order].groupby(cells.file)
        within = (by_file.max() - by_file.min()).sum()
        if shown.nunique() == 1 and not flag:  # undisputed, so gaps between files may be real
            return (within,)
        together = pd.concat([cells[order], certain])
        return within, together.max() - together.min()

    expected = shown.iloc[0] if shown.nunique() == 1 else market
    if expected and scatter(expected) <= scatter(_OTHER[expected]):
        return expected
    if flag:
        return flag
    if (cells.mark == ".").all():
        return "dmy"  # no country writes the month first with dots
    raise InputError(
        f"The date {left_open.example(cells.mark != '.')} could have the day or the month first. "
        "Give --date-order dmy or --date-order mdy."
    )
