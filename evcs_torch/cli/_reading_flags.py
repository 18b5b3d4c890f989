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
}


def add_reading_flags(
    parser: argparse.ArgumentParser, *, prices: bool = True, sessions: bool = True
) -> None:
    """Add the flags for price files, charging logs or both."""
    group = parser.add_argument_group("reading files")
    flags = _ANY_FILE | (_PRICES if prices else {}) | (_SESSIONS if sessions else {})
    for name, (values, text) in flags.items():
        flag = "--" + name.replace("_", "-")
        if isinstance(values, tuple):
            group.add_argument(flag, choices=values, help=text)
        elif name == "decimal":
            group.add_argument(flag, choices=(".", ","), metavar=values, help=text)
        else:
            group.add_argument(flag, metavar=values, help=text)


def reading_options(args: argparse.Namespace) -> dict[str, Any]:
    """The reading flags that were given, as keywords for `ReadOptions`."""
    given = {name: getattr(args, name, None) for name in _ANY_FILE | _PRICES | _SESSIONS}
    return {name: value for name, value in given.items() if value is not None}
