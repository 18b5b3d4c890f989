"""`evcs train`"""

import argparse
from typing import Any

from evcs_torch.cli._flags import (
    add_code_flags,
    add_command,
    add_setting,
    add_setting_flags,
    settings_from,
)


def register(commands: Any) -> None:
    parser = add_command(commands, "train", "Train one agent, and store it in a run folder.")
    text = (
        "Choose the recipe, by its name or its TOML file. The default is `linear`. You may also "
        "name a baseline to fit: `planner`, `mpc`, `threshold`, `timer`, `latest` or `immediate`."
    )
    parser.add_argument("--agent", help=text)
    parser.add_argument("--out", required=True, metavar="RUN", help="Write the run to this folder.")
    text = "Continue from the last checkpoint in --out."
    parser.add_argument("--resume", action="store_true", help=text)
    text = "Replace the run that is already in --out."
    parser.add_argument("--overwrite", action="store_true", help=text)
    add_code_flags(parser)
    text = "Set the seed of training. The default is 0."
    add_setting(parser, "--seed", "train.seed", text, type=int)
    text = "Train on this device: `auto`, `cpu`, `cuda` or `cuda:N`. The default is `auto`."
    add_setting(parser, "--device", "train.device", text)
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
    print(f"Kept the policy of step {kept.steps:,}: {figures}.")
    print(f"Evaluate:  evcs evaluate {folder}\nWatch:     tensorboard --logdir {folder}")
