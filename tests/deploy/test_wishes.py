"""Measured power, a state of charge, priorities, pauses and silent chargers, with no state file."""

import json
from pathlib import Path

import numpy as np
import pytest
from live_site import NOW, car, constant_policy
from stations import BATTERY, WIRING, line_amps, real_timeline
from tiny_runs import untrained_run

import evcs_torch

PLUG = {"connector": 1, "transaction": 7, "volts": 230, "phases": 1}


@pytest.fixture(scope="module")
def lazy(tmp_path_factory):
    return constant_policy(tmp_path_factory.mktemp("lazy"), -1)


@pytest.fixture(scope="module")
def eager(tmp_path_factory):
    return constant_policy(tmp_path_factory.mktemp("eager"), 1)


def case(name):
    return json.loads((Path(__file__).parent / "cases" / f"{name}.json").read_bytes())


def kw(controller, *vehicles, **more):
    return list(controller.dispatch(NOW, 30, vehicles, **more)["kw"].values())


def test_what_a_slow_car_leaves_goes_to_the_one_that_waits(eager):
    # 3.6 kW and a quarter is 6.5 A on three phases, which leaves 9.4 A of the 11 kW.
    decision = eager.dispatch(**case("underdraw"))
    assert decision["kw"] == pytest.approx({"slow": 6.5 * 0.69, "waits": 9.4 * 0.69})
    assert decision["measured_top_kw"] == {"slow": 3.6}


@pytest.mark.parametrize(
    ("reading", "expected_kw"),
    [
        ({"power_kw": 3, "granted_kw": 8}, 3),
        ({"power_kw": 3000, "granted_kw": 8000}, 3),  # in watts
        ({"power_kw": 8.3, "granted_kw": 8}, 8),
        ({"power_kw": 0, "granted_kw": 8}, 0),
        ({"power_kw": 3, "granted_kw": 3}, None),  # our limit held it back
        ({"power_kw": 0}, None),
        ({"power_kw": -5, "granted_kw": 8, "measured_top_kw": 3}, 3),
        ({"power_kw": 0, "granted_kw": 0, "measured_top_kw": 3}, 3),  # paused
        ({"power_kw": 2, "granted_kw": 2, "measured_top_kw": 3}, 3),
        ({"power_kw": 3, "granted_kw": 3.75, "measured_top_kw": 3}, 3),
        ({"power_kw": 3.7, "granted_kw": 3.75, "measured_top_kw": 3}, None),  # it has sped up
    ],
)
def test_a_reading_shows_a_top_rate_only_if_no_limit_held_it(lazy, reading, expected_kw):
    assert lazy.dispatch(NOW, 30, [car(**reading)])["measured_top_kw"] == {"A": expected_kw}


def test_a_slow_car_starts_in_time_for_its_own_rate(lazy):
    # 16 kWh in the 8 hours that are left needs all of 2 kW, and a quarter of 8 kW.
    assert kw(lazy, car(energy_kwh=16)) == [0]
    assert kw(lazy, car(energy_kwh=16, measured_top_kw=2), cap_kw=2.5) == [2.5]
    assert kw(lazy, car(energy_kwh=15.5, measured_top_kw=2)) == [0]


def test_a_slow_car_that_speeds_up_has_its_whole_rate_at_the_next_call(eager):
    urgent, other = car(energy_kwh=40, power_kw=2, granted_kw=8), car("B")
    assert kw(eager, urgent, other, cap_kw=8) == [2.5, 5.5]
    faster = urgent | {"power_kw": 2.5, "granted_kw": 2.5, "measured_top_kw": 2}
    assert kw(eager, faster, other, cap_kw=8) == [8, 0]
    assert kw(eager, urgent, other, cap_kw=14) == [6, 8]  # room that nobody uses is its own


def test_a_car_that_draws_nothing_keeps_enough_to_wake(eager):
    asleep = car(energy_kwh=40, power_kw=0, granted_kw=8, **PLUG | {"phases": 3})
    decision = eager.dispatch(NOW, 30, [asleep, car("B", **PLUG)], cap_kw=9, format="ocpp16")
    assert decision["kw"]["A"] == pytest.approx(4.14) and decision["kw"]["B"] > 4.8


