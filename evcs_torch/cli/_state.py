"""`evcs state`: fill, inspect and erase from the file of `evcs serve --state`."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from evcs_torch._errors import InputError
from evcs_torch._protect import protect_inputs
from evcs_torch.cli._reading_flags import add_reading_flags, reading_options

if TYPE_CHECKING:
    from evcs_torch.deploy._memory._file import StateFile

_FILES = {
    "prices": "a price export",
    "day_ahead": "day-ahead prices",
    "load": "the building's meter, without the chargers and the battery",
    "solar": "the solar array's meter",
    "sessions": "a charging log that names its drivers",
}


def register(commands: Any) -> None:
    about = "fill, show or erase from the state file of a service, which may be running"
    state = commands.add_parser("state", help=about, description=about)
    actions = state.add_subparsers(title="actions", metavar="ACTION", required=True)
    parsers = {}
    for action, text, run in (
        ("fill", "add history from the files that `evcs data` reads", _fill),
        ("show", "say how much history the file has", _show),
        ("forget", "erase all that the file holds of one driver", _forget),
    ):
        parsers[action] = actions.add_parser(action, help=text, description=text)
        parsers[action].add_argument("file", type=Path, metavar="STATE", help="the state file")
        parsers[action].set_defaults(run=run)
    for name, text in _FILES.items():
        flag = "--" + name.replace("_", "-")
        parsers["fill"].add_argument(flag, nargs="+", type=Path, metavar="FILE", help=text)
    add_reading_flags(parsers["fill"])
    parsers["forget"].add_argument("driver", metavar="DRIVER", help="as calls name the driver")


def _fill(args: argparse.Namespace) -> None:
    given = {name: paths for name in _FILES if (paths := getattr(args, name))}
    if not given:
        raise InputError("Give at least one of --prices, --day-ahead, --load, --solar, --sessions.")
    protect_inputs([args.file.expanduser()], [path for paths in given.values() for path in paths])
    from evcs_torch.deploy._memory._file import StateFile
    from evcs_torch.deploy._memory._filling import add_tables, read_tables
    from evcs_torch.reading._options import ReadOptions

    tables = read_tables(given, ReadOptions(**reading_options(args)))
    for name, table in tables.items():
        print(f"--{name.replace('_', '-')}:", *table.notes, sep="\n  ")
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
