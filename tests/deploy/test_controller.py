from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from live_site import NOW, car, constant_policy
from stations import random_timeline
from tiny_runs import untrained_run

import evcs_torch
from evcs_torch import InputError
from evcs_torch.deploy._live_prices import price_window
from evcs_torch.deploy._live_state import check_state
from evcs_torch.deploy._request import request_of
from evcs_torch.envs._context import HISTORY_DAYS
from evcs_torch.envs._replay import Replay
from evcs_torch.runs._run import open_run

EVERYTHING = {
    "cap_kw": 22,
    "efficiency": 0.9,
    "market_share": 0.8,
    "demand_charge_per_kw": 12,
    "price_delay_slots": 2,
    "tariff": [{"price_per_mwh": 60, "start_hour": 16, "end_hour": 21}],
}
RICH = {"context": "rich", "price_history": 3}


def calendar(**site):
    """Weeks of prices, then two days of stays: a month ends, and the clocks go back."""
    days, zone = HISTORY_DAYS + 5, "Europe/Berlin"
    end = pd.Timestamp("2021-11-02", tz=zone)
    times = pd.date_range(end - pd.DateOffset(days=days), end, freq="15min", inclusive="left")
    timeline, shift = random_timeline(3, days=2, per_day=12, **site), len(times) - 192
    stays, rng = timeline.stays, np.random.default_rng(0)
    price = 40 + 30 * np.sin(np.arange(len(times)) / 15) + rng.normal(0, 20, len(times))
    stays = stays._replace(arrival=stays.arrival + shift - 4, departure=stays.departure + shift - 4)
    forecast = price + rng.normal(0, 9, len(times)) if site.get("tariff") else None
    return replace(
        timeline,
        times=times,
        market_price=price,
        day_ahead=forecast,
        stays=stays,
        used=np.ones(days, bool),
        **dict.fromkeys(("cut_kwh", "turned_away", "turned_away_kwh"), np.zeros(days)),
    )


def drive(controller, timeline):
    """(slots, stays) kW, with the books kept as a site would keep them."""
    site, stays, times = timeline.site, timeline.stays, timeline.times
    need_kwh, kw = stays.energy_kwh * site.efficiency, np.zeros((len(times), len(stays.id)))
    month = timeline.month_of_slot
    day_ahead = None if timeline.day_ahead is None else pd.Series(timeline.day_ahead, times)
    for slot in range(stays.arrival.min(), stays.departure.max()):
        vehicles = [
            {
                "id": stay,
                "energy_kwh": need_kwh[stay],
                "arrival": times[stays.arrival[stay]],
                "departure": (times[stays.departure[stay] - 1] + pd.Timedelta("15min")).isoformat(),
                "max_kw": stays.max_kw[stay],
            }
            for stay in np.flatnonzero((stays.arrival <= slot) & (slot < stays.departure))
        ]
        if not vehicles:
            continue
        published = timeline.market_price[: slot + 1 - site.price_delay_slots].tolist()
        decision = controller.dispatch(
            times[slot].tz_convert("UTC"),
            published + [None] * site.price_delay_slots,
            vehicles,
            day_ahead=day_ahead,
            month_peak_kw=kw[month == month[slot]].sum(1).max(),
        )
        # A forecast would look further back than this calendar goes.
        doubts = [text for text in decision["warnings"] if "the oldest price is used" not in text]
        assert not [text for text in doubts if "price" in text and "day_" not in text]
        kw[slot, list(decision["kw"])] = list(decision["kw"].values())
        need_kwh = need_kwh - kw[slot] * site.slot_hours * site.efficiency
    return kw


