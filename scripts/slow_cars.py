"""What measured power and a limit on pauses do, at a made-up site where some cars draw slowly.

Each day, cars come to an office and say when they leave. A fifth of them draw only a third or a
half of the 6.6 kW that they are thought to. The script keeps what `evcs serve --state` would.
"""

import argparse
from datetime import UTC, datetime, timedelta

import numpy as np

import evcs_torch

START, HISTORY_DAYS = datetime(2025, 6, 2, 5, tzinfo=UTC), 84
CARS_A_DAY, SLOW_SHARE, TOP_KW, SLOW_KW = 20, 0.2, 6.6, (2.2, 3.3)
CALLS = {
    "as it is": {},
    "with power_kw": {"test_rates": False},
    "and test_rates": {"test_rates": True},
    "and max_pauses = 2": {"test_rates": True, "max_pauses": 2},
}


def cars_of(day: int, random: np.random.Generator) -> list[dict]:
    """Each could be filled at its own rate, if it charged from its arrival on."""
    cars = []
    for number in range(CARS_A_DAY):
        own_kw = random.choice(SLOW_KW) if number < SLOW_SHARE * CARS_A_DAY else TOP_KW
        arrival = START + timedelta(days=day, hours=int(random.integers(6, 11)))
        hours = int(random.integers(6, 11))
        need_kwh = min(random.uniform(5, 25), 0.9 * own_kw * hours)
        times = {"arrival": arrival, "departure": arrival + timedelta(hours=hours)}
        running = {"energy_kwh": need_kwh, "granted_kw": 0.0, "pauses": 0}
        cars.append({"id": f"{day}-{number}", "own_kw": own_kw} | times | running)
    return cars


def drive(controller: evcs_torch.Controller, days: int, options: dict | None) -> str:
    """Without `options`, every car charges on arrival."""
    random, hours = np.random.default_rng(0), controller.slot_minutes / 60
    cars = [car for day in range(days) for car in cars_of(day, random)]
    past, slots = round(HISTORY_DAYS * 24 / hours), round(days * 24 / hours)
    wave = np.cos(2 * np.pi * (hours * np.arange(-past, slots) - 7) / 24)
    prices, cost = 40 + 15 * wave + random.normal(0, 5, past + slots), 0.0
    for slot in range(slots):
        now = START + timedelta(hours=slot * hours)
        here = [car for car in cars if car["arrival"] <= now < car["departure"]]
        here = [car for car in here if car["energy_kwh"] > 1e-4]
        answer = {"kw": {car["id"]: TOP_KW for car in here}}
        if here and options is not None:
            reports = [{"power_kw": 0} | car for car in here] if options else here
            answer = controller.dispatch(now, prices[: past + slot + 1], reports, **options)
        for car in here:
            granted_kw = answer["kw"][car["id"]]
            drawn_kw = min(granted_kw, car["own_kw"], car["energy_kwh"] / hours)
            car["pauses"] += car["granted_kw"] > 0 and granted_kw == 0
            car["granted_kw"], car["energy_kwh"] = granted_kw, car["energy_kwh"] - drawn_kw * hours
            if options:
                car["power_kw"] = drawn_kw
                car["measured_top_kw"] = answer["measured_top_kw"][car["id"]]
            cost += drawn_kw * hours * prices[past + slot] / 1000
    unmet_kwh, pauses = sum(car["energy_kwh"] for car in cars), max(car["pauses"] for car in cars)
    a_day = f"{unmet_kwh / days:.1f} kWh unmet and {cost / days:.2f} paid a day"
    return f"{a_day}; {pauses} pauses at most"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", help="of a site that pays market prices")
    parser.add_argument("--days", type=int, default=20)
    args = parser.parse_args()
    controller = evcs_torch.load(args.run)
    print(f"Charging on arrival, with no cap: {drive(controller, args.days, None)}", flush=True)
    for name, options in CALLS.items():
        print(f"The run {name}: {drive(controller, args.days, options)}", flush=True)


if __name__ == "__main__":
    main()
