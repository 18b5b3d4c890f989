"""`evcs train`"""

import argparse
from typing import Any

from evcs_torch.cli._flags import add_code_flags, add_setting, add_setting_flags, settings_from


def register(commands: Any) -> None:
    parser = commands.add_parser("train", help="train one agent into a run folder")
    text = (
        "a recipe's name or TOML file (default: linear); or planner, mpc, threshold, timer, "
        "latest or immediate"
    )
    parser.add_argument("--agent", help=text)
    parser.add_argument("--out", required=True, metavar="RUN", help="the run folder")
    parser.add_argument("--resume", action="store_true", help="go on from the last checkpoint")
    parser.add_argument("--overwrite", action="store_true", help="replace the run in --out")
    add_code_flags(parser)
    add_setting(parser, "--seed", "train.seed", "default: 0", type=int)
    add_setting(parser, "--device", "train.device", "auto (default), cpu, cuda or cuda:N")
    add_setting_flags(parser, training=True)
    parser.set_defaults(run=_run)


def _run(args: argparse.Namespace) -> None:
    from evcs_torch.runs._run import open_run
    from evcs_torch.runs._train import train

    options = {"out": args.out, "resume": args.resume, "overwrite": args.overwrite}
    folder = train(args.env, args.agent, **options, trust=args.trust, **settings_from(args))
    run = open_run(folder)
    progress, kept = run.checkpoint.progress, run.checkpoint.progress.kept
    figures = f"on validation days, {kept.summary}, {kept.unmet_kwh:,.1f} kWh unmet"
    if run.manifest.actor.kind == "rule":
        print(f"Fitted in {progress.seconds:.0f} s: {figures}.\nEvaluate:  evcs evaluate {folder}")
        return
    print(f"Trained for {progress.steps:,} steps in {progress.seconds:.0f} s.")
    print(f"Kept step {kept.steps:,}: {figures}.")
    print(f"Evaluate:  evcs evaluate {folder}\nWatch:     tensorboard --logdir {folder}")
