"""The entry point. Commands import their heavy modules only when they run."""

import argparse
import io
import sys
from collections.abc import Sequence
from importlib import import_module

from evcs_torch._errors import InputError
from evcs_torch._version import __version__

_COMMAND_MODULES = (
    "_train",
    "_evaluate",
    "_bench",
    "_compare",
    "_rerun",
    "_reproduce",
    "_advise",
    "_dispatch",
    "_serve",
    "_state",
    "_export",
    "_data",
    "_station",
)


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="evcs", description="Learn to run an EV charging station."
    )
    version = f"evcs-torch {__version__}"
    parser.add_argument("--version", action="version", version=version, help="Print the version.")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in _COMMAND_MODULES:
        import_module(f"evcs_torch.cli.{name}").register(commands)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run `evcs`. Returns 0 on success and 2 for a mistake in the input."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a name that it cannot show is spelt out
    args = build_parser().parse_args(argv)
    args.argv = list(sys.argv[1:] if argv is None else argv)  # reports quote their command
    try:
        return args.run(args) or 0
    except (InputError, OSError) as error:
        print(f"evcs: error: {_in_words(error)}", file=sys.stderr)
        return 2
    except UnicodeEncodeError as error:
        print(
            f"evcs: error: {error.object!a:.200} cannot be written as {error.encoding}. "
            "Set PYTHONUTF8=1, or use a UTF-8 locale.",
            file=sys.stderr,
        )
        return 2
    except KeyboardInterrupt:
        print("evcs: interrupted", file=sys.stderr)
        return 130


def _in_words(error: Exception) -> str:
    """Return an error's message. For a file, leave out the system's error number."""
    if isinstance(error, OSError) and error.filename and error.strerror and not error.filename2:
        return f"Cannot use {error.filename}: {error.strerror}."
    return str(error)
