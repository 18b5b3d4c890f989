"""`evcs dispatch`"""

import argparse
import json
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

from evcs_torch.cli._flags import add_code_flags, settings_from

_EXAMPLE = """\
a state:
  {
    "time": "2025-03-04T09:15:00-06:00",
    "prices": [31.2, 28.4, 25.0],
    "vehicles": [
      {"id": "A", "energy_kwh": 12.5, "departure": "2025-03-04T17:00:00-06:00", "max_kw": 6.6},
      {"id": "B", "energy_kwh": 3.3, "departure": "2025-03-04T09:45:00-06:00"}
    ]
  }

Prices are per MWh: one for each slot, ending with the current one, or rows of
{"time": ..., "price": ...} at any resolution. energy_kwh is what is still needed.
Optional: a vehicle's max_kw, min_kw, arrival and full; day_ahead, month_peak_kw, cap_kw, timezone;
and reserved_kw, which is kept free under every limit for chargers that are not listed.
At a real site: load and solar in kW, as prices; month_peaks_kw; a vehicle's delivered_kwh.
A vehicle may have soc and capacity_kwh in place of energy_kwh; its measured power_kw; a priority.
With --format, a vehicle has connector, transaction, volts, phases and unit (A or W).

The output is one JSON object: kw by id, total_kw, until and warnings. With --format it also has
profiles, and reserve_kw: the most that each profile lets its charger draw.
"""


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "dispatch",
        help="decide each vehicle's power at a live station",
        epilog=_EXAMPLE,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("folder", metavar="RUN", help="a run folder")
    parser.add_argument("state", metavar="STATE.json", help="the state, or - for standard input")
    add_format_flag(parser)
    add_code_flags(parser, with_set=True)
    parser.set_defaults(run=_run)


def add_format_flag(parser: argparse.ArgumentParser) -> None:
    text = "add each vehicle's SetChargingProfile payload, unless the state names a format"
    parser.add_argument("--format", choices=("ocpp16", "ocpp201"), help=text)


def _run(args: argparse.Namespace) -> None:
    from evcs_torch._config import MAX_TEXT_BYTES
    from evcs_torch.deploy._live_state import read_state

    if args.state == "-":
        state = read_state(sys.stdin.buffer.read(MAX_TEXT_BYTES + 1), "standard input", args.format)
    else:
        with Path(args.state).expanduser().open("rb") as file:
            state = read_state(file.read(MAX_TEXT_BYTES + 1), args.state, args.format)

    # After the state, so that a slip fails at once.
    from evcs_torch.deploy._decider import Decider, deployable

    # What a user's code prints must not end up in the JSON.
    with redirect_stdout(sys.stderr):
        decision = Decider(*deployable(args.folder, args.trust, settings_from(args))).decide(state)
    print(json.dumps(decision, indent=2))
