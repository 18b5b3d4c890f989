"""A service with a state file, against stateless calls that carry the whole history."""

import json
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from live_site import SLOT, car, constant_policy
from regulars import garage
from served import Kept
from stations import CHARGES, real_timeline
from tiny_runs import refusal, untrained_run

import evcs_torch
from evcs_torch import InputError
from evcs_torch.deploy._memory._readings import Readings

START, MINUTE = pd.Timestamp("2024-01-02T10:00Z"), pd.Timedelta("1min")
PLUG = {"connector": 1, "transaction": 7, "volts": 230, "phases": 1}


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    constant_policy(folder / "lazy", -1), constant_policy(folder / "eager", 1)
    site = {"demand_charges": CHARGES, "connection_kw": 150, "price_delay_slots": 1}
    untrained_run(folder / "building", real_timeline(0, **site), context="site")
    evcs_torch.train(garage(folder), "planner", out=folder / "habits", habits=True, progress=False)
    return folder


@pytest.fixture
def kept(runs, tmp_path):
    opened = []
    yield lambda name: opened.append(Kept(runs / name, tmp_path / "site.db")) or opened[-1]
    for each in opened:
        each.file.close()


def case(name):
    return json.loads((Path(__file__).parent / "cases" / f"{name}.json").read_bytes())


def rows(name, series):
    return [{"time": each, name: value} for each, value in series.items()]


def peaks_seen(service, monkeypatch):
    """A list that gets the peaks which each later decision is given."""
    seen, answer = [], service._decider.answer

    def noting(request, warnings):
        seen.append(request.month_peaks_kw)
        return answer(request, warnings)

    monkeypatch.setattr(service._decider, "answer", noting)
    return seen


def test_what_is_new_gives_the_answer_of_the_whole_history(tmp_path):
    """Readings come at odd times, some late, some twice, some corrected and some impossible."""
    timeline = real_timeline(0, connection_kw=130, price_delay_slots=1)
    run = untrained_run(tmp_path / "run", timeline, context="site")
    service, stateless = Kept(run, tmp_path / "site.db"), evcs_torch.load(run)
    rng, first = np.random.default_rng(0), START - pd.Timedelta("17D")
    prices = pd.Series(rng.normal(40, 15, 500), pd.date_range(first, periods=500, freq="h"))
    load = pd.Series(rng.uniform(20, 120, 3000), pd.date_range(first, periods=3000, freq="10min"))
    load.iloc[rng.integers(0, 3000, 150)] = rng.choice([np.nan, 65535], 150)
    told, totals = {"prices": {}, "load": {}}, set()
    for now in START + np.cumsum(rng.uniform(1, 60, 30)).round() * MINUTE:
        new = {}
        for name, series in (("prices", prices), ("load", load)):
            due = series[:now].drop(list(told[name]))
            again = series[:now].dropna()[-2:-1] + rng.integers(2)
            new[name] = due[rng.random(len(due)) < 0.8].to_dict() | again.to_dict()
            told[name] |= new[name]
        cars = [car(n, 5 * n, None) | {"departure": now + 4 * n * SLOT} for n in range(1, 6)]
        series = {"prices": rows("price", new["prices"]), "load": rows("kw", new["load"])}
        answer = service(now, cars, **series)
        assert answer == stateless.dispatch(now, told["prices"], cars, load=told["load"])
        totals.add(answer["total_kw"])
        if rng.random() < 0.2:
            service.restart()
    assert len(totals) > 10


def test_plain_lists_and_day_ahead_prices_are_kept_too(tmp_path):
    settings = {"generator.days": 12, "generator.prices.day_ahead": True, "price_delay_slots": 2}
    run = evcs_torch.train("workplace", "planner", out=tmp_path / "run", progress=False, **settings)
    service, stateless = Kept(run, tmp_path / "site.db"), evcs_torch.load(run)
    rng, past = np.random.default_rng(0), 96 * 5
    prices = 40 + 20 * np.sin(np.arange(past + 300) / 15) + rng.normal(0, 5, past + 300)
    ahead = pd.Series(prices + rng.normal(0, 5, len(prices)), START + np.arange(-past, 300) * SLOT)
    totals = set()
    for slot in range(30):
        now, known = START + slot * SLOT, [*prices[: past + slot - 1], None, None]
        cars = [car(n, 8, None) | {"departure": now + 5 * n * SLOT} for n in range(1, 9)]
        first = {"day_ahead": rows("price", ahead), "prices": known}
        answer = service(now, cars, **({"prices": known[-3:]} if slot else first))
        assert answer == stateless.dispatch(now, known, cars, day_ahead=ahead)
        totals.add(answer["total_kw"])
    assert len(totals) > 2


