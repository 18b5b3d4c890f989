"""`evcs serve`"""

import argparse
import ipaddress
import os
import socket
import sys
from contextlib import ExitStack, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from evcs_torch._errors import InputError
from evcs_torch.cli._dispatch import add_format_flag
from evcs_torch.cli._flags import add_code_flags, add_command, settings_from


def register(commands: Any) -> None:
    about = "Serve a run's decisions to a charging back end over HTTP."
    parser = add_command(commands, "serve", about)
    parser.add_argument("folder", metavar="RUN", help="Use the policy of this run folder.")
    text = "Listen on this port. The default is 8000, and 0 takes any free port."
    parser.add_argument("--port", type=int, default=8000, help=text)
    text = (
        "Listen on this address. The default is 127.0.0.1. Any address other than a loopback "
        "address needs a token."
    )
    parser.add_argument("--host", default="127.0.0.1", help=text)
    text = (
        "Require callers to send this bearer token. It is safer to set the environment variable "
        "EVCS_TOKEN, which `ps` does not show."
    )
    parser.add_argument("--token", help=text)
    text = "Keep the site's history in this SQLite file, so that a call carries only what is new."
    parser.add_argument("--state", type=Path, metavar="FILE", help=text)
    add_format_flag(parser)
    add_code_flags(parser, with_set=True)
    parser.set_defaults(run=_run)


def _run(args: argparse.Namespace) -> None:
    token = (args.token or os.environ.get("EVCS_TOKEN", "")).strip() or None
    if token and not (token.isascii() and token.isprintable()):
        raise InputError("The token must be printable ASCII, since it goes in a header.")
    if not token and not _is_loopback(args.host):
        raise InputError(
            f"Other machines could reach '{args.host}', so it needs a token. Set EVCS_TOKEN."
        )
    if not 0 <= args.port <= 65535:
        raise InputError(f"--port must be from 0 to 65535, not {args.port}.")
    if not (find_spec("fastapi") and find_spec("uvicorn")):
        raise InputError(
            "Serving needs the serve extra, which is not installed. In the project's folder, "
            'run: pip install ".[serve]"'
        )

    with _bound(args.host, args.port) as listener:  # first, so that a taken port fails at once
        _serve(args, token, listener)


def _serve(args: argparse.Namespace, token: str | None, listener: socket.socket) -> None:
    import torch
    import uvicorn

    from evcs_torch.deploy._connections import MOST_CONNECTIONS, Connection
    from evcs_torch.deploy._decider import Decider, deployable
    from evcs_torch.deploy._memory._file import served_file
    from evcs_torch.deploy._service import service

    torch.set_num_threads(1)  # one station is too little work to share
    decider = Decider(*deployable(args.folder, args.trust, settings_from(args)))
    with ExitStack() as stack, suppress(KeyboardInterrupt):
        file = stack.enter_context(served_file(args.state)) if args.state else None
        app = service(decider, token, args.format, file)
        config = uvicorn.Config(
            app, log_level="warning", http=Connection, ws="none", limit_concurrency=MOST_CONNECTIONS
        )
        listener.listen()
        host = f"[{args.host}]" if ":" in args.host else args.host
        print(f"Serving on http://{host}:{listener.getsockname()[1]}", flush=True)
        routes = "POST /dispatch" + " and /forget" * bool(file)
        print(
            f"{routes}; GET /health, /metrics and /openapi.json. Ctrl-C stops it.", file=sys.stderr
        )
        uvicorn.Server(config).run([listener])


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _bound(host: str, port: int) -> socket.socket:
    """Return a socket that does not listen yet, so that no caller waits while the policy loads."""
    listener = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET)
    if os.name == "posix":  # so that a restart finds its port free
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    try:
        listener.bind((host, port))
    except OSError as error:
        listener.close()
        raise InputError(f"Cannot listen on port {port} of {host}: {error.strerror}.") from None
    # Otherwise an answer's body waits 40 ms for its headers to be acknowledged.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
