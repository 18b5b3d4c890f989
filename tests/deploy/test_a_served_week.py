"""A week of a site with habits, circuits and a battery, through `evcs serve --state`."""

import json
import time

import numpy as np
import pandas as pd
import pytest
from live_site import assert_gives
from prometheus_client.parser import text_string_to_metric_families
from regulars import regulars_log
from served import Served
from tiny_runs import refusal

import evcs_torch
from evcs_torch.cli._main import main

STATION = """
[site]
drivers = "unknown"
enforce_floor = false
unmet_penalty_per_kwh = 0.6
min_kw = 1.4
demand_charges = [{per_kw = 3}, {per_kw = 2, start_hour = 16, end_hour = 21}]
battery = {capacity_kwh = 15, max_kw = 8, efficiency = 0.9}
circuits = [{limit_kw = 8, chargers = ["a", "c"]}, {limit_kw = 9, chargers = ["b", "d"]}]
[data]
sessions = "log.csv"
prices = "prices.csv"
load = "load.csv"
timezone = "UTC"
"""
FIRST_DAY, DAYS = "2024-03-18", 17
KILLS = {250: "between calls", 480: "within a call"}  # the month ends between them


def write_site(folder):
    rng, log = np.random.default_rng(0), regulars_log(DAYS - 1, FIRST_DAY)
    log["charger"] = log.driver.map({"owl-1": "a", "owl-2": "b", "lark-1": "c", "lark-2": "d"})
    times = pd.date_range(FIRST_DAY, periods=96 * DAYS, freq="15min", tz="UTC")
    evening = np.cos(2 * np.pi * (times.hour.to_numpy() - 18) / 24)
    tables = {
        "log": log,
        "prices": {"time": times, "price": 120 + 60 * evening + rng.normal(0, 15, len(times))},
        "load": {"time": times, "kw": 20 + 6 * evening + rng.normal(0, 2, len(times))},
    }
    for name, table in tables.items():
        pd.DataFrame(table).to_csv(folder / f"{name}.csv", index=False, float_format="%.2f")
    (folder / "site.toml").write_text(STATION)


class BackEnd:
    """It sends only what is new: one price, one reading, and no peak or past stay."""

    def __init__(self, service, timeline):
        self._service, self._timeline, self._plugged, self.calls = service, timeline, {}, 0

    def dispatch(self, now, prices, vehicles, load, battery_kwh, **_):
        stays, log = self._timeline.stays, self._timeline.log
        for vehicle in vehicles:
            vehicle["driver"] = log.driver[stays.log_row[vehicle["id"]]]
        here, departed = {vehicle["id"] for vehicle in vehicles}, []
        for name in self._plugged.keys() - here:
            delivered_kwh = min(self._plugged[name], stays.energy_kwh[name])
            missing_kwh = stays.energy_kwh[name] - delivered_kwh
            departed.append(
                {"id": name, "delivered_kwh": delivered_kwh, "missing_kwh": missing_kwh}
            )
        state = {"time": now, "prices": prices[-1], "load": load[-1], "vehicles": vehicles}
        answer = self._call(state | {"departed": departed, "battery_kwh": battery_kwh})
        kw = {int(name): each for name, each in answer["kw"].items()}
        self._plugged = {
            each["id"]: each["delivered_kwh"] + kw[each["id"]] / 4 for each in vehicles
        }
        return answer | {"kw": kw}

    def _call(self, state):
        self.calls += 1
        if KILLS.get(self.calls) == "within a call":  # whose answer is lost, so it is made again
            with self._service.begin("/dispatch", state):
                time.sleep(0.02)
                self._service.kill()
            self._service.start()
        answer = self._service.ask("/dispatch", state)
        if KILLS.get(self.calls) == "between calls":
            self._service.kill()
            self._service.start()
        return answer


@pytest.fixture(scope="module")
def week(tmp_path_factory):
    """The evaluation of a run, and a service that has all that came before its test days."""
    folder = tmp_path_factory.mktemp("site")
    write_site(folder)
    settings = {"habits": True, "test_share": 7 / DAYS, "progress": False}
    run = evcs_torch.train(folder / "site.toml", "mpc", out=folder / "run", **settings)
    result = evcs_torch.evaluate(run)
    start = result._timeline.times[result._timeline.is_billed()][0]
    flags = []
    for name, flag in (("log", "--sessions"), ("prices", "--prices"), ("load", "--load")):
        table = pd.read_csv(folder / f"{name}.csv")
        table[pd.to_datetime(table.iloc[:, 0]) < start].to_csv(
            folder / f"past-{name}.csv", index=False
        )
        flags += [flag, str(folder / f"past-{name}.csv")]
    assert main(["state", "fill", str(folder / "site.db"), *flags]) == 0
    service = Served(run, folder / "site.db", folder / "log.txt")
    yield result, service, folder
    service.kill()


def test_the_week_is_the_schedule_of_evaluate_in_spite_of_two_kills(week, capsys):
    result, service, folder = week
    timeline, schedule = result._timeline, result._schedule
    assert result.days == 7 and {*timeline.times[timeline.is_billed()].month} == {3, 4}
    assert schedule.battery_kwh.min() < -1
    back_end = BackEnd(service, timeline)
    assert_gives(schedule, back_end, timeline)
    assert back_end.calls >= 7 * 96

    families = text_string_to_metric_families(service.ask("/metrics"))
    figures = {
        (each.name, *each.labels.values()): each.value
        for family in families
        for each in family.samples
    }
    assert figures["evcs_calls_total", "200"] == back_end.calls - max(KILLS) + 1
    assert figures["evcs_decision_seconds_count",] == figures["evcs_calls_total", "200"]
    assert figures["evcs_state_bytes",] > 100_000

    text = service.log.read_text()
    lines = [json.loads(line) for line in text.splitlines() if line.startswith("{")]
    assert abs(len(lines) - back_end.calls) <= len(KILLS)  # a kill may take a line with it
    drawn_kw = np.bincount(schedule.slot, 4 * schedule.energy_kwh).max()
    assert max(line["total_kw"] for line in lines) >= drawn_kw - 1e-3
    assert "owl" not in text and "lark" not in text

    assert "Another service" in refusal(
        capsys, "serve", folder / "run", "--port", 0, "--state", folder / "site.db"
    )
    finished = DAYS - 2  # the log has a day less than the prices, and its last stay is going on
    assert service.ask("/forget", {"driver": "owl-1"}) == {"stays": finished}
