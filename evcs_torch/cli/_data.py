"""`evcs data`: convert users' files to the tidy formats, and say what was understood."""

import argparse
from collections.abc import Iterable
from pathlib import Path

from evcs_torch._output import printable, write_atomically
from evcs_torch._protect import protect, refuse_existing
from evcs_torch.cli._flags import add_command
from evcs_torch.cli._reading_flags import add_reading_flags, reading_options


def register(commands: "argparse._SubParsersAction[argparse.ArgumentParser]") -> None:
    about = "Check how a file is read, or convert it to the simple form that evcs-torch uses."
    data = add_command(commands, "data", about)
    kinds = data.add_subparsers(title="kinds of file", metavar="KIND", required=True)
    for kind, text, run in (
        ("prices", "Convert a market's prices to a table of times and prices.", _convert_prices),
        ("sessions", "Convert a charging log to a table with a row for each stay.", _convert_log),
        ("meter", "Convert a meter's readings to a table of times and kW.", _convert_meter),
    ):
        parser = add_command(kinds, kind, text)
        own_formats = ", Green Button XML, NEM12" * (kind == "meter")
        parser.add_argument(
            "files",
            nargs="+",
            type=Path,
            metavar="FILE",
            help=f"Read these files of CSV, TSV, Excel, JSON{own_formats} or Parquet. They may be "
            "compressed, or in a folder.",
        )
        text = "Write the table here. Without this flag, the command only reports what it read."
        parser.add_argument("--out", type=Path, metavar="OUT.csv", help=text)
        add_reading_flags(
            parser, prices=kind == "prices", sessions=kind == "sessions", meters=kind == "meter"
        )
        parser.set_defaults(run=run)
    text = "Convert a record of OpenEI's Utility Rate Database to a station file."
    parser = add_command(kinds, "tariff", text)
    parser.add_argument("file", type=Path, metavar="URDB.json", help="Read the record from here.")
    text = "Write the station file here. Without this flag, it is printed."
    parser.add_argument("--out", type=Path, metavar="STATION.toml", help=text)
    parser.add_argument("--label", help="Take the record with this label or name, of several.")
    parser.add_argument("--overwrite", action="store_true", help="Replace the station file.")
    parser.set_defaults(run=_convert_tariff)


def _convert_prices(args: argparse.Namespace) -> None:
    if args.out:
        protect(args.out, args.files)
    from evcs_torch.reading import read_prices, write_prices
    from evcs_torch.reading._options import ReadOptions

    given = reading_options(args)
    if "timezone" in given:  # with no log beside them, the zone can only be the prices'
        given.setdefault("price_timezone", given["timezone"])
    prices = read_prices(args.files, ReadOptions(**given))
    if args.out:
        write_prices(prices, args.out)
    _report(prices.notes, args.out)


def _convert_log(args: argparse.Namespace) -> None:
    if args.out:
        protect(args.out, args.files)
    from evcs_torch.reading import read_sessions, write_sessions
    from evcs_torch.reading._options import ReadOptions

    sessions = read_sessions(args.files, ReadOptions(**reading_options(args)))
    if args.out:
        write_sessions(sessions, args.out)
    _report(sessions.notes, args.out)


def _convert_meter(args: argparse.Namespace) -> None:
    if args.out:
        protect(args.out, args.files)
    from evcs_torch.reading import read_meter, write_meter
    from evcs_torch.reading._options import ReadOptions

    meter = read_meter(args.files, ReadOptions(**reading_options(args)), flags_win=True)
    if args.out:
        write_meter(meter, args.out)
    _report(meter.notes, args.out)


def _convert_tariff(args: argparse.Namespace) -> None:
    from evcs_torch.data._urdb import read_tariff

    tariff = read_tariff(args.file.expanduser(), args.label)
    if not args.out:
        print(tariff.toml(), end="")
        return
    protect(args.out, [args.file])
    refuse_existing(args.out, args.overwrite)
    write_atomically(args.out, tariff.toml())
    for term in tariff.left_out:
        print(f"Left out: {printable(term)}.")
    print(f"Wrote {args.out}. Next: evcs evaluate planner --env {args.out} --sessions LOG.csv")


def _report(notes: Iterable[str], out: Path | None) -> None:
    print(*notes, sep="\n")
    print(f"Wrote {out}." if out else "Nothing was written: add --out OUT.csv to keep the table.")