@pytest.mark.parametrize(
    ("agent", "site", "task"),
    [
        ("linear", {"whole_slots": True, "cap_kw": 20}, {"context": "price", "action": "total"}),
        ("linear", {}, {"context": "price", "action": "scaled-total"}),
        ("mlp", EVERYTHING, {"representation": "vehicles", **RICH}),
        ("per-vehicle", EVERYTHING, RICH),
        ("linear", {"demand_charge_per_kw": 12, "whole_slots": True}, {}),
        ("dqn", {}, {"representation": "laxity-demand", "priority": "first-come"}),
        ("feature-q", {"cap_kw": 30, "enforce_floor": False}, {"context": "price"}),
    ],
)
def test_slot_by_slot_gives_the_replayed_schedule(tmp_path, agent, site, task):
    timeline = calendar(**site)
    run = open_run(untrained_run(tmp_path, timeline, agent, **task))
    replay = Replay(timeline, run.manifest.settings.task, run.manifest.scaling)
    schedule = replay(run.checkpoint.actor.ready())
    kw = drive(evcs_torch.load(tmp_path), timeline)
    expected = np.zeros_like(kw)
    expected[schedule.slot, schedule.stay] = schedule.energy_kwh * 4
    np.testing.assert_allclose(kw, expected, atol=1e-3)
    for level in (-1.0, 1.0):  # so the policy, and not only its bounds, decided
        if agent != "per-vehicle":
            constant = replay(lambda obs, *_, a=level: obs.new_full((len(obs),), 99 * a))
            assert not all(map(np.array_equal, constant, schedule))


def test_a_trained_run_gives_the_schedule_of_evaluate(tmp_path):
    small = {"generator.days": 10, "augment": 0, "validations": 1, "steps": 3000, "num_envs": 16}
    evcs_torch.train("paper", out=tmp_path, progress=False, test_share=0.1, **small)
    result = evcs_torch.evaluate(tmp_path)
    kw, timeline = drive(evcs_torch.load(tmp_path), result._timeline), result._timeline
    slot, stay = kw.nonzero()
    expected = result.schedule()
    assert list(timeline.times[slot]) == list(expected["time"])
    assert list(timeline.stays.id[stay]) == list(expected["id"])
    np.testing.assert_allclose(kw[slot, stay], expected["kw"])


@pytest.fixture(scope="module")
def lazy(tmp_path_factory):
    return constant_policy(tmp_path_factory.mktemp("run"), -1)


