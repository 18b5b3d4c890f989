"""Which columns of a meter's file hold the readings, and in what unit."""

import re

from evcs_torch._errors import InputError
from evcs_torch.reading.meters._registers import Name, Register, summed_registers
from evcs_torch.reading.tables._numbers import cell_suffixes
from evcs_torch.reading.tables._sheet import Column, NoTableError, Sheet, listing, well_filled
from evcs_torch.reading.tables._units import Unit, meter_unit_in
from evcs_torch.reading.tables._vocabulary import before_unit, meanings, words
from evcs_torch.reading.time._find_columns import When, number_columns

_NOT_A_READING = {
    *("id", "kind", "zone", "repeated", "duration", "gauge", "price", "money"),
    *("date", "time", "year", "month", "hour", "minute", "second", "weekday", "period"),
}
# A letter in brackets is a unit, unless the name has another: `Energy Wh (A)` is of phase A.
_OTHER_QUANTITY = re.compile(
    r"(?i)/ ?(m|[km]?w)|[%°$€£]|(?<![a-z])[km]?va(r|rh|h)?(?![a-z])|^(?!.*\b[km]?wh?\b).*"
    r"[(\[](v|a|hz)[)\]]|temp(?!s)|volt|current|react|apparent|blind|irradia|factor"
)
_OTHER_UNIT = r"\b(therms?|ccf|m3|m³|gal(lons?)?|lit(er|re)s?)(?!\w)"
_OTHER_SUPPLY = re.compile(
    rf"(?i){_OTHER_UNIT}|(?<![a-z])(gas|gaz|water|wasser|eau|agua|acqua)"
    r"(?=[^a-z]|$|verbr|usage|consum|meter|z.hler|stand)(?!.*(ele[ck]|heat|pump|plant|station))"
)
_SUPPLY_LABEL = re.compile(  # a whole line, so that an address in Water Street is none
    r"(?im)^(commodity|service|type|fuel|medium|sparte)( type)?\W+(natural )?\w+( usage)?\W*$"
)
_ELECTRIC = re.compile(r"(?i)ele[ck]|stro+m|reading|meterstand")
# The direct current before an inverter, or a part or the extreme of what another column holds.
_SECONDARY = re.compile(r"\b(dc\w*|fund|max\w*|min|minimum)\b")
# Of the lines above a header, not those such as "System size (kW)" or "Peak: 40 kW".
_ABOUT_VALUES = re.compile(r"(?i)\bin [km]?wh?\b|^\D*[(\[][km]?wh?[)\]]\W*$")


def reading_columns(sheet: Sheet, when: When) -> list[Column]:
    """The columns that could hold a power or an energy of electricity."""
    numeric = list(filter(_could_be_a_reading, number_columns(sheet, when)))
    # Gas may be given twice under one name, in cubic metres and in kWh.
    others = {before_unit(column.name) for column in numeric if not_electric(column.name)}
    electric = [column for column in numeric if before_unit(column.name) not in others]
    likely = list(filter(_is_named_as_a_reading, electric))
    if not likely:
        refuse_other_supply(sheet, " ".join(c.name for c in numeric if c not in electric))
    likely = likely or electric
    return [c for c in likely if not _SECONDARY.search(" ".join(words(c.name)))] or likely


def find_registers(sheet: Sheet, when: When, is_solar: bool) -> list[Register]:
    """The registers of the one meter in a sheet, or else its one whole column."""
    kinds = [f"{c.name} {c.sample[0]}" for c in sheet.holding("text") if len(set(c.sample)) == 1]
    for line in _SUPPLY_LABEL.finditer("\n".join([sheet.title, *kinds])):
        refuse_other_supply(sheet, line[0])
    if not (columns := reading_columns(sheet, when)):
        raise sheet.lacks("column of power or energy", "--value-column")
    if registers := summed_registers(columns, is_solar):
        return registers
    totals = [column for column in columns if "total" in words(column.name)]
    if len({re.sub(r" #\d+$", "", column.name) for column in columns}) == 1:
        columns = well_filled(columns)  # one quantity, at several resolutions
    elif any(Name.of(column.name).part for column in columns):
        columns = totals or columns
    flag = "--value-column, which also takes a sum such as 'A + B - C'"
    return [Register(sheet.only(columns, "the power or energy", flag))]


def not_electric(text: str) -> re.Match[str] | None:
    return _OTHER_SUPPLY.search(text)


def refuse_other_supply(sheet: Sheet, text: str) -> None:
    if other := re.search(_OTHER_UNIT, text, re.IGNORECASE) or not_electric(text):
        raise NoTableError(f"{sheet.name} has readings in {other[0]}, which is not electricity.")


def stated_unit(sheet: Sheet, column: Column) -> tuple[Unit, str] | None:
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
    if re.search(_OTHER_UNIT, said := " ".join([column.name, *beside]), re.IGNORECASE):
        refuse_other_supply(sheet, said)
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


def _could_be_a_reading(column: Column) -> bool:
    """`Import day` is no date, and `Electricity (low tariff)` is no price."""
    name = Name.of(column.name)
    is_part = name.part not in ((), ("tariff",))  # a bare tariff is a price
    is_register = is_part and (name.flow or _ELECTRIC.search(column.name))
    said = meanings(" ".join(name.subject)) if is_register else column.meanings
    is_other = said & _NOT_A_READING and not meter_unit_in(column.name)
    return not (is_other or _OTHER_QUANTITY.search(column.name))


def _is_named_as_a_reading(column: Column) -> bool:
    return bool(
        meter_unit_in(column.name)
        or column.means("energy", "power", "load", "value", "meter")
        or Name.of(column.name).flow
        or _ELECTRIC.search(column.name)
    )
