"""The controller where drivers err and a building shares the meter."""

import pandas as pd
import pytest
from live_site import assert_gives
from stations import CHARGES, real_timeline
from tiny_runs import untrained_run

import evcs_torch
from evcs_torch import InputError
from evcs_torch.envs._replay import Replay
from evcs_torch.runs._run import open_run


@pytest.mark.parametrize(
    ("agent", "site", "task"),
    [
        ("linear", {"drivers": "stated", "pausing": False}, {}),
        ("ppo", {"drivers": "unknown", "connection_kw": 100}, {"representation": "set"}),
        ("dqn", {"drivers": "exact", "connection_kw": 100, "cap_kw": 30}, {}),
        ("feature-q", {"drivers": "stated", "enforce_floor": False}, {}),
        ("per-vehicle", {"drivers": "stated", "connection_kw": 100}, {}),
        ("mlp", {"drivers": "stated", "connection_kw": 100}, {"hold_peaks": False}),
    ],
)
def test_slot_by_slot_gives_the_replayed_schedule(tmp_path, agent, site, task):
    site |= {"min_kw": 1.4, "demand_charges": CHARGES, "export_price_per_mwh": 20}
    timeline = real_timeline(0, days=17, per_day=12, start="2024-01-16", **site).select(15, 17)
    run = open_run(untrained_run(tmp_path, timeline, agent, context="site", **task))
    replay = Replay(timeline, run.manifest.settings.task, run.manifest.scaling)
    assert_gives(replay(run.checkpoint.actor.ready()), evcs_torch.load(tmp_path), timeline)


def test_a_run_of_a_study_on_the_campus_gives_the_schedule_of_evaluate(tmp_path):
    small = {"generator.days": 19, "augment": 1, "validations": 1, "steps": 3000, "num_envs": 16}
    small |= {"test_share": 0.1, "workers": 1, "progress": False}
    table = evcs_torch.compare("campus", "linear", "laxity", 1, out=tmp_path, **small)
    run = tmp_path / "runs" / table.name[0]
    result = evcs_torch.evaluate(run)
    assert result.generated and result.net_captured == pytest.approx(table.net_captured[0])
    rule = evcs_torch.evaluate("threshold", "campus", test_share=0.1, **{"generator.days": 19})
    baselines = pd.read_csv(tmp_path / "baselines.csv", index_col="name")
    assert baselines.net_cost["threshold"] == pytest.approx(rule.net_cost)
    assert_gives(result._schedule, evcs_torch.load(run), result._timeline)


@pytest.fixture(scope="module")
def controller(tmp_path_factory):
    site = {"drivers": "stated", "connection_kw": 100, "demand_charges": CHARGES}
    folder = tmp_path_factory.mktemp("run")
    return evcs_torch.load(untrained_run(folder, real_timeline(0, **site), context="price"))


DUE = [{"id": "A", "energy_kwh": 9, "departure": "2024-01-02T10:15Z", "max_kw": 22}]


@pytest.mark.parametrize(
    ("load", "solar", "kw"), [(95, 0, 5), (95, 10, 15), (120, 0, 0), ("95", "2.5", 7.5)]
)
def test_the_connection_is_kept(controller, load, solar, kw):
    decision = controller.dispatch("2024-01-02T10:00Z", 30, DUE, load=load, solar=solar)
    assert decision["kw"] == {"A": pytest.approx(kw)}


def test_an_unknown_load_is_taken_to_be_the_highest_of_training(controller):
    decision = controller.dispatch("2024-01-02T10:00Z", 30, DUE)
    highest_kw = real_timeline(0).base_kw.max()
    assert decision["total_kw"] == pytest.approx(max(100 - highest_kw, 0), abs=0.01)
    assert any(text.startswith("No load is known") for text in decision["warnings"])


def test_peaks_must_be_as_many_as_the_charges(controller):
    with pytest.raises(InputError, match="3 entries, and the site 2"):
        controller.dispatch("2024-01-02T10:00Z", 30, DUE, load=1, month_peaks_kw=[1, 2, 3])
