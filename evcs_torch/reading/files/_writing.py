"""The tidy CSV files."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from evcs_torch._output import atomic, inert
from evcs_torch.reading._tidy import OPTIONAL_COLUMNS, Meter, Prices, Sessions

# An apostrophe that guards a formula, or guards an id that itself starts with such a guard.
GUARDED_ID = r"^'('*[=+\-@\t\r])"
_ROWS_AT_ONCE = 200_000  # bounds the memory that formatted times take


def write_prices(prices: Prices, path: str | Path) -> None:
    """Write `time,price`. An interval in a long gap keeps its row, with no price."""
    _write(pd.DataFrame({"time": prices.series.index, "price": prices.series.to_numpy()}), path)


def write_meter(meter: Meter, path: str | Path) -> None:
    """Write `time,kw`. An interval in a long gap keeps its row, with no power."""
    _write(pd.DataFrame({"time": meter.series.index, "kw": meter.series.to_numpy()}), path)


def write_sessions(sessions: Sessions, path: str | Path) -> None:
    """Write `id,arrival,departure,energy_kwh,max_kw`, then whichever optional columns it has."""
    optional = [name for name in OPTIONAL_COLUMNS if name in sessions.table]
    table = sessions.table[["id", "arrival", "departure", "energy_kwh", "max_kw", *optional]]
    texts = {name: _guarded(table[name]) for name in ("id", "driver", "charger") if name in table}
    _write(table.assign(**texts), path)


def _guarded(column: pd.Series) -> pd.Series:
    """Text that a spreadsheet does not take for a formula, and that reads back as it was."""
    texts = column.astype(str).str.replace(GUARDED_ID, r"''\1", regex=True)
    unusual = ~texts.str.match(r"\w")
    texts[unusual] = texts[unusual].map(inert)
    return texts


def _write(table: pd.DataFrame, path: str | Path) -> None:
    """Cells are formatted by Arrow, several times faster than by `DataFrame.to_csv`."""
    with atomic(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        file.write(",".join(table.columns) + "\n")
        for first in range(0, len(table), _ROWS_AT_ONCE):
            rows = table.iloc[first : first + _ROWS_AT_ONCE]
            lines = pc.binary_join_element_wise(*(_cells(rows[name]) for name in rows), ",")
            file.write("\n".join(lines.to_pylist()) + "\n")


def _cells(column: pd.Series) -> pa.Array:
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        known = column.notna().to_numpy()
        if known.all():
            return _iso(pd.DatetimeIndex(column))
        filled = column.fillna(pd.Timestamp(0, tz="UTC").tz_convert(column.dtype.tz))
        return pc.if_else(known, _iso(pd.DatetimeIndex(filled)), "")
    if pd.api.types.is_numeric_dtype(column):
        text = pa.array(column.to_numpy(float), from_pandas=True).cast(pa.string()).fill_null("")
        is_whole = pc.match_substring_regex(text, r"^-?\d+$")
        return pc.if_else(is_whole, pc.binary_join_element_wise(text, ".0", ""), text)
    text = pa.array(column.tolist(), pa.string())
    quoted = pc.binary_join_element_wise('"', pc.replace_substring(text, '"', '""'), '"', "")
    return pc.if_else(pc.match_substring_regex(text, '[,"\r\n]'), quoted, text)


def _iso(times: pd.DatetimeIndex) -> pa.Array:
    wall = times.tz_localize(None).to_numpy()
    east_minutes = (wall - times.tz_convert(None).to_numpy()) // np.timedelta64(1, "m")
    offsets, which = np.unique(east_minutes, return_inverse=True)
    suffixes = [f"{'-' if m < 0 else '+'}{abs(m) // 60:02}:{abs(m) % 60:02}" for m in offsets]
    in_seconds = wall.astype("datetime64[s]")
    exact = in_seconds if (in_seconds == wall).all() else wall.astype("datetime64[us]")
    text = pc.replace_substring(pa.array(exact).cast(pa.string()), " ", "T")
    return pc.binary_join_element_wise(text, pa.array(suffixes).take(which), "")
