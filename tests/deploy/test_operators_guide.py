"""A back end with no state file, at a site where chargers and meters fail.

Every charger draws all that its profile allows, and every free connector its default. The true
total is worked out from the profiles' own amps and watts.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from stations import CHARGES, real_timeline
from tiny_runs import untrained_run

import evcs_torch

CAP_KW, CONNECTION_KW, DEFAULT_KW, CONNECTORS = 60, 150, 4.14, 7
START, MINUTE = pd.Timestamp("2024-01-02T09:00Z"), pd.Timedelta("1min")
FAULTS = {"load": [None, -32768, 65535, -999, 1e7], "solar": [None, 32767, 65535, 5000, 1e7]}
SITE = {"cap_kw": CAP_KW, "connection_kw": CONNECTION_KW}


@pytest.fixture(scope="module", params=["immediate", "planner", "network"])
def controller(request, tmp_path_factory):
    out = tmp_path_factory.mktemp("run")
    if request.param == "network":
        timeline = real_timeline(0, drivers="stated", demand_charges=CHARGES, **SITE)
        return evcs_torch.load(untrained_run(out, timeline, context="price"))
    settings = SITE | {"generator.days": 8, "progress": False}
    settings["generator.load"] = {"weekday_kw": 30, "weekend_kw": 30}
    return evcs_torch.load(evcs_torch.train("workplace", request.param, out=out, **settings))


@dataclass
class Connector:
    vehicle: dict | None = None
    profile: dict | None = None  # the one in force
    is_silent: bool = False
    reserve_kw: float = DEFAULT_KW  # in the back end's books

    def draw_kw(self, time):
        if self.profile is None:
            return DEFAULT_KW
        schedule = self.profile["csChargingProfiles"]["chargingSchedule"]
        seconds = (time - pd.Timestamp(schedule["startSchedule"])).total_seconds()
        begun = [p for p in schedule["chargingSchedulePeriod"] if p["startPeriod"] <= seconds]
        kw_per_amp = 0.23 * self.vehicle["phases"]
        return begun[-1]["limit"] * (kw_per_amp if schedule["chargingRateUnit"] == "A" else 0.001)


class Meter:
    """It reports every minute, unless it has failed."""

    def __init__(self, name, rng):
        self.name, self.rng, self.rows, self.fault = name, rng, [], "none"
        self.kw = self.highest_kw = 0.0

    def run_until(self, now):
        if self.rows and self.rng.random() < 0.3:
            faults = ["none"] * 5 + ["silent"] * 3 + FAULTS[self.name]
            self.fault = faults[self.rng.integers(len(faults))]
        # Nothing can protect against a record load that no meter reports.
        is_unseen = self.fault != "none" and self.name == "load"
        most_kw = self.highest_kw if is_unseen else {"load": 145, "solar": 60}[self.name]
        for minutes_ago in range(4, -1, -1):
            if self.rng.random() < 0.3:
                self.kw = self.rng.uniform(0, most_kw)
            self.highest_kw = max(self.highest_kw, self.kw)
            if self.fault != "silent":
                kw = self.kw if self.fault == "none" else self.fault
                self.rows.append({"time": now - minutes_ago * MINUTE, "kw": kw})


def new_vehicle(number, now, rng):
    return {
        "id": number,
        "energy_kwh": rng.choice([0, 5, 40]),
        "departure": now + int(rng.integers(-10, 240)) * MINUTE,
        "max_kw": rng.choice([3.7, 11, 22, 50]),
        "connector": number + 1,
        "transaction": None if rng.random() < 0.2 else 7,
        "volts": 230,
        "phases": rng.choice([1, 3]),
        "unit": rng.choice(["A", "W"]),
    }


def call_and_send(controller, connectors, now, meters, rng):
    """Keep silent and free connectors in reserved_kw. Returns those that took a new profile."""
    answering = [each for each in connectors if each.vehicle]
    while True:
        reserved_kw = sum(each.reserve_kw for each in connectors if each not in answering)
        vehicles = [each.vehicle for each in answering]
        decision = controller.dispatch(
            now, 30, vehicles, reserved_kw=reserved_kw, format="ocpp16", **meters
        )
        for each in answering:
            name = each.vehicle["id"]
            # A silent charger may have taken the profile, with only its answer lost.
            if not each.is_silent or rng.random() < 0.5:
                each.profile = decision["profiles"][name]
            earlier_kw = each.reserve_kw if each.is_silent else 0
            each.reserve_kw = max(earlier_kw, decision["reserve_kw"][name])
        if not any(each.is_silent for each in answering):
            return answering
        answering = [each for each in answering if not each.is_silent]


@pytest.mark.parametrize("seed", range(4))
def test_the_true_total_keeps_every_limit(controller, seed):
    rng = np.random.default_rng(seed)
    connectors, load, solar = (
        [Connector() for _ in range(CONNECTORS)],
        *map(Meter, FAULTS, [rng] * 2),
    )
    limits_reached = set()
    for now in pd.date_range(START, periods=40, freq="5min"):
        for number, each in enumerate(connectors):
            each.is_silent = bool(each.vehicle) and rng.random() < (0.6 if each.is_silent else 0.05)
            if not each.is_silent and rng.random() < (0.1 if each.vehicle else 0.6):
                connectors[number] = Connector(
                    None if each.vehicle else new_vehicle(number, now, rng)
                )
        load.run_until(now), solar.run_until(now)
        meters = {"load": load.rows, "solar": solar.rows}
        ours = call_and_send(controller, connectors, now, meters, rng)

        # Now; and an hour on, if no more calls come, the sun goes and the load is at its highest.
        moments = {now: load.kw - solar.kw, now + 60 * MINUTE: load.highest_kw}
        for time, building_kw in moments.items():
            total_kw = sum(each.draw_kw(time) for each in connectors)
            granted_kw = sum(each.draw_kw(time) for each in ours)
            for name, room_kw in {"cap": CAP_KW, "connection": CONNECTION_KW - building_kw}.items():
                # Where others alone overfill a limit, all that we can do is grant nothing.
                assert total_kw <= room_kw + 1e-6 or granted_kw == 0, (name, now, time)
                limits_reached |= {name} if granted_kw and total_kw > room_kw - 5 else set()
    assert limits_reached == {"cap", "connection"}  # so that both were put to the test
