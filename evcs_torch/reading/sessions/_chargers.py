"""Where each stay charged, and how its vehicle slows down as it fills."""

import re

import numpy as np
import pandas as pd

from evcs_torch._errors import InputError
from evcs_torch.reading._options import ReadOptions
from evcs_torch.reading._tidy import TAIL_KW_RANGE, TAIL_PER_HOUR_RANGE, TAILS
from evcs_torch.reading.sessions._drivers import read_names
from evcs_torch.reading.tables._numbers import read_numbers
from evcs_torch.reading.tables._sheet import Column, Sheet
from evcs_torch.reading.tables._vocabulary import key, words

# As `key` gives it. Logs use `station` and `charge point` for whole sites too, so those need the
# flag.
_CHARGER = re.compile("(charger|evse)(id|name|number|no|nr)?")
_MAYBE_CHARGER = re.compile(
    r"^cp(id)?$|charg(er|e?point|ebox|ingpoint)|evse|station|ladepunkt|borne|pdc"
)
# A spreadsheet may save the charger 7 as 7.0, or as 7,00.
_WHOLE_NUMBER = r"^(\d+)[.,]0{1,2}$"


def charger_column(sheet: Sheet, options: ReadOptions) -> Column | None:
    """The column that the user named, or the first whose whole name says that it is one."""
    if options.charger_column is not None:
        return sheet.named(options.charger_column, "--charger-column")
    named = (c for c in sheet.holding("text", "number") if _CHARGER.fullmatch(key(c.name)))
    return next(named, None)


def likely_chargers(sheet: Sheet) -> list[Column]:
    """Columns that may name chargers, those with the most names first."""
    columns = [c for c in sheet.holding("text", "number") if _MAYBE_CHARGER.search(key(c.name))]
    columns = [column for column in columns if not column.means("kind", "power", "watthours")]
    return sorted(columns, key=lambda column: -len(column.cells.unique()))


def read_outlets(sheet: Sheet, charger: Column | None) -> pd.Series:
    """Each row's charger with its connector, which serves one vehicle at a time."""
    outlets = read_chargers(sheet, charger)
    for column in connector_columns(sheet):
        outlets = outlets + " " + read_chargers(sheet, column).fillna("")
    return outlets


def connector_columns(sheet: Sheet) -> list[Column]:
    return [column for column in sheet.columns if {"port", "connector"} & set(words(column.name))]


def read_chargers(sheet: Sheet, column: Column | None) -> pd.Series:
    """Each row's charger as a station file has it, which is missing where the log names none."""
    return read_names(sheet, column).str.replace(_WHOLE_NUMBER, r"\1", regex=True)


def read_tails(sheet: Sheet, options: ReadOptions) -> dict[str, np.ndarray]:
    """Each row's `tail_kw` and `tail_per_hour`, which are NaN where the log has none."""
    tails = {}
    for name, (low, high) in zip(TAILS, (TAIL_KW_RANGE, TAIL_PER_HOUR_RANGE), strict=True):
        tails[name] = np.full(len(sheet), np.nan)
        if (column := sheet.find(name)) is None or column.blank().all():
            continue
        tails[name] = read_numbers(sheet, column, options.decimal)
        is_wrong = ~column.blank() & ~((low <= tails[name]) & (tails[name] <= high))
        if is_wrong.any():
            cell = sheet.quote(column, int(is_wrong.argmax()))
            raise InputError(f"{name} must be blank or from {low:g} to {high:g}, not {cell}.")
    return tails


def with_chargers(table: pd.DataFrame, stays: pd.DataFrame) -> pd.DataFrame:
    """Add the chargers and the tapers of these stays to their table, if they have any."""
    if stays["charger"].count():
        table = table.assign(charger=stays["charger"].fillna("").astype(str))
    if stays[list(TAILS)].count().any():
        table = table.assign(**{name: stays[name] for name in TAILS})
    return table
