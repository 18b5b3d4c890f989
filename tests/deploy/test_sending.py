"""The list of what must be sent, for chargers that draw all that their profiles allow."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from live_site import SLOT, car, constant_policy
from served import Kept
from stations import BATTERY, real_timeline
from tiny_runs import untrained_run

START, SECOND = pd.Timestamp("2024-01-02T10:00Z"), pd.Timedelta("1s")
PLUG = {"connector": 1, "transaction": 7, "volts": 230, "phases": 1}
CAP_KW, CONNECTION_KW, LOAD_KW = 30, 70, 45


@pytest.fixture
def eager(tmp_path):
    constant_policy(tmp_path / "run", 1)
    return Kept(tmp_path / "run", tmp_path / "site.db")


def sent(answer):
    return [each.get("id", "battery") for each in answer["send"]]


def test_a_profile_that_changes_no_limit_is_not_sent(eager):
    first, second = (
        json.loads((Path(__file__).parent / "cases" / f"same_limits_{n}.json").read_bytes())
        for n in (1, 2)
    )
    answer = eager(**first)
    assert answer["send"] == [{"id": "A", "profile": answer["profiles"]["A"]}]
    eager.restart()
    assert sent(eager(**second)) == []
    assert sent(eager(**second, resend=True)) == ["A"]
    second["vehicles"][0]["unit"] = "W"
    assert sent(eager(**second)) == ["A"]


def test_a_pause_is_sent_again_before_its_fallback_begins(tmp_path):
    constant_policy(tmp_path / "run", -1)
    lazy, times = Kept(tmp_path / "run", tmp_path / "site.db"), (0, 0.5, 1)
    answers = [lazy(START + n * SLOT, [car(**PLUG)], prices=30, format="ocpp16") for n in times]
    assert [sent(answer) for answer in answers] == [["A"], [], ["A"]]


def test_a_silent_charger_is_reserved_for_with_the_larger_of_its_profiles(eager):
    def call(seconds, a, b):
        cars = [car(**PLUG, unit="W") | a, car("B", **PLUG, unit="W") | b]
        more = {"prices": 30, "format": "ocpp16", "cap_kw": 10, "reserved_kw": 0}
        return eager(START + seconds * SECOND, cars, **more)

    assert call(0, {"priority": 1}, {})["kw"] == {"A": 8, "B": 2}
    assert sent(call(100, {}, {"priority": 1})) == ["A", "B"]  # the one that falls goes first
    unheard = call(100, {"silent": True}, {"priority": 1})
    assert unheard["kw"] == {"A": 8, "B": 2} and sent(unheard) == ["B"]
    assert sent(call(200, {}, {"priority": 1})) == ["A", "B"]


def test_a_list_may_have_stopped_at_a_vehicle_that_has_left(eager):
    def call(seconds, *vehicles):
        cars = [car(name, **PLUG, unit="W") for name in vehicles]
        return eager(START + seconds * SECOND, cars, prices=30, format="ocpp16", reserved_kw=0)

    assert sent(call(0, "A", "B", "C")) == ["A", "B", "C"]
    assert sent(call(5, "A", "C")) == ["C"]
    assert sent(call(100, "A", "C")) == []


def test_a_vehicle_that_moves_to_another_charger_gets_its_profile_there(eager):
    for seconds, charger in ((0, "north"), (100, "south")):
        cars = [car(**PLUG, charger=charger)]
        assert sent(eager(START + seconds * SECOND, cars, prices=30, format="ocpp16")) == ["A"]


def limit_kw(profile, time):
    if profile is None:
        return 0.0  # the connector's default
    schedule = profile["csChargingProfiles"]["chargingSchedule"]
    seconds = (time - pd.Timestamp(schedule["startSchedule"])).total_seconds()
    periods = schedule["chargingSchedulePeriod"]
    return [each["limit"] for each in periods if each["startPeriod"] <= seconds][-1] * 0.23


@pytest.mark.parametrize("seed", range(3))
def test_no_limit_is_passed_after_any_message(tmp_path, seed):
    """Chargers fail, with or without taking the profile, and the service restarts."""
    site = {"cap_kw": CAP_KW, "connection_kw": CONNECTION_KW, "battery": BATTERY}
    run = untrained_run(tmp_path / "run", real_timeline(seed, **site))
    service, rng = Kept(run, tmp_path / "site.db"), np.random.default_rng(seed)
    cars, held, battery_kw, counts, highest = {}, {}, 0.0, {"sent": 0, "all": 0}, 0.0

    def check(time):
        total_kw = sum(limit_kw(held.get(name), time) for name in cars)
        shares = total_kw / CAP_KW, (total_kw + LOAD_KW + battery_kw) / CONNECTION_KW
        assert max(shares) < 1 + 1e-5, time
        return max(shares)

    for step in range(120):
        time = START + step * SLOT / 3
        real_time = time if step % 3 else time - 5 * SECOND  # a slot's call is made just before it
        cars = {name: each for name, each in cars.items() if rng.random() > 0.05}
        if len(cars) < 6:
            leaves = {"departure": time + int(rng.integers(2, 30)) * SLOT, "transaction": step}
            cars[step] = car(step, rng.uniform(2, 20), **PLUG) | leaves
        silent, broken = set(), {name for name in cars if rng.random() < 0.06}
        while True:
            listed = [each | {"silent": name in silent} for name, each in cars.items()]
            more = {"load": LOAD_KW, "battery_kwh": 20, "reserved_kw": 0, "format": "ocpp16"}
            answer = service(time, listed, prices=rng.normal(40, 30), **more)
            for each in answer["send"]:
                name, battery_kw = each.get("id"), each.get("battery_kw", battery_kw)
                if name is not None and (name not in broken or rng.random() < 0.5):
                    held[name] = each["profile"]
                highest = max(highest, check(real_time))
                if name in broken:
                    silent.add(name)
                    break
            else:
                break
        for name in cars.keys() - silent:  # what was not sent is as good as if it had been
            for moment in (time, time + SLOT):
                assert limit_kw(held[name], moment) == limit_kw(answer["profiles"][name], moment)
        counts["sent"] += len(answer["send"]) - 1
        counts["all"] += len(answer["profiles"])
        if rng.random() < 0.1:
            service.restart()
    assert highest > 0.98 and counts["sent"] < counts["all"]
