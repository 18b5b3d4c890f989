"""The flags that settle what a file leaves open: one for each field of `ReadOptions`."""

import argparse
from typing import Any

from evcs_torch._config import flag_of

# name: (placeholder or choices, help)
_Flags = dict[str, tuple[str | tuple[str, ...], str]]

_TWO_COLUMNS = "If the date and the time stand apart, write DATE+TIME."
_ANY_FILE: _Flags = {
    "timezone": ("ZONE", "Give the site's time zone, such as America/Chicago."),
    "date_order": (("dmy", "mdy", "ymd"), "Say how to read a date such as 01/02/24."),
    "swapped_dates": (
        ("repair", "keep"),
        "Say what to do with dates whose day and month a spreadsheet seems to have swapped.",
    ),
    "decimal": ("MARK", "Give the decimal mark, . or , for a number such as 1,234."),
    "encoding": ("NAME", "Name the code page of text that is not Unicode, such as cp1252."),
}
_PRICES: _Flags = {
    "node": ("NAME", "Choose the hub, zone or column to read, if a file has several."),
    "market": ("NAME", "Read the prices by the conventions of this market, such as ercot."),
    "price_timezone": ("ZONE", "Give the time zone of the prices, in place of their market's."),
    "price_unit": ("UNIT", "Say what the prices are per: MWh, kWh or cents/kWh."),
    "stamps": (
        ("start", "end"),
        "Say which end of its interval a price's time marks.",
    ),
    "skipped_hour": (
        ("drop", "shift"),
        "Say how to read 24 hours of prices on the spring day that has 23: drop the hour that "
        "the clocks skip, or take hours 1 to 23 as the whole day.",
    ),
    "repeated_prices": (
        ("first", "last", "mean"),
        "Say which price to take for an interval that has several.",
    ),
    "time_column": ("NAME", f"Name the column of the prices' times. {_TWO_COLUMNS}"),
    "price_column": ("NAME", "Name the column of prices."),
}
_SESSIONS: _Flags = {
    "site": ("NAME", "Keep only this site, station or garage of a log. A * matches any text."),
    "log_timezone": ("ZONE", "Give the time zone of a log's times, if it is not the site's."),
    "energy_unit": ("UNIT", "Give the unit of a log's energies: Wh, kWh or MWh."),
    "duration_unit": (("s", "min", "h"), "Give the unit of a duration that is only a number."),
    "arrival_column": ("NAME", f"Name the column of plug-in times. {_TWO_COLUMNS}"),
    "departure_column": ("NAME", f"Name the column of unplug times. {_TWO_COLUMNS}"),
    "duration_column": ("NAME", "Name the column of the time plugged in, to use for departures."),
    "energy_column": ("NAME", "Name the column of the energy delivered."),
    "power_column": ("NAME", "Name the column of the highest power that each vehicle can draw."),
    "driver_column": ("NAME", "Name the column of each stay's driver, card or vehicle."),
    "charger_column": ("NAME", "Name the column of each stay's charger."),
    "stated_departure_column": ("NAME", "Name the column of the departures that drivers stated."),
    "stated_energy_column": ("NAME", "Name the column of the energy that drivers asked for."),
}
_METERS: _Flags = {
    "value_column": (
        "NAME",
        "Name a meter's column of power or energy, or a sum of columns such as 'T1 + T2 - Export'.",
    ),
    "meter_time_column": ("NAME", f"Name a meter's column of times. {_TWO_COLUMNS}"),
    "meter_unit": ("UNIT", "Give the unit of a meter's readings: W, kW, MW, Wh, kWh or MWh."),
    "meter_values": (
        ("interval", "counter"),
        "Say whether a meter gives the energy of each interval, or a running total.",
    ),
    "meter_stamps": (("start", "end"), "Say which end of its interval a reading's time marks."),
    "meter_timezone": (
        "ZONE",
        "Give the time zone of a meter's times, such as UTC+01:00, if it is not the site's.",
    ),
    "meter_skipped_hour": (("drop",), "Drop a meter's readings in the hour that the clocks skip."),
    "year": ("YEAR", "Lay a typical year of readings on this year, if nothing else gives one."),
}
_LOAD_BESIDE_SOLAR: _Flags = {
    "load_meter": (
        ("net", "gross"),
        "Say whether the meter of --load has the power of --solar taken off already (net), or "
        "measures the building alone (gross).",
    ),
}
_PARTICULARS: dict[str, dict[str, Any]] = {
    "decimal": {"choices": (".", ",")},
    "year": {"type": int},
}


def add_reading_flags(
    parser: argparse.ArgumentParser,
    *,
    prices: bool = True,
    sessions: bool = True,
    meters: bool | None = None,
) -> None:
    """Add the flags for these kinds of file. By default meters go with prices and logs together."""
    if meters is None:
        meters = prices and sessions
    group = parser.add_argument_group("reading files")
    flags = dict(_ANY_FILE)
    for wanted, more in ((prices, _PRICES), (sessions, _SESSIONS), (meters, _METERS)):
        flags |= more if wanted else {}
    flags |= _LOAD_BESIDE_SOLAR if meters and sessions else {}
    for name, (values, text) in flags.items():
        spellings = [name]
        if name.startswith("meter_") and name != "meter_timezone" and not (prices or sessions):
            spellings.append(name.removeprefix("meter_"))  # no other file can be meant
        shape: dict[str, Any] = {"choices" if isinstance(values, tuple) else "metavar": values}
        names = map(flag_of, spellings)
        group.add_argument(*names, help=text, **shape, **_PARTICULARS.get(name, {}))


def reading_options(args: argparse.Namespace) -> dict[str, Any]:
    """The reading flags that were given, as keywords for `ReadOptions`."""
    names = _ANY_FILE | _PRICES | _SESSIONS | _METERS | _LOAD_BESIDE_SOLAR
    given = {name: getattr(args, name, None) for name in names}
    return {name: value for name, value in given.items() if value is not None}
