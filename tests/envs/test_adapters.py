"""The SB3 and Gymnasium adapters, against their libraries' checkers and reference classes."""

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.utils.env_checker import check_env as gymnasium_check
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from gymnasium.wrappers.vector import NormalizeObservation
from stable_baselines3.common.env_checker import check_env as sb3_check
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize
from stations import env_of, random_timeline
from torch.utils._pytree import tree_map

from evcs_torch import make_sb3

ID = "evcs_torch:evcs_torch/Station-v0"
# Overnight stays make episodes end at different times.
SMALL = {"env": "residential", "device": "cpu", "generator.days": 20}
ACTIONS = np.random.default_rng(0).uniform(-1, 1, (700, 3, 1)).astype(np.float32)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("action", ["fraction", "levels"])
def test_both_checkers_pass_without_a_warning(action):
    env = gymnasium.make(ID, action=action, **SMALL).unwrapped
    gymnasium_check(env, skip_render_check=True)
    sb3_check(env)


def test_the_vector_env_is_native_and_matches_sync_vector_env():
    native = gymnasium.make_vec(ID, 3, **SMALL)
    peer = SyncVectorEnv([lambda: gymnasium.make(ID, **SMALL)] * 3)
    assert not isinstance(native, SyncVectorEnv)
    assert native.metadata["autoreset_mode"] is AutoresetMode.NEXT_STEP
    np.testing.assert_array_equal(native.reset(seed=4)[0], peer.reset(seed=4)[0])
    episodes = 0
    for action in ACTIONS:
        *results, info = native.step(action)
        *expected, expected_info = peer.step(action)
        for result, value in zip(results, expected, strict=True):
            np.testing.assert_array_equal(result, value)
        np.testing.assert_array_equal(info["cost"], expected_info.get("cost", 0))
        episodes += results[2]
    assert episodes.min() >= 2
    assert NormalizeObservation(native).reset(seed=0)[0].shape == native.observation_space.shape


def test_the_vec_env_matches_monitored_single_envs():
    native = make_sb3(num_envs=3, **SMALL)
    peer = DummyVecEnv([lambda: Monitor(gymnasium.make(ID, **SMALL))] * 3)
    native.seed(4), peer.seed(4)
    np.testing.assert_array_equal(native.reset(), peer.reset())
    steps, rewards = [native.step(action) for action in ACTIONS], []  # none may be written over
    for action, (*results, infos) in zip(ACTIONS, steps, strict=True):
        *expected, expected_infos = peer.step(action)
        for result, value in zip(results, expected, strict=True):
            np.testing.assert_array_equal(result, value)
        for done, info, other in zip(results[2], infos, expected_infos, strict=True):
            assert bool(info) == done
            if done:
                assert (info["terminal_observation"] == other["terminal_observation"]).all()
                assert info["TimeLimit.truncated"] is False
                assert info["episode"]["l"] == other["episode"]["l"]
                assert info["episode"]["r"] == pytest.approx(other["episode"]["r"], abs=1e-5)
                rewards.append(other["episode"]["r"])
    assert len(rewards) >= 6
    assert native.take_episode_means()["ep_cost_mean"] == pytest.approx(-np.mean(rewards))


def test_a_seed_is_used_once_and_no_global_generator_or_action_is_touched():
    env = make_sb3(num_envs=16, **SMALL)
    states = torch.get_rng_state(), np.random.get_state()[1].copy()
    env.seed(1)
    first, second = env.reset(), env.reset()
    env.seed(1)
    assert (env.reset() == first).all()
    assert (first != second).any()
    action = np.full((16, 1), 7, np.float32)
    infos = env.step(action)[3]
    infos[0]["mine"] = 1
    assert (action == 7).all()
    assert infos[1] == env.step(action)[3][0] == {}
    assert torch.equal(states[0], torch.get_rng_state())
    assert (states[1] == np.random.get_state()[1]).all()


def test_attributes_and_methods_give_an_entry_for_each_selected_env():
    env = make_sb3(num_envs=4, action="levels", levels=3, **SMALL)
    assert env.get_attr("render_mode") == [None] * 4
    assert env.get_attr("feature_names", 2) == [env.feature_names]
    assert env.env_is_wrapped(Monitor, [0, 3]) == [False, False]
    assert np.stack(env.env_method("action_masks")).tolist() == [[True] * 3] * 4
    assert not env.has_attr("nothing")
    with pytest.raises(AttributeError):
        env.get_attr("nothing")
    with pytest.raises(ValueError, match="share their attributes"):
        env.set_attr("colour", "red", 1)
    assert VecNormalize(env).reset().shape == (4, len(env.feature_names))


@pytest.mark.parametrize(
    "task",
    [{}, {"action": "levels"}, {"priority": "first-come"}, {"representation": "set"}],
)
def test_a_step_in_arrays_is_the_step_in_tensors(task):
    arrays, tensors = (env_of(random_timeline(0, cap_kw=40), 3, **task) for _ in range(2))
    arrays.reset(seed=0), tensors.reset(seed=0)
    actions = np.random.default_rng(0).uniform(-1, 1, (150, 3, 1))
    results = [arrays.step_numpy(action) for action in actions]  # none may be written over
    for action, result in zip(actions, results, strict=True):
        np.testing.assert_equal(result, tree_map(torch.Tensor.numpy, tensors.step(action)))
    with pytest.raises(ValueError, match="Expected actions of shape"):
        arrays.step_numpy(np.zeros(2))
