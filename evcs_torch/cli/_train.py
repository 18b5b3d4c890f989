"""`evcs train`"""

import argparse
from typing import Any

from evcs_torch.cli._flags import add_code_flags, add_setting, add_setting_flags, settings_from


def register(commands: Any) -> None:
    parser = commands.add_parser("train", help="train one agent into a run folder")
    parser.add_argument("--agent", help="a recipe's name or TOML file (default: linear)")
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
    progress = open_run(folder).checkpoint.progress
    kept = progress.kept
    print(f"Trained for {progress.steps:,} steps in {progress.seconds:.0f} s.")
    print(
        f"Kept step {kept.steps:,}: on validation days, {kept.summary}, "
        f"{kept.unmet_kwh:,.1f} kWh unmet."
    )
    print(f"Evaluate:  evcs evaluate {folder}\nWatch:     tensorboard --logdir {folder}")
