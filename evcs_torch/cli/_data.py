"""`evcs data`: convert users' files to the tidy formats, and say what was understood."""

import argparse
from collections.abc import Iterable
from pathlib import Path

from evcs_torch._output import printable, write_atomically
from evcs_torch._protect import protect, refuse_existing
from evcs_torch.cli._reading_flags import add_reading_flags, reading_options


def register(commands: "argparse._SubParsersAction[argparse.ArgumentParser]") -> None:
    about = "convert a price export, a charging log, a meter's file or a tariff to our own form"
    data = commands.add_parser("data", help=about, description=about)
    kinds = data.add_subparsers(title="kinds of file", metavar="KIND", required=True)
    for kind, text, run in (
        ("prices", "a market's price export, to time,price", _convert_prices),
        ("sessions", "a charging log, to id,arrival,departure,energy_kwh,max_kw", _convert_log),
        ("meter", "a meter of load or solar output, to time,kw", _convert_meter),
    ):
        parser = kinds.add_parser(kind, help=text, description=f"Convert {text}.")
        parser.add_argument(
            "files",
            nargs="+",
            type=Path,
            metavar="FILE",
            help=f"CSV, TSV, Excel, JSON{', Green Button XML' * (kind == 'meter')} or Parquet; "
            "plain, gzipped, zipped or in a folder",
        )
        parser.add_argument(
            "--out", type=Path, metavar="OUT.csv", help="without it, only report what was read"
        )
        add_reading_flags(
            parser, prices=kind == "prices", sessions=kind == "sessions", meters=kind == "meter"
        )
        parser.set_defaults(run=run)
    text = "a record of OpenEI's Utility Rate Database, to a station file"
    parser = kinds.add_parser("tariff", help=text, description=f"Convert {text}.")
    parser.add_argument("file", type=Path, metavar="URDB.json")
    parser.add_argument("--out", type=Path, metavar="STATION.toml", help="without it, print it")
    parser.add_argument("--label", help="the record to take, if the file has several")
    parser.add_argument("--overwrite", action="store_true", help="replace the station file")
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
