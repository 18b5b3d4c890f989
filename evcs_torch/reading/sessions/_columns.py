"""Which column of a charging log holds what."""

import re
from typing import NamedTuple

from evcs_torch._errors import InputError
from evcs_torch.reading._options import ReadOptions
from evcs_torch.reading._tidy import TAILS
from evcs_torch.reading.sessions._chargers import charger_column
from evcs_torch.reading.sessions._drivers import driver_column
from evcs_torch.reading.tables._sheet import Column, NoTableError, Sheet, well_filled
from evcs_torch.reading.tables._vocabulary import is_statement, key, meanings, words
from evcs_torch.reading.time._find_columns import (
    When,
    best_ranked,
    dated_columns,
    has_time_of_day,
    is_absolute,
    is_clock,
    named_when,
)

ARRIVING, LEAVING = ("arrival", "start"), ("departure", "end")
USUAL_KWH = (0.1, 300)  # a median outside this is in another unit
_NO_TOP_RATE = {"average", "avg", "mean", "min", "minimum", "factor"}  # in the name of a power


class LogColumns(NamedTuple):
    arrival: When
    departure: When | None
    duration: Column | None  # only where there is no departure
    energy: Column
    meter_before: Column | None  # where `energy` is a meter's reading at the end
    power: Column | None
    id: Column | None
    driver: Column | None
    charger: Column | None

    def __str__(self) -> str:
        found = [
            f"{role.replace('_', ' ')} from "
            + (f"'{where.name}'" if isinstance(where, Column) else str(where))
            for role, where in self._asdict().items()
            if where is not None
        ]
        return ", ".join(found)


def find_log_columns(sheet: Sheet, options: ReadOptions) -> LogColumns:
    """Times are chosen by the rows that have an energy, since others may be events or readings."""
    try:
        energy, meter_before = _energy(sheet, options)
    except InputError:
        _stay_columns(sheet, options)  # what is no log at all is refused for its lack of times
        raise
    has_energy = ~energy.blank()
    stays = sheet.take(has_energy) if has_energy.any() else sheet
    arrival, departure, duration = _stay_columns(stays, options)
    return LogColumns(
        arrival.of(sheet),
        departure and departure.of(sheet),
        duration and sheet[duration.name],
        energy,
        meter_before,
        _power(sheet, options),
        _id(sheet),
        driver_column(sheet, options),
        charger_column(sheet, options),
    )


def _stay_columns(sheet: Sheet, options: ReadOptions) -> tuple[When, When | None, Column | None]:
    arrival = _when(sheet, ARRIVING, options.arrival_column, "--arrival-column", None)
    if arrival is None:
        days = [column for column in sheet.holding("date") if column.means(*ARRIVING)]
        if days:
            raise NoTableError(no_time_of_day(sheet.name, days[0]))
        raise sheet.lacks("column of arrival times", "--arrival-column")
    departure = duration = None
    if options.duration_column is not None:
        duration = sheet.named(options.duration_column, "--duration-column")
    else:
        departure = _when(sheet, LEAVING, options.departure_column, "--departure-column", arrival)
        if departure is None:
            duration = _duration(sheet, arrival)
        elif options.departure_column is None and _is_poor_departure(departure, arrival):
            stay = _duration(sheet, arrival, plugged_in_only=True)
            departure, duration = (None, stay) if stay else (departure, None)
    if departure is None and duration is None:
        flags = "--departure-column or --duration-column"
        stated = [c for c in sheet.columns if is_statement(c.name) and c.means(*LEAVING)]
        if not stated:
            raise sheet.lacks("departure time or duration", flags)
        # A depot's plan has no other. The reader says that it is taken for the truth.
        departure = _when(sheet, LEAVING, stated[0].name, "--departure-column", arrival)
    return arrival, departure, duration


def no_time_of_day(name: str, column: Column) -> str:
    return (
        f"'{column.name}' in {name} has dates with no time of day, so every stay would arrive at "
        "midnight. If another column holds the times, give --arrival-column DATE+TIME. Otherwise "
        "export the log again with its times."
    )


