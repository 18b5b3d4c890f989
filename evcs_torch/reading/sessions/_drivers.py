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
_WHO = (
    "driver|user|customer|member|account|nutzer|benutzer|kunden?|fahrer|bruker|gebruiker|utilisateur",
    "(rfid|id|auth)?(card|tag|token)|rfid|badge|(lade)?karten?|pas",
    "vehicle|car|ev|vin|(licen[cs]e|number)plate|fahrzeug|kennzeichen",
)
_OF_AN_ID = "(id|uid|uuid|identifier|number|nummer|no|nr|name|hash)?"
_NAMES = [re.compile(f"({who}){_OF_AN_ID}") for who in _WHO]
_NOBODY = ("anonymous", "guest", "unknown", "none")  # many people share such a name


def driver_column(sheet: Sheet, options: ReadOptions) -> Column | None:
    """The column that the user named or, of those that name a driver, the likeliest.

    Its whole name must say so, since `User type` or `Vehicle model` would make many drivers one.
    """
    if options.driver_column is not None:
        return sheet.named(options.driver_column, "--driver-column")
    columns = [c for c in sheet.holding("text", "number") if FIRST_ENTRY not in c.name]
    for names in _NAMES:
        found = [column for column in columns if names.fullmatch(key(column.name))]
        if found:
            return max(found, key=lambda column: len(column.cells.unique()))
    return None


def read_drivers(sheet: Sheet, column: Column | None) -> pd.Series:
    """Each row's driver as text, which is missing where the log names nobody."""
    if column is None:
        return pd.Series(np.full(len(sheet), None), dtype="string[pyarrow]")
    cells = pc.replace_substring_regex(pc.cast(column.cells, "string"), GUARDED_ID, r"\1")
    drivers = pd.Series(pd.array(cells, "string[pyarrow]"))
    return drivers.mask(column.blank() | drivers.str.lower().isin(_NOBODY))


def with_drivers(table: pd.DataFrame, stays: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Add the drivers of these stays to their table, if any is named."""
    drivers = stays["driver"]
    if not drivers.count():
        return table
    notes.append(f"The log names {drivers.nunique():,} driver(s), in {drivers.count():,} stays.")
    return table.assign(driver=drivers.fillna("").astype(str))
