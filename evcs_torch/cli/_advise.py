"""`evcs advise`"""

import argparse
from pathlib import Path
from typing import Any

from evcs_torch._config import flag_of, validate
from evcs_torch._output import printable
from evcs_torch._protect import ADVICE, REPORT
from evcs_torch.cli._compare import command_line
from evcs_torch.cli._flags import FILES, add_command, add_setting, add_setting_flags, settings_from

_COUNT: dict[str, Any] = {"type": int, "metavar": "N"}
_NUMBER: dict[str, Any] = {"type": float, "metavar": "X"}
# The title of a group of flags: {field of `Questions`: (help, keywords for argparse)}
_QUESTIONS: dict[str, dict[str, tuple[str, dict[str, Any]]]] = {
    "the site": {
        "name": ("Show this name of the site in the report.", {}),
        "tariff": (
            "Read the tariff from a record of the Utility Rate Database or from a station file. "
            "Any further tariffs are compared with the first.",
            FILES,
        ),
        "chargers": ("Say how many vehicles can be plugged in at once.", _COUNT),
    },
    "a site with no log": {
        "kind": (
            "Generate the stays of this kind of site.",
            {"choices": ("office", "homes", "depot", "public")},
        ),
        "vehicles": (
            "Give the number of vehicles in a depot's fleet. The default is one for each charger.",
            _COUNT,
        ),
        "daily_km": (
            "Give the distance that each vehicle of the fleet drives in a day, in km. The default "
            "is 120.",
            _NUMBER,
        ),
        "kwh_per_km": (
            "Give the energy that a vehicle of the fleet uses, in kWh per km. The default is "
            "0.25, which suits a van.",
            _NUMBER,
        ),
        "hours": (
            "Give the hours between which the fleet is at the depot. The default is 18-6.",
            {},
        ),
        "workdays": (
            "Give the number of days in a week on which the fleet works, counted from Monday. "
            "The default is 5.",
            _COUNT,
        ),
    },
    "payback": {
        "battery_cost": ("Work out the payback of a battery at this price per kWh.", _NUMBER),
        "battery_sizes": ("Compare batteries of these sizes, in kWh.", _NUMBER | {"nargs": "+"}),
        "charger_cost": ("Work out the payback of more chargers at this price each.", _NUMBER),
        "charger_sizes": ("Compare these numbers of chargers.", _COUNT | {"nargs": "+"}),
        "connection_cost": (
            "Work out the payback of a larger grid connection at this price per further kW.",
            _NUMBER,
        ),
        "connection_sizes": (
            "Compare grid connections of these sizes, in kW.",
            _NUMBER | {"nargs": "+"},
        ),
        "years": ("Say for how many years an investment lasts. The default is 10.", _COUNT),
        "discount_rate": (
            "Discount later savings at this yearly rate. The default is 0.06, which is 6%%.",
            _NUMBER,
        ),
    },
    "carbon": {
        "carbon": (
            "Read a time series of the grid's carbon intensity, and report tonnes of CO2 too.",
            FILES,
        ),
        "carbon_column": (
            "Name the column of the intensity, if the file leaves it unclear.",
            {"metavar": "NAME"},
        ),
        "carbon_price": ("Add this price for each tonne of CO2 to the cost.", _NUMBER),
    },
}


def register(commands: Any) -> None:
    parser = add_command(commands, "advise", "Report what smart charging would save at a site.")
    text = "Write the advice to this folder. Unfinished work in it is resumed."
    parser.add_argument("--out", required=True, metavar="DIR", help=text)
    text = "Replace the advice that is already in --out."
    parser.add_argument("--overwrite", action="store_true", help=text)
    text = "Name the currency of the prices, such as EUR. Nothing is converted."
    add_setting(parser, "--currency", "site.currency", text)
    text = (
        "Choose the learner to try. The default is `gradient` if the log names its drivers, and "
        "otherwise `linear`."
    )
    parser.add_argument("--agent", help=text)
    text = "Use this many processes. The default is one for each CPU core."
    parser.add_argument("--workers", type=int, metavar="N", help=text)
    for title, flags in _QUESTIONS.items():
        group = parser.add_argument_group(title)
        for name, (text, keywords) in flags.items():
            group.add_argument(flag_of(name), help=text, **keywords)
    add_setting_flags(parser, training=True)
    parser.set_defaults(run=_run)


def _run(args: argparse.Namespace) -> None:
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
