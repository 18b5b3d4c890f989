"""Circuits, a battery and taper at a live site."""

import json
from pathlib import Path

import numpy as np
import pytest
from live_site import NOW, assert_gives, car, constant_policy
from stations import BATTERY, WIRING, line_amps, real_timeline

import evcs_torch
from evcs_torch import InputError
from evcs_torch.data._site import Site
from evcs_torch.deploy._live_circuits import phase_named
from evcs_torch.envs._station import Days, Station
from evcs_torch.runs._policy import schedule_of
from evcs_torch.runs._rule_run import rule_settings
from evcs_torch.runs._train import fit

FUSE = {"phases": {"L1": ["a", "b"], "L2": ["c"], "L1-L2-L3": ["d"]}, "fuses": [{"amps": 40}]}


@pytest.fixture(scope="module")
def fused(tmp_path_factory):
    """Each phase carries 9.2 kW."""
    return constant_policy(tmp_path_factory.mktemp("run"), 1, **FUSE)


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return constant_policy(tmp_path_factory.mktemp("run"), 1, cap_kw=50)


def profile_amps(decision):
    """(2, vehicles) now, and in the fallback."""
    profiles = [each["csChargingProfiles"] for each in decision["profiles"].values()]
    periods = [each["chargingSchedule"]["chargingSchedulePeriod"] for each in profiles]
    return np.array([[period["limit"] for period in both] for both in periods]).T


def test_three_vehicles_on_one_phase_share_its_32_amps(plain):
    state = json.loads((Path(__file__).parent / "cases/phase_overload.json").read_bytes())
    decision = plain.dispatch(**state)
    assert 31 < profile_amps(decision).sum(1).min() <= profile_amps(decision).sum(1).max() <= 32
    assert any("a third of the site's limit" in each for each in decision["warnings"])
    assert profile_amps(plain.dispatch(**state, fuse_amps=20)).sum(1).max() == 20
    for vehicle, phase in zip(state["vehicles"], ("L1", "L2", "L3"), strict=True):
        vehicle["phase"] = phase
    assert profile_amps(plain.dispatch(**state)).min() > 31


@pytest.mark.parametrize(
    ("second", "total_kw", "warning"),
    [
        ({"charger": "b"}, 9.2, None),
        ({"charger": "c"}, 16, None),
        ({"phase": "l2"}, 16, None),
        ({"charger": "d"}, 8 + 3 * 1.2, None),
        ({"charger": "d", "phases": 1}, 9.2, None),
        ({"charger": "d", "phase": "L3"}, 16, None),
        ({}, 9.2, "count on every phase"),
        ({"charger": "C", "phase": 2}, 9.2, "count on every phase"),
    ],
)
def test_a_vehicle_is_placed_by_its_charger_or_its_phase(fused, second, total_kw, warning):
    decision = fused.dispatch(NOW, [30], [car("A", 20, charger="a"), car("B", **second)])
    assert decision["total_kw"] == pytest.approx(total_kw, abs=1e-3)
    assert [warning in each for each in decision["warnings"]] == [True] * bool(warning)


@pytest.mark.parametrize(
    ("fields", "kw"),
    [
        ({"phase_amps": [30, 0, 0]}, [2.3, 8]),
        ({"phase_amps": {"L2": 50, "L1": 0, "L3": 0}}, [8, 0]),
        ({"phase_amps": [None, 20, 0]}, [0, 4.6]),
        ({"load": 12, "solar": 0}, [5.2, 5.2]),
        ({"fuse_amps": 10}, [2.3, 2.3]),
        ({"reserved_kw": 4}, [5.2, 5.2]),
    ],
)
def test_the_building_and_a_reserve_come_off_each_phase(fused, fields, kw):
    decision = fused.dispatch(NOW, [30], [car("A", charger="a"), car("B", charger="c")], **fields)
    assert list(decision["kw"].values()) == pytest.approx(kw)


def test_malformed_currents_are_refused(fused):
    for fields in ({"phase_amps": [1, 2]}, {"phase_amps": 5}, {"fuse_amps": float("nan")}):
        with pytest.raises(InputError, match="amps"):
            fused.dispatch(NOW, [30], [car()], **fields)


def test_the_ways_to_write_a_phase():
    texts = ("l1", "L2-N", "L1-L3", "AB", "L1L2L3", "L123", "3", "L4", "three")
    expected = ["L1", "L2", "L3-L1", "L1-L2", "L1-L2-L3", "L1-L2-L3", None, None, None]
    assert list(map(phase_named, texts)) == expected


