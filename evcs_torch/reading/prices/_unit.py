"""The unit of a sheet's prices, and whether their level makes sense in it."""

import numpy as np

from evcs_torch._errors import InputError
from evcs_torch.reading._notes import Caution, warning
from evcs_torch.reading._options import ReadOptions
from evcs_torch.reading.prices._markets import Market
from evcs_torch.reading.tables._file_units import files_off_scale, flag_overrides, level
from evcs_torch.reading.tables._numbers import cell_suffixes
from evcs_torch.reading.tables._sheet import Column, Sheet
from evcs_torch.reading.tables._units import PER_KWH, PER_MWH, Unit, price_unit_in, unit_from_flag

_LOWEST_PER_MWH = 3.0  # prices that stay below this are more likely to be per kWh
_HIGHEST_CENTS = 50.0  # below this, a price per MWh looks like one in cents per kWh
_HIGHEST_PER_KWH = 5.0
_ADVICE = "--price-unit kWh, cents/kWh or MWh"


def per_mwh(
    sheet: Sheet,
    column: Column,
    price: np.ndarray,
    market: Market,
    options: ReadOptions,
    notes: list[str],
) -> np.ndarray:
    given = unit_from_flag("price", options.price_unit)
    unit, source = _stated_unit(sheet, column, market)
    low_files = files_off_scale(sheet, price, (_LOWEST_PER_MWH, np.inf))
    if unit is None and len(low_files) and given in (None, PER_KWH):
        return _in_two_units(sheet, price, low_files, given, notes)
    if given and unit and given != unit:
        flag = f"--price-unit {options.price_unit}"
        if not flag_overrides(sheet, f"that prices are {unit.name}", flag, notes):
            given = None
    if given:
        unit, source = given, "as given"
    if unit is None:
        notes.append(_take_as_per_mwh(sheet, column, level(price)))
        return price
    notes.append(f"Unit: prices are {unit.name}, {source}.")
    notes += _doubts(sheet, unit, level(price), low_files)
    return _converted(price, unit)


def _converted(price: np.ndarray, unit: Unit) -> np.ndarray:
    # 0.07 * 1000 is not 70 in binary.
    return price if unit == PER_MWH else (price * unit.factor).round(9)


def _stated_unit(sheet: Sheet, column: Column, market: Market) -> tuple[Unit | None, str]:
    beside = [v for c in sheet.holding("text") if c.means("unit") for v in c.values()]
    beside += cell_suffixes(column)[0]
    if len(units := set(filter(None, map(price_unit_in, beside)))) > 1:
        raise InputError(
            f"{sheet.name} has prices {' and '.join(sorted(unit.name for unit in units))}. "
            "Use one unit, or keep the rows of one with --node UNIT."
        )
    for unit, source in (
        (price_unit_in(column.name), "from the header"),
        (price_unit_in("\n".join(beside)), "from the cells"),
        (price_unit_in(sheet.title), "from the title"),
        (market.unit, f"as {market.name or 'the tidy format'} has them"),
    ):
        if unit:
            return unit, source
    return None, ""


def _in_two_units(
    sheet: Sheet, price: np.ndarray, low_files: np.ndarray, given: Unit | None, notes: list[str]
) -> np.ndarray:
    names = sheet.names_of(low_files)
    if given is None:
        raise InputError(
            f"No unit is stated, and the prices in {names} are hundreds of times lower than in "
            "the other files. Give --price-unit kWh if only they are per kWh, or --price-unit MWh."
        )
    text = f"Unit: prices are per kWh in {names}, as given, and by their size per MWh elsewhere."
    notes.append(Caution(text))
    return np.where(np.isin(sheet.source, low_files), _converted(price, given), price)


def _take_as_per_mwh(sheet: Sheet, column: Column, usual: float) -> str:
    if usual < _LOWEST_PER_MWH:
        raise InputError(
            f"'{column.name}' in {sheet.name} states no unit, and prices near {usual:.3g} are too "
            f"low to be per MWh. Give {_ADVICE}."
        )
    if usual < _HIGHEST_CENTS:
        return warning(
            f"{sheet.name} states no unit, so prices were taken as per MWh, but near {usual:.3g} "
            "they could be cents per kWh. Give --price-unit cents/kWh or --price-unit MWh."
        )
    return Caution(
        "Unit: none is stated, so prices were taken as per MWh; --price-unit changes that."
    )


def _doubts(sheet: Sheet, unit: Unit, usual: float, low_files: np.ndarray) -> list[str]:
    is_high = unit.factor > 1 and usual * unit.factor > _HIGHEST_PER_KWH * PER_KWH.factor
    if is_high or usual * unit.factor < _LOWEST_PER_MWH:
        text = f"Prices near {usual:.3g} in {sheet.name} are very {'high' if is_high else 'low'}"
        return [warning(f"{text} to be {unit.name}. If that is not their unit, give {_ADVICE}.")]
    if len(low_files):
        text = f"The prices in {sheet.names_of(low_files)} are hundreds of times lower than in"
        return [warning(f"{text} the other files. If their unit differs, convert them apart.")]
    return []
