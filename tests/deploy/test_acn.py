"""ACN-Sim as an independent simulator. At 250 V and 32 A a slot is exactly 2 kWh."""

import sys
from datetime import UTC, datetime
from types import SimpleNamespace

import numpy as np
import pytest
from stations import timeline_of
from tiny_runs import untrained_run

import evcs_torch
from evcs_torch.baselines._rules import BASELINES
from evcs_torch.deploy import _request
from evcs_torch.deploy._acn_network import limits_of
from evcs_torch.envs._replay import Replay
from evcs_torch.runs._run import open_run

acnsim = pytest.importorskip("acnportal.acnsim", exc_type=ImportError)
algorithms = pytest.importorskip("acnportal.algorithms")
VOLTS, AMPS, KW = 250, 32, 8


def morning(seed, whole=False, **site):
    """Sixteen stays. Departures and fractions differ, since ACN-Sim breaks ties by port."""
    rng = np.random.default_rng(seed)
    arrival, departure = rng.integers(0, 14, 16), 18 + rng.permutation(16)
    slots = rng.integers(1, departure - arrival) + (0 if whole else rng.random(16).round(3))
    stays = zip(arrival, departure, 2 * slots, [KW] * 16, strict=True)
    return timeline_of(stays, rng.normal(50, 40, 96), max_kw=KW, **site)


def simulate(timeline, scheduler, cap_kw, levels=None, period=15, pairs_kw=None):
    """(periods, stays) kW."""
    stays, network, scale = timeline.stays, acnsim.ChargingNetwork(), 15 // period
    names = list(stays.id)
    for name in names:
        port = acnsim.FiniteRatesEVSE(name, levels) if levels else acnsim.EVSE(name, AMPS)
        network.register_evse(port, VOLTS, 0)
    network.add_constraint(acnsim.Current(names), cap_kw * 1000 / VOLTS, "site")
    for first in range(0, len(names), 2) if pairs_kw else ():
        limit = pairs_kw * 1000 / VOLTS
        network.add_constraint(acnsim.Current(names[first : first + 2]), limit, f"pair {first}")
    events = acnsim.EventQueue()
    for name, arrival, departure, kwh, _ in zip(*stays[:5], strict=True):
        battery = acnsim.Battery(kwh, 0, KW)
        vehicle = acnsim.EV(int(arrival) * scale, int(departure) * scale, kwh, name, name, battery)
        events.add_event(acnsim.PluginEvent(vehicle.arrival, vehicle))
    start = datetime(2024, 1, 1, tzinfo=UTC)
    simulator = acnsim.Simulator(network, scheduler, events, start, period, verbose=False)
    simulator.run()
    return simulator.charging_rates_as_df()[list(stays.id)].to_numpy() * VOLTS / 1000


def assert_same(theirs, schedule, atol):
    ours = np.zeros_like(theirs)
    ours[schedule.slot, schedule.stay] = schedule.energy_kwh * 4
    np.testing.assert_allclose(theirs, ours, atol=atol)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("priority", "rule"),
    [("least-laxity", "least_laxity_first"), ("earliest-deadline", "earliest_deadline_first")],
)
def test_priority_rules_match_under_a_cap(seed, priority, rule):
    timeline = morning(seed, cap_kw=24, enforce_floor=False)
    theirs = simulate(timeline, algorithms.SortedSchedulingAlgo(getattr(algorithms, rule)), 24)
    assert theirs.sum() / 4 < timeline.stays.energy_kwh.sum() - 10  # the cap bites
    # ACN-Sim finds the last vehicle's share by bisection, to 0.01 A, and the errors add up.
    assert_same(theirs, BASELINES["immediate"](timeline, priority, None), atol=0.03)


@pytest.mark.parametrize("seed", range(3))
def test_least_laxity_matches_exactly_in_whole_slots(seed):
    def with_our_ties(sessions, interface):
        ranked = sorted(sessions, key=lambda each: (-each.remaining_demand, int(each.session_id)))
        return algorithms.least_laxity_first(ranked, interface)

    timeline = morning(seed, whole=True, whole_slots=True, cap_kw=32, enforce_floor=False)
    theirs = simulate(timeline, algorithms.SortedSchedulingAlgo(with_our_ties), 32)
    assert_same(theirs, BASELINES["immediate"](timeline, "least-laxity", None), atol=1e-9)


def test_uncontrolled_charging_matches():
    timeline = morning(0)
    theirs = simulate(timeline, algorithms.UncontrolledCharging(), 16 * KW)
    assert_same(theirs, BASELINES["immediate"](timeline, "least-laxity", None), atol=1e-9)