@pytest.mark.parametrize("level", [-1, 0, 1])
def test_no_profile_overloads_a_fuse_now_or_in_its_fallback(tmp_path, level):
    site = WIRING | {"fuses": [{"amps": 35}, {"amps": 14, "chargers": ["a", "d", "e"]}]}
    controller, rng = constant_policy(tmp_path, level, **site), np.random.default_rng(0)
    volts = dict.fromkeys("abcf", 225) | dict.fromkeys("de", 400)
    true_kw_per_amp = dict.fromkeys("abc", 0.23) | dict.fromkeys("de", 0.23 * 3**0.5) | {"f": 0.69}
    highest = 0
    for _ in range(40):
        chargers, building_amps = rng.choice(list("abcdef"), 8), rng.uniform(0, 15, 3)
        vehicles = [
            car(number, rng.choice([0, 0.1, 3, 30]), f"{rng.integers(11, 20)}:00", charger=name)
            | {"connector": 1, "transaction": rng.choice([None, 7]), "volts": volts[name]}
            | {"phases": 3 if name == "f" else 1}
            for number, name in enumerate(chargers)
        ]
        decision = controller.dispatch(
            NOW, [30], vehicles, format="ocpp16", phase_amps=building_amps
        )
        amps = profile_amps(decision)
        assert ((amps == 0) | (amps >= 6)).all()
        kw = amps * [true_kw_per_amp[name] for name in chargers]
        main = line_amps(Site(**site), chargers, kw) + building_amps
        panel = line_amps(Site(**site), chargers, kw * np.isin(chargers, list("ade")))
        circuit_kw = kw @ [{"b": 1, "c": 0.5, "f": 0.733}.get(name, 0) for name in chargers]
        assert circuit_kw.max() <= 12 * 230 / 225 + 1e-6
        highest = max(highest, main.max() / 35, panel.max() / 14)
    assert 0.97 < highest <= 1 + 1e-9


@pytest.fixture(scope="module")
def shaving(tmp_path_factory):
    whole = real_timeline(0, days=6, battery=BATTERY, demand_charge_per_kw=10, connection_kw=130)
    days, folder = (
        Days(whole.select(0, 5), whole.select(5, 6), None),
        tmp_path_factory.mktemp("run"),
    )
    fit(rule_settings(Station(site=whole.site), "threshold"), days, {}, folder)
    return evcs_torch.load(folder)


def at_a_peak_of_120(controller, load_kw, vehicles=(), **fields):
    meters = {"load": [20] * 50 + [21] * 50 + [load_kw], "solar": 0, "month_peak_kw": 120}
    return controller.dispatch(NOW, [30], vehicles, **meters, **fields)


def test_the_battery_shaves_a_peak_and_refills_under_it_with_no_vehicles(shaving):
    assert at_a_peak_of_120(shaving, 127, battery_kwh=30)["battery_kw"] == -7
    # Its last kWh gives 0.9 kWh, all in this slot, since the load is expected to fall again.
    assert at_a_peak_of_120(shaving, 127, battery_kwh=1)["battery_kw"] == pytest.approx(-3.6)
    assert at_a_peak_of_120(shaving, 115, battery_kwh=30)["battery_kw"] == 5
    assert at_a_peak_of_120(shaving, 115, [car()], battery_kwh=30, cap_kw=0)["battery_kw"] == 5


def test_the_controller_gives_the_schedule_of_threshold_with_a_battery(tmp_path):
    site = {"battery": BATTERY, "demand_charge_per_kw": 10, "enforce_floor": False}
    whole = real_timeline(0, days=18, per_day=12, start="2024-01-16", **site)
    days = Days(whole.select(0, 14), whole.select(14, 16), None)
    run = fit(rule_settings(Station(site=whole.site), "threshold"), days, {}, tmp_path)
    february, manifest = whole.select(16, 18), run.manifest
    schedule = schedule_of(run.checkpoint.actor, february, manifest.settings.task, manifest.scaling)
    assert schedule.battery_kwh.min() < -1
    assert_gives(schedule, evcs_torch.load(tmp_path), february)


@pytest.mark.parametrize("charge_kwh", [None, -10, 80])
def test_a_charge_that_is_missing_or_impossible_leaves_it_idle(shaving, charge_kwh):
    decision = at_a_peak_of_120(shaving, 127, [car(leaves="10:15")], battery_kwh=charge_kwh)
    assert (decision["battery_kw"], decision["total_kw"]) == (0, 3)
    assert any("stays idle" in each for each in decision["warnings"])


def test_the_fallback_does_not_count_on_the_battery(shaving):
    due = car(leaves="10:15", connector=1, transaction=1, volts=250, phases=1)
    decision = at_a_peak_of_120(shaving, 127, [due], battery_kwh=30, format="ocpp16")
    assert profile_amps(decision)[0, 0] == 32 and profile_amps(decision)[1, 0] <= 12
    assert 127 + decision["total_kw"] + decision["battery_kw"] <= 130


def test_a_vehicle_with_a_taper_of_its_own_begins_sooner(tmp_path):
    latest = constant_policy(tmp_path, -1)
    vehicles = [car("A", 1, "10:45"), car("B", 1, "10:45", tail_kw=0.9, tail_per_hour=1.6)]
    later_kwh = 0.9 / 1.6 * np.expm1(0.8)
    kw = latest.dispatch(NOW, [30], vehicles)["kw"]
    assert kw == pytest.approx({"A": 0, "B": 4 * (1 - later_kwh)}, abs=1e-3)
    wrong = latest.dispatch(NOW, [30], [car(tail_kw=0, tail_per_hour=1.6)])
    assert "out of range" in wrong["warnings"][0]
    assert "Only one of" in latest.dispatch(NOW, [30], [car(tail_kw=0.9)])["warnings"][0]