def test_a_rate_is_tested_once_and_only_with_room_that_is_free(lazy, tmp_path):
    new, due = car(power_kw=0), car("B", 2, "10:15")
    assert kw(lazy, new) == kw(lazy, car(), test_rates=True) == [0]
    assert kw(lazy, new, test_rates=True) == [8]
    assert kw(lazy, new, due, test_rates=True, cap_kw=15) == [0, 8]
    assert kw(lazy, car(power_kw=8, granted_kw=8), test_rates=True) == [0]
    billed = constant_policy(tmp_path, -1, {"hold_peaks": False}, demand_charge_per_kw=10)
    assert [kw(billed, new, test_rates=True, month_peak_kw=peak) for peak in (7, 9)] == [[0], [8]]


@pytest.mark.parametrize(
    ("fields", "need_kwh", "warning"),
    [
        ({"soc": 78, "target_soc": 80}, 1.2, ""),
        ({"soc": 98}, 1.2, ""),
        ({"soc": 0.78, "target_soc": 0.8}, 1.2, "as a fraction"),
        ({"soc": 85, "target_soc": 80}, 0, ""),
        ({"soc": 10, "energy_kwh": 1.2}, 1.2, ""),
        ({"soc": 140}, 2, "not from 0 to 100"),  # with no need, it is due now
        ({"soc": 50, "capacity_kwh": None}, 2, "has no positive capacity_kwh"),
    ],
)
def test_a_state_of_charge_gives_the_need(eager, fields, need_kwh, warning):
    vehicle = {"id": "A", "departure": "2024-01-02T18:00Z", "max_kw": 8, "capacity_kwh": 60}
    decision = eager.dispatch(NOW, 30, [vehicle | fields])
    assert decision["kw"]["A"] == pytest.approx(4 * need_kwh)
    assert warning in " ".join(decision["warnings"]) and bool(warning) == bool(decision["warnings"])


def test_the_case_of_a_state_of_charge_is_that_of_24_kwh(lazy):
    state, plain = case("soc"), case("soc")
    state["time"] = plain["time"] = "2025-03-04T13:15:00-06:00"  # 24 kWh take 14.5 of 15 slots
    del plain["vehicles"][0]["soc"]
    plain["vehicles"][0]["energy_kwh"] = 24
    assert lazy.dispatch(**state) == lazy.dispatch(**plain) and lazy.dispatch(**state)["total_kw"]
    del state["vehicles"][0]["capacity_kwh"]
    with pytest.raises(evcs_torch.InputError, match="soc needs capacity_kwh"):
        lazy.dispatch(**state)


def test_a_priority_charges_at_once_and_before_a_deadline(lazy):
    decision = lazy.dispatch(**case("priority"))
    assert decision["kw"] == pytest.approx({"staff": 0, "ambulance": 15.9 * 0.69})
    assert any("too low for every deadline" in each for each in decision["warnings"])
    three = car(charge_now=True), car("B", priority=5), car("C", 2, "10:15")
    assert kw(lazy, *three, cap_kw=20) == [8, 8, 4] and kw(lazy, *three, cap_kw=10) == [2, 8, 0]
    assert (
        "in spite of their priority: A" in lazy.dispatch(NOW, 30, three, cap_kw=8)["warnings"][-1]
    )
    assert kw(lazy, car(priority=0), car("B", priority=-1)) == [0, 0]
    assert "not a number" in lazy.dispatch(NOW, 30, [car(priority="high")])["warnings"][0]


