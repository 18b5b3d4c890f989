"""Input of the right form that cannot be right."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from live_site import NOW, car, constant_policy
from scipy.optimize import linprog

from evcs_torch import InputError
from evcs_torch.deploy._live_vehicles import Waiting


@pytest.fixture(scope="module")
def lazy(tmp_path_factory):
    return constant_policy(tmp_path_factory.mktemp("run"), -1)


@pytest.fixture(scope="module")
def eager(tmp_path_factory):
    return constant_policy(tmp_path_factory.mktemp("run"), 1)


@pytest.mark.parametrize(
    ("vehicle", "more", "kw", "warning"),
    [
        (car(max_kw=11000), {}, 11, "A max_kw is plainly in watts"),
        (car(), {"cap_kw": 7400}, 7.4, "cap_kw is 7,400, which is plainly in watts"),
        (car(max_power_kw=3.7), {}, 3.7, "'max_power_kw' is not a known field, but it is obeyed"),
        (car(maxPowerW=3700), {}, 3.7, "'maxPowerW' is not a known field"),
        (
            car(power_limit=50),
            {},
            8,
            "'power_limit' is not a known field",
        ),  # it never raises a rate
        (
            car(max_kw=None, max_current=16),
            {},
            6.6,
            "'max_current' is not a known field, and is ignored",
        ),
        (car(arrival_timestamp_utc=NOW), {}, 8, "Give arrival"),
        (car(arrival="2024-01-02T12:00Z"), {}, 8, "The arrival is in the future"),
        (car(min_kw=9), {}, 8, "A min_kw is above max_kw"),
        (car(energy_kwh=12500), {}, 8, "seems to be in Wh"),
        (car(energy_kwh=1e300), {}, 8, "seems to be in Wh"),
    ],
)
def test_each_gets_a_warning_and_a_safe_decision(eager, vehicle, more, kw, warning):
    decision = eager.dispatch(NOW, 30, [vehicle], **more)
    assert decision["kw"] == {"A": pytest.approx(kw)}
    assert warning in decision["warnings"][0]


@pytest.mark.parametrize(
    ("vehicle", "more"),
    [
        (car(max_kw=350, energy_kwh=600), {"cap_kw": 2000}),
        (car(arrival="2024-01-02T10:00:30Z"), {}),
        (car(soc=0.4, power_kw=3, battery_kwh=60, unit="kWh", connector="CCS", others=1), {}),
    ],
)
def test_what_may_well_be_right_passes(eager, vehicle, more):
    decision = eager.dispatch(NOW, 30, [vehicle], **more)
    assert (decision["kw"]["A"], decision["warnings"]) == (vehicle["max_kw"], [])


def test_meters_in_watts(tmp_path):
    controller = constant_policy(tmp_path, 1, connection_kw=100)
    decision = controller.dispatch(NOW, 30, [car()], load=[120_000] * 3, solar=25_000)
    assert decision["kw"] == {"A": 5} and len(decision["warnings"]) == 2
    assert controller.dispatch(NOW, 30, [car()], load=[1e6, 97, 97])["kw"] == {"A": 3}


@pytest.mark.parametrize(
    ("vehicles", "cap_kw", "expected"),
    [
        ([car(), car("B", 9, min_kw=4)], 10, [6, 4]),  # 8 and 2, but for the minimum
        ([car(min_kw=7), car("B", 9, min_kw=4)], 10, [8, 0]),
        ([car(energy_kwh=0.1, min_kw=4), car("B")], None, [4, 8]),  # it stops when it is full
        ([car(min_kw=4)], 3, [0]),
        ([car(min_kw=4000)], 3, [0]),
    ],
)
def test_a_vehicles_minimum_is_honoured(eager, vehicles, cap_kw, expected):
    kw = eager.dispatch(NOW, 30, vehicles, cap_kw=cap_kw)["kw"]
    assert list(kw.values()) == pytest.approx(expected)


def test_one_that_cannot_wait_gets_its_minimum(lazy):
    vehicle = car(energy_kwh=2.25, leaves="10:30", min_kw=4)  # it must take 1 kW now
    assert lazy.dispatch(NOW, 30, [vehicle])["kw"] == {"A": 4}


def test_a_cap_that_is_too_low_is_told_at_once(lazy):
    vehicles = [car(number, 20, "14:00") for number in range(5)]
    decision = lazy.dispatch(NOW, 30, vehicles, cap_kw=10)
    assert decision["total_kw"] == pytest.approx(10)
    assert "at least 60.00 kWh will be missing" in decision["warnings"][0]
    assert lazy.dispatch(NOW, 30, vehicles, cap_kw=25)["warnings"] == []


@given(
    vehicles=st.lists(
        st.tuples(st.integers(1, 30), st.integers(1, 11), st.integers(1, 5)), min_size=1, max_size=5
    ),
    cap_kw=st.integers(1, 20),
)
def test_what_will_be_missing_is_what_a_linear_programme_cannot_deliver(vehicles, cap_kw):
    need_kwh, max_kw, hours = np.array(vehicles, float).T
    count = len(vehicles)
    bounds = [(0, kw * (hour < left)) for _, kw, left in vehicles for hour in range(5)]
    sums = np.vstack([np.kron(np.eye(count), np.ones(5)), np.tile(np.eye(5), count)])
    most_kwh = -linprog(-np.ones(5 * count), sums, [*need_kwh, *[cap_kw] * 5], bounds=bounds).fun
    missing_kwh = Waiting([], None, None, None, need_kwh, max_kw, hours, 1).missing_kwh(cap_kw)
    assert missing_kwh == pytest.approx(np.minimum(need_kwh, max_kw * hours).sum() - most_kwh)


def test_ids_reach_no_message_with_control_characters(lazy):
    name = "A\x1b[2J\nforged\u202e" + "x" * 500
    decision = lazy.dispatch(NOW, 30, [car(name, leaves="09:00", **{"max\npower": 3})])
    with pytest.raises(InputError, match="appears twice") as refused:
        lazy.dispatch(NOW, 30, [car(name), car(name)])
    assert list(decision["kw"]) == [name] and len(decision["warnings"]) == 2
    for text in (*decision["warnings"], str(refused.value)):
        assert text.isprintable() and len(text) < 150