def site_columns(sheet: Sheet) -> list[Column]:
    """The columns that name a place, from the widest kind of place to the narrowest."""
    columns = [
        column
        for column in sheet.holding("text", "number")
        if column.means("site")
        and not column.means("kind", "power", "user", "watthours", "zone")
        and column.filled >= 0.5
        and not any(re.fullmatch(r"-?\d+[.,]\d*[1-9]\d*", cell) for cell in column.sample)
    ]
    return sorted(columns, key=lambda column: len(column.cells.unique()))


def _when(
    sheet: Sheet, role: tuple[str, ...], named: str | None, flag: str, arrival: When | None
) -> When | None:
    """Plugging in and out count before the start and the end of charging."""

    def plays(column: Column) -> bool:
        if role is ARRIVING and column.means(*LEAVING):  # "connection end"
            return False
        if role is LEAVING and is_statement(column.name):
            return False
        return column.means(*role) and not column.means("aside", "duration")

    def neutral(column: Column) -> bool:
        return not column.means(*ARRIVING, *LEAVING, "aside", "duration")

    def rank(column: Column) -> tuple[bool, ...]:
        plugging = column.means("arrival", "departure")
        booked = "created" in key(column.name)
        return not plugging, booked, column.means("charging"), not is_absolute(column)

    dated = dated_columns(sheet)
    clocks = list(filter(is_clock, sheet.columns))
    # "Connected time" is a length of time, where the log has a start beside it.
    if any(column.means("start") for column in clocks):
        clocks = [c for c in clocks if "connected" not in key(c.name).removeprefix("disconnected")]
    own_days, own_clocks = (well_filled(list(filter(plays, some))) for some in (dated, clocks))
    if named is not None:
        when = named_when(sheet, named, flag)
        if when.clock is not None or has_time_of_day(when.day):
            return when
        if when.day.content == "clock":
            own_days, own_clocks = [c for c in own_days if not has_time_of_day(c)], [when.day]
        else:
            own_days = [when.day]
    if role is ARRIVING:
        own_days = own_days or well_filled(list(filter(neutral, dated)))
    what = f"the {role[0]}"
    if stamps := list(filter(has_time_of_day, own_days)):
        return When(sheet.only(best_ranked(stamps, rank), what, flag))
    if role is ARRIVING and not own_clocks:
        own_clocks = [c for c in clocks if neutral(c) and not c.means("charging", "parked")]
        own_clocks = [column for column in own_clocks if column.filled >= 0.5]
    if not own_clocks:
        # Stays that all end at midnight are timestamps still, if they say so.
        timed = [c for c in own_days if named is not None or ":" in c.sample[0]]
        beside_stamps = any(has_time_of_day(c) and c.means(*ARRIVING, *LEAVING) for c in dated)
        if timed and (named is not None or beside_stamps or is_absolute(timed[0])):
            return When(timed[0])
        return None
    days = best_ranked(own_days, rank) or ([arrival.day] if arrival else [])
    clock = sheet.only(best_ranked(own_clocks, rank), what, flag)
    return When(sheet.only(days, what, flag), clock) if days else None


def _is_poor_departure(departure: When, arrival: When) -> bool:
    """Whether it is mostly empty, or only the end of charging."""
    column = departure.day
    if column.filled < arrival.day.filled / 2:
        return True
    return column.means("charging") and not column.means("departure", "arrival", "session")


def _duration(sheet: Sheet, arrival: When, plugged_in_only: bool = False) -> Column | None:
    """Time plugged in, or failing that, time spent charging."""
    columns = [
        column
        for column in sheet.holding("number", "clock", "text")
        if column not in arrival.columns
        and not is_statement(column.name)
        and not column.means("aside", "money", "price", "watthours", "zone", "start", "end")
        and (
            column.means("duration")
            or (column.meanings in ({"hour"}, {"minute"}) and key(column.name).endswith("s"))
            or (
                column.means("time", "hour", "minute", "second")
                and (column.means("parked", "charging") or "connected" in key(column.name))
            )
        )
    ]
    if plugged_in_only:
        columns = [c for c in columns if c.means("parked", "arrival") and not c.means("charging")]
    best = best_ranked(well_filled(columns), lambda column: column.means("charging"))
    return sheet.only(best, "the time plugged in", "--duration-column") if best else None