def test_the_peaks_are_those_of_the_meters_and_the_energy_delivered(kept, monkeypatch):
    service, noon = kept("building"), pd.Timestamp("2024-01-31T15:30Z")
    seen = peaks_seen(service, monkeypatch)

    def call(minutes, load_kw, delivered_kwh=None, **more):
        vehicle = car(leaves=None, arrival=noon, delivered_kwh=delivered_kwh, charge_now=True)
        cars = [] if delivered_kwh is None else [vehicle]
        return service(noon + minutes * MINUTE, cars, prices=30, load=load_kw, solar=10, **more)

    call(0, 100, 0, month_peaks_kw=[92, 0])  # of the days before the file was begun
    call(15, 60, 1)
    call(30, 50, 3)
    call(45, 20, departed=[{"id": "A", "departure": noon + 40 * MINUTE, "delivered_kwh": 3.5}])
    # The second charge counts from 16:00, which is the third slot.
    assert seen == [(92, 0), (94, 0), (94, 0), pytest.approx((94, 42))]
    service(noon + 46 * MINUTE, load=[{"time": noon + 15 * MINUTE, "kw": 120}])  # a correction
    assert seen[-1] == pytest.approx((118, 42))
    answer = call(9 * 60, 30, month_peaks_kw=[118, 42])  # left over from January
    assert seen[-1] == (0, 0) and "peaks in the call are ignored" in answer["warnings"][0]


def test_energy_that_is_reported_late_makes_no_peak(kept, monkeypatch):
    service = kept("building")
    seen = peaks_seen(service, monkeypatch)
    for slot, delivered_kwh in enumerate([0, 0, 0, 0, 3, 3750]):  # the last is in Wh
        vehicle = car(arrival=START, delivered_kwh=delivered_kwh, charge_now=True)
        service(START + slot * SLOT, [vehicle], prices=30, load=0, cap_kw=3)
    assert seen[-2:] == [pytest.approx((3, 0))] * 2  # its limit, and not 12 kW


def test_a_slot_with_no_solar_reading_makes_no_peak(kept, monkeypatch):
    service = kept("building")
    seen = peaks_seen(service, monkeypatch)
    service(START, prices=30, load=[140, 100, 100, 100], solar=[None, 60, None, 70])
    service(START + SLOT, load=100, solar=70)
    assert seen == [(40, 0), (40, 0)]


def test_a_load_that_the_connection_cannot_carry_makes_no_peak(kept, monkeypatch):
    service = kept("building")
    seen = peaks_seen(service, monkeypatch)
    answer = service(START, prices=30, load=[90, 900, 80], solar=[0, 0, 0])
    assert seen[-1] == (90, 0)
    assert any("900 kW at 2024-01-02T09:45" in each for each in answer["warnings"])
    answer = service(START + MINUTE, load=[{"time": START - SLOT, "kw": 95}])
    assert seen[-1] == (95, 0) and not any("900" in each for each in answer["warnings"])


def test_peaks_can_be_given_after_a_break_over_the_months_start(kept, monkeypatch):
    service = kept("building")
    seen = peaks_seen(service, monkeypatch)
    service(START, prices=30, load=10, month_peaks_kw=[140, 130])
    for days in (40, 41):
        given = {"month_peaks_kw": [120, 110]} if days == 40 else {}
        service(START + pd.Timedelta(days=days), prices=30, load=10, **given)
    assert seen[1:] == [(120, 110)] * 2


def test_last_months_peaks_grant_nothing_in_a_new_month(tmp_path):
    few = {"generator.days": 20, "progress": False, "connection_kw": 400}
    run = evcs_torch.train("campus", "planner", out=tmp_path / "run", **few)
    state = {"prices": None} | case("month")
    stale = evcs_torch.load(run).dispatch(**state)
    right = evcs_torch.load(run).dispatch(**state | {"month_peaks_kw": [0, 0, 0]})
    assert Kept(run, tmp_path / "site.db")(**state)["kw"] == right["kw"]
    assert right["total_kw"] < 0.7 * stale["total_kw"]