@pytest.mark.filterwarnings("ignore:The cap of", "ignore:Cannot be full", "ignore:The policy looks")
@pytest.mark.parametrize("agent", ["mlp", "per-vehicle"])
def test_a_policy_schedules_acn_sim_as_it_does_our_simulator(tmp_path, agent):
    timeline = morning(1, cap_kw=72, demand_charge_per_kw=3, efficiency=0.9)
    run = open_run(untrained_run(tmp_path, timeline, agent, context="rich"))
    replay = Replay(timeline, run.manifest.settings.task, run.manifest.scaling)
    theirs = simulate(timeline, evcs_torch.acn_scheduler(tmp_path, timeline.market_price), 100)
    assert_same(theirs, replay(run.checkpoint.actor.ready()), atol=0.01)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return untrained_run(tmp_path_factory.mktemp("run"), morning(2), context="price")


@pytest.mark.filterwarnings("ignore:The cap of", "ignore:Cannot be full", "ignore:Due now")
def test_the_networks_limits_and_levels_hold(run):
    scheduler = evcs_torch.acn_scheduler(run, [30] * 96)
    kw = simulate(morning(2, whole=True), scheduler, 40, levels=[0, 16, 32], pairs_kw=12)
    assert kw.sum(1).max() == 40 and (kw[:, ::2] + kw[:, 1::2]).max() == 12
    assert set(kw.flat) == {0, 4, 8}


def test_shorter_periods_meet_every_request(run):
    timeline = morning(2)
    prices = dict(zip(timeline.times, timeline.market_price, strict=True))
    kw = simulate(timeline, evcs_torch.acn_scheduler(run, prices), 200, period=5)
    np.testing.assert_allclose(kw.sum(0) / 12, timeline.stays.energy_kwh, atol=2e-3)
    with pytest.raises(evcs_torch.InputError, match="must divide the run's slots of 15"):
        simulate(timeline, evcs_torch.acn_scheduler(run, prices), 200, period=7)


def test_the_circuits_of_a_three_phase_network_are_safe_and_give_up_little():
    network = acnsim.sites.caltech_acn(basic_evse=True, transformer_cap=10)
    info = acnsim.Interface(SimpleNamespace(network=network)).infrastructure_info()
    caps_kw, circuits = limits_of(info)
    weights = [
        [each.chargers.get(name, 0) / each.limit_kw for name in info.station_ids]
        for each in circuits
    ]
    rng = np.random.default_rng(0)
    amps = rng.random((len(info.station_ids), 300)) * (
        rng.random((len(info.station_ids), 300)) < 0.1
    )
    amps = amps[:, amps.any(0)]
    by_rows = (np.array(weights) @ amps * 0.208).max(0)
    currents = np.abs(
        info.constraint_matrix @ (amps * np.exp(1j * np.radians(info.phases))[:, None])
    )
    truly = (currents / info.constraint_limits[:, None]).max(0)
    assert not caps_kw and (by_rows >= truly - 1e-9).all() and (by_rows < truly / 0.965).all()


@pytest.mark.filterwarnings("ignore:The policy looks", "ignore:Due now", "ignore:Cannot be full")
def test_the_policy_itself_keeps_to_the_networks_limits_and_prices_are_read_once(run, monkeypatch):
    stamps, series = [], _request._series
    monkeypatch.setattr(
        _request,
        "_series",
        lambda quotes, *a, **k: stamps.append(len(quotes.times)) or series(quotes, *a, **k),
    )
    timeline = morning(2)
    prices = dict(zip(timeline.times, timeline.market_price, strict=True))
    theirs = simulate(timeline, evcs_torch.acn_scheduler(run, prices), 500, pairs_kw=9)
    assert sum(stamps) == 96

    pairs = [{"limit_kw": 9, "chargers": [first, first + 1]} for first in range(0, 16, 2)]
    wired, stored = morning(2, circuits=pairs), open_run(run)
    replay = Replay(wired, stored.manifest.settings.task, stored.manifest.scaling)
    assert (theirs[:, ::2] + theirs[:, 1::2]).max() == pytest.approx(9, abs=0.01)
    assert_same(theirs, replay(stored.checkpoint.actor.ready()), atol=0.01)


def test_without_the_extra(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "acnportal.algorithms", None)
    with pytest.raises(evcs_torch.InputError, match=r"\.\[acnportal\]"):
        evcs_torch.acn_scheduler(run, [30])
