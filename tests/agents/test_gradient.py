"""The learner that differentiates through the simulator."""

import numpy as np
import pytest
import torch
from regulars import garage
from stations import CHARGES, env_of, real_timeline

import evcs_torch
from evcs_torch import Gradient
from evcs_torch.agents._learned_limit import within_limit
from evcs_torch.envs._sb3 import StationVecEnv
from evcs_torch.runs._run import open_run
from evcs_torch.runs._settings import resolve

SMALL = {"num_envs": 8, "validations": 1, "device": "cpu", "progress": False, "slot_minutes": 60}
AT_A_SITE = {"action": "per-vehicle", "context": "site", "recent_load": True, "habits": True}


def weights(model):
    return torch.cat([each.flatten() for each in model.policy.parameters()])


def site_env(backend="fused", device="cpu"):
    days = real_timeline(0, demand_charges=CHARGES, drivers="stated", min_kw=1.4, cap_kw=60)
    return StationVecEnv(env_of(days, 4, backend, device, **AT_A_SITE))


def test_it_learns_who_can_wait_for_the_night_only_with_habits(tmp_path):
    """Everyone looks alike on arrival, and making a lark wait costs more than an owl saves."""
    captured = {}
    for habits in (True, False):
        out, settings = tmp_path / str(habits), {"habits": habits, "steps": 6000, **SMALL}
        evcs_torch.train(garage(tmp_path), "gradient", out=out, learning_rate=0.1, **settings)
        captured[habits] = evcs_torch.evaluate(out).net_captured
    assert captured[True] > 0.8 and captured[False] < 0.3


@pytest.mark.parametrize("policy", ["LinearGaussianPolicy", "MlpPolicy"])
def test_a_policy_that_gives_a_total_learns_too_and_is_stored_as_plain_layers(tmp_path, policy):
    out = tmp_path / "run"
    settings = {"policy": policy, "representation": "laxity", "steps": 4000, **SMALL}
    evcs_torch.train(garage(tmp_path), "gradient", out=out, action="scaled-total", **settings)
    first, last = evcs_torch.history(out).net_captured
    assert first < 0 and last > 0.3
    assert open_run(out).manifest.actor.kind == "network"


def test_the_policy_decides_the_action_form():
    forms = [
        resolve("workplace", "gradient", {"policy": p}).task.action for p in Gradient.policy_aliases
    ]
    assert forms == ["per-vehicle", "fraction", "fraction"]
    with pytest.raises(ValueError, match="per-vehicle"):
        Gradient("MlpPolicy", site_env())


def test_it_says_what_a_task_lacks_for_a_limit():
    env = StationVecEnv(env_of(real_timeline(0, demand_charges=CHARGES), 2, action="per-vehicle"))
    with pytest.raises(evcs_torch.InputError, match="recent_load = true"):
        Gradient("VehiclePolicy", env)


def test_a_limit_goes_to_the_highest_scores_and_its_gradient_moves_power_between_them():
    limit = torch.tensor([9.0, 7.0], dtype=torch.float64, requires_grad=True)
    score = torch.tensor([[0.0, 1, 2]] * 2, dtype=torch.float64, requires_grad=True)
    wish = torch.full_like(score, 6)
    given = within_limit(limit, 0 * wish, wish / 4, wish, score)
    # The second station has 1 kW left, which is under a charger's least.
    np.testing.assert_allclose(given.detach(), [[0, 3, 6], [0, 0, 6]], atol=2e-3)
    of_total = torch.autograd.grad(given.sum(), (limit, score), retain_graph=True)
    np.testing.assert_allclose(of_total[0], 1)
    np.testing.assert_allclose(of_total[1], 0, atol=1e-12)
    (of_first,) = torch.autograd.grad(given[0, 0], score)
    assert of_first[0, 0] > 0 and (of_first[0, 1:] < 0).all()


def test_a_saved_model_goes_on_as_one_that_never_stopped(tmp_path):
    whole, stopped = (Gradient("VehiclePolicy", site_env(), seed=0).learn(1) for _ in range(2))
    assert whole.policy.limit.offset.any()
    stopped.save(tmp_path / "model")
    loaded = Gradient.load(tmp_path / "model", site_env())
    for model in (whole, loaded):
        model.learn(1, reset_num_timesteps=False)
    assert weights(loaded).equal(weights(whole)) and not weights(loaded).equal(weights(stopped))


def test_a_step_and_its_gradient_never_read_a_value():
    """On `meta`, as on a GPU without waiting for it."""
    model = Gradient("VehiclePolicy", site_env("tensor", "meta"), device="meta")
    env = model.env.tensor_env.relaxed()
    obs, _ = env.reset(seed=0)
    env.step(model._act(obs, env.vehicles, obs[:, 0])[0])[1].sum().backward()
    assert {each.grad.device.type for each in model.policy.parameters()} == {"meta"}
