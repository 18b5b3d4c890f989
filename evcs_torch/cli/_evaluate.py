"""`evcs evaluate`"""

import argparse
import json
import sys
from contextlib import redirect_stdout
from typing import TYPE_CHECKING, Any

from evcs_torch._protect import protect
from evcs_torch.cli._flags import add_code_flags, add_setting_flags, settings_from

if TYPE_CHECKING:
    from evcs_torch.baselines._judge import Evaluation


def register(commands: Any) -> None:
    parser = commands.add_parser("evaluate", help="bill a policy against the optimum")
    parser.add_argument(
        "policy",
        metavar="POLICY",
        help="a run folder; immediate, latest, planner or optimal; or ideas.py:name",
    )
    parser.add_argument("--schedule", metavar="OUT.csv", help="write each vehicle's power")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    for name in ("sessions", "prices"):
        text = f"earlier {name} for the planner to learn from"
        parser.add_argument(f"--train-{name}", nargs="+", default=(), metavar="FILE", help=text)
    text = "default: test, or all of --sessions and --prices"
    parser.add_argument("--days", choices=("train", "validation", "test", "all"), help=text)
    add_code_flags(parser)
    add_setting_flags(parser, training=False)
    parser.set_defaults(run=_run)


def _run(args: argparse.Namespace) -> None:
    from evcs_torch.runs._evaluate import evaluate

    settings = settings_from(args)
    if args.schedule:
        protect(args.schedule)  # at once; the inputs are known only after they are read
    history = {"train_sessions": args.train_sessions, "train_prices": args.train_prices}
    with redirect_stdout(sys.stderr):  # what a user's code prints must not end up in the JSON
        result = evaluate(
            args.policy, args.env, days=args.days, trust=args.trust, **history, **settings
        )
    if args.schedule:
        result.write_schedule(args.schedule)
    for note in result.notes:
        print(f"note: {note}", file=sys.stderr)
    print(json.dumps(result.figures()) if args.json else _summary(args.policy, result))


def _summary(policy: str, result: "Evaluation") -> str:
    captured = (
        "none: the optimum saves nothing" if result.captured is None else f"{result.captured:.3f}"
    )
    rows = {
        "cost": f"{result.cost:,.2f}",
        "of which demand charge": result.demand_cost and f"{result.demand_cost:,.2f}",
        "immediate": f"{result.immediate_cost:,.2f}",
        "optimal": f"{result.optimal_cost:,.2f}",
        "captured": captured,
        "unmet": f"{result.unmet_kwh:,.1f} of {result.requested_kwh:,.1f} kWh",
        "unmet by the optimum": result.optimal_unmet_kwh and f"{result.optimal_unmet_kwh:,.1f} kWh",
        "cut to fit the stays": result.cut_kwh and f"{result.cut_kwh:,.1f} kWh",
        "turned away": result.turned_away
        and f"{result.turned_away:,} arrivals, {result.turned_away_kwh:,.1f} kWh",
        "peak": f"{result.peak_kw:,.1f} kW",
        "worst day": f"{result.worst_day}, {result.worst_day_extra_cost:+,.2f} against immediate",
    }
    title = f"{policy} over {result.days:,} {'generated ' * result.generated}days"
    return "\n".join([title, *(f"  {name:<23}{text}" for name, text in rows.items() if text)])