def test_a_car_that_has_had_its_pauses_keeps_its_minimum(lazy):
    charging, due = car(pauses=2, granted_kw=8), car("B", 2, "10:15")
    assert kw(lazy, charging, max_pauses=3) == [0]
    assert kw(lazy, charging, max_pauses=2) == [1.38]
    assert kw(lazy, charging | {"min_kw": 2}, due, max_pauses=2, cap_kw=8) == [2, 6]
    assert kw(lazy, charging | {"max_pauses": 3}, max_pauses=2) == [0]
    assert kw(lazy, charging | {"granted_kw": 0}, max_pauses=2) == [0]  # this pause may go on
    shut = lazy.dispatch(NOW, 30, [charging], max_pauses=2, cap_kw=1)
    assert shut["total_kw"] == 0 and "paused again: A" in shut["warnings"][-1]
    assert "No count of pauses" in lazy.dispatch(NOW, 30, [car()], max_pauses=2)["warnings"][0]


def test_a_finished_car_keeps_its_minimum_from_what_the_others_leave(eager):
    cars = [car(full=True, **PLUG), car("B", **PLUG)]
    assert kw(eager, *cars) == [0, 8] and kw(eager, *cars, keep_minimum=True) == [1.38, 8]
    assert kw(eager, *cars, keep_minimum=True, cap_kw=9) == [0, 8]
    assert kw(eager, cars[0] | {"keep_minimum": False}, keep_minimum=True) == [0]
    profile = eager.dispatch(NOW, 30, cars, keep_minimum=True, format="ocpp16")["profiles"]["A"]
    periods = profile["csChargingProfiles"]["chargingSchedule"]["chargingSchedulePeriod"]
    assert [period["limit"] for period in periods] == [6, 6]


def test_a_silent_charger_is_reserved_for_and_gets_no_profile(eager):
    cars = [car(silent=True, reserve_kw=5, **PLUG), car("B", **PLUG)]
    assert kw(eager, *cars, cap_kw=11) == [5, 6]
    assert kw(eager, car(silent=True), car("B"), cap_kw=11, reserved_kw=1) == [8, 2]
    decision = eager.dispatch(NOW, 30, cars, cap_kw=11, format="ocpp16")
    assert list(decision["profiles"]) == ["B"] and sum(decision["reserve_kw"].values()) <= 11


def test_no_mix_of_wishes_breaks_a_limit(tmp_path):
    timeline = real_timeline(0, cap_kw=30, connection_kw=100, battery=BATTERY, **WIRING)
    controller, site = evcs_torch.load(untrained_run(tmp_path, timeline)), timeline.site
    rng, chargers, reached = np.random.default_rng(0), list("abcdef"), set()
    wishes = [{"priority": 1}, {"priority": 2}, {"max_pauses": 0, "granted_kw": 3}, {"power_kw": 0}]
    wishes += [{"power_kw": 2}, {"full": True}, {"silent": True, "reserve_kw": 1.5}, {}]
    for number in range(150):
        cars = [
            car(name, rng.uniform(1, 40), rng.choice(["10:30", "18:00"]), charger=name)
            | {"max_kw": rng.choice([3.7, 11, 22]), **PLUG, "phases": 3 if name == "f" else 1}
            | wishes[rng.integers(len(wishes))]
            for name in chargers
        ]
        load_kw, options = rng.uniform(40, 90), {"test_rates": True, "keep_minimum": True}
        options |= {"battery_kwh": rng.uniform(0, 40), "format": "ocpp16" if number % 2 else None}
        decision = controller.dispatch(NOW, 30, cars, load=load_kw, **options)
        given_kw = np.array([decision["kw"][name] for name in chargers])
        others_kw = load_kw + decision["battery_kw"]
        shares = {
            "cap": given_kw.sum() / 30,
            "connection": (given_kw.sum() + others_kw) / 100,
            "circuit": given_kw @ [0, 1, 0.5, 0, 0, 0.733] / 12,
            "fuse": line_amps(site, chargers, [given_kw * [1, 0, 0, 1, 1, 0]]).max() / 40,
        }
        assert max(shares.values()) < 1 + 1e-5, (number, shares)
        reached |= {name for name, share in shares.items() if share > 0.97}
        assert decision["battery_kw"] <= 0 or not any(each.get("priority") for each in cars)
    assert reached == set(shares)
