"""`evcs export`"""

import argparse
import json
from typing import Any

from evcs_torch.cli._flags import add_code_flags, settings_from


def register(commands: Any) -> None:
    parser = commands.add_parser("export", help="write a run's policy as ONNX")
    parser.add_argument("folder", metavar="RUN", help="a run folder")
    parser.add_argument("--out", required=True, metavar="POLICY.onnx", help="the file to write")
    parser.add_argument("--overwrite", action="store_true", help="replace an existing file")
    add_code_flags(parser, with_set=True)
    parser.set_defaults(run=_run)


def _run(args: argparse.Namespace) -> None:
    from evcs_torch.deploy._export import export

    metadata = export(args.folder, args.out, args.overwrite, args.trust, settings_from(args))
    count = len(json.loads(metadata["feature_names"]))
    print(f"Wrote {args.out}, which takes the {count:,} features named in its metadata.")
    print(f"Its action is {metadata['action_meaning']}.")
