"""The on-device learners play without the host, and compiled chunks play the same episodes."""

from itertools import islice

import pytest
import torch
from stable_baselines3.common.callbacks import ConvertCallback
from stable_baselines3.common.logger import Logger
from stations import CHARGES, env_of, random_timeline, real_timeline
from torch.utils._pytree import tree_leaves

from evcs_torch import FeatureQ, LookAhead, PerVehicle, Reinforce, TensorPPO
from evcs_torch.agents import _player
from evcs_torch.envs._sb3 import StationVecEnv

EACH = {"action": "per-vehicle", "context": "rich"}
PPO = {"n_steps": 8, "batch_size": 64, "n_epochs": 1}
LEARNERS = {
    "reinforce": (Reinforce, "MlpPolicy", {}, {}),
    "feature-q": (FeatureQ, None, {"action": "levels"}, {}),
    "per-vehicle": (PerVehicle, None, EACH, {"minibatches": 2}),
    "look-ahead": (LookAhead, None, EACH | {"context": "site"}, {"minibatches": 2}),
    "ppo": (TensorPPO, "MlpPolicy", {}, PPO),
    "ppo-levels": (TensorPPO, "MlpPolicy", {"action": "levels"}, PPO),
}


def model_of(name, backend, device="cpu"):
    algorithm, policy, task, keywords = LEARNERS[name]
    timeline = random_timeline(0, cap_kw=40.0)
    if task.get("context") == "site":
        timeline = real_timeline(0, demand_charges=CHARGES, drivers="stated")
    env = StationVecEnv(env_of(timeline, 8, backend, device, **task))
    model = algorithm(policy, env, seed=0, device=device, **keywords)
    model.set_logger(Logger(None, []))
    return model


@pytest.mark.parametrize("name", ["feature-q", "per-vehicle", "look-ahead"])
def test_a_rollout_never_reads_a_value(name):
    """On `meta`, a read raises. `Reinforce` and `TensorPPO` have this test in their own files."""
    model = model_of(name, "tensor", "meta")
    (callback := ConvertCallback(None)).init_callback(model)
    luck = torch.empty(2, 8, device="meta")
    slots = list(islice(model._play(model.env.tensor_env, 0, callback, lambda: luck), 3))
    tensors = [each for each in tree_leaves(slots) if each is not None]
    assert len(slots) == 3 and {each.device.type for each in tensors} == {"meta"}


@pytest.mark.parametrize("name", LEARNERS)
def test_chunks_are_one_graph_and_teach_the_same_as_single_steps(name, monkeypatch):
    graphs, compile_ = [], torch.compile

    def keep(graph, inputs):
        graphs.append(graph)
        return graph.forward

    monkeypatch.setattr(torch, "compile", lambda f, options, **k: compile_(f, backend=keep, **k))
    monkeypatch.setattr(_player, "CHUNK_SLOTS", 2)
    weights = []
    for backend in ("tensor", "cuda-graphs"):
        model = model_of(name, backend)
        first = torch.cat([each.flatten() for each in model.policy.state_dict().values()])
        for _ in range(2):
            model.learn(1, reset_num_timesteps=False, log_interval=None)
        weights.append(torch.cat([each.flatten() for each in model.policy.state_dict().values()]))
    assert len(graphs) == 1 and not torch.equal(first, weights[0])
    torch.testing.assert_close(*weights, rtol=1e-3, atol=1e-4)


def test_ppo_starts_new_episodes_after_it_is_stopped_within_a_chunk(monkeypatch):
    monkeypatch.setattr(torch, "compile", lambda function, **_: function)
    model, stop = model_of("ppo", "compiled"), ConvertCallback(lambda *_: model.num_timesteps < 48)
    stop.reads_steps = False
    model.learn(10**6, stop)
    model.learn(64, reset_num_timesteps=False)
    assert model.num_timesteps == 48 + 64
    assert model.env.tensor_env._batch.observe().equal(torch.as_tensor(model._last_obs))
