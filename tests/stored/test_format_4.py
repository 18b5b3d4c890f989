"""Runs of format 4, a study of format 3 and advice of format 1, as commit 70fbfdb wrote them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from studies import in_this_process

import evcs_torch
from evcs_torch.cli._main import main

STORED = Path(__file__).parent / "format-4"
EXPECTED = json.loads((STORED / "expected.json").read_bytes())
RUNS = [name for name in EXPECTED if name != "tensor-ppo"]


@pytest.mark.parametrize("name", RUNS)
def test_a_stored_run_is_billed_as_it_was(name):
    result, expected = evcs_torch.evaluate(STORED / name, trust=True), EXPECTED[name]["figures"]
    assert {key: getattr(result, key) for key in expected} == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("name", RUNS)
def test_a_stored_run_decides_as_it_did(name):
    states = json.loads((STORED / "states.json").read_bytes())
    state = states["market"] | (states["campus"] if name.endswith("campus") else {})
    decision = evcs_torch.load(STORED / name, trust=True).dispatch(**state)
    assert list(decision["kw"].values()) == pytest.approx(EXPECTED[name]["kw"], abs=1e-3)


def test_a_stored_tensor_ppo_acts_as_it_did_and_goes_on_learning():
    expected = EXPECTED["tensor-ppo"]
    env = evcs_torch.make_sb3(
        "workplace", 16, days="train", device="cpu", reward="saving", **{"generator.days": 20}
    )
    model = evcs_torch.TensorPPO.load(STORED / "tensor-ppo.zip", env)
    action, _ = model.predict(np.float32(expected["obs"]), deterministic=True)
    assert action.ravel() == pytest.approx(expected["action"], abs=1e-5)
    assert evcs_torch.evaluate(model).cost == pytest.approx(expected["cost"], rel=1e-4)
    assert model.learn(512, reset_num_timesteps=False).num_timesteps == 4096 + 512


def test_the_policy_of_stored_advice_still_plans(tmp_path):
    policy = shutil.copytree(STORED / "advice/policy", tmp_path / "policy")
    advice = json.loads((STORED / "advice/advice.json").read_bytes())
    schedule = evcs_torch.evaluate(policy).schedule()
    assert schedule.kw.sum() / 4 == pytest.approx(advice["energy_kwh"], rel=1e-4)
    peak_kw = schedule.groupby("time").kw.sum().max()
    assert peak_kw == pytest.approx(advice["smart"]["peak_import_kw"], rel=1e-4)


def stored_files(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*.safetensors")}


def test_stored_advice_keeps_its_policies_and_is_billed_again(tmp_path):
    """It billed the night after January as a month of its own."""
    out = shutil.copytree(STORED / "advice", tmp_path / "advice")
    before = json.loads((out / "advice.json").read_bytes())
    command = ["advise", "--env", str(STORED / "depot.toml"), "--out", str(out), "--workers", "1"]
    assert main([*command, "--steps", "3000", "--set", "num_envs=16"]) == 0
    assert stored_files(out) == stored_files(STORED / "advice")
    after = json.loads((out / "advice.json").read_bytes())
    assert after["now"]["cost"] == pytest.approx(before["now"]["cost"])
    january, february = (month["smart"] for month in before["months"])
    one_peak = max(january["demand_1"], february["demand_1"])
    assert after["smart"]["cost"] == pytest.approx(
        january["energy"] + february["energy"] + one_peak
    )


def test_a_stored_study_keeps_its_runs_and_is_billed_again_under_a_demand_charge(tmp_path):
    out = shutil.copytree(STORED / "study", tmp_path / "study")
    before = pd.read_csv(out / "results.csv")
    settings = {"steps": 3000, "num_envs": 16, "validations": 2, "progress": False, "out": out}
    settings["vary"] = {"demand_charge_per_kw": [10, 0]}
    with in_this_process() as jobs:
        table = evcs_torch.compare(STORED / "depot.toml", "linear", "laxity", 1, **settings)
    assert stored_files(out) == stored_files(STORED / "study")
    assert [name in jobs for name in before.name] == [True, False]
    assert table.cost[1] == pytest.approx(before.cost[1])
    assert table.peak_kw[0] == pytest.approx(before.peak_kw[0])
    assert table.demand_cost[0] == pytest.approx(10 * before.peak_kw[0])
    assert table.demand_cost[0] < before.demand_cost[0]
