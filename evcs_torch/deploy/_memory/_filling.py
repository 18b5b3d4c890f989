"""Giving a state file a history from the files that `evcs data` reads."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from evcs_torch._errors import InputError
from evcs_torch.data._log import stay_columns
from evcs_torch.data._net_meter import gross_load
from evcs_torch.deploy._memory._file import StateFile
from evcs_torch.deploy._memory._readings import Readings
from evcs_torch.deploy._past_stays import ARRIVAL, DEPARTURE, ENERGY, is_usable
from evcs_torch.reading import read_meter, read_prices, read_sessions
from evcs_torch.reading._calendar import instants_us
from evcs_torch.reading._options import ReadOptions
from evcs_torch.reading._tidy import Meter, Prices, Sessions

Table = Prices | Meter | Sessions


def read_tables(files: Mapping[str, Sequence[Path]], options: ReadOptions) -> dict[str, Table]:
    """Read each kind of file, and refuse one that is no history of a live site."""
    tables: dict[str, Table] = {}
    for name, paths in files.items():
        if name == "sessions":
            tables[name] = log = read_sessions(paths, options)
            if "driver" not in log.table:
                raise InputError(
                    "The log names no drivers, and only their stays are kept. If it has such a "
                    "column, give --driver-column."
                )
        elif name in ("load", "solar"):
            tables[name] = meter = read_meter(paths, options, is_solar=name == "solar")
            if meter.typical_year:
                raise InputError(f"The file of --{name} is a typical year, and not real readings.")
        else:
            tables[name] = read_prices(paths, options)
    load, solar = tables.get("load"), tables.get("solar")
    if isinstance(load, Meter) and isinstance(solar, Meter):
        tables["load"] = gross_load(load, solar, options.load_meter)
    return tables


def add_tables(file: StateFile, tables: Mapping[str, Table]) -> None:
    """Add them all or none. They replace what the file has for the same times."""
    with file.transaction():
        for name, table in tables.items():
            if isinstance(table, Sessions):
                _add_log(file, table.table)
            else:
                _add_series(file, name, table.series)


def _add_series(file: StateFile, name: str, series: pd.Series) -> None:
    new = Readings(instants_us(series.index), series.to_numpy(float))
    width_us = int(new.stamps_us[1] - new.stamps_us[0]) if len(series) > 1 else 1
    new = new.take(~np.isnan(new.values))
    file.set_series(name, file.series(name).overwritten_by(new, width_us))


def _add_log(file: StateFile, table: pd.DataFrame) -> None:
    rows = np.column_stack(stay_columns(table))
    is_kept = is_usable(*rows[:, [ARRIVAL, DEPARTURE, ENERGY]].T) & (table["driver"] != "")
    rows, places = rows[is_kept], table[is_kept].groupby("driver").indices
    file.add_stays({file.hash_of(driver): rows[own] for driver, own in places.items()})
