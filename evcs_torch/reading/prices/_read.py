"""Price files, from the choice of a series to the tidy table."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import tzinfo
from pathlib import Path

import numpy as np
import pandas as pd

from evcs_torch.reading._notes import Caution, in_order
from evcs_torch.reading._options import ReadOptions
from evcs_torch.reading._tidy import Prices
from evcs_torch.reading.files._loading import read_each_layout
from evcs_torch.reading.prices._markets import UNKNOWN, find_market
from evcs_torch.reading.prices._series import choose_series
from evcs_torch.reading.prices._unit import per_mwh
from evcs_torch.reading.series._grid import intervals
from evcs_torch.reading.series._instants import Instants, read_instants
from evcs_torch.reading.series._row_labels import closes_whole_days, read_labels
from evcs_torch.reading.series._values import extent, joined, timed_values
from evcs_torch.reading.tables._numbers import checked_numbers
from evcs_torch.reading.tables._sheet import Column, Sheet
from evcs_torch.reading.tables._units import PER_MWH
from evcs_torch.reading.time._find_columns import interval_columns, is_absolute
from evcs_torch.reading.time._lone_dates import with_joined_date

_TIDY = ["time", "price"]
Layout = Callable[[Sheet, ReadOptions, list[str]], tuple[pd.DataFrame, tzinfo]]
Convert = Callable[[Sheet, Column, np.ndarray, list[str]], np.ndarray]


def read_prices(paths: Sequence[str | Path], options: ReadOptions) -> Prices:
    """One series of prices per MWh from these files, folders or archives."""
    notes: list[str] = []
    series = read_series(paths, options, read_layout, notes)
    level = f"the mean is {series.mean():.4f}, the lowest {series.min():g}"
    notes.append(f"{extent(series)}. Per MWh, {level} and the highest {series.max():g}.")
    return Prices(series, in_order(notes))


def read_series(
    paths: Sequence[str | Path], options: ReadOptions, layout: Layout, notes: list[str]
) -> pd.Series:
    """Join the intervals that `layout` finds in each kind of file."""
    parts, zones = zip(*read_each_layout(paths, options, notes, layout), strict=True)
    return joined(parts, zones[0], UNKNOWN, options, notes).rename("price")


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
    price = checked_numbers(sheet, column, options.decimal, "--price-column", notes)
    if np.isnan(price).all():
        raise sheet.lacks(f"prices in '{price_name}'", "--price-column")
    if convert:
        price = convert(sheet, column, price, notes)
    else:
        implied = replace(market, unit=PER_MWH) if is_tidy else market
        price = per_mwh(sheet, column, price, implied, options, notes)
    labels = read_labels(sheet, when, market, options, notes)
    instants = read_instants(sheet, when, labels, price, market, options, notes)
    if labels.midnight is None:
        assumed = labels.ends is None and market is UNKNOWN
        notes.append(_describe_stamps(labels.stamps.wall[~np.isnan(price)], instants, assumed))
    rows = timed_values(sheet.name, instants, price, market, options, notes)
    return intervals(sheet.name, rows, instants.ends, market), instants.zone


def _describe_stamps(wall: np.ndarray, instants: Instants, assumed: bool) -> str:
    text = f"Each time marks the {'end' if instants.ends else 'start'} of its interval"
    if assumed and closes_whole_days(wall, instants.step):
        return Caution(
            f"{text}, though the last is at midnight: if they are ends, give --stamps end."
        )
    return text + "."
