"""`evcs advise`"""

import argparse
from pathlib import Path
from typing import Any

from evcs_torch._output import printable
from evcs_torch._protect import ADVICE, REPORT
from evcs_torch.cli._compare import command_line
from evcs_torch.cli._flags import add_setting, add_setting_flags, settings_from

_FILES: dict[str, Any] = {"nargs": "+", "metavar": "FILE"}
_COUNT: dict[str, Any] = {"type": int, "metavar": "N"}
_NUMBER: dict[str, Any] = {"type": float, "metavar": "X"}
_QUESTIONS: dict[str, dict[str, tuple[str, dict[str, Any]]]] = {
    "the site": {
        "name": ("for the page", {}),
        "tariff": ("rate records or station files; any after the first are compared", _FILES),
        "chargers": ("how many vehicles can be plugged in", _COUNT),
    },
    "a site with no log": {
        "kind": ("what it is", {"choices": ("office", "homes", "depot", "public")}),
        "vehicles": ("of a depot's fleet (default: one for each charger)", _COUNT),
        "daily_km": ("that each drives (default: 120)", _NUMBER),
        "kwh_per_km": ("(default: 0.25, a van)", _NUMBER),
        "hours": ("in which they are at the depot (default: 18-6)", {}),
        "workdays": ("in a week, from Monday (default: 5)", _COUNT),
    },
    "payback": {
        "battery_cost": ("for each kWh", _NUMBER),
        "battery_sizes": ("kWh to compare", _NUMBER | {"nargs": "+"}),
        "charger_cost": ("for each charger", _NUMBER),
        "charger_sizes": ("numbers of chargers to compare", _COUNT | {"nargs": "+"}),
        "connection_cost": ("for each further kW", _NUMBER),
        "connection_sizes": ("kW to compare", _NUMBER | {"nargs": "+"}),
        "years": ("that an investment lasts (default: 10)", _COUNT),
        "discount_rate": ("for each year (default: 0.06)", _NUMBER),
    },
    "carbon": {
        "carbon": ("a series of the grid's intensity", _FILES),
        "carbon_column": ("its column, if that is not clear", {"metavar": "NAME"}),
        "carbon_price": ("for each tonne, which then enters the cost", _NUMBER),
    },
}


def register(commands: Any) -> None:
    parser = commands.add_parser("advise", help="say what smart charging would save at a site")
    parser.add_argument("--out", required=True, metavar="DIR", help="work in it is resumed")
    parser.add_argument("--overwrite", action="store_true", help="replace the advice in --out")
    add_setting(parser, "--currency", "site.currency", "that of the prices, such as EUR")
    text = "the learner to try (default: gradient if the log names drivers, and otherwise linear)"
    parser.add_argument("--agent", help=text)
    parser.add_argument("--workers", type=int, metavar="N", help="default: one a core")
    for title, flags in _QUESTIONS.items():
        group = parser.add_argument_group(title)
        for name, (text, keywords) in flags.items():
            group.add_argument(f"--{name.replace('_', '-')}", help=text, **keywords)
    add_setting_flags(parser, training=True)
    parser.set_defaults(run=_run)


def _run(args: argparse.Namespace) -> None:
    from evcs_torch._config import validate
    from evcs_torch.advice._advise import advise
    from evcs_torch.advice._questions import Questions
    from evcs_torch.advice._words import POLICIES, money

    given = {name: vars(args)[name] for flags in _QUESTIONS.values() for name in flags}
    questions = validate(
        Questions, {name: each for name, each in given.items() if each is not None}
    )
    options = args.out, args.workers, args.overwrite, command_line(args), questions
    advice = advise(args.env, args.agent, settings_from(args), *options)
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
        "in a year": amount(advice["year"]["saving"]),
        "drivers left short": f"{advice['smart']['short_share']:.1%}",
        "policy": POLICIES[policy["name"]].lower(),
    }
    if advice["year"]["tonnes_saved"] is not None:
        rows["CO2 saved"] = f"{advice['year']['tonnes_saved']:z,.2f} tonnes a year"
    for part, found in advice["sizing"].items():
        best = max(found["sizes"], key=lambda row: row["net_present_value"])
        worth = f"net present value {amount(best['net_present_value'])}"
        rows[f"best {part} size"] = f"{best['size']:,g} {found['unit']}, {worth}"
    if advice["tariffs"]:
        rows["cheapest tariff"] = min(advice["tariffs"], key=lambda row: row["total"])["name"]
    print(f"\n{printable(advice['name'])}\nOver {advice['days']['test']['count']:,} test days")
    for name, text in rows.items():
        print(f"  {name:<22}{printable(text)}")
    for warning in advice["warnings"]:
        print(f"warning: {printable(warning)}")
    folder = Path(args.out)
    print(f"\nReport:   {folder / REPORT}\nFigures:  {folder / ADVICE}")
    print(f"Run it:   {policy['command']}\nOr once:  {policy['one_decision']}")
