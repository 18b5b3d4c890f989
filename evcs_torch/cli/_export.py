"""`evcs export`"""

import argparse
import json
from typing import Any

from evcs_torch.cli._flags import add_code_flags, add_command, settings_from


def register(commands: Any) -> None:
    parser = add_command(commands, "export", "Write a run's policy as an ONNX model.")
    parser.add_argument("folder", metavar="RUN", help="Export the policy of this run folder.")
    text = "Write the model to this file."
    parser.add_argument("--out", required=True, metavar="POLICY.onnx", help=text)
    parser.add_argument("--overwrite", action="store_true", help="Replace the file if it exists.")
    add_code_flags(parser, with_set=True)
    parser.set_defaults(run=_run)


def _run(args: argparse.Namespace) -> None:
    from evcs_torch.deploy._export import export

    metadata = export(args.folder, args.out, args.overwrite, args.trust, settings_from(args))
    count = len(json.loads(metadata["feature_names"]))
    print(f"Wrote {args.out}, which takes the {count:,} features named in its metadata.")
    print(f"Its action is {metadata['action_meaning']}.")
