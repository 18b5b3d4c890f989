"""Stored files, kept as a release wrote them. They must work unchanged in every later one."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from stable_baselines3 import PPO
from studies import in_this_process

import evcs_torch
from evcs_torch import FeatureQ, PerVehicle, Reinforce
from evcs_torch.runs._run import open_run
from evcs_torch.runs._settings import recipe_file, resolve

STORED = Path(__file__).parent / "format-1"


def example(name):
    return json.loads((STORED / name).read_text(encoding="utf-8"))


@pytest.mark.parametrize("agent", ["linear", "dqn", "feature-q", "per-vehicle"])
def test_a_stored_run_decides_as_it_did_when_it_was_written(agent):
    decision = evcs_torch.load(STORED / agent).dispatch(**example("state.json"))
    assert decision["kw"] == pytest.approx(example("decisions.json")[agent], abs=1e-3)


@pytest.mark.parametrize(("version", "name"), [(2, "market"), (2, "campus"), (3, "campus")])
def test_a_stored_run_is_billed_as_it_was(version, name):
    """A market has a price forecast and margins, a campus drivers who err and a trade-off."""
    folder = STORED.with_name(f"format-{version}")
    expected = json.loads((folder / "net-costs.json").read_text(encoding="utf-8"))[name]
    assert evcs_torch.evaluate(folder / name).net_cost == pytest.approx(expected, rel=1e-4)


def test_a_stored_station_and_recipe_give_the_settings_of_their_run():
    settings = resolve(STORED / "station.toml", STORED / "recipe.toml", {})
    assert settings == open_run(STORED / "linear").manifest.settings


def test_a_stored_unfinished_run_resumes(tmp_path):
    run = shutil.copytree(STORED / "linear", tmp_path / "run")
    before = open_run(run).checkpoint.progress
    after = open_run(evcs_torch.train(out=run, resume=True)).checkpoint.progress
    assert (before.status, after.status) == ("training", "finished")
    assert after.history[: len(before.history)] == before.history
    assert after.steps > before.steps > 0


@pytest.mark.parametrize(
    ("name", "algorithm"),
    [("ppo-linear", PPO), ("reinforce-linear", Reinforce), ("reinforce-mlp", Reinforce)],
)
def test_a_stored_zip_file_predicts_as_it_did(name, algorithm):
    expected, model = example("sb3/expected.json"), algorithm.load(STORED / "sb3" / name)
    action, _ = model.predict(np.float32(expected["obs"]), deterministic=True)
    assert action.ravel() == pytest.approx(expected[name], abs=1e-5)


@pytest.mark.parametrize(
    ("name", "algorithm", "task"),
    [
        ("per-vehicle", PerVehicle, {"action": "per-vehicle"}),
        ("feature-q", FeatureQ, {"action": "levels", "levels": 3}),
    ],
)
def test_a_stored_zip_file_of_the_other_learners_loads_and_is_billed(name, algorithm, task):
    model = algorithm.load(STORED / "sb3" / name)
    size = sum(each.double().abs().sum().item() for each in model.policy.parameters())
    assert size == pytest.approx(example("sb3/expected.json")[name])
    env = evcs_torch.make_sb3(num_envs=16, device="cpu", **task, **{"generator.days": 12})
    assert evcs_torch.evaluate(model, scaling=env).unmet_kwh == 0


def test_a_stored_study_keeps_its_results_and_takes_another_seed(tmp_path):
    folder = shutil.copytree(STORED / "study", tmp_path / "study")
    before = pd.read_csv(folder / "results.csv")
    settings = {"generator.days": 15, "steps": 6000, "num_envs": 16, "validations": 2}
    settings |= {"context": "price", "cap_kw": 150, "progress": False, "out": folder}
    with in_this_process():
        table = evcs_torch.compare("workplace", "linear", ["laxity", "totals"], 2, **settings)
    for name in before.name:  # billed again for the net figures, but not trained again
        weights = Path("runs", name, "weights.safetensors")
        assert (folder / weights).read_bytes() == (STORED / "study" / weights).read_bytes()
    assert table.status.tolist() == ["finished"] * 4
    assert table.net_captured[0] == pytest.approx(before.captured[0])
    assert table[table.seed == 0].cost.tolist() == pytest.approx(before.cost.tolist(), rel=1e-12)
    assert evcs_torch.evaluate(folder / "runs" / before.name[0]).cost == pytest.approx(
        before.cost[0]
    )
    assert "totals" in (folder / "report.html").read_text(encoding="utf-8")


def test_a_stored_study_of_format_2_takes_an_axis(tmp_path):
    stored = STORED.with_name("format-2") / "study"
    folder, before = (
        shutil.copytree(stored, tmp_path / "study"),
        pd.read_csv(stored / "results.csv"),
    )
    settings = {"generator.days": 15, "steps": 3000, "num_envs": 16, "validations": 2}
    settings |= {"progress": False, "out": folder}
    settings |= {"vary": {"context": ["rich", "price"]}, "demand_charge_per_kw": 5}
    with in_this_process():
        table = evcs_torch.compare("workplace", "linear", "laxity", 1, **settings)
    weights = Path("runs", before.name[0], "weights.safetensors")
    assert (folder / weights).read_bytes() == (stored / weights).read_bytes()
    assert table.name.tolist() == [before.name[0], "linear_laxity_context-price_seed0"]
    assert table.net_cost[0] == pytest.approx(before.net_cost[0])


def test_a_run_of_a_recipes_first_edition_goes_on_with_that(tmp_path):
    small = {"generator.days": 12, "steps": 3000, "num_envs": 16, "validations": 1, "augment": 0}
    small |= {"demand_charge_per_kw": 5, "progress": False, "out": tmp_path}
    first_edition = Path(__file__).parents[2] / "agents/edition-1/linear.toml"
    with in_this_process():
        evcs_torch.compare("workplace", first_edition, "laxity", 1, **small)
        table = evcs_torch.compare("workplace", "linear", ["laxity", "totals"], 1, **small)
        runs = [tmp_path / "runs" / name for name in table.name]
        assert [open_run(run).manifest.settings.task.hold_peaks for run in runs] == [False, False]
        evcs_torch.train("workplace", "linear", **small | {"out": runs[0], "resume": True})
        evcs_torch.compare("workplace", "linear", "laxity", 1, overwrite=True, **small)
    assert open_run(runs[0]).manifest.settings.task.hold_peaks


def test_the_first_edition_of_per_vehicle_is_the_recipe_of_its_stored_run():
    stored = open_run(STORED / "per-vehicle").manifest.settings
    own = {"steps": stored.agent.steps, "num_envs": stored.agent.num_envs}
    own |= {"augment": stored.agent.augment, **stored.agent.hyperparameters}
    own |= {f"task.{key}": value for key, value in stored.task.model_dump().items()}
    recipe = recipe_file("workplace", "per-vehicle", [own], [stored])
    assert resolve("workplace", recipe, own).agent == stored.agent
    assert resolve("workplace", "per-vehicle", own).agent.algorithm == "evcs_torch.LookAhead"
