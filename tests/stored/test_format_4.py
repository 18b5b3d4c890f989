"""Runs of format 4, a study of format 3 and advice of format 1, as commit 70fbfdb wrote them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import evcs_torch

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
