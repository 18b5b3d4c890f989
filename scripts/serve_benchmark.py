"""Time `evcs serve` with 100 vehicles, and watch its memory while several clients call at once.

Each call is for a later slot than the last, with other vehicles, and asks for OCPP profiles.
With --state, one client drives a site whose vehicles stay from call to call. Only its first call
has the history, and 300 drivers begin with 60 stays each. A year is --calls 35040.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from http.client import HTTPConnection
from itertools import pairwise
from pathlib import Path

import numpy as np
import psutil

START = datetime(2025, 6, 2, tzinfo=UTC)
VEHICLES, ROUNDS = 100, 12
DRIVERS, PAST_STAYS, PRICE_DAYS, LOAD_DAYS = 300, 60, 84, 32
EVCS = [sys.executable, "-m", "evcs_torch"]


class Site:
    """Made-up requests."""

    def __init__(self, args: argparse.Namespace, slot_minutes: int) -> None:
        self.slot, self.day = timedelta(minutes=slot_minutes), 24 * 60 // slot_minutes
        self.days = {"prices": args.price_days, "load": args.load_days, "solar": args.load_days}
        self.charges, self.stamped = args.charges, args.stamped
        slots = (max(self.days.values()) + 1) * self.day + args.timed + args.calls
        wave = np.sin(2 * np.pi * np.arange(slots) / self.day)
        noise = np.random.default_rng(0).normal(size=(3, slots))
        series = 40 + 15 * wave + 8 * noise[0], 150 + 20 * wave + 5 * noise[1], 200 * wave.clip(0)
        self.series = {name: each.round(2) for name, each in zip(self.days, series, strict=True)}
        self.first = max(self.days.values()) * self.day

    def body(self, call: int) -> bytes:
        slot, random = self.first + call, np.random.default_rng(call)
        now = START + slot * self.slot
        state = {"time": now.isoformat(), "cap_kw": 400, "format": "ocpp16"}
        state["month_peaks_kw"] = [250] * self.charges
        state["vehicles"] = [
            {
                "id": f"{call}-{number}",
                "arrival": (now - timedelta(hours=random.uniform(0, 4))).isoformat(),
                "departure": (now + timedelta(hours=random.uniform(0.5, 10))).isoformat(),
                "energy_kwh": round(random.uniform(1, 25), 2),
                "delivered_kwh": round(random.uniform(0, 8), 2),
                **{"connector": 1, "transaction": number, "volts": 230, "phases": 1},
            }
            for number in range(VEHICLES)
        ]
        for name, days in self.days.items():
            slots = range(slot - days * self.day, slot + 1)
            values = self.series[name][slots.start : slots.stop].tolist()
            if self.stamped:
                times = [(START + each * self.slot).isoformat() for each in slots]
                values = dict(zip(times, values, strict=True))
            state[name] = values
        return json.dumps(state).encode()

    def follow(self, answer: dict) -> None:
        """The next call does not depend on the answer."""


class LastingSite(Site):
    """Its vehicles follow their limits, and each that is full or leaves is replaced at once."""

    def __init__(self, args: argparse.Namespace, slot_minutes: int) -> None:
        args.price_days, args.load_days = PRICE_DAYS, LOAD_DAYS
        super().__init__(args, slot_minutes)
        self.random, self.has_battery = np.random.default_rng(0), args.battery
        self.vehicles: list[dict] = [{}] * VEHICLES
        self.has_history, self.stays, self.to_send = False, 0, 0

    def write_log(self, path: Path) -> None:
        rows = ["driver,arrival,departure,energy_kwh"]
        for driver, day in np.ndindex(DRIVERS, PAST_STAYS):
            arrival = START + timedelta(days=PRICE_DAYS - 2 - day, hours=self.random.uniform(6, 20))
            departure = arrival + timedelta(hours=self.random.uniform(3, 9))
            energy_kwh = self.random.uniform(3, 18)
            rows.append(f"d{driver},{arrival.isoformat()},{departure.isoformat()},{energy_kwh:.2f}")
        path.write_text("\n".join(rows))

    def arriving(self, port: int, now: datetime) -> dict:
        self.stays += 1
        return {
            "id": f"stay-{self.stays}",
            "driver": f"d{self.stays % DRIVERS}",
            "arrival": now.isoformat(),
            "departure": (now + timedelta(hours=self.random.uniform(4, 12))).isoformat(),
            "energy_kwh": round(self.random.uniform(3, 25), 2),
            **{"delivered_kwh": 0, "power_kw": 0, "charger": f"c{port}"},
            **{"connector": 1, "transaction": self.stays, "volts": 230, "phases": 1},
        }

    def body(self, call: int) -> bytes:
        slot = self.first + call
        now = START + slot * self.slot
        for port, each in enumerate(self.vehicles):
            if not each or each["energy_kwh"] < 0.01 or each["departure"] <= now.isoformat():
                self.vehicles[port] = self.arriving(port, now)
        state = {"time": now.isoformat(), "cap_kw": 400, "format": "ocpp16"}
        state |= {"vehicles": self.vehicles} | ({"battery_kwh": 100} if self.has_battery else {})
        for name, days in self.days.items():
            first = slot if self.has_history else slot - days * self.day
            state[name] = self.series[name][first : slot + 1].tolist()
        return json.dumps(state).encode()

    def follow(self, answer: dict) -> None:
        self.has_history, hours = True, self.slot / timedelta(hours=1)
        self.to_send += sum("profile" in each for each in answer["send"])
        for each in self.vehicles:
            each["power_kw"] = answer["kw"][each["id"]]
            energy_kwh = min(each["power_kw"] * hours, each["energy_kwh"])
            each["energy_kwh"] -= energy_kwh
            each["delivered_kwh"] += energy_kwh


def call_ms(port: int, site: Site, calls: range) -> list[float]:
    connection, times = HTTPConnection("127.0.0.1", port), []
    for call in calls:
        body, started = site.body(call), time.perf_counter()
        connection.request("POST", "/dispatch", body, {"Content-Type": "application/json"})
        response = connection.getresponse()
        answer = response.read()
        times.append(1000 * (time.perf_counter() - started))
        if response.status != 200 or len(json.loads(answer)["profiles"]) != VEHICLES:
            raise RuntimeError(f"{response.status}: {answer[:500]!r}")
        site.follow(json.loads(answer))
    connection.close()
    return times


def summary(times: list[float]) -> str:
    median, high = np.quantile(times, [0.5, 0.99])
    return f"median {median:.1f} ms, 99% under {high:.1f} ms, longest {max(times):.1f} ms"


def measure(args: argparse.Namespace, port: int, server: psutil.Process, folder: Path) -> None:
    connection = HTTPConnection("127.0.0.1", port)
    connection.request("GET", "/health")
    slot_minutes = json.load(connection.getresponse())["slot_minutes"]
    site = (LastingSite if args.state else Site)(args, slot_minutes)
    if isinstance(site, LastingSite):
        site.write_log(folder / "log.csv")
        fill = ["state", "fill", folder / "site.db", "--sessions", folder / "log.csv"]
        subprocess.run([*EVCS, *fill], check=True, stdout=subprocess.DEVNULL)
    print(f"The first request has {len(site.body(0)) / 1000:,.0f} kB.", flush=True)
    print(f"{args.timed:,} calls, one at a time: {summary(call_ms(port, site, range(args.timed)))}")
    if isinstance(site, LastingSite):
        print(f"They listed {site.to_send / args.timed / VEHICLES:.0%} of the profiles to send.")
    edges, times = np.linspace(args.timed, args.timed + args.calls, ROUNDS + 1).astype(int), []
    with ThreadPoolExecutor(args.clients) as clients:
        for first, end in pairwise(edges.tolist()) if args.calls else ():
            shares = [range(first + each, end, args.clients) for each in range(args.clients)]
            for part in clients.map(lambda calls: call_ms(port, site, calls), shares):
                times += part
            sizes = f"{server.memory_info().rss / 1e6:.1f} MB"
            if args.state:
                file_bytes = sum(path.stat().st_size for path in folder.glob("site.db*"))
                sizes += f", and a file of {file_bytes / 1e6:.2f} MB"
            print(f"After {len(times):,} calls from {args.clients} clients: {sizes}", flush=True)
    if times:
        print(f"Those, with their wait for each other: {summary(times)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run")
    parser.add_argument("--price-days", type=int, default=0, help="of history in each call")
    parser.add_argument("--load-days", type=int, default=0)
    parser.add_argument("--charges", type=int, default=0, help="the run's demand charges")
    parser.add_argument("--stamped", action="store_true", help="send a time with each value")
    parser.add_argument("--timed", type=int, default=1000, help="calls from one client")
    parser.add_argument("--calls", type=int, default=10_000, help="from several at once")
    parser.add_argument("--clients", type=int, default=4)
    parser.add_argument("--state", action="store_true", help="serve with a state file")
    parser.add_argument("--battery", action="store_true", help="with --state: the site has one")
    args = parser.parse_args()
    args.clients = 1 if args.state else args.clients
    with tempfile.TemporaryDirectory() as name, Path(name, "log").open("w") as log:
        command = [*EVCS, "serve", args.run, "--port", "0"]
        command += ["--state", str(Path(name, "site.db"))] * args.state
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=log, text=True) as server:
            try:
                address = server.stdout.readline() or sys.exit(Path(log.name).read_text())
                port = int(address.rpartition(":")[2])
                measure(args, port, psutil.Process(server.pid), Path(name))
            finally:
                server.terminate()


if __name__ == "__main__":
    main()
