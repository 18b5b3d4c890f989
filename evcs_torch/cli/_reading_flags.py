"""The flags that settle what a file leaves open: one for each field of `ReadOptions`."""

import argparse
from typing import Any

# name: (placeholder or choices, help)
_Flags = dict[str, tuple[str | tuple[str, ...], str]]

_ANY_FILE: _Flags = {
    "timezone": ("ZONE", "local time zone, such as America/Chicago"),
    "date_order": (("dmy", "mdy", "ymd"), "how to read a date such as 01/02/24"),
    "swapped_dates": (("repair", "keep"), "for dates whose day and month look swapped"),
    "decimal": ("MARK", "decimal mark (. or ,) for a number such as 1,234"),
    "encoding": ("NAME", "code page of text that is not Unicode, such as cp1252"),
}
_PRICES: _Flags = {
    "node": ("NAME", "the hub, zone or column to read from a file with several"),
    "market": ("NAME", "use this market's conventions, such as ercot or aemo"),
    "price_timezone": ("ZONE", "time zone of the prices, whatever their market implies"),
    "price_unit": ("UNIT", "MWh, kWh or cents/kWh"),
    "stamps": (("start", "end"), "which end of its interval a price's time marks"),
    "skipped_hour": (("drop", "shift"), "for 24 hours of prices on a day that has 23"),
    "repeated_prices": (("first", "last", "mean"), "for an interval with different prices"),
    "time_column": ("NAME", "column of times, or DATE+TIME for two"),
    "price_column": ("NAME", "column of prices"),
}
_SESSIONS: _Flags = {
    "site": ("NAME", "keep one site, station or garage of a log; * matches any text"),
    "energy_unit": ("UNIT", "Wh, kWh or MWh"),
    "duration_unit": (("s", "min", "h"), "unit of a duration that is a bare number"),
    "arrival_column": ("NAME", "column of plug-in times, or DATE+TIME for two"),
    "departure_column": ("NAME", "column of unplug times, or DATE+TIME for two"),
    "duration_column": ("NAME", "column of time plugged in, in place of a departure"),
    "energy_column": ("NAME", "column of energy delivered"),
    "power_column": ("NAME", "column of each stay's top rate"),
    "driver_column": ("NAME", "column that names each stay's user, card or vehicle"),
    "charger_column": ("NAME", "column that names each stay's charger, for a site with circuits"),
    "stated_departure_column": ("NAME", "column of the departures that drivers stated"),
    "stated_energy_column": ("NAME", "column of the energy that drivers asked for"),
}
_METERS: _Flags = {
    "value_column": ("NAME", "a meter's column of power or energy"),
    "meter_time_column": ("NAME", "a meter's column of times, or DATE+TIME for two"),
    "meter_unit": ("UNIT", "W, kW, MW, Wh, kWh or MWh"),
    "meter_values": (("interval", "counter"), "energy of each interval, or a running total"),
    "meter_stamps": (("start", "end"), "which end of its interval a reading's time marks"),
    "meter_timezone": ("ZONE", "a meter's clock where it is not the site's, such as UTC+01:00"),
    "meter_skipped_hour": (("drop",), "for readings in the hour that the clocks skip"),
    "year": ("YEAR", "the year to lay a typical year on, where nothing else gives one"),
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
    for name, (values, text) in flags.items():
        spellings = [name]
        if name.startswith("meter_") and name != "meter_timezone" and not (prices or sessions):
            spellings.append(name.removeprefix("meter_"))  # no other file can be meant
        shape: dict[str, Any] = {"choices" if isinstance(values, tuple) else "metavar": values}
        names = ["--" + spelling.replace("_", "-") for spelling in spellings]
        group.add_argument(*names, help=text, **shape, **_PARTICULARS.get(name, {}))


def reading_options(args: argparse.Namespace) -> dict[str, Any]:
    """The reading flags that were given, as keywords for `ReadOptions`."""
    given = {name: getattr(args, name, None) for name in _ANY_FILE | _PRICES | _SESSIONS | _METERS}
    return {name: value for name, value in given.items() if value is not None}
