"""`evcs reproduce`"""

import argparse
from datetime import date
from itertools import groupby
from typing import Any

from evcs_torch.cli._compare import add_study_flags, command_line, conclude, runner_from
from evcs_torch.cli._flags import add_setting, settings_from
from evcs_torch.cli._reading_flags import add_reading_flags


def register(commands: Any) -> None:
    parser = commands.add_parser("reproduce", help="run the paper's experiment and test its claims")
    add_study_flags(parser)
    text = "price export, in place of generated prices"
    add_setting(parser, "--prices", "data.prices", text, nargs="+", metavar="FILE")
    text = "where in the prices the 25 days begin (default: at their start)"
    parser.add_argument("--first-day", type=_day, metavar="YYYY-MM-DD", help=text)
    text = "station-steps for every run, in place of each algorithm's own budget"
    add_setting(parser, "--steps", "agent.steps", text, type=float)
    add_reading_flags(parser, sessions=False)
    parser.set_defaults(run=_run, set=[])


def _day(text: str) -> date:
    try:
        return date.fromisoformat(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"'{text}' is not a date such as 2022-07-01") from None


def _run(args: argparse.Namespace) -> int:
    from evcs_torch.study._report._terminal import pools_text
    from evcs_torch.study._reproduce._reproduce import reproduce

    measured, claims = reproduce(
        settings_from(args),
        args.first_day,
        args.seeds,
        args.out,
        runner_from(args),
        args.overwrite,
        command_line(args),
    )
    print("\nShare of the attainable saving captured, mean of seeds (energy unmet)\n")
    print(pools_text([*measured.pools.values(), *measured.baselines]))
    for title, findings in groupby(claims, lambda claim: claim.claim):
        print(f"\n{title}")
        for claim in findings:
            print(f"  {claim.verdict:<10}{claim.method}: {claim.measured}")
    return conclude(measured.study)
