"""`evcs advise`"""

import argparse
from pathlib import Path
from typing import Any

from evcs_torch._output import printable
from evcs_torch._protect import ADVICE, REPORT
from evcs_torch.cli._compare import command_line
from evcs_torch.cli._flags import add_setting, add_setting_flags, settings_from


def register(commands: Any) -> None:
    parser = commands.add_parser("advise", help="say what smart charging would save at a site")
    parser.add_argument("--out", required=True, metavar="DIR", help="work in it is resumed")
    parser.add_argument("--overwrite", action="store_true", help="replace the advice in --out")
    add_setting(parser, "--currency", "site.currency", "that of the prices, such as EUR")
    text = "the learner to try (default: gradient if the log names drivers, and otherwise linear)"
    parser.add_argument("--agent", help=text)
    parser.add_argument("--workers", type=int, metavar="N", help="default: one a core")
    add_setting_flags(parser, training=True)
    parser.set_defaults(run=_run)


def _run(args: argparse.Namespace) -> None:
    from evcs_torch.advice._advise import advise
    from evcs_torch.advice._words import POLICIES, money

    options = args.out, args.workers, args.overwrite, command_line(args)
    advice = advise(args.env or "workplace", args.agent, settings_from(args), *options)
    saving, policy = advice["saving"], advice["policy"]

    def amount(value: float) -> str:
        return money(value, advice["currency"]).replace("\N{NO-BREAK SPACE}", " ")

    share = "" if saving["share"] is None else f", {saving['share']:z.1%}"
    ends = saving["money_interval"]
    interval = f" (95% interval: {amount(ends[0])} to {amount(ends[1])})" if ends else ""
    rows = {
        "cost now": amount(advice["now"]["cost"]),
        "cost, smart": amount(advice["smart"]["cost"]),
        "net saving": f"{amount(saving['money'])}{share}{interval}",
        "drivers left short": f"{advice['smart']['short_share']:.1%}",
        "policy": POLICIES[policy["name"]].lower(),
    }
    print(f"\nOver {advice['days']['test']['count']:,} test days")
    for name, text in rows.items():
        print(f"  {name:<20}{printable(text)}")
    for warning in advice["warnings"]:
        print(f"warning: {printable(warning)}")
    folder = Path(args.out)
    print(f"\nReport:   {folder / REPORT}\nFigures:  {folder / ADVICE}")
    print(f"Run it:   {policy['command']}\nOr once:  {policy['one_decision']}")
