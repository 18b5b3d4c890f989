"""Registers that a file lists in rows or blocks, laid out as a column each."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from evcs_torch._errors import InputError
from evcs_torch.reading.meters._columns import not_electric, refuse_other_supply
from evcs_torch.reading.meters._registers import Name
from evcs_torch.reading.tables._sheet import Column, Sheet
from evcs_torch.reading.time._find_columns import When

Reading = tuple[int, int, float]  # the start in Unix time, the seconds, and the value
_MOST_REGISTERS = 24
_REPEATED_SHARE = 0.25  # of the rows; fewer repeats of a time are strays, and no second register


def with_a_column_each(sheet: Sheet, when: When, values: list[Column]) -> Sheet:
    """If text beside the `values` names each row's register, give each a column in their place."""
    texts = [c for c in sheet.holding("text") if c.filled > 0.9 and c not in when.columns]
    texts = [column for column in texts if len(column.cells.unique()) <= _MOST_REGISTERS]
    if not texts:
        return sheet
    times = when.codes()
    repeats = times.duplicated().mean() > _REPEATED_SHARE
    units = [column for column in texts if column.means("unit")]
    if not (labels := [c for c in texts if c not in units and _names_registers(c, repeats)]):
        return sheet
    label, unit = (_joined(sheet, columns) for columns in (labels, units))
    # A gas meter may give each reading twice, in cubic metres and in kWh.
    register = (label + " " + unit).str.casefold()
    others = list(filter(not_electric, register.unique()))
    is_kept = ~label.isin(label[register.isin(others)].unique())
    if not is_kept.any():
        refuse_other_supply(sheet, others[0])
    times, register = times[is_kept], register[is_kept]
    times = times.assign(nth=times.groupby([register, *times.columns]).cumcount())
    row = times.groupby(list(times), sort=False).ngroup()
    wide = sheet.take(np.isin(np.arange(len(sheet)), row.drop_duplicates().index))
    table = wide.table.drop_columns([column.name for column in (*labels, *units, *values)])
    for _, own in row.groupby(register, sort=False):
        source = pd.Series(own.index, own.to_numpy()).reindex(range(len(wide))).astype("Int64")
        for column in values:
            spelled = f"{label[own.index[0]]} {column.name} ({unit[own.index[0]]})"
            cells = column.cells.take(pa.array(source)).fill_null("")
            table = table.append_column(spelled.removesuffix(" ()"), cells)
    return replace(wide, table=table)


def sheet_of_registers(name: str, registers: dict[str, list[Reading]], zone: str | None) -> Sheet:
    """A column for each register. The energy of a longer interval is shared among shorter ones."""
    shortest = max(np.gcd.reduce([row[1] for rows in registers.values() for row in rows]), 60)
    columns = {}
    for label, rows in registers.items():
        found = pd.DataFrame(rows, columns=["start", "seconds", "value"]).drop_duplicates()
        if found.duplicated(["start", "seconds"]).any():
            raise InputError(f"{name} has different readings for one interval of one meter.")
        if len(registers) > 1 and "Wh" in label and "reading" not in label:
            pieces = (found["seconds"] // shortest).clip(lower=1)
            found = found.assign(seconds=found["seconds"] // pieces, value=found["value"] / pieces)
            found = found.loc[found.index.repeat(pieces)]
            found["start"] += found.groupby(level=0).cumcount() * found["seconds"]
        columns[label] = found.groupby(["start", "seconds"])["value"].first()
    table = pd.DataFrame(columns).sort_index().reset_index(names=["start", "duration (s)"])
    cells = {
        label: pa.array(table[label], from_pandas=True).cast(pa.string()).fill_null("")
        for label in table
    }
    cells |= {"time zone": pa.repeat(zone, len(table))} if zone else {}
    return Sheet.of(name, pa.table(cells), np.arange(1, len(table) + 1))


def _names_registers(column: Column, times_repeat: bool) -> bool:
    """Tariffs are registers only if they share their times: one counter may serve them all."""
    cells = column.values()
    has_export = any(Name.of(cell).flow in ("out", "made") for cell in cells)
    are_parts = times_repeat and all(Name.of(f"{column.name} {cell}").part for cell in cells)
    return len(cells) > 1 and (has_export or are_parts or any(map(not_electric, cells)))


def _joined(sheet: Sheet, columns: list[Column]) -> pd.Series:
    joined = pd.Series("", range(len(sheet)), dtype=str)
    for column in columns:
        joined = joined + " " + column.cells.to_pandas().astype(str)
    return joined.str.strip()
