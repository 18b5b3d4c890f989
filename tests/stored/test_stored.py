"""Files of format 1, kept as a release wrote them. They must work unchanged in every later one."""

import json
import shutil
from pathlib import Path

import pytest

import evcs_torch
from evcs_torch.runs._run import open_run
from evcs_torch.runs._settings import resolve

STORED = Path(__file__).parent / "format-1"


def example(name):
    return json.loads((STORED / name).read_text(encoding="utf-8"))


@pytest.mark.parametrize("agent", ["linear", "dqn", "feature-q", "per-vehicle"])
def test_a_stored_run_decides_as_it_did_when_it_was_written(agent):
    decision = evcs_torch.load(STORED / agent).dispatch(**example("state.json"))
    assert decision["kw"] == pytest.approx(example("decisions.json")[agent], abs=1e-3)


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
