"""`evcs rerun`"""

import argparse
from typing import Any

from evcs_torch.cli._compare import add_study_flags, command_line, report_failures, runner_from
from evcs_torch.cli._flags import add_command


def register(commands: Any) -> None:
    about = "Run the studies behind the manual's tables again, and print old and new figures."
    parser = add_command(commands, "rerun", about)
    text = (
        "Choose the tables: `promise`, `learning`, `agents`, `network`, `sizes` or `all`. The "
        "default is the results of the README."
    )
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=text)
    text = "Use one seed and a short training. This checks an installation in minutes."
    parser.add_argument("--quick", action="store_true", help=text)
    text = "Look for the benchmarks' public files in this folder, as `evcs download` does."
    parser.add_argument("--from", dest="sources", metavar="FOLDER", help=text)
    add_study_flags(parser, usual_seeds="the number that gave the manual's figures")
    parser.set_defaults(run=_run, seeds=None)


def _run(args: argparse.Namespace) -> int:
    from evcs_torch.study._rerun._rerun import TABLES_MD, Options, rerun
    from evcs_torch.study._rerun._tables import README_TABLES, TABLES

    tables = TABLES if "all" in args.tables else dict.fromkeys(args.tables or README_TABLES)
    options = Options(
        args.quick, args.seeds, runner_from(args), args.overwrite, args.sources, command_line(args)
    )
    result = rerun(list(tables), args.out, options)
    print("\nA share of 0 is charging on arrival, and 1 is the optimum with perfect foresight.")
    if args.quick:
        print("The quick form trains too briefly for its learners to reach the manual's figures.")
    print(f"\n{result.text}\n")
    print(f"Tables:  {result.folder / TABLES_MD}\nReports: {result.folder / '*' / 'report.html'}")
    return report_failures(result.errors)
