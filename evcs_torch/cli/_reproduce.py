"""`evcs reproduce`"""

import argparse
from datetime import date
from itertools import groupby
from typing import Any

from evcs_torch.cli._compare import add_study_flags, command_line, conclude, runner_from
from evcs_torch.cli._flags import add_command, add_setting, settings_from
from evcs_torch.cli._reading_flags import add_reading_flags


def register(commands: Any) -> None:
    parser = add_command(commands, "reproduce", "Run the paper's experiment, and test its claims.")
    add_study_flags(parser)
    text = "Use these market prices in place of generated ones."
    add_setting(parser, "--prices", "data.prices", text, nargs="+", metavar="FILE")
    text = "Begin the 25 days on this date. By default they begin where the prices do."
    parser.add_argument("--first-day", type=_day, metavar="YYYY-MM-DD", help=text)
    text = (
        "Train every run for this many steps, summed over all stations. By default each "
        "algorithm has its own budget."
    )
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