def test_a_repeated_call_changes_nothing(kept):
    service, arrival = kept("habits"), START - 8 * SLOT
    first = [
        car(n, None, None, arrival=arrival, delivered_kwh=1, driver=f"d{n}", **PLUG) for n in "AB"
    ]
    calls = [(START, first), (START + SLOT, [first[0] | {"delivered_kwh": 2}])]
    for call in calls:
        answer, content = service(*call, format="ocpp16"), service.content()
        assert service(*call, format="ocpp16") == answer
        service.restart()
        assert service(*call, format="ocpp16") == answer and service.content() == content
    assert service.file.driver_count() == 1
    assert service(*calls[0], format="ocpp16")["late"] and service.content() == content


def test_a_late_call_fills_gaps_and_undoes_nothing(kept):
    service = kept("eager")
    service(START, [car(**PLUG)], prices=10, format="ocpp16")
    service(START + 2 * SLOT, [car(**PLUG), car("B", **PLUG)], prices=30, format="ocpp16")
    newest = service.file.calls()
    late = service(START + SLOT, [car(**PLUG)], prices=[99, 20], format="ocpp16", cap_kw=2)
    assert late["late"] and late["send"] == [] and "Send nothing" in late["warnings"][0]
    service.restart()
    assert service.file.calls() == newest
    assert service.file.series("prices").values.tolist() == [10, 20, 30]


def test_an_earlier_call_of_the_same_time_is_decided_again_and_confirms_no_list(kept):
    service, cars = kept("eager"), [car(**PLUG), car("B", **PLUG)]

    def sent(time, vehicles):
        return [each["id"] for each in service(time, vehicles, prices=30, format="ocpp16")["send"]]

    assert sent(START, cars) == ["A", "B"]
    assert sent(START, [cars[0] | {"silent": True}, cars[1]]) == ["B"]
    assert sent(START, cars) == sent(START, cars) == ["A", "B"]
    assert sent(START + 2 * MINUTE, cars) == ["A", "B"]  # nobody may have read that answer
    assert sent(START + 4 * MINUTE, cars) == []


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"vehicles": [car()], "format": "ocpp16"}, "'connector' is missing"),
        ({"prices": [{"time": START, "price": each} for each in (1, 2)]}, "two different prices"),
        ({"time": "2199-01-01T00:00Z"}, "Check the back end's clock"),
    ],
)
def test_a_refused_call_leaves_no_trace(kept, fault, message):
    service = kept("eager")
    service(START, [car(arrival=START, delivered_kwh=0)], prices=10)
    content = service.content()
    with pytest.raises(InputError, match=message):
        service(**{"time": START + SLOT, "prices": 20} | fault)
    assert service.content() == content and service.file.series("prices").values.tolist() == [10]


