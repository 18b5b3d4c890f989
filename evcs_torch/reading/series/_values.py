"""One value for each time, within a sheet and over all files."""

from collections.abc import Sequence
from datetime import tzinfo

import numpy as np
import pandas as pd

from evcs_torch._errors import InputError
from evcs_torch.reading._calendar import MINUTE_US, interval_us
from evcs_torch.reading._notes import Caution
from evcs_torch.reading._options import ReadOptions
from evcs_torch.reading.series._conventions import Conventions
from evcs_torch.reading.series._grid import on_grid
from evcs_torch.reading.series._instants import Instants


def timed_values(
    name: str,
    instants: Instants,
    values: np.ndarray,
    conventions: Conventions,
    options: ReadOptions,
    notes: list[str],
) -> pd.DataFrame:
    """`utc` and `value`, in the order of time, and indexed by the sheet's row."""
    rows = pd.DataFrame({"utc": instants.utc, "value": values}).dropna()
    if dropped := len(values) - len(rows):
        notes.append(Caution(f"Dropped {dropped:,} rows with no {conventions.noun} or no time."))
    return _one_each(rows, name, instants.zone, conventions, options, notes)


def joined(
    parts: Sequence[pd.DataFrame],
    zone: tzinfo,
    conventions: Conventions,
    options: ReadOptions,
    notes: list[str],
) -> pd.Series:
    """The intervals of all layouts as one evenly spaced series."""
    rows = _one_each(pd.concat(parts), "The files", zone, conventions, options, notes)
    if (rows["start"].to_numpy()[1:] < rows["end"].to_numpy()[:-1]).any():
        raise InputError("The files overlap at different resolutions. Give one kind at a time.")
    return on_grid(rows, zone, conventions.noun, notes)


def extent(series: pd.Series) -> str:
    return (
        f"Kept {series.count():,} intervals of {interval_us(series) / MINUTE_US:g} minutes, from "
        f"{series.index[0].isoformat()} to {series.index[-1].isoformat()}"
    )


def _one_each(
    rows: pd.DataFrame,
    name: str,
    zone: tzinfo,
    conventions: Conventions,
    options: ReadOptions,
    notes: list[str],
) -> pd.DataFrame:
    """Sorted by the time in the first column, with no time twice."""
    time, rule = rows.columns[0], options.repeated_prices
    rows = rows.sort_values(time, kind="stable")
    different = rows.drop_duplicates([time, "value"])
    if repeats := len(rows) - len(different):
        notes.append(Caution(f"Dropped {repeats:,} repeated rows."))
    clashes = different[time][different.duplicated(time)].unique()
    if not len(clashes):
        return different
    if rule is None:
        values = " and ".join(
            f"{v:g}" for v in different["value"][different[time] == clashes[0]][:3]
        )
        at = pd.to_datetime(clashes[0], unit="us", utc=True).tz_convert(zone)
        raise InputError(
            f"{name}: {len(clashes):,} times have more than one {conventions.noun}, such as "
            f"{at:%Y-%m-%d %H:%M} with {values}, and no column tells them apart. If these are the "
            f"repeated hour of a clock change, check --timezone. Otherwise {conventions.repeats}."
        )
    notes.append(Caution(f"Took the {rule} of the prices at {len(clashes):,} repeated times."))
    rules = dict.fromkeys(rows.columns.drop(time), "first") | {"value": rule}
    return rows.groupby(time, as_index=False).agg(rules)
