"""Who charged in each stay: the column that says so, and its cells."""

import re

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from evcs_torch.reading._options import ReadOptions
from evcs_torch.reading.files._records import FIRST_ENTRY
from evcs_torch.reading.files._writing import GUARDED_ID
from evcs_torch.reading.tables._sheet import Column, Sheet
from evcs_torch.reading.tables._vocabulary import key

# The names of such a column, as `key` gives them. A person is preferred, then a card, then a car.
_OF_AN_ID = "(id|uid|uuid|identifier|number|nummer|no|nr|name|hash)"
_NAMES = [
    re.compile(f"({plain}){_OF_AN_ID}?|({needs_an_id}){_OF_AN_ID}")
    for plain, needs_an_id in (
        ("driver|user|customer|(be)?nutzer|kunden?|fahrer|bruker|gebruiker", "member|account"),
        ("rfid|(rfid|id|auth)(card|tag|token)|card|badge|(lade)?karten?", "tag|(cdr)?token"),
        ("vehicle|vin|(licen[cs]e|number)plate|fahrzeug|kennzeichen", "car|ev"),
    )
]
_FEW_NAMES = 3  # a column with fewer, such as a company's one account, yields to any with more
NOBODY = ("anonymous", "guest", "unknown", "none")  # many people share such a name


def driver_column(sheet: Sheet, options: ReadOptions) -> Column | None:
    """The column that the user named or, of those that name a driver, the likeliest.

    Its whole name must say so, since `User type` or `Vehicle model` would make many drivers one.
    """
    if options.driver_column is not None:
        return sheet.named(options.driver_column, "--driver-column")
    columns = [c for c in sheet.holding("text", "number") if FIRST_ENTRY not in c.name]
    found = [column for names in _NAMES for column in columns if names.fullmatch(key(column.name))]
    # One name for all, as in a log that has been anonymised, tells no driver from another.
    found = [column for column in found if column.name == "driver" or len(column.values()) > 1]
    fullest = max((column.filled for column in found), default=0)

    def is_weak(column: Column) -> tuple[bool, bool]:
        return len(column.values()) < _FEW_NAMES, column.filled < fullest / 2

    return min(found, key=is_weak, default=None)


def read_drivers(sheet: Sheet, column: Column | None) -> pd.Series:
    """Each row's driver as text, which is missing where the log names nobody."""
    drivers = read_names(sheet, column)
    return drivers.mask(drivers.str.lower().isin(NOBODY))


def read_names(sheet: Sheet, column: Column | None) -> pd.Series:
    """Each row's cell as text, which is missing where it is blank."""
    if column is None:
        return pd.Series(np.full(len(sheet), None), dtype="string[pyarrow]")
    cells = pc.replace_substring_regex(pc.cast(column.cells, "string"), GUARDED_ID, r"\1")
    return pd.Series(pd.array(cells, "string[pyarrow]")).mask(column.blank())


def with_drivers(table: pd.DataFrame, stays: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Add the drivers of these stays to their table, if any is named."""
    drivers = stays["driver"]
    if not drivers.count():
        return table
    notes.append(f"The log names {drivers.nunique():,} driver(s), in {drivers.count():,} stays.")
    return table.assign(driver=drivers.fillna("").astype(str))
