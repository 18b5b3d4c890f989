"""The baselines as runs."""

from dataclasses import replace

import numpy as np
import pytest
from live_site import NOW, assert_gives, car
from stations import CHARGES, real_timeline
from tiny_runs import forge, refusal

import evcs_torch
from evcs_torch import InputError
from evcs_torch.baselines._bill import bill
from evcs_torch.baselines._rules import BASELINES
from evcs_torch.cli._main import main
from evcs_torch.envs._station import Days, Station
from evcs_torch.runs._policy import schedule_of
from evcs_torch.runs._rule_run import rule_settings
from evcs_torch.runs._run import open_run
from evcs_torch.runs._train import fit

SMALL = {"generator.days": 20, "progress": False}


def fitted(folder, rule, **site):
    whole = real_timeline(0, days=18, per_day=12, start="2024-01-15", **site)
    days = Days(whole.select(0, 14), whole.select(14, 16), whole.select(16, 18))
    return fit(rule_settings(Station(site=whole.site), rule), days, {}, folder), days


def replayed(run, timeline):
    manifest = run.manifest
    return schedule_of(run.checkpoint.actor, timeline, manifest.settings.task, manifest.scaling)


@pytest.mark.parametrize(
    ("rule", "site"),
    [
        ("immediate", {"drivers": "stated", "connection_kw": 100}),
        ("threshold", {"drivers": "stated", "enforce_floor": False, "unmet_penalty_per_kwh": 1}),
        ("planner", {"drivers": "stated", "enforce_floor": False, "unmet_penalty_per_kwh": 1}),
        ("planner", {"drivers": "unknown", "connection_kw": 100}),
        ("planner", {"drivers": "exact", "cap_kw": 30}),
    ],
)
def test_slot_by_slot_gives_the_replayed_schedule(tmp_path, rule, site):
    tariff = [{"price_per_mwh": 90}, {"price_per_mwh": 200, "start_hour": 9, "end_hour": 13}]
    site |= {"min_kw": 1.4, "demand_charges": CHARGES, "market_share": 0, "tariff": tariff}
    run, days = fitted(tmp_path, rule, **site)
    assert_gives(replayed(run, days.test), evcs_torch.load(tmp_path), days.test)


@pytest.mark.parametrize("rule", ["immediate", "latest", "threshold"])
def test_a_stored_rule_is_the_baseline(tmp_path, rule):
    run, days = fitted(tmp_path, rule, drivers="stated", demand_charges=CHARGES)
    expected = BASELINES[rule](days.test, "least-laxity", days.train)
    for ours, theirs in zip(replayed(run, days.test), expected, strict=True):
        np.testing.assert_array_equal(ours, theirs)


def test_the_stored_planner_sees_no_later_price_or_load(tmp_path):
    run, days = fitted(tmp_path, "planner", drivers="stated", demand_charges=CHARGES)
    test, noon = days.test, days.test.day_start[17] + 48
    later = np.arange(len(test.times)) > noon
    other = replace(
        test, market_price=test.market_price + 900 * later, net_load_kw=test.base_kw + 50 * later
    )
    first, second = (bill(each, replayed(run, each)).power_kw for each in (test, other))
    np.testing.assert_array_equal(first[~later], second[~later])
    assert (first != second).any()


def test_the_stored_planner_waits_for_the_night_rate(tmp_path):
    tariff = [{"price_per_mwh": 100, "start_hour": 6, "end_hour": 22}]
    evcs_torch.train("workplace", "planner", out=tmp_path, market_share=0, tariff=tariff, **SMALL)
    # Four night hours give 26.4 kWh, so 1 kWh more must flow by day.
    vehicles = [
        {"id": name, "energy_kwh": kwh, "departure": "2025-03-05T02:00-06:00"}
        for name, kwh in (("waits", 26.4), ("cannot", 27.4))
    ]
    decision = evcs_torch.load(tmp_path).dispatch("2025-03-04T21:45-06:00", None, vehicles)
    assert decision["kw"] == pytest.approx({"waits": 0, "cannot": 4}, abs=1e-3)


def test_a_rule_is_trained_resumed_and_evaluated_as_any_run(tmp_path, capsys):
    command = ["train", "--agent", "threshold", "--demand-charge", "10", "--out", str(tmp_path)]
    command += ["--set", "generator.days=20"]
    assert main(command) == 0
    assert "already holds a run" in refusal(capsys, *command)
    before = (tmp_path / "weights.safetensors").read_bytes()
    assert main(["train", "--out", str(tmp_path), "--resume"]) == 0
    assert (tmp_path / "weights.safetensors").read_bytes() == before
    kept = evcs_torch.history(tmp_path).net_cost.item()
    assert evcs_torch.evaluate(tmp_path, days="validation").net_cost == pytest.approx(kept)
    assert "no network" in refusal(capsys, "export", tmp_path, "--out", tmp_path / "x.onnx")
    with pytest.raises(InputError, match="fitted under 1 demand charge"):
        evcs_torch.evaluate(tmp_path, demand_charge_per_kw=0)


@pytest.mark.parametrize(
    ("rule", "settings", "message"),
    [("threshold", {}, "this site has none"), ("planner", {"context": "rich"}, "has no context")],
)
def test_what_a_rule_cannot_use_is_refused(tmp_path, rule, settings, message):
    with pytest.raises(InputError, match=message):
        evcs_torch.train("workplace", rule, out=tmp_path, **SMALL, **settings)


def test_a_seed_is_the_training_seed_and_a_plain_rule_needs_no_prices(tmp_path):
    evcs_torch.train("workplace", "latest", out=tmp_path, seed=5, steps=10, device="cpu", **SMALL)
    assert open_run(tmp_path).manifest.settings.generator.seed == 0
    decision = evcs_torch.load(tmp_path).dispatch(NOW, None, [car(energy_kwh=1, leaves="10:15")])
    assert (decision["kw"], decision["warnings"]) == ({"A": 4}, [])


def test_stays_that_the_solver_could_not_index_are_damage(tmp_path):
    evcs_torch.train("workplace", "planner", out=tmp_path, market_share=0, **SMALL)
    forge(tmp_path, spoil=lambda tensors, content: tensors["actor.arrivals"][0].fill_(-5))
    with pytest.raises(InputError, match=r"damaged.*stays that cannot be"):
        evcs_torch.load(tmp_path)
