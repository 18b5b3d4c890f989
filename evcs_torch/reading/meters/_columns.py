"""Which column of a meter's file holds the readings, and in what unit."""

import re

from evcs_torch._errors import InputError
from evcs_torch.reading.tables._numbers import cell_suffixes
from evcs_torch.reading.tables._sheet import Column, NoTableError, Sheet, listing
from evcs_torch.reading.tables._units import MeterUnit, meter_unit_in
from evcs_torch.reading.tables._vocabulary import meanings, words
from evcs_torch.reading.time._find_columns import When, dated_columns

_NOT_A_READING = (
    *("id", "kind", "zone", "repeated", "duration", "gauge"),
    *("date", "time", "year", "month", "hour", "minute", "second", "weekday", "period"),
)
_OTHER_QUANTITY = re.compile(
    r"(?i)/ ?(m|[km]?w)|[%°$€£]|(?<![a-z])[km]?va(r|rh|h)?(?![a-z])|[(\[](v|a|hz)[)\]]"
    r"|temp(?!s)|volt|current|reactive|apparent|blind|irradia|factor"
)
_NOT_ELECTRIC = re.compile(r"(?i)\b(therms?|ccf|m3|m³|gal(lons?)?)(?!\w)")
_FLOWS = {"net", "import", "export", "production", "yield", "output", "reading", "pv", "solar"}
# One phase, or the direct current before the inverter: a part of what another column holds.
_PART = re.compile(r"\b(dc\w*|phs|phase|l [123])\b")
# Of the lines above a header, not those such as "System size (kW)" or "Peak: 40 kW".
_ABOUT_VALUES = re.compile(r"(?i)\bin [km]?wh?\b|^\D*[(\[][km]?wh?[)\]]\W*$")


def value_column(sheet: Sheet, when: When, named: str | None) -> Column:
    if named is not None:
        return sheet.named(named, "--value-column")
    numeric = [
        column
        for column in sheet.holding("number")
        if column not in (*when.columns, *dated_columns(sheet))
        and not _OTHER_QUANTITY.search(column.name)
        and (meter_unit_in(column.name) or not column.means(*_NOT_A_READING, "price", "money"))
    ]
    if not numeric:
        raise sheet.lacks("column of power or energy", "--value-column")
    likely = list(filter(_is_named_as_a_reading, numeric)) or numeric
    whole = [column for column in likely if not _PART.search(" ".join(words(column.name)))]
    return sheet.only(whole or likely, "the power or energy", "--value-column")


def stated_unit(sheet: Sheet, column: Column) -> tuple[MeterUnit, str] | None:
    """The unit that the file gives for this column, and where it does so."""
    if unit := meter_unit_in(column.name):
        return unit, "the header"
    own = [text for text in cell_suffixes(column)[0] if text]
    own += [str(column.cells[0])]  # a row of units that was not taken for part of the header
    beside = [v for c in sheet.holding("text") if c.means("unit") for v in c.values()]
    above = [
        line
        for line in sheet.title.splitlines()
        if "unit" in meanings(line) or _ABOUT_VALUES.search(line)
    ]
    if other := _NOT_ELECTRIC.search(" ".join([column.name, *beside])):
        raise NoTableError(f"{sheet.name} has readings in {other[0]}, which is not electricity.")
    if column.means("power") or "demand" in words(column.name):
        above = [line for line in above if "wh" not in line.lower()]  # those of another column
    for texts, source in ((own, "the cells"), (beside, "the cells"), (above, "the title")):
        units = set(filter(None, map(meter_unit_in, texts)))
        if len(units) == 1:
            return units.pop(), source
        if units and texts is not above:
            names = listing(sorted(unit.name for unit in units))
            raise InputError(f"{sheet.name} has readings in {names}. Keep the rows of one unit.")
    return None


def _is_named_as_a_reading(column: Column) -> bool:
    return bool(
        meter_unit_in(column.name)
        or column.means("energy", "power", "load", "value", "meter")
        or _FLOWS & set(words(column.name))
    )
