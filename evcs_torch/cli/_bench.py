"""`evcs bench`"""

import argparse
import json
from typing import Any

from evcs_torch._errors import InputError
from evcs_torch.cli._flags import add_command, add_setting_flags, settings_from


def register(commands: Any) -> None:
    parser = add_command(
        commands, "bench", "Time the simulator against a plain PyTorch version of its step."
    )
    text = "Run on this device: `cpu`, `auto`, `cuda` or `cuda:N`. The default is `cpu`."
    parser.add_argument("--device", default="cpu", help=text)
    text = "Simulate this many days at once. It must be a multiple of 8, and the default is 4096."
    parser.add_argument("--num-envs", type=int, default=4096, help=text)
    text = "Repeat each timing this many times, and report the fastest. The default is 5."
    parser.add_argument("--repeats", type=int, default=5, help=text)
    parser.add_argument("--json", action="store_true", help="Print the result as one JSON object.")
    add_setting_flags(parser, training=False)
    parser.set_defaults(run=_run)


def _run(args: argparse.Namespace) -> None:
    from evcs_torch.envs._station import load_station
    from evcs_torch.study._bench._measure import bench

    if args.repeats < 1 or args.num_envs < 8 or args.num_envs % 8:
        raise InputError("--repeats must be at least 1, and --num-envs a positive multiple of 8.")
    station = load_station(args.env or "workplace", settings_from(args))
    result = bench(station, args.device, args.num_envs, args.repeats)
    if args.json:
        print(json.dumps(result))
        return
    rate, days = result["steps_per_second"], "generated days" if result["generated"] else "days"
    print(f"{args.num_envs:,} {days} at once on {result['device']}, PyTorch {result['torch']}")
    print(f"Checked against the CPU kernel: {', '.join(result['checked'])}")
    print(f"env.step {rate['step']:,.0f} steps/s; plain eager baseline {rate['baseline']:,.0f}\n")
    _print_row("Work", "Measured", "Unit", "Steps a second")
    _print_row("---", "--:", "---", "--:")
    for key, figure in result["figures"].items():
        steps = f"{rate[key]:,.0f}" if key in rate else ""
        _print_row(figure["what"], f"{figure['value']:.3g}", figure["unit"], steps)


def _print_row(what: str, value: str, unit: str, steps: str) -> None:
    """Print a row of a Markdown table, which can be pasted into a report."""
    print(f"| {what:<36} | {value:>8} | {unit:<16} | {steps:>14} |")
