"""`evcs compare`"""

import argparse
import shlex
import sys
from typing import TYPE_CHECKING, Any

from evcs_torch.cli._flags import add_command, add_setting_flags, settings_from, varied_from

if TYPE_CHECKING:
    from evcs_torch.study._compare._study import Runner, Study

_AXES = {
    "agents": "Train these recipes, each given by its name or its TOML file. The default is "
    "`linear mlp`.",
    "representations": "Compare these representations. The default is "
    "`vehicles laxity laxity-demand totals`. You may also give `laxity-shares`, `set`, or your own "
    "function as `ideas.py:name`.",
    "priorities": "Compare these rules for sharing the total power among the vehicles. The default "
    "is `least-laxity`. Give your own function as `ideas.py:name`.",
    "policies": "Evaluate these policies beside the runs. Each is a function or an SB3 model, "
    "given as `ideas.py:name`, or the baseline `mpc` or `timer`.",
}


def register(commands: Any) -> None:
    about = "Train several agents on several representations, and compare them in a report."
    parser = add_command(commands, "compare", about)
    for name, text in _AXES.items():
        parser.add_argument(f"--{name}", nargs="+", metavar="NAME", help=text)
    text = (
        "Train every run at each of these values of a setting, as in `cap_kw=none,120`. "
        "`a+b=1+2,3+4` moves two settings together. The flag may be repeated."
    )
    parser.add_argument("--vary", action="append", default=[], metavar="KEY=A,B", help=text)
    add_study_flags(parser)
    add_setting_flags(parser, training=True)
    parser.set_defaults(run=_run)


def add_study_flags(parser: argparse.ArgumentParser, usual_seeds: str = "3") -> None:
    """Add the flags of every command that runs a study. `usual_seeds` is for the help."""
    text = "Write the study to this folder. An unfinished study in it is resumed."
    parser.add_argument("--out", required=True, metavar="DIR", help=text)
    text = "Replace the study that is already in --out."
    parser.add_argument("--overwrite", action="store_true", help=text)
    text = f"Train each run with this many seeds. The default is {usual_seeds}."
    parser.add_argument("--seeds", type=int, default=3, metavar="N", help=text)
    text = "Train this many runs at once. The default is one for each CPU core or GPU."
    parser.add_argument("--workers", type=int, metavar="N", help=text)
    text = (
        "Train on these devices: `cpu`, `cuda` or `cuda:N`. The default, `auto`, takes the CPU or "
        "every GPU, whichever a short trial finds faster."
    )
    parser.add_argument("--device", nargs="+", default=["auto"], help=text)
    text = "Train on the Ray cluster at this address. With no address, start Ray on this machine."
    parser.add_argument("--ray", nargs="?", const=True, default=False, metavar="ADDRESS", help=text)


def runner_from(args: argparse.Namespace) -> "Runner":
    from evcs_torch.study._compare._study import choose_runner

    return choose_runner(args.device, args.workers, args.ray)


def command_line(args: argparse.Namespace) -> str:
    return shlex.join(["evcs", *args.argv])


def conclude(study: "Study") -> int:
    """Say where things are and what failed, and return the exit code."""
    print(f"\nReport:  {study.folder / 'report.html'}")
    print(f"Watch:   tensorboard --logdir {shlex.quote(str(study.folder))}")
    return report_failures(study.errors)


def report_failures(errors: dict[str, str]) -> int:
    """Print the error of each run that failed, and return the exit code."""
    for name, error in errors.items():
        print(f"evcs: {name} failed: {error}", file=sys.stderr)
    if errors:
        print("evcs: the same command tries the failed runs again.", file=sys.stderr)
    return 1 if errors else 0


def _run(args: argparse.Namespace) -> int:
    from evcs_torch.study._compare._compare import comparison
    from evcs_torch.study._report._terminal import summary_text

    axes = {name: vars(args)[name] for name in (*_AXES, "seeds") if vars(args)[name] is not None}
    study, findings = comparison(
        args.env or "workplace",
        axes | {"vary": varied_from(args.vary)},
        settings_from(args),
        args.out,
        runner_from(args),
        args.overwrite,
        progress=True,
        command=command_line(args),
    )
    print(f"\n{summary_text(study, findings)}")
    return conclude(study)