@pytest.fixture(scope="module")
def rich(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    return evcs_torch.load(untrained_run(folder, calendar(**EVERYTHING), **RICH))


def test_the_decision_is_a_plain_dict(lazy):
    vehicles = [car("A", 3, "10:30", colour="red"), car(7), car("full", -0.1), car("off", max_kw=0)]
    assert lazy.dispatch(NOW, [30], vehicles) == {
        "kw": {"A": 4.0, 7: 0.0, "full": 0.0, "off": 0.0},
        "total_kw": 4.0,
        "until": "2024-01-02T10:15:00+00:00",
        "warnings": [],
    }
    assert lazy.dispatch(NOW, 30, pd.DataFrame(vehicles[:1]))["kw"] == {"A": 4.0}
    assert lazy.dispatch(NOW, [30], [])["kw"] == {}


@pytest.mark.parametrize(
    ("vehicle", "kw", "warning"),
    [
        (car(leaves="09:00"), 8, "These vehicles are past their departure"),
        (car(energy_kwh=0.5, leaves="10:00"), 2, "These vehicles are past their departure"),
        (car(energy_kwh=900, leaves="11:00"), 8, "These vehicles cannot be full"),
        (car(energy_kwh=float("nan")), 8, "No energy_kwh or departure"),
        (car(leaves=None), 8, "No energy_kwh or departure"),
    ],
)
def test_an_untidy_vehicle_charges_at_once(lazy, vehicle, kw, warning):
    decision = lazy.dispatch(NOW, [30], [car("tidy"), vehicle])
    assert decision["kw"] == {"tidy": 0, "A": kw}
    (text,) = decision["warnings"]
    assert text.startswith(warning) and text.endswith(": A.")


def test_a_departure_that_never_comes(lazy):
    decision = lazy.dispatch(NOW, [30], [car(departure="9999-12-31T23:59:59-12:00")], cap_kw=9)
    assert (decision["kw"], decision["warnings"]) == ({"A": 0}, [])


@pytest.mark.parametrize(
    ("minute", "vehicle", "kw"),
    [
        (10, car(energy_kwh=0.5, leaves="10:15"), 6),  # 0.5 kWh in 5 minutes
        (5, car(energy_kwh=3, leaves="10:40"), 6),  # 2 kWh can wait; 1 kWh in 10 minutes
        (0, car(energy_kwh=0.5, leaves="10:06"), 5),
    ],
)
def test_deadlines_hold_inside_a_slot(lazy, minute, vehicle, kw):
    decision = lazy.dispatch(f"2024-01-02T10:{minute:02}Z", [30], [vehicle])
    assert decision["kw"]["A"] == pytest.approx(kw)
    assert (decision["until"], decision["warnings"]) == ("2024-01-02T10:15:00+00:00", [])


def test_a_cap_holds_for_more_vehicles_than_in_training(lazy):
    crowd = [car(index, 2, "10:15", arrival=f"2024-01-02T09:{59 - index}Z") for index in range(50)]
    decision = lazy.dispatch(NOW, [30], crowd, cap_kw=20)
    assert {name: kw for name, kw in decision["kw"].items() if kw} == {49: 8, 48: 8, 47: 4}
    assert ["training saw" in text for text in decision["warnings"]] == [True, False]
    assert "too low for every deadline" in decision["warnings"][1]
    shut = lazy.dispatch(NOW, [30], crowd[:1], cap_kw=0)
    assert (shut["total_kw"], shut["warnings"]) == (0, ["A cap of 0 kW lets no vehicle charge."])


@given(
    vehicles=st.lists(st.tuples(st.floats(), st.datetimes(), st.floats(0, 5000)), max_size=8),
    prices=st.lists(st.floats(), max_size=6),
    cap_kw=st.floats(0, 1e9),
    second=st.integers(0, 899),
)
def test_no_input_breaks_a_rate_or_the_cap(rich, vehicles, prices, cap_kw, second):
    rows = [
        car(index, kwh, departure=leaves.replace(tzinfo=UTC), max_kw=kw)
        for index, (kwh, leaves, kw) in enumerate(vehicles)
    ]
    time = pd.Timestamp(NOW) + pd.Timedelta(seconds=second)
    decision = rich.dispatch(time, prices, rows, day_ahead=prices, cap_kw=cap_kw)
    assert all(0 <= decision["kw"][row["id"]] <= row["max_kw"] + 1e-6 for row in rows)
    assert decision["total_kw"] <= cap_kw + 1e-6


def test_losses_are_bought_too(tmp_path):
    controller = constant_policy(tmp_path, -1, efficiency=0.8)
    assert controller.dispatch(NOW, [30], [car("A", 1, "10:15")])["kw"] == {"A": 5}


def test_whole_slots_are_on_or_off_and_never_above_a_vehicle(tmp_path):
    controller = constant_policy(tmp_path, -1, whole_slots=True)
    vehicles = [car("fast", 0.2, "10:15"), car("slow", 1, "10:30", max_kw=3)]
    vehicles.append(car("can wait", 4.95, "11:00"))
    assert controller.dispatch(NOW, 30, vehicles)["kw"] == {"fast": 6.6, "slow": 3, "can wait": 0}


def seen(controller, prices, time=NOW, **more):
    """The prices of the last four slots as the policy gets them, and the warnings."""
    state, warnings = check_state({"time": time, "prices": prices, "vehicles": [], **more}), []
    manifest = controller._decider.manifest
    window = price_window(manifest, request_of(state, manifest, []), warnings)
    return window.market_price[window.now - 3 : window.now + 1].tolist(), " ".join(warnings)


def stamped(first, minutes, prices):
    times = pd.date_range(f"2024-01-02T{first}Z", periods=len(prices), freq=f"{minutes}min")
    return pd.Series(prices, times, float)


@pytest.mark.parametrize(
    ("prices", "expected", "warning"),
    [
        (stamped("09:00", 60, [10, 20, 999]), [10, 10, 10, 20], ""),
        (stamped("09:45", 5, [10, 20, 60, 7]).to_frame("price"), [10, 10, 30, 7], ""),
        (stamped("09:40", 20, [3, 6])[::-1].to_dict(), [3, 3, 3, 6], ""),
        ([{"time": "2024-01-02 04:00-06:00", "price": "-5"}], [-5] * 4, ""),
        (np.array([1, np.nan, 3, 4]), [1, 1, 3, 4], ""),
        (["1", "n/a", "", 4], [1, 1, 1, 4], ""),
        (
            [1, 2, 3, None],
            [1, 2, 3, 3],
            "No price for 2024-01-02T10:00:00+00:00 is given, so the last known price, 3",
        ),
        ([1, 2, 1e300, float("inf")], [1, 2, 2, 2], "the last known price, 2, is used"),
        (stamped("09:30", 15, [1, 2]), [1, 1, 2, 2], "the last known price, 2, is used"),
        ({"2020-01-01T00:00Z": 9}, [9] * 4, "the last known price, 9, is used"),
    ],
)
def test_prices_in_any_form(lazy, prices, expected, warning):
    got, warnings = seen(lazy, prices)
    assert got == pytest.approx(expected)
    assert warning in warnings and bool(warning) == bool(warnings)


@pytest.mark.parametrize("prices", [None, [], [None], {"2024-01-02T10:15Z": 999}])
def test_without_a_price_the_usual_one_stands_in(lazy, prices):
    got, warnings = seen(lazy, prices)
    assert got == pytest.approx([np.median(random_timeline(0).market_price)] * 4)
    assert "usual price" in warnings


def test_each_missing_input_is_named(rich):
    decision = rich.dispatch(NOW, [1, None, 3, None, None], [car("A", 1.8, "10:15")], day_ahead=[5])
    assert decision["kw"] == {"A": 8}
    parts = ("and got 3,", "1 earlier slot(s)", "do not cover", "month_peak_kw")
    assert all(part in text for part, text in zip(parts, decision["warnings"], strict=True))
    assert "none are given" in seen(rich, [1, 2, 3])[1]


def test_the_sites_clock(rich):
    def clock(time, **more):
        decision = rich.dispatch(time, [30], [], **more)
        return decision["until"], " ".join(decision["warnings"])

    assert clock("2021-10-31T00:50Z")[0] == "2021-10-31T02:00:00+01:00"
    until, warnings = clock(datetime(2024, 7, 1, 9, 1))
    assert until == "2024-07-01T09:15:00+02:00" and "read as Europe/Berlin" in warnings
    assert "where it is 16:00" in clock("2024-07-01T09:00-05:00")[1]
    until, warnings = clock("2024-07-01T09:00", timezone="Asia/Kathmandu")
    assert until == "2024-07-01T09:15:00+05:45" and "timezone" not in warnings
    with pytest.raises(InputError, match="skip or repeat"):
        clock(pd.Timestamp("2021-10-31T02:30"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"time": 1704189600}, "time = 1704189600: must be an ISO 8601"),
        ({"time": "2024-01-02"}, "must be an ISO 8601"),
        ({"time": "0001-01-01T00:00Z"}, "between 1900 and 2200"),
        ({"prices": "30 40"}, "must be a list"),
        ({"prices": [30, "12,5"]}, "entry 1, '12,5', must be a number"),
        ({"prices": [30, {"time": NOW, "price": 1}]}, "a time with every price"),
        ({"prices": [{"time": NOW, "price": price} for price in (1, 2)]}, "two different prices"),
        ({"vehicles": car()}, "vehicles: must be a list"),
        ({"vehicles": [7]}, "must be an object"),
        ({"vehicles": [car(), car()]}, "vehicle id 'A' appears twice"),
        ({"vehicles": [car(None)]}, "must be text or a whole number"),
        ({"vehicles": [{"id": "A", "energy_kwh": 1}]}, "'vehicles.0.departure' is missing"),
        ({"vehicles": [{"id": "A", "maxKw": 1}]}, "Did you mean 'max_kw'"),
        ({"vehicles": [car(energy_kwh=True)]}, "must be a number"),
        ({"vehicles": [car(max_kw=-1)]}, "greater than or equal to 0"),
        ({"vehicles": [car(index, max_kw=900) for index in range(100)]}, "in kW, not W"),
        ({"vehicles": [car(index) for index in range(10_001)]}, "the limit is 10,000"),
        ({"cap_kw": float("nan")}, "cap_kw = nan"),
        ({"cap_kw": "n/a"}, "cap_kw = 'n/a'"),
        ({"timezone": "Mars/Olympus"}, "not a time zone"),
    ],
)
def test_malformed_input_is_refused(lazy, change, message):
    with pytest.raises(InputError, match=message):
        lazy.dispatch(**{"time": NOW, "prices": [30], "vehicles": [car()], **change})