def test_a_wrong_year_in_the_first_call_does_not_empty_a_filled_file(kept):
    service = kept("eager")
    with service.file.transaction():
        service.file.set_series("prices", Readings(np.array([START.value // 1000]), np.ones(1)))
    with pytest.raises(InputError, match="Check the back end's clock"):
        service("2199-01-01T00:00Z", prices=30)


def test_a_clock_that_was_ahead_does_not_make_later_calls_late(kept):
    service, now = kept("eager"), pd.Timestamp(time.time(), unit="s", tz="UTC").floor("s")
    cars = [car(leaves=None, **PLUG)]
    service(now + pd.Timedelta("6h"), cars, prices=30, format="ocpp16")
    answer = service(now, cars, prices=30, format="ocpp16")
    assert "late" not in answer and len(answer["send"]) == 1
    assert service(now - MINUTE, cars, format="ocpp16")["late"]


def test_fields_of_a_state_file_are_refused_without_one(runs, tmp_path, capsys):
    state = {"time": str(START), "prices": 1, "vehicles": [], "departed": []}
    (tmp_path / "state.json").write_text(json.dumps(state))
    assert "--state" in refusal(capsys, "dispatch", runs / "eager", tmp_path / "state.json")


def stays_of(service, driver):
    (table,) = service.file.stays_of([service.file.hash_of(driver)]).values()
    return [
        ((row[0] - START.value / 1e3) / 60e6, (row[1] - row[0]) / 60e6, row[2]) for row in table
    ]


def test_a_stay_is_kept_when_it_ends_however_that_is_told(kept):
    service = kept("habits")

    def call(minutes, *drivers, **more):
        cars = [
            car(name, None, None, driver=name, delivered_kwh=minutes / 10, charge_now=True) | fields
            for name, fields in drivers
        ]
        service(START + minutes * MINUTE, cars, **more)

    names = ["gone", "told", "replaced", "lost", "guest"]
    call(0, *((name, {"transaction": 1}) for name in names))
    call(15, *((name, {"transaction": 1}) for name in names))
    told = {"id": "told", "departure": START + 20 * MINUTE, "delivered_kwh": 2, "missing_kwh": 3}
    call(21, ("replaced", {"transaction": 2, "driver": "next"}), ("lost", {}), departed=[told])
    call(600)
    assert stays_of(service, "gone") == stays_of(service, "replaced") == [(0, 21, 1.5 + 0.8)]
    assert stays_of(service, "told") == [(0, 20, 5)]
    assert stays_of(service, "lost") == stays_of(service, "guest") == []  # no time; nobody


@pytest.mark.parametrize(
    ("driver", "departed", "minutes"),
    [("bob", [], 30), (None, [{"id": "P1", "departure": START + 20 * MINUTE}], 20)],
)
def test_the_next_vehicle_may_have_the_same_id(kept, driver, departed, minutes):
    service = kept("habits")
    for slot in (0, 1):
        service(START + slot * SLOT, [car("P1", None, None, driver="ann", delivered_kwh=slot)])
    for slot in (2, 3):  # a departure that is told twice ends one stay
        cars = [car("P1", None, None, driver=driver, delivered_kwh=slot - 2)]
        service(START + slot * SLOT, cars, departed=departed)
    assert [stay[:2] for stay in stays_of(service, "ann")] == [(0, minutes)]
    (stay,) = service.file.calls()[-1].stays.values()
    assert stay.arrival_us == (START + 2 * SLOT).value // 1000


@pytest.mark.parametrize(("power_kw", "measured_kw"), [(1.35, None), (1, 1), (3, 3)])
def test_a_newcomer_on_a_default_of_6_amps_is_not_taken_to_be_slow(kept, power_kw, measured_kw):
    answer = kept("eager")(START, [car(power_kw=power_kw, **PLUG)], prices=30)
    assert answer["measured_top_kw"] == {"A": measured_kw}


def test_measured_rates_and_pauses_are_remembered(kept):
    service = kept("lazy")

    def call(minutes, cars, **more):
        return list(service(START + minutes * MINUTE, cars, prices=30, **more)["kw"].values())

    assert call(0, [car(power_kw=0, charge_now=True)]) == [8]
    # A reading so soon after its limit rose says nothing.
    assert call(0.5, [car(power_kw=1, charge_now=True)], cap_kw=8) == [8]
    assert call(15, [car(power_kw=2)]) == [0]
    assert call(30, [car(power_kw=0), car("B", power_kw=0)]) == [0, 8]  # now B is worth testing
    # A needs all of the 7.25 hours at 2 kW, and then has the room that is free. It has had a pause.
    assert call(45, [car(energy_kwh=14.5, power_kw=0), car("B", power_kw=8)]) == [8, 0]
    assert call(60, [car(power_kw=2), car("B", power_kw=0)], max_pauses=1) == [1.38, 0]
    assert call(75, [car(power_kw=1.38), car("B", power_kw=0)], max_pauses=2) == [0, 0]


def test_the_file_levels_off_over_a_year(tmp_path):
    """Each day's calls bring the day's readings, and drivers who never come again."""
    timeline = real_timeline(0, drivers="unknown", demand_charges=CHARGES)
    run = untrained_run(tmp_path / "run", timeline, context="price", habits=True)
    service, rng, sizes = Kept(run, tmp_path / "site.db"), np.random.default_rng(0), []
    for day in range(365):
        now = START + pd.Timedelta(days=day)
        cars = [car(n, None, None, driver=f"{day}-{n}", delivered_kwh=1) for n in range(10)]
        service(now, cars, **{name: rng.uniform(9, 99, 96) for name in ("prices", "load", "solar")})
        service(now + 2 * SLOT)
        in_memory = sum(len(each.values) for each in service.file._series.values())
        sizes.append((service.path.stat().st_size, service.file.driver_count(), in_memory))
    spring, summer, winter = np.array(sizes)[[30, 220, -1]]
    assert (spring < 0.8 * summer).all() and (winter <= 1.03 * summer).all()
    assert winter[1] == 1810  # those of the last 180 days, and today's
