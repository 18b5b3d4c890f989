"""Price files, from the choice of a series to the tidy table."""

from collections.abc import Callable, Sequence
from datetime import tzinfo
from pathlib import Path

import numpy as np
import pandas as pd

from evcs_torch._errors import InputError
from evcs_torch.reading._notes import Caution, in_order
from evcs_torch.reading._options import ReadOptions
from evcs_torch.reading._tidy import Prices
from evcs_torch.reading.files._loading import read_each_layout
from evcs_torch.reading.prices._markets import UNKNOWN, find_market
from evcs_torch.reading.prices._series import choose_series
from evcs_torch.reading.prices._unit import per_mwh
from evcs_torch.reading.series._grid import intervals, on_grid, refuse_overlap
from evcs_torch.reading.series._instants import Instants, read_instants
from evcs_torch.reading.series._row_labels import closes_whole_days, read_labels
from evcs_torch.reading.tables._numbers import read_numbers, report_unreadable
from evcs_torch.reading.tables._sheet import Column, Sheet
from evcs_torch.reading.tables._units import PER_MWH
from evcs_torch.reading.time._find_columns import (
    interval_columns,
    is_absolute,
)
from evcs_torch.reading.time._lone_dates import with_joined_date

_TIDY = ["time", "price"]


Layout = Callable[[Sheet, ReadOptions, list[str]], tuple[pd.DataFrame, tzinfo]]
Convert = Callable[[Sheet, Column, np.ndarray, list[str]], np.ndarray]


def read_prices(paths: Sequence[str | Path], options: ReadOptions) -> Prices:
    """One series of prices per MWh from these files, folders or archives."""
    notes: list[str] = []
    series = read_series(paths, options, read_layout, notes)
    minutes = (series.index[1] - series.index[0]).total_seconds() / 60 if len(series) > 1 else 60
    notes.append(
        f"Kept {series.count():,} intervals of {minutes:g} minutes, from "
        f"{series.index[0].isoformat()} to {series.index[-1].isoformat()}. Per MWh, the mean is "
        f"{series.mean():.4f}, the lowest {series.min():g} and the highest {series.max():g}."
    )
    return Prices(series, in_order(notes))


def read_series(
    paths: Sequence[str | Path], options: ReadOptions, layout: Layout, notes: list[str]
) -> pd.Series:
    """Join the intervals that `layout` finds in each kind of file."""
    parts = read_each_layout(paths, options, notes, layout)
    rows, zone = parts[0]
    if len(parts) > 1:
        rows = pd.concat([rows for rows, _ in parts]).sort_values("start", kind="stable")
        rows = _one_price_each(rows, "start", "The files", zone, options, notes)
        refuse_overlap(rows)
    return on_grid(rows, zone, "price", notes).rename("price")


def read_layout(
    sheet: Sheet, options: ReadOptions, notes: list[str], convert: Convert | None = None
) -> tuple[pd.DataFrame, tzinfo]:
    """The intervals of one sheet. `convert` is for a series that is not one of prices."""
    is_tidy = sheet.table.column_names == _TIDY and is_absolute(sheet["time"])
    if is_tidy:
        options = options.model_copy(update={"time_column": "time", "price_column": "price"})
    sheet = with_joined_date(sheet)
    market = find_market(sheet, options.market)
    if market is not UNKNOWN:
        notes.append(f"Market: {market.name}.")
    when = interval_columns(sheet, options.time_column)
    sheet, price_name = choose_series(sheet, when, market, options, notes)
    when, column = when.of(sheet), sheet[price_name]
    notes.append(f"Columns: time from {when}, price from '{price_name}'.")
    price = read_numbers(sheet, column, options.decimal)
    report_unreadable(sheet, column, np.isnan(price), "a number", "--price-column", notes)
    if np.isnan(price).all():
        raise sheet.lacks(f"prices in '{price_name}'", "--price-column")
    stated = PER_MWH if is_tidy else market.unit
    if convert:
        price = convert(sheet, column, price, notes)
    else:
        price = per_mwh(sheet, column, price, market._replace(unit=stated), options, notes)
    labels = read_labels(sheet, when, market.conventions, options, notes)
    instants = read_instants(sheet, when, labels, price, market.conventions, options, notes)
    if labels.midnight is None:
        assumed = labels.ends is None and market is UNKNOWN
        notes.append(_describe_stamps(labels.stamps.wall[~np.isnan(price)], instants, assumed))
    rows = pd.DataFrame({"utc": instants.utc, "value": price}).dropna()
    if dropped := len(sheet) - len(rows):
        notes.append(Caution(f"Dropped {dropped:,} rows with no price or no time."))
    rows = rows.sort_values("utc", kind="stable")
    rows = _one_price_each(rows, "utc", sheet.name, instants.zone, options, notes)
    utc, price = rows["utc"].to_numpy(), rows["value"].to_numpy()
    return intervals(sheet.name, utc, price, instants.ends, market.conventions), instants.zone


def _describe_stamps(wall: np.ndarray, instants: Instants, assumed: bool) -> str:
    text = f"Each time marks the {'end' if instants.ends else 'start'} of its interval"
    if assumed and closes_whole_days(wall, instants.step):
        return Caution(
            f"{text}, though the last is at midnight: if they are ends, give --stamps end."
        )
    return text + "."


def _one_price_each(
    rows: pd.DataFrame, time: str, name: str, zone: tzinfo, options: ReadOptions, notes: list[str]
) -> pd.DataFrame:
    if rows[time].is_unique:
        return rows
    different = rows.drop_duplicates([time, "value"])
    if repeats := len(rows) - len(different):
        notes.append(Caution(f"Dropped {repeats:,} repeated rows."))
    clashes = different[different.duplicated(time)]
    if clashes.empty:
        return different
    count, first = clashes[time].nunique(), clashes[time].iloc[0]
    if options.repeated_prices is None:
        prices = " and ".join(f"{p:g}" for p in different["value"][different[time] == first][:3])
        at = pd.to_datetime(first, unit="us", utc=True).tz_convert(zone)
        raise InputError(
            f"{name}: {count:,} times have more than one price, such as {at:%Y-%m-%d %H:%M} with "
            f"{prices}, and no column tells them apart. If these are the repeated hour of a clock "
            "change, check --timezone. Otherwise give --repeated-prices first, last or mean."
        )
    notes.append(
        Caution(f"Took the {options.repeated_prices} of the prices at {count:,} repeated times.")
    )
    rules = dict.fromkeys(rows.columns.drop(time), "first") | {"value": options.repeated_prices}
    return rows.groupby(time, as_index=False).agg(rules)
