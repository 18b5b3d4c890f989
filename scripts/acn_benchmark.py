"""Run a stored policy on ACN-Sim's published case: Caltech's garage on a 10 kW transformer.

The case is example 2.1 of github.com/caltech-netlab/acnportal-experiments. EVENTS is its queue of
March 2019, as JSON, which may be gzipped. It needs the `acnportal` extra, and a run with slots of
five minutes:

    evcs train --env workplace --agent mpc --slot-minutes 5 --out mpc
    python scripts/acn_benchmark.py mpc EVENTS
"""

import argparse
import gzip
import json
import warnings
from datetime import datetime
from pathlib import Path
from zoneinfo import ZoneInfo

from acnportal import acnsim

import evcs_torch

START = datetime(2019, 3, 1, tzinfo=ZoneInfo("America/Los_Angeles"))
PERIOD_MINUTES, TRANSFORMER_KW = 5, 10
FLAT_PRICE_PER_MWH, PRICED_PERIODS = 100.0, 40 * 288


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("run")
    parser.add_argument("events", type=Path)
    args = parser.parse_args()

    content = args.events.read_bytes()
    content = gzip.decompress(content) if args.events.suffix == ".gz" else content
    queue = json.loads(content)  # the published file holds its JSON inside a JSON string
    events = acnsim.EventQueue.from_json(queue if isinstance(queue, str) else content.decode())
    network = acnsim.sites.caltech_acn(basic_evse=True, transformer_cap=TRANSFORMER_KW)
    scheduler = evcs_torch.acn_scheduler(args.run, [FLAT_PRICE_PER_MWH] * PRICED_PERIODS)
    simulator = acnsim.Simulator(network, scheduler, events, START, PERIOD_MINUTES, verbose=False)
    # The controller would say in most periods that not every deadline can hold.
    warnings.filterwarnings("ignore", module="evcs_torch")
    simulator.run()

    delivered = acnsim.analysis.proportion_of_energy_delivered(simulator)
    is_within = network.is_feasible(simulator.pilot_signals)
    print(f"{delivered:.1%} of the energy is delivered. Every limit holds: {is_within}.")


if __name__ == "__main__":
    main()
