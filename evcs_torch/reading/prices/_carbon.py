"""A series of the grid's carbon intensity, which is laid out as a series of prices is."""

import re
from collections.abc import Sequence
from datetime import tzinfo
from pathlib import Path

import numpy as np
import pandas as pd

from evcs_torch._errors import InputError
from evcs_torch.reading._notes import Caution, in_order
from evcs_torch.reading._options import ReadOptions
from evcs_torch.reading.prices._read import read_layout, read_series
from evcs_torch.reading.tables._sheet import Column, Sheet

_NAMES = re.compile(r"carbon.?int|co2|co₂|intensity|emission|moer|^carbon\b", re.I)
_UNIT = re.compile(
    r"(?<![a-z])(g|kg|lbs?|t)[\s_]*(?:co[2₂]\S*?)?[\s_]*(?:/|per)[\s_]*([km])wh", re.I
)
_OTHER_FLAG = re.compile(r"--(node|market|stamps|time-column|price-|repeated-|skipped-)")
_GRAMS = {"g": 1, "kg": 1e3, "lb": 453.59237, "lbs": 453.59237, "t": 1e6}
_USUAL_RANGE = (3, 2500)  # of a grid's median, in g per kWh
_SHARED = {"timezone", "date_order", "decimal", "encoding"}  # the other flags describe other files


def read_intensity(
    paths: Sequence[str | Path], options: ReadOptions, column: str | None = None
) -> tuple[pd.Series, tuple[str, ...]]:
    """Grams of CO2 per kWh, and notes on what was assumed."""

    def layout(sheet: Sheet, own: ReadOptions, notes: list[str]) -> tuple[pd.DataFrame, tzinfo]:
        own = own.model_copy(update={"price_column": column or _likely_column(sheet)})
        return read_layout(sheet, own, notes, _in_grams)

    notes: list[str] = []
    try:
        series = read_series(
            paths, ReadOptions(**options.model_dump(include=_SHARED)), layout, notes
        )
    except InputError as error:
        text = str(error).replace("--price-column", "--carbon-column")
        if _OTHER_FLAG.search(text):
            text += " That flag is only for prices, so save one series with ISO times instead."
        raise InputError(f"Cannot read the carbon intensity. {text}") from None
    cautions = (note.about("Carbon") for note in notes if isinstance(note, Caution))
    return series, in_order(cautions)


def _likely_column(sheet: Sheet) -> str:
    names = sheet.table.column_names
    likely = [name for name in names if _NAMES.search(name)] or names[1:] * (len(names) == 2)
    if len(likely) != 1:
        listed = ", ".join(f"'{name}'" for name in (likely or names)[:20])
        raise InputError(f"{sheet.name} has {listed}. Give --carbon-column one of them.")
    return likely[0]


def _in_grams(sheet: Sheet, column: Column, values: np.ndarray, notes: list[str]) -> np.ndarray:
    if unit := _UNIT.search(column.name) or _UNIT.search(sheet.title):
        values = values * _GRAMS[unit[1].lower()] / (1000 if unit[2].lower() == "m" else 1)
    else:
        notes.append(Caution(f"'{column.name}' states no unit, so it is taken as g per kWh."))
    usual = np.nanmedian(values)
    if not _USUAL_RANGE[0] <= usual <= _USUAL_RANGE[1]:
        raise InputError(
            f"'{column.name}' in {sheet.name} comes to about {usual:.3g} g per kWh, which no grid "
            "has. Put its unit in the header: g/kWh, kg/kWh, kg/MWh, t/MWh or lb/MWh."
        )
    return values
