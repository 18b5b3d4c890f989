"""`evcs dispatch`"""

import argparse
import json
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

from evcs_torch.cli._flags import add_code_flags, add_command, settings_from

_EXAMPLE = """\
An example of a state:
  {
    "time": "2025-03-04T09:15:00-06:00",
    "prices": [31.2, 28.4, 25.0],
    "vehicles": [
      {"id": "A", "energy_kwh": 12.5, "departure": "2025-03-04T17:00:00-06:00", "max_kw": 6.6},
      {"id": "B", "energy_kwh": 3.3, "departure": "2025-03-04T09:45:00-06:00"}
    ]
  }

Prices are per MWh. Give one for each slot, ending with the current slot, or
give rows of {"time": ..., "price": ...} at any resolution. A vehicle's
energy_kwh is the energy that it still needs.

The state may also have day_ahead, month_peak_kw, cap_kw and timezone. Its
reserved_kw is kept free under every limit, for chargers that are not listed.
A site with a building gives load and solar in kW, in the same forms as
prices, and month_peaks_kw.

A vehicle may also have max_kw, min_kw, arrival, full, delivered_kwh, a
priority and its measured power_kw. It may give soc and capacity_kwh in place
of energy_kwh. With --format, it has connector, transaction, volts, phases and
unit (A or W).

The output is one JSON object. It has kw for each id, total_kw, until and
warnings. With --format it also has profiles, and reserve_kw, which is the most
that each profile lets its charger draw.
"""


def register(commands: Any) -> None:
    parser = add_command(
        commands,
        "dispatch",
        "Decide each vehicle's power for one slot at a live station.",
        epilog=_EXAMPLE,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("folder", metavar="RUN", help="Use the policy of this run folder.")
    text = "Read the station's state from this file, or from standard input if it is `-`."
    parser.add_argument("state", metavar="STATE.json", help=text)
    add_format_flag(parser)
    add_code_flags(parser, with_set=True)
    parser.set_defaults(run=_run)


def add_format_flag(parser: argparse.ArgumentParser) -> None:
    text = (
        "Add each vehicle's SetChargingProfile payload for this version of OCPP. A format that "
        "the state itself names takes precedence."
    )
    parser.add_argument("--format", choices=("ocpp16", "ocpp201"), help=text)


def _run(args: argparse.Namespace) -> None:
    from evcs_torch._config import MAX_TEXT_BYTES
    from evcs_torch.deploy._live_state import read_state

    if args.state == "-":
        state = read_state(sys.stdin.buffer.read(MAX_TEXT_BYTES + 1), "standard input", args.format)
    else:
        with Path(args.state).expanduser().open("rb") as file:
            state = read_state(file.read(MAX_TEXT_BYTES + 1), args.state, args.format)

    # This slow import comes after the state is read, so that a mistake in it fails at once.
    from evcs_torch.deploy._decider import Decider, deployable

    # What a user's code prints must not end up in the JSON.
    with redirect_stdout(sys.stderr):
        decision = Decider(*deployable(args.folder, args.trust, settings_from(args))).decide(state)
    print(json.dumps(decision, indent=2))
