"""The tidy CSV files."""

from pathlib import Path

import numpy as np
import pandas as pd

from evcs_torch._output import atomic, inert
from evcs_torch.data._tables import Prices, Sessions

# An apostrophe that guards a formula, or guards an id that itself starts with such a guard.
GUARDED_ID = r"^'('*[=+\-@\t\r])"
_ROWS_AT_ONCE = 200_000  # bounds the memory that formatted times take


def write_prices(prices: Prices, path: str | Path) -> None:
    """Write `time,price`. An interval in a long gap keeps its row, with no price."""
    _write(pd.DataFrame({"time": prices.series.index, "price": prices.series.to_numpy()}), path)


def write_sessions(sessions: Sessions, path: str | Path) -> None:
    """Write `id,arrival,departure,energy_kwh,max_kw`, with ids that no spreadsheet will run."""
    table = sessions.table[["id", "arrival", "departure", "energy_kwh", "max_kw"]]
    ids = table["id"].astype(str).str.replace(GUARDED_ID, r"''\1", regex=True)
    unusual = ~ids.str.match(r"\w")
    ids[unusual] = ids[unusual].map(inert)
    _write(table.assign(id=ids), path)


def _write(table: pd.DataFrame, path: str | Path) -> None:
    times = table.select_dtypes("datetimetz").columns
    with atomic(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        for first in range(0, max(len(table), 1), _ROWS_AT_ONCE):
            rows = table.iloc[first : first + _ROWS_AT_ONCE]
            rows = rows.assign(**{name: _iso(pd.DatetimeIndex(rows[name])) for name in times})
            rows.to_csv(file, index=False, header=first == 0, lineterminator="\n")


def _iso(times: pd.DatetimeIndex) -> np.ndarray:
    """ISO 8601 with an offset; `strftime` is twenty times slower."""
    wall = times.tz_localize(None).to_numpy()
    east_minutes = (wall - times.tz_convert(None).to_numpy()) // np.timedelta64(1, "m")
    offsets, which = np.unique(east_minutes, return_inverse=True)
    suffixes = [f"{'-' if m < 0 else '+'}{abs(m) // 60:02}:{abs(m) % 60:02}" for m in offsets]
    in_seconds = wall.astype("datetime64[s]")
    exact = in_seconds if (in_seconds == wall).all() else wall.astype("datetime64[us]")
    return np.strings.add(np.datetime_as_string(exact), np.array(suffixes, dtype=str)[which])