def _energy(sheet: Sheet, options: ReadOptions) -> tuple[Column, Column | None]:
    if options.energy_column is not None:
        return sheet.named(options.energy_column, "--energy-column"), None
    numeric = [
        column
        for column in sheet.holding("number")
        if not column.means("price", "money", "other", "id", "kind", "time", "duration")
        and not _is_per_energy(column)
    ]
    requests = [c for c in numeric if is_statement(c.name)]
    numeric = [column for column in numeric if column not in requests]
    readings = [c for c in numeric if c.means("meter", "watthours") and c.means("start", "end")]
    energies = [
        column
        for column in numeric
        if column not in readings
        and (column.means("energy", "watthours") or column.sample[0].endswith("wh"))
    ]
    if energies:
        best = best_ranked(energies, _energy_rank)
        return sheet.only(best, "the energy", "--energy-column"), None
    before = [column for column in readings if column.means("start")]
    after = [column for column in readings if column.means("end")]
    if len(before) == len(after) == 1:
        return after[0], before[0]
    for column in requests:
        if column.means("energy", "watthours"):
            raise NoTableError(
                f"{sheet.name} has only a requested energy, '{column.name}', which is not the "
                "energy delivered. Name the column that holds the energy delivered, or this one to "
                "use it all the same, with --energy-column."
            )
    raise sheet.lacks("column of energy", "--energy-column")


def _energy_rank(column: Column) -> tuple[bool, ...]:
    lacks = (not column.means(meaning) for meaning in ("delivered", "watthours", "energy"))
    return column.means("aside"), *lacks


def _is_per_energy(column: Column) -> bool:
    """`km/kWh` is a rate, but in `Transaction power/kWh` the slash only sets the unit off."""
    before_slash = re.search(r"(?i)(\w*) ?/ ?[km]?wh", column.name)
    if not before_slash or column.means("energy"):
        return False
    return not meanings(before_slash[1]) & {"power", "charging", "delivered", "load", "session"}


def _power(sheet: Sheet, options: ReadOptions) -> Column | None:
    if options.power_column is not None:
        return sheet.named(options.power_column, "--power-column")
    tops = [c for c in sheet.holding("number") if c.means("power") and c.means("top")]
    return sheet.only(tops, "the top rate", "--power-column") if tops else None


def unread_power_columns(sheet: Sheet, columns: LogColumns) -> list[Column]:
    """Columns of power that were not taken for the top rate, the likeliest to hold it first.

    A name such as `Power (kW)` may as well be a stay's mean, so the user has to choose it.
    """
    if columns.power is not None:
        return []
    powers = [
        column
        for column in sheet.holding("number")
        if (
            column.means("power")
            or column.sample[0].endswith("kw")
            or "rating" in words(column.name)
        )
        and not column.means("watthours", "price", "money", "id")
        and not _NO_TOP_RATE & set(words(column.name))
        and column.name != columns.energy.name
        and key(column.name) not in map(key, TAILS)
    ]
    return sorted(powers, key=lambda column: len(column.cells.unique()))  # ratings are few


def _id(sheet: Sheet) -> Column | None:
    """A column that names the stay, and not its driver or its charger."""
    columns = [
        column
        for column in sheet.holding("text", "number", "stamp")
        if key(column.name) == "id"
        or (
            column.means("session")
            and column.meanings <= {"session", "id", "charging", "parked", "arrival"}
            and column.content != "stamp"
        )
    ]
    return max(columns, key=lambda column: column.means("session"), default=None)
