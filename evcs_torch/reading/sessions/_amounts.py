"""The energy and the top rate of each stay, in kWh and kW."""

import numpy as np
import pandas as pd

from evcs_torch._errors import InputError
from evcs_torch.reading._notes import Caution
from evcs_torch.reading._options import ReadOptions
from evcs_torch.reading.sessions._columns import USUAL_KWH, LogColumns
from evcs_torch.reading.tables._file_units import files_off_scale, flag_overrides
from evcs_torch.reading.tables._numbers import cell_suffixes, checked_numbers, read_numbers
from evcs_torch.reading.tables._sheet import Column, Sheet
from evcs_torch.reading.tables._units import Unit, energy_unit_in, unit_from_flag
from evcs_torch.reading.tables._vocabulary import words

_HIGHEST_USUAL_KW = 1000


def read_energy_kwh(
    sheet: Sheet, columns: LogColumns, options: ReadOptions, notes: list[str]
) -> np.ndarray:
    column = columns.energy
    energy = checked_numbers(sheet, column, options.decimal, "--energy-column", notes)
    if columns.meter_before is not None:
        energy = (energy - read_numbers(sheet, columns.meter_before, options.decimal)).round(9)
    given = unit_from_flag("energy", options.energy_unit)
    suffixes, which = cell_suffixes(column)
    for other in sheet.holding("text"):
        if other.means("unit") and energy_unit_in(other.sample[0]):
            cells, which = other.distinct()
            suffixes = cells.to_pylist()
    by_row = [energy_unit_in(text) for text in suffixes]
    stated = energy_unit_in(column.name) or next(filter(None, by_row), None)
    odd_files = files_off_scale(sheet, energy, USUAL_KWH)
    if not stated and (not given or (len(odd_files) and given.factor != 1)):
        return _by_size(sheet, column, energy, odd_files, given, notes)
    if given and stated and given != stated and not any(by_row):
        flag = f"--energy-unit {given.name}"
        if not flag_overrides(sheet, f"that energy is in {stated.name}", flag, notes):
            given = None
    unit = given or stated
    assert unit is not None
    units = [own or unit for own in by_row]
    names = " and ".join(sorted({unit.name for unit in units}))
    notes.append(f"Unit: energy is in {names}, {'as given' if given else 'from the file'}.")
    factor = np.array([unit.factor for unit in units])[which]
    return np.where(factor == 1, energy, (energy * factor).round(9))


def _by_size(
    sheet: Sheet,
    column: Column,
    energy: np.ndarray,
    odd_files: np.ndarray,
    given: Unit | None,
    notes: list[str],
) -> np.ndarray:
    """With no unit stated, usual amounts are kWh, and the flag is for files with other amounts."""
    is_odd = np.isin(sheet.source, odd_files)
    name = sheet.names_of(odd_files) if is_odd.any() else sheet.name
    if given:
        text = f"Unit: energy is in {given.name} in {name}, as given"
        notes.append(Caution(f"{text}, and by its size kWh elsewhere."))
        return np.where(is_odd, (energy * given.factor).round(9), energy)
    judged = energy[(energy > 0) & (is_odd | ~is_odd.any())]
    usual = np.median(judged) if len(judged) else 1
    if not USUAL_KWH[0] <= usual <= USUAL_KWH[1]:
        raise InputError(
            f"'{column.name}' in {name} states no unit, and {usual:g} kWh is not a "
            "usual charge. Give --energy-unit Wh, kWh or MWh."
        )
    notes.append("Unit: energy is in kWh, judging by its size; --energy-unit changes that.")
    return energy


def read_max_kw(
    sheet: Sheet, columns: LogColumns, options: ReadOptions, notes: list[str]
) -> np.ndarray:
    if columns.power is None:
        return np.full(len(sheet), np.nan)
    power = checked_numbers(sheet, columns.power, options.decimal, "--power-column", notes)
    power = np.where(power > 0, power, np.nan)
    named = set(words(columns.power.name))
    if "kw" not in named and (
        named & {"w", "watts"} or pd.Series(power).median() > _HIGHEST_USUAL_KW
    ):
        notes.append(f"Unit: '{columns.power.name}' is in watts.")
        return power / 1000
    return power
