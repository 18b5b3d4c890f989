"""A policy with habits at a live station, and as an ONNX file."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
from live_site import NOW, assert_gives, car
from regulars import garage, regulars_log
from stations import random_timeline
from tiny_runs import untrained_run

import evcs_torch
from evcs_torch.cli._main import main
from evcs_torch.envs._station import load_station, split_days
from evcs_torch.runs._policy import schedule_of
from evcs_torch.runs._run import open_run

LOG = regulars_log(10)
LOG["stated_departure"] = LOG.departure + pd.to_timedelta(LOG.index % 5, "h")
LOG["stated_kwh"] = (LOG.energy_kwh * (1 + LOG.index % 3)).round(2)
LIMITED = "min_kw = 1.4\ndemand_charges = [{per_kw = 5}]"


def stored(folder, agent, drivers="unknown", site=""):
    """A run, and its test days."""
    station, out = garage(folder, LOG, site), folder / "run"
    days = split_days(load_station(station, {"drivers": drivers}))
    if agent in ("timer", "planner"):
        evcs_torch.train(station, agent, out=out, habits=True, drivers=drivers, progress=False)
    else:
        untrained_run(out, days.train, agent, habits=True)
    return open_run(out), days.test


class Remembering:
    """A back end that sends each driver's whole log, with the stays that are still to come."""

    def __init__(self, controller, days):
        self._controller, self._drivers = controller, days.log.driver[days.stays.log_row]

    def dispatch(self, time, prices, vehicles, **more):
        for vehicle in vehicles:
            vehicle["past_stays"] = LOG[LOG.driver == self._drivers[vehicle["id"]]]
        return self._controller.dispatch(time, prices, vehicles, **more)


@pytest.mark.parametrize(
    ("agent", "drivers", "site"),
    [
        ("gradient", "unknown", ""),
        ("gradient", "stated", LIMITED),
        ("linear", "stated", ""),
        ("planner", "unknown", ""),
        ("timer", "unknown", ""),
    ],
)
def test_the_controller_gives_the_schedule_of_evaluate(tmp_path, agent, drivers, site):
    run, days = stored(tmp_path, agent, drivers, site)
    task, scaling = run.manifest.settings.task, run.manifest.scaling
    schedule = schedule_of(run.checkpoint.actor, days, task, scaling)
    assert len(schedule.slot)
    assert_gives(schedule, Remembering(evcs_torch.load(run.folder), days), days)


@pytest.fixture(scope="module")
def planner(tmp_path_factory):
    folder = tmp_path_factory.mktemp("planner")
    return evcs_torch.train(garage(folder), "planner", out=folder / "run", habits=True)


def decision(run, past_stays):
    now = "2024-04-02T18:00Z"
    car = {"id": "A", "arrival": now, "delivered_kwh": 0, "energy_kwh": None, "departure": None}
    return evcs_torch.load(run).dispatch(now, None, [car | {"past_stays": past_stays}])


def test_past_stays_decide_who_waits_and_untidy_ones_are_left_out(planner):
    nights = regulars_log(30).query("driver == 'owl-1'").astype(str).to_dict("records")
    unsent, new = decision(planner, None), decision(planner, [])
    assert unsent["kw"] == new["kw"] == pytest.approx({"A": 6.6})
    assert "no vehicle has any" in unsent["warnings"][0] and not new["warnings"]
    assert decision(planner, nights)["total_kw"] == 0 and not decision(planner, nights)["warnings"]
    assert decision(planner, nights[:1] * 30)["total_kw"] == pytest.approx(6.6)
    for untidy in ({"arrival": "soon"}, nights[0] | {"energy_kwh": -1}, 7):
        result = decision(planner, [*nights, untidy])
        assert result["total_kw"] == 0 and "past_stays" in result["warnings"][0]
    with pytest.raises(evcs_torch.InputError, match="1,000 stays"):
        decision(planner, nights * 50)


def test_evaluate_takes_the_earlier_stays_from_the_training_log(planner, tmp_path):
    regulars_log(2, "2024-04-02").to_csv(tmp_path / "later.csv", index=False)
    alone = evcs_torch.evaluate(planner, sessions=tmp_path / "later.csv")
    earlier = {"train_sessions": planner.with_name("log.csv")}
    remembering = evcs_torch.evaluate(planner, sessions=tmp_path / "later.csv", **earlier)
    assert remembering.net_captured == pytest.approx(1) and alone.net_captured < 0.6
    assert ["--train-sessions" in " ".join(each.notes) for each in (alone, remembering)] == [
        True,
        False,
    ]
    assert not any(b"owl-" in path.read_bytes() for path in planner.iterdir() if path.is_file())


def test_the_exported_network_gives_the_powers_the_scores_and_the_limit(tmp_path):
    onnxruntime = pytest.importorskip("onnxruntime")
    run, _ = stored(tmp_path, "gradient", site=LIMITED)
    assert main(["export", str(run.folder), "--out", str(tmp_path / "policy.onnx")]) == 0
    session, actor = onnxruntime.InferenceSession(tmp_path / "policy.onnx"), run.checkpoint.actor
    task = run.manifest.settings.task.model_dump() | {"action": "fraction"}
    seen = {}
    for normalize in (False, True):
        env = evcs_torch.make(
            tmp_path / "garage.toml", 3, days="train", **task | {"normalize": normalize}
        )
        env.reset(seed=0)
        for _ in range(73):
            seen[normalize] = env.step(torch.full((3, 1), -0.5))[0]
    present = env.vehicles.present
    rows, station = actor.columns_of(env.vehicles)[:, present].T, present.nonzero()[:, 0]
    assert (
        len(json.loads(session.get_modelmeta().custom_metadata_map["vehicle_columns"]))
        == rows.shape[1]
    )
    inputs = {"features": seen[False], "vehicles": rows, "station": station}
    action, limit_kw = session.run(None, {name: each.numpy() for name, each in inputs.items()})
    with torch.no_grad():
        share, score = actor.judge(seen[True], rows, station).T
        assert len(share) > 3
        share *= (4 * rows[:, 0] / 6.6).clamp(max=1)
        np.testing.assert_allclose(action, torch.stack([2 * share - 1, score], 1), atol=1e-3)
        np.testing.assert_allclose(limit_kw, actor.limit(seen[True]), atol=1e-3)


def test_a_policy_that_goes_by_a_stays_progress_asks_for_it_even_of_exact_drivers(tmp_path):
    controller = evcs_torch.load(untrained_run(tmp_path, random_timeline(0), "gradient"))
    warnings = [
        " ".join(controller.dispatch(NOW, 40, [car(**more)])["warnings"])
        for more in ({}, {"arrival": NOW, "delivered_kwh": 0})
    ]
    assert ["No arrival or delivered_kwh" in each for each in warnings] == [True, False]
