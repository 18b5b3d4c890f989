"""States in which a wrong limit could trip a breaker. All those in `cases` are made up."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import evcs_torch
from evcs_torch import InputError

KW_PER_AMP = 0.69  # three phases of 230 V
FEW = {"generator.days": 20, "progress": False}


@pytest.fixture(scope="module")
def campus(tmp_path_factory):
    """A connection of 400 kW. The highest net load of training is 180.72 kW."""
    out = tmp_path_factory.mktemp("campus")
    return evcs_torch.load(evcs_torch.train("campus", "planner", out=out, connection_kw=400, **FEW))


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    out = tmp_path_factory.mktemp("plain")
    return evcs_torch.load(evcs_torch.train("workplace", "planner", out=out, cap_kw=50, **FEW))


def case(name, vehicle=None, **changes):
    state = json.loads((Path(__file__).parent / "cases" / f"{name}.json").read_bytes())
    state["vehicles"][0] |= vehicle or {}
    return {"prices": None} | state | changes


def periods(decision, name):
    profile = decision["profiles"][name]["csChargingProfiles"]
    return profile["chargingSchedule"]["chargingSchedulePeriod"]


def amps(decision, name="A"):
    return [period["limit"] for period in periods(decision, name)]


def warns(decision, text):
    return any(text in warning for warning in decision["warnings"])


def readings(*rows):
    return [{"time": f"2025-03-04T{time}-08:00", "kw": kw} for time, kw in rows]


@pytest.mark.parametrize(
    ("name", "changes", "warning"),
    [
        ("load_rises", {}, ""),
        ("load_rises", {"load": readings(("09:27", 390), ("09:15", 100))}, ""),
        ("load_rises", {"load": readings(("09:15", 100), ("09:28", 390))}, ""),  # a fast clock
        ("load_rises", {"load": 390, "solar": readings(("09:15", 150), ("09:27", 0))}, ""),
        ("load_rises", {"load": readings(("09:26", 390), ("09:27", None))}, "1 minute(s) old"),
        ("load_rises", {"load": readings(("09:27", 390), ("10:27", 9))}, "the meter's clock"),
        ("load_negative", {}, "-32768"),
        ("load_negative", {"load": [390, -32768, -32768]}, "code for an error"),
        ("load_negative", {"load": [390, 65535, 65535]}, "code for an error"),
        ("load_negative", {"load": [390, -50000, -50000]}, "far too large"),
        ("load_negative", {"load": [390, 390, -999]}, "more than the connection"),
        ("load_negative", {"load": [390, 100, None]}, "highest net load seen, 390 kW"),
        ("load_negative", {"load": [391, -1], "solar": 1}, "are negative"),
        ("load_negative", {"load": 390, "solar": [0, 0, 32767]}, "code for an error"),
        ("load_negative", {"load": 390, "solar": 5000}, "more than the connection"),
        ("load_negative", {"load": 390, "solar": [150, None]}, "no limit counts on solar"),
        ("solar_stale", {}, "no limit counts on solar"),
        ("solar_stale", {"solar": readings(("19:40", 150))}, "20 minute(s) old"),
    ],
)
def test_a_building_at_390_kw_leaves_10_of_400(campus, name, changes, warning):
    decision = campus.dispatch(**case(name, **changes))
    assert amps(decision)[0] == 14.4 and amps(decision)[1] <= 14.4  # 10 kW is 14.49 A
    assert warns(decision, warning)


def test_an_old_load_gives_way_to_the_highest_of_training(campus):
    state = case("load_stale_55min", {"max_kw": 350, "energy_kwh": 300})
    decision = campus.dispatch(**state)
    assert decision["total_kw"] == pytest.approx(400 - 180.72, abs=0.07)
    assert warns(decision, "55 minute(s) old")
    fresh = campus.dispatch(**state | {"load": readings(("09:54", 40))})
    assert fresh["total_kw"] == pytest.approx(350, abs=0.07) and not warns(fresh, " old")


def test_a_meter_that_reports_every_minute_is_stale_after_two(campus):
    def granted_amps(*minutes):
        load = readings(("09:00", 390), ("09:01", 100), *((f"09:{each}", 100) for each in minutes))
        return amps(campus.dispatch(**case("load_rises", load=load)))[0]

    assert (granted_amps(24, 25, 26), granted_amps(23, 24, 25)) == (217.3, 14.4)  # at 09:27


def test_the_fallback_counts_on_no_solar_power(campus):
    decision = campus.dispatch(**case("load_negative", load=390, solar=100))
    assert amps(decision) == [159.4, 14.4]  # 110 kW now, and 10 once the sun has gone


def test_a_load_that_is_net_of_solar_may_be_negative(campus):
    state = case("load_negative", {"max_kw": 500, "energy_kwh": 400}, load=-50)
    assert campus.dispatch(**state)["total_kw"] == pytest.approx(450, abs=0.07)


def test_the_larger_limit_of_a_silent_charger_is_reserved(plain):
    first = plain.dispatch(**case("step3_a"))
    assert amps(first) == [15.9, 9.9]
    assert first["reserve_kw"] == pytest.approx({"A": 15.9 * KW_PER_AMP, "B": 6 * KW_PER_AMP})
    second = plain.dispatch(**case("step3_b", cap_kw=11, reserved_kw=first["reserve_kw"]["A"]))
    assert amps(second, "B") == [0, 0]


def test_a_reserve_holds_under_the_connection_too(campus):
    assert warns(campus.dispatch(**case("step3_connection")), "Give reserved_kw, which holds")
    decision = campus.dispatch(**case("step3_connection", cap_kw=150, reserved_kw=11))
    assert amps(decision) == [128.9, 128.9]  # 400 - 300 - 11 kW
    assert amps(campus.dispatch(**case("step3_connection", reserved_kw=400))) == [0, 0]


@pytest.mark.parametrize("reserved_kw", [float("nan"), float("inf"), "n/a", -1])
def test_a_reserve_that_is_lost_on_the_way_is_refused(plain, reserved_kw):
    with pytest.raises(InputError, match="reserved_kw"):
        plain.dispatch(**case("step3_a", reserved_kw=reserved_kw))


@pytest.mark.parametrize("vehicle", [{}, {"energy_kwh": 9, "full": True}, {"max_kw": 0}])
def test_a_finished_vehicle_leaves_a_default_on_which_the_next_can_charge(plain, vehicle):
    decision = plain.dispatch(**case("default_zero", vehicle))
    assert amps(decision) == [6, 6] and decision["kw"] == {"A": 0}


@pytest.mark.parametrize("energy_kwh", [0, 1])
def test_defaults_get_their_fallback_before_more_urgent_transactions(plain, energy_kwh):
    state = case("default_zero", {"energy_kwh": energy_kwh}, cap_kw=7)
    state["vehicles"].append(case("step3_a")["vehicles"][0] | {"id": "B"})
    decision = plain.dispatch(**state)
    assert (amps(decision), amps(decision, "B")) == ([0, 6], [10.1, 0])
    shut = plain.dispatch(**state | {"cap_kw": 4})  # the cap comes before the next driver
    assert amps(shut) == [0, 0] and warns(shut, "set yours again when they leave: A")


def test_the_fallback_leaves_room_for_free_connectors(plain):
    def fallback_kw(**changes):
        decision = plain.dispatch(**case("fallback_fills_cap", **changes))
        return sum(amps(decision, name)[1] for name in "ABCDE") * KW_PER_AMP

    assert fallback_kw() == pytest.approx(5 * 6 * KW_PER_AMP)  # which fills them in time
    assert fallback_kw(reserved_kw=3 * 4.14) == pytest.approx(50 - 3 * 4.14, abs=0.35)
    assert warns(plain.dispatch(**case("fallback_fills_cap", cap_kw=22)), "a free connector")


@pytest.mark.parametrize("count", [19, 20])
def test_a_cap_in_watts_is_found_however_many_vehicles_there_are(plain, count):
    state = case("cap_watts")
    decision = plain.dispatch(**state | {"vehicles": state["vehicles"][:count]})
    assert decision["total_kw"] == 4.14 and warns(decision, "plainly in watts")


def test_any_cap_far_above_the_runs_limit_warns(plain, campus):
    assert warns(plain.dispatch(**case("cap_watts", cap_kw=900)), "the run's limit of 50 kW")
    assert not warns(plain.dispatch(**case("cap_watts", cap_kw=75)), "cap_kw")
    assert warns(campus.dispatch(**case("load_rises", cap_kw=4200)), "the run's limit of 400 kW")


@pytest.mark.parametrize("mark", [True, "TRUE", "yes", 1.0, np.True_])
def test_a_full_vehicle_gets_nothing(plain, mark):
    decision = plain.dispatch(**case("full_flag", {"full": mark}))
    assert decision["kw"] == {"full": 0, "waits": 10.971}


def test_a_load_that_no_limit_allows_for_is_named(plain):
    assert warns(plain.dispatch(**case("load_ignored")), "No limit allows for load")
    assert not warns(plain.dispatch(**case("load_ignored", load=0)), "load")


def test_an_overdue_vehicle_is_as_urgent_as_all_that_it_still_needs(plain):
    state = case("due_now_starved")  # `staff` lacks 0.9 hours of charging, and `late` 1.8
    assert plain.dispatch(**state)["kw"] == {"staff": 0, "late": 10.971}
    state["vehicles"][1]["energy_kwh"] = 5
    assert plain.dispatch(**state)["kw"] == {"staff": 10.971, "late": 0}
    assert plain.dispatch(**state | {"cap_kw": 22})["kw"] == {"staff": 10.971, "late": 10.971}


@pytest.mark.parametrize(
    ("name", "vehicle", "version", "message"),
    [
        ("tx_big", {}, "ocpp16", "32 bits"),
        ("tx_big", {"transaction": str(2**31)}, "ocpp16", "32 bits"),
        ("tx_big", {"transaction": -(2**31) - 1}, "ocpp16", "32 bits"),
        ("tx_bool", {}, "ocpp16", "transaction = False"),
        ("tx_bool", {}, "ocpp201", "transaction = False"),
        ("default_zero", {"phases": True}, "ocpp16", "phases = True"),
        ("default_zero", {"connector": np.True_}, "ocpp16", "true or false"),
    ],
)
def test_what_a_profile_cannot_carry_is_refused(plain, name, vehicle, version, message):
    with pytest.raises(InputError, match=message):
        plain.dispatch(**case(name, vehicle, format=version))


def test_a_vehicle_too_slow_for_three_phases_charges_on_one(plain):
    decision = plain.dispatch(**case("watts_1ph"))
    assert periods(decision, "w")[0] == {"startPeriod": 0, "limit": 3700, "numberPhases": 1}
    faster = plain.dispatch(**case("watts_1ph", {"max_kw": 7.4}))  # this one may use three
    assert faster["kw"] == {"w": 0} and warns(faster, "No phases")


@pytest.mark.parametrize(
    "field",
    [
        {"phase": "L1"},
        {"circuitId": 3},
        {"fuse_a": 32},
        {"max_current": 16},
        {"limit": 10},
        {"cap_kw": 3},
        {"max_power": "low"},
        {"min_kw": "6 A"},
    ],
    ids=lambda field: next(iter(field)),
)
@pytest.mark.parametrize("version", [None, "ocpp16"])
def test_no_field_that_bears_on_a_limit_is_dropped_in_silence(plain, field, version):
    assert warns(plain.dispatch(**case("step3_a", field, format=version)), next(iter(field)))


def test_a_blank_phase_in_a_table_is_no_phase(plain):
    state = case("phase_overload", {"phase": float("nan")})
    decision = plain.dispatch(**state | {"vehicles": pd.DataFrame(state["vehicles"])})
    assert warns(decision, "count on every phase: A.")
