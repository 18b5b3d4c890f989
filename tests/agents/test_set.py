"""The `set` representation and its network."""

import pytest
import torch
from stations import env_of, random_timeline
from tiny_runs import untrained_run

import evcs_torch
from evcs_torch.agents._recipe import build_model
from evcs_torch.envs._sb3 import StationVecEnv
from evcs_torch.runs._settings import resolve

TIMELINE = random_timeline(0, per_day=80, demand_charge_per_kw=1.0)
NOW = "2024-01-02T10:00Z"


def busy(**task):
    env = env_of(TIMELINE, 16, representation="set", **task)
    env.reset(seed=0)
    for _ in range(50):
        obs = env.step(torch.rand(16, generator=torch.Generator().manual_seed(0)) - 1)[0]
    return env, obs


@pytest.mark.parametrize("agent", ["linear", "mlp", "ppo", "dqn"])
def test_shuffling_the_vehicles_changes_nothing_and_changing_one_does(agent):
    env, obs = busy(action="levels" if agent == "dqn" else "fraction")
    recipe = resolve("workplace", agent, {"representation": "set"}).agent
    policy = build_model(recipe, StationVecEnv(env), seed=0).policy

    def output(obs):
        return policy.q_net(obs) if agent == "dqn" else policy.get_distribution(obs).mode()

    ports = env.scaling.ports
    rows = obs[:, 2:-1].unflatten(1, (4, ports))
    order = torch.rand(16, 1, ports).argsort(2).expand(-1, 4, -1)
    shuffled, changed = obs.clone(), obs.clone()
    shuffled[:, 2:-1] = rows.gather(2, order).flatten(1)
    changed[:, env.feature_names.index("set_laxity_hours_0")] += 3
    assert not torch.equal(shuffled, obs)
    torch.testing.assert_close(output(shuffled), output(obs), rtol=1e-4, atol=1e-7)
    assert (output(changed) - output(obs)).abs().max() > 1e-5


def test_the_form_for_gpus_and_onnx_gives_the_same_sums(monkeypatch):
    env, obs = busy()
    extractor = evcs_torch.SetExtractor(env.single_observation_space, env.feature_names, width=5)
    sparse = extractor(obs)
    monkeypatch.setattr(torch.compiler, "is_compiling", lambda: True)
    assert sparse.shape == (16, 2 + 5 + 1)
    torch.testing.assert_close(extractor(obs), sparse)


def test_a_controller_sees_every_vehicle_in_any_order_though_there_are_more_than_in_training(
    tmp_path,
):
    run = untrained_run(
        tmp_path, random_timeline(0, per_day=5), "mlp", representation="set", context="price"
    )
    controller = evcs_torch.load(run)
    cars = [
        {"id": i, "energy_kwh": 3 + i / 7, "departure": f"2024-01-02T{13 + i % 9}:00Z"}
        for i in range(20)
    ]
    forwards, backwards = (controller.dispatch(NOW, 30, each) for each in (cars, cars[::-1]))
    assert 0 < forwards["total_kw"] < 20 * 6.6 and "training saw at most" in forwards["warnings"][0]
    assert forwards["kw"] == pytest.approx(backwards["kw"], abs=1e-3)


def test_the_per_vehicle_agent_has_no_use_for_it():
    with pytest.raises(evcs_torch.InputError, match="no use for the representation 'set'"):
        resolve("workplace", "per-vehicle", {"representation": "set"})
