"""`evcs state`: fill, inspect and erase from the file of `evcs serve --state`."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from evcs_torch._config import flag_of
from evcs_torch._errors import InputError
from evcs_torch._protect import protect_inputs
from evcs_torch.cli._flags import FILES, add_command
from evcs_torch.cli._reading_flags import add_reading_flags, reading_options

if TYPE_CHECKING:
    from evcs_torch.deploy._memory._file import StateFile

_HISTORY = {
    "prices": "Add these market prices.",
    "day_ahead": "Add these day-ahead prices.",
    "load": "Add the building's meter readings, which must leave out the chargers and the battery.",
    "solar": "Add the solar array's meter readings.",
    "sessions": "Add the stays of this charging log, which must name its drivers.",
}


def register(commands: Any) -> None:
    about = (
        "Manage the state file in which a service keeps its history, even while the service runs."
    )
    state = add_command(commands, "state", about)
    actions = state.add_subparsers(title="actions", metavar="ACTION", required=True)
    parsers = {}
    for action, text, run in (
        ("fill", "Add history to a state file, from any files that `evcs data` reads.", _fill),
        ("show", "Say how much history a state file holds.", _show),
        ("forget", "Erase everything that a state file holds about one driver.", _forget),
    ):
        parser = parsers[action] = add_command(actions, action, text)
        parser.add_argument("file", type=Path, metavar="STATE", help="Use this state file.")
        parser.set_defaults(run=run)
    for name, text in _HISTORY.items():
        parsers["fill"].add_argument(flag_of(name), type=Path, help=text, **FILES)
    add_reading_flags(parsers["fill"])
    text = "Name the driver in the same way as the calls to the service do."
    parsers["forget"].add_argument("driver", metavar="DRIVER", help=text)


def _fill(args: argparse.Namespace) -> None:
    given = {name: paths for name in _HISTORY if (paths := getattr(args, name))}
    if not given:
        raise InputError("Give at least one of --prices, --day-ahead, --load, --solar, --sessions.")
    protect_inputs([args.file.expanduser()], [path for paths in given.values() for path in paths])
    from evcs_torch.deploy._memory._file import StateFile
    from evcs_torch.deploy._memory._filling import add_tables, read_tables
    from evcs_torch.reading._options import ReadOptions

    tables = read_tables(given, ReadOptions(**reading_options(args)))
    for name, table in tables.items():
        print(f"{flag_of(name)}:", *table.notes, sep="\n  ")
    with StateFile(args.file) as file:
        add_tables(file, tables)
        _describe(file)


def _show(args: argparse.Namespace) -> None:
    from evcs_torch.deploy._memory._file import StateFile

    with StateFile(args.file, create=False) as file:
        _describe(file)


def _forget(args: argparse.Namespace) -> None:
    from evcs_torch.deploy._memory._file import StateFile

    with StateFile(args.file, create=False) as file:
        count = file.forget(args.driver.strip())
    print(
        f"Erased {count:,} stay(s)." if count else "The file had no finished stay of that driver."
    )


def _describe(file: "StateFile") -> None:
    from evcs_torch.deploy._memory._file import DRIVER_DAYS, FORMAT, SERIES

    print(f"{file.path} is a state file of format {FORMAT}.")
    with file.transaction():
        for name in SERIES:
            if len(stamps_us := file.series(name).stamps_us):
                span = f"from {_utc(stamps_us[0])} to {_utc(stamps_us[-1])}"
                print(f"  {name}: {len(stamps_us):,} value(s), {span}")
        if drivers := file.driver_count():
            print(f"  drivers: {drivers:,}, each kept for {DRIVER_DAYS} days after the last stay")
        for call in file.calls()[-1:]:
            print(f"  newest call: {_utc(call.time_us)}, with {len(call.stays):,} vehicle(s)")


def _utc(time_us: int) -> str:
    import numpy as np

    return f"{np.datetime64(int(time_us), 'us').astype('datetime64[m]')}Z"
