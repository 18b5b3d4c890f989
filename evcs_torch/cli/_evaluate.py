"""`evcs evaluate`"""

import argparse
import json
import sys
from contextlib import redirect_stdout
from typing import TYPE_CHECKING, Any

from evcs_torch._protect import protect
from evcs_torch.cli._flags import add_code_flags, add_command, add_setting_flags, settings_from

if TYPE_CHECKING:
    from evcs_torch.baselines._judge import Evaluation


# The help of each `--train-` flag, by its kind of data.
_EARLIER = {
    "sessions": "Let a baseline, or the model of drivers' habits, learn from this earlier log.",
    "prices": "Let a baseline learn from these earlier prices.",
    "load": "Let a baseline learn from this earlier load of the building.",
    "solar": "Let a baseline learn from this earlier solar power.",
}


def register(commands: Any) -> None:
    about = "Work out what a policy costs, and compare it with the optimum."
    parser = add_command(commands, "evaluate", about)
    parser.add_argument(
        "policy",
        metavar="POLICY",
        help="Give a run folder, a baseline, or your own policy as `ideas.py:name`. The baselines "
        "are `immediate`, `latest`, `timer`, `threshold`, `planner`, `mpc`, `optimal-totals` and "
        "`optimal`.",
    )
    text = "Write each vehicle's power in each slot, in kW, to this file."
    parser.add_argument("--schedule", metavar="OUT.csv", help=text)
    parser.add_argument("--json", action="store_true", help="Print the result as one JSON object.")
    for name, text in _EARLIER.items():
        parser.add_argument(f"--train-{name}", nargs="+", default=(), metavar="FILE", help=text)
    text = (
        "Choose the days to evaluate. The default is the test days, or all days if you give "
        "--sessions, --prices, --load or --solar."
    )
    parser.add_argument("--days", choices=("train", "validation", "test", "all"), help=text)
    add_code_flags(parser)
    add_setting_flags(parser, training=False)
    parser.set_defaults(run=_run)


def _run(args: argparse.Namespace) -> None:
    from evcs_torch.runs._evaluate import evaluate
    from evcs_torch.runs._progress import replay_progress

    settings = settings_from(args)
    if args.schedule:
        protect(args.schedule)  # at once; the inputs are known only after they are read
    history = {f"train_{name}": getattr(args, f"train_{name}") for name in _EARLIER}
    # What a user's code prints must not end up in the JSON.
    with redirect_stdout(sys.stderr), replay_progress("evaluating"):
        result = evaluate(
            args.policy, args.env, days=args.days, trust=args.trust, **history, **settings
        )
    if args.schedule:
        result.write_schedule(args.schedule)
    for note in result.notes:
        print(f"note: {note}", file=sys.stderr)
    print(json.dumps(result.figures()) if args.json else _summary(args.policy, result))


def _summary(policy: str, result: "Evaluation") -> str:
    is_short = (
        bool(result.unmet_kwh or result.optimal_unmet_kwh) or result.net_captured != result.captured
    )
    rows = {
        "captured share": _share(result.net_captured, result.optimal_unmet_kwh),
        "net cost": is_short
        and f"{result.net_cost:,.2f}, which counts {result.unmet_penalty_per_kwh:.3g} "
        "for each kWh unmet",
        "net cost of the optimum": is_short and f"{result.optimal_net_cost:,.2f}",
        "drivers over 10% short": is_short and f"{result.short_share:.1%}",
        "cost": f"{result.cost:,.2f}",
        "of which demand charge": result.demand_cost and f"{result.demand_cost:,.2f}",
        "saved by charging": result.battery_saving and f"{result.charging_saving:,.2f}",
        "saved by the battery": result.battery_saving and f"{result.battery_saving:,.2f}",
        "cost of charging on arrival": f"{result.immediate_cost:,.2f}",
        "cost of the optimum": f"{result.optimal_cost:,.2f}",
        "bill without the vehicles": result.building_cost and f"{result.building_cost:,.2f}",
        "unmet energy": f"{result.unmet_kwh:,.1f} of {result.requested_kwh:,.1f} kWh",
        "unmet by the optimum": result.optimal_unmet_kwh and f"{result.optimal_unmet_kwh:,.1f} kWh",
        "cut to fit the stays": result.cut_kwh and f"{result.cut_kwh:,.1f} kWh",
        "turned away": result.turned_away
        and f"{result.turned_away:,} arrivals, {result.turned_away_kwh:,.1f} kWh",
        "peak of the vehicles": f"{result.peak_kw:,.1f} kW",
        "pauses per stay": f"{result.pauses_per_stay:.2f}",
        "worst day": f"{result.worst_day}, {result.worst_day_extra_cost:+,.2f} "
        "against charging on arrival",
    }
    title = f"{policy} over {result.days:,} {'generated ' * result.generated}days"
    return "\n".join([title, *(f"  {name:<29}{text}" for name, text in rows.items() if text)])


def _share(net_captured: float | None, optimal_unmet_kwh: float) -> str:
    if net_captured is not None:
        return f"{net_captured:.3f}"
    why = ", once the energy that the site cannot deliver is counted" if optimal_unmet_kwh else ""
    return f"none: the optimum saves nothing{why}"
