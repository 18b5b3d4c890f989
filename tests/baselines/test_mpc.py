"""`mpc`, on cases that can be worked out by hand. `test_parts.py` has its limits and causality."""

import numpy as np
import pandas as pd
import pytest
from stations import random_timeline
from studies import in_this_process

import evcs_torch
from evcs_torch.baselines._foresight._view import Prospect, Waiting
from evcs_torch.baselines._judge import Judge
from evcs_torch.baselines._mpc import plan_by_programme
from evcs_torch.baselines._rules import BASELINES
from evcs_torch.cli._main import main
from evcs_torch.data._site import Site

SLOTS = 60


def plan(vehicles, prices=(), load=(), aim=None, arrivals=(), forced=0.0, **site):
    """Vehicles are (kWh, guesses of the slots left), and take up to 2 kWh a slot."""
    site = Site(**site, demand_charge_per_kw=0 if aim is None else 10)
    need, slots = (np.array(each, float) for each in zip(*vehicles, strict=True))
    waiting = Waiting(need, 2 + 0 * need, slots.reshape(len(need), -1), forced + 0 * need)
    prospect = Prospect(
        net_load=np.r_[load, np.zeros(SLOTS - len(load))],
        price=np.r_[prices, np.full(SLOTS - len(prices), 50.0)],
        in_charge=np.ones((SLOTS, len(site.charges)), bool),
        aims=np.array([aim] * len(site.charges), float),
        arrivals=np.array(arrivals, float).reshape(-1, 4).T,
        worth=0.0,
    )
    return plan_by_programme(site, waiting, prospect).tolist()


def test_it_takes_now_only_what_cheaper_slots_cannot_hold():
    assert plan([(5, 4), (4, 4), (3, 2)], [30, 40, 10, 20]) == pytest.approx([1, 0, 2])


def test_equal_prices_go_to_the_earlier_slot():
    assert plan([(3, 40)]) == pytest.approx([2])


def test_it_leaves_the_cheap_slot_to_a_vehicle_that_is_expected():
    case = {"vehicles": [(2, 2)], "prices": [30, 10], "cap_kw": 12}
    assert plan(**case) == pytest.approx([0])
    assert plan(**case, arrivals=[(1, 2, 2, 2)]) == pytest.approx([1])


def test_it_waits_for_the_solar_surplus():
    assert plan([(3, 4)], load=[0, 0, -2], export_price_per_mwh=10) == pytest.approx([1])


def test_it_raises_a_peak_only_as_far_as_the_deadline_asks():
    assert plan([(3, 4)], aim=1) == pytest.approx([1])
    assert plan([(6, 4)], aim=1) == pytest.approx([1.5])


def test_a_peak_that_is_only_forecast_gives_no_room():
    assert plan([(4, 40)], load=[0, 0, 9], aim=1) == pytest.approx([1])


ERRING = {"drivers": "stated", "enforce_floor": False}


@pytest.mark.parametrize(("penalty", "kwh"), [(0.12, 0), (0.2, 2)])
def test_it_weighs_a_saving_against_the_chance_of_leaving(penalty, kwh):
    """It may need a whole slot. A kWh gains `penalty - 0.1` now, or `(penalty - 0.05) / 2`."""
    assert plan([(1, [1, 2])], [100, 50], unmet_penalty_per_kwh=penalty, **ERRING) == [kwh]


def test_the_one_likelier_to_leave_goes_first():
    vehicles = [(1, [2, 2]), (1, [1, 2])]
    assert plan(vehicles, cap_kw=8, unmet_penalty_per_kwh=1, **ERRING) == pytest.approx([0, 2])


def test_what_is_forced_counts_towards_the_cap():
    assert sum(plan([(9, 9), (9, 9)], [1], forced=1, cap_kw=12)) == pytest.approx(3)


def test_less_than_a_chargers_minimum_is_left_for_later():
    assert plan([(2.2, 2)], [30, 10], min_kw=1.4) == [0]


@pytest.mark.parametrize("site", [{}, {"whole_slots": True}])
def test_on_a_tariff_with_no_limits_it_is_the_optimum(site):
    tariff = [
        {"price_per_mwh": 100, "start_hour": hour, "end_hour": hour + 3} for hour in (3, 9, 15)
    ]
    timeline = random_timeline(0, longest=16, market_share=0, tariff=tariff, **site)
    result = Judge(timeline)(BASELINES["mpc"](timeline, "least-laxity", None))
    assert (result.net_captured, result.unmet_kwh) == (pytest.approx(1, abs=1e-4), 0)


def test_a_study_runs_it_only_on_request(tmp_path):
    small = {"generator.days": 12, "augment": 0, "validations": 1, "steps": 2000, "num_envs": 16}
    study = {"agents": "linear", "representations": "totals", "seeds": 1, "out": tmp_path}
    study |= small | {"progress": False}
    with in_this_process():
        evcs_torch.compare(**study)
    assert "mpc" not in pd.read_csv(tmp_path / "baselines.csv").name.tolist()
    with in_this_process():
        evcs_torch.compare(**study, policies=["mpc"])
    billed = pd.read_csv(tmp_path / "baselines.csv", index_col="name").net_cost["mpc"]
    assert billed == pytest.approx(evcs_torch.evaluate("mpc", **{"generator.days": 12}).net_cost)


@pytest.mark.parametrize(("quiet_seconds", "is_shown"), [(0, True), (1000, False)])
def test_a_long_evaluation_shows_its_progress(capsys, monkeypatch, quiet_seconds, is_shown):
    monkeypatch.setattr("evcs_torch.runs._progress._QUIET_SECONDS", quiet_seconds)
    assert main(["evaluate", "mpc", "--set", "generator.days=9", "--json"]) == 0
    printed = capsys.readouterr()
    assert ("evaluating 100%" in printed.err) == is_shown and printed.out.startswith("{")
