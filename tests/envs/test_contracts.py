"""What Gymnasium, SB3 and TorchRL expect of an environment, beyond their checkers."""

import pickle
from datetime import date

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import EvalCallback
from stable_baselines3.common.vec_env import VecMonitor, VecNormalize
from tiny_runs import train_command

from evcs_torch import InputError, make, make_sb3
from evcs_torch.cli._main import main

ID = "evcs_torch:evcs_torch/Station-v0"
# Overnight stays make episodes end at different times.
SMALL = {"env": "residential", "device": "cpu", "generator.days": 20}
MAKERS = {
    "tensor": lambda **more: make(num_envs=3, **SMALL | more),
    "sb3": lambda **more: make_sb3(num_envs=3, **SMALL | more),
    "vector": lambda **more: gymnasium.make_vec(ID, 3, **SMALL | more),
    "single": lambda **more: gymnasium.make(ID, **SMALL | more).unwrapped,
}


def start(env, seed):
    if hasattr(env, "seed"):
        env.seed(seed)
        return env.reset()
    return np.asarray(env.reset(seed=seed)[0])


@pytest.mark.parametrize("kind", MAKERS)
def test_a_pickled_environment_goes_on_alike_and_a_numpy_seed_is_a_seed(kind):
    env = pickle.loads(pickle.dumps(MAKERS[kind]()))
    assert (start(env, np.int64(3)) == start(env, 3)).all()
    action = np.zeros((1,) if kind == "single" else (3, 1), np.float32)
    for _ in range(70):
        env.step(action)
    twin = pickle.loads(pickle.dumps(env))
    for _ in range(200):
        assert (env.step(action)[0] == twin.step(action)[0]).all()


@pytest.mark.parametrize("kind", MAKERS)
def test_assigning_a_setting_says_that_it_does_nothing(kind):
    env = MAKERS[kind]()
    with pytest.warns(UserWarning, match="cap_kw on an environment does not change"):
        env.set_attr("cap_kw", 10) if kind == "sb3" else setattr(env, "cap_kw", 10)


def assert_same_infos(mine, theirs):
    for key, value in theirs.items():
        if key == "final_info":
            assert_same_infos(mine[key], value)
        else:
            np.testing.assert_equal(list(mine[key]), list(value), key)
    assert all(key in theirs or not mine[key].any() for key in mine)


@pytest.mark.parametrize("limit", [None, 50, 96])
@pytest.mark.parametrize("mode", AutoresetMode)
def test_every_autoreset_mode_with_masks_and_lists_of_seeds_matches_sync_vector_env(mode, limit):
    settings = SMALL | {"max_episode_steps": limit}
    native = gymnasium.make_vec(ID, 3, autoreset_mode=mode, **settings)
    peer = SyncVectorEnv([lambda: gymnasium.make(ID, **settings)] * 3, autoreset_mode=mode)
    assert native.autoreset_mode is native.metadata["autoreset_mode"] is mode

    def both(method, *arguments, **keywords):
        (*mine, my_infos), (*theirs, infos) = (
            getattr(env, method)(*arguments, **pickle.loads(pickle.dumps(keywords)))
            for env in (native, peer)
        )
        np.testing.assert_equal(mine, theirs)
        assert_same_infos(my_infos, infos)
        needs = torch.cat([each.unwrapped.vehicles.energy_kwh for each in peer.envs])
        assert torch.equal(native.vehicles.energy_kwh, needs)
        return mine

    both("reset", seed=[7, 1, 7])
    rng, episodes = np.random.default_rng(0), 0
    for step in range(600):
        *_, terminated, truncated = both("step", rng.uniform(-1, 1, (3, 1)).astype(np.float32))
        ended = terminated | truncated
        episodes += ended.sum()
        if ended.any() and (mode is AutoresetMode.DISABLED or episodes == 2):
            both("reset", options={"reset_mask": ended})
        if step in (30, 50):
            seed = [5, None, 6] if step == 50 else None
            both("reset", seed=seed, options={"reset_mask": np.array([False, True, True])})
    assert episodes >= 6


def test_a_chosen_day_is_played_and_a_drawn_one_is_named():
    env = MAKERS["tensor"](normalize=False)
    obs, info = env.reset(seed=0)
    assert set(info["day"].tolist()) <= set(env.days) and torch.equal(info["day"], env.day)
    assert torch.equal(env.reset(seed=9, options={"day": info["day"]})[0], obs)
    obs, info = env.reset(options={"day": ["2024-01-05", date(2024, 1, 6), 20240105]})
    assert info["day"].tolist() == [20240105, 20240106, 20240105]
    timeline = env._batch.timeline
    assert obs[:2, 0].tolist() == pytest.approx(timeline.price[[4 * 96, 5 * 96]])
    with pytest.raises(InputError, match=r"'2023-01-05'.* from 20240101 to 20240120"):
        env.reset(options={"day": "2023-01-05"})

    assert MAKERS["single"]().reset(options={"day": "2024-01-05"})[1]["day"] == 20240105
    vec_env = MAKERS["sb3"]()
    vec_env.set_options({"day": "2024-01-05"})
    vec_env.reset()
    assert vec_env.reset_infos == [{"day": 20240105}] * 3
    while not (infos := vec_env.step(np.zeros((3, 1)))[3])[0]:
        pass
    assert infos[0]["day"] == 20240105
    assert vec_env.reset_infos[0]["day"] == vec_env.tensor_env.day[0]


def test_vec_monitor_finds_the_figures_of_a_step_and_of_the_episode():
    settings = {"cap_kw": 3, "info_keywords": ("unmet_kwh", "power_kw")}
    keywords = ("unmet_kwh", "power_kw", "episode_unmet_kwh", "episode_peak_kw")
    plain, full = VecMonitor(MAKERS["sb3"](cap_kw=3), None, keywords), MAKERS["sb3"](**settings)
    start(plain, 0), start(full, 0)
    each_step, last = [], {}
    while not last:
        last = plain.step(np.ones((3, 1)))[3][0]
        each_step.append(full.step(np.ones((3, 1)))[3][0])
    episode = last["episode"]
    assert episode["episode_unmet_kwh"] == pytest.approx(sum(i["unmet_kwh"] for i in each_step))
    assert episode["episode_unmet_kwh"] > episode["unmet_kwh"] == each_step[-1]["unmet_kwh"]
    assert episode["episode_peak_kw"] == max(info["power_kw"] for info in each_step) == 3


def test_per_vehicle_actions_have_one_space_on_all_parts_so_eval_callback_works():
    settings = {"action": "per-vehicle", "device": "cpu", "generator.days": 14}
    parts = [
        make_sb3(num_envs=2, days=days, **settings) for days in ("train", "validation", "test")
    ]
    crowds = {-(-part.tensor_env._batch.timeline.plugged_in().max() // 16) for part in parts}
    assert (
        len(crowds) > 1 and parts[0].action_space == parts[1].action_space == parts[2].action_space
    )
    callback = EvalCallback(parts[2], n_eval_episodes=2, eval_freq=8, verbose=0, warn=False)
    PPO("MlpPolicy", parts[0], n_steps=8, batch_size=16, n_epochs=1).learn(16, callback)
    assert np.isfinite(callback.last_mean_reward)


def test_a_price_looks_the_same_with_the_scaling_of_another_environment_or_a_run(tmp_path):
    main(train_command(tmp_path, "linear", "steps=1", "context=price", "representation=totals"))
    home = make_sb3(days="train", representation="totals", **{"generator.days": 12})
    model = PPO("MlpPolicy", home, n_steps=2)
    elsewhere = {"num_envs": 1, "generator.days": 12, "generator.seed": 5}
    price = make(normalize=False, **elsewhere).reset(options={"day": 20240103})[0][0, 0].item()
    scaling = home.tensor_env.scaling
    expected = (
        np.arcsinh(price / scaling.price_per_mwh) - scaling.context_mean[0]
    ) / scaling.context_std[0]
    for source in (None, tmp_path, home, home.tensor_env, VecNormalize(home), model):
        env = make(scaling=source, **elsewhere)
        seen = env.reset(options={"day": 20240103})[0][0, 0].item()
        assert (seen == pytest.approx(expected, abs=1e-5)) == (source is not None)
        assert ("floor_kw" in env.feature_names) == (source is not None)
    with pytest.raises(InputError, match="trained with context = 'price'"):
        make(scaling=home, context="rich", **elsewhere)
    with pytest.raises(InputError, match="no scaling to take from this"):
        make(scaling=gymnasium.make("CartPole-v1"))


def test_torchrl_wraps_it():
    gym_env = pytest.importorskip("torchrl.envs").GymEnv
    env = gym_env("evcs_torch/Station-v0", station="paper", **{"generator.days": 5})
    rollout = env.rollout(200)
    assert rollout["observation"].shape == (96, 14) and rollout["next", "done"][-1]
    with pytest.raises(InputError, match="Did you mean 'cap_kw'"):
        make(cap_kv=5)


def test_torchrl_rolls_out_a_same_step_vector_environment_past_its_episodes():
    wrapper = pytest.importorskip("torchrl.envs").GymWrapper
    settings = {"env": "paper", "generator.days": 5, "autoreset_mode": AutoresetMode.SAME_STEP}
    rollout = wrapper(gymnasium.make_vec(ID, 3, **settings)).rollout(200, break_when_any_done=False)
    assert rollout["next", "done"][0, :, 0].nonzero().flatten().tolist() == [95, 191]


def test_minari_records_the_infos(tmp_path, monkeypatch):
    minari = pytest.importorskip("minari")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    env = gymnasium.make(ID, env="paper", **{"generator.days": 5})
    collector = minari.DataCollector(env, record_infos=True)
    collector.reset(seed=0, options={"day": 20240102})
    costs = [collector.step(np.ones(1, np.float32))[4]["cost"] for _ in range(96)]
    with pytest.warns(UserWarning):  # of the author and such, which are not given
        (episode,) = collector.create_dataset("station/test-v0").iterate_episodes()
    assert episode.infos["cost"].tolist() == [0, *costs] and sum(costs) > 0
    assert episode.infos["day"].tolist() == [20240102] * 97


@pytest.mark.parametrize("kind", ["single", *AutoresetMode])
def test_info_has_the_same_keys_after_a_reset_and_after_every_step(kind):
    is_single = kind == "single"
    env = MAKERS["single"]() if is_single else MAKERS["vector"](autoreset_mode=kind)
    first = env.reset(seed=0)[1]
    assert {"cost", "power_kw", "unmet_kwh", "day"} <= first.keys() and not np.any(first["cost"])
    for _ in range(300):
        _, _, ended, _, info = env.step(np.zeros(env.action_space.shape, np.float32))
        assert {key for key in info if "final" not in key} == first.keys()
        if kind is AutoresetMode.DISABLED and ended.any():
            assert env.reset(options={"reset_mask": ended})[1].keys() == first.keys()


@pytest.mark.parametrize("kind", ["single", "vector"])
def test_vehicles_are_those_of_the_observation_also_on_a_last_step(kind):
    busy = {"generator.days": 6, "representation": "totals", "normalize": False, "env": "paper"}
    env, ends = MAKERS[kind](**busy), 0
    env.reset(seed=0)
    for _ in range(400):
        obs, _, ended, *_ = env.step(np.zeros(env.action_space.shape, np.float32))
        assert obs[..., -1].ravel() == pytest.approx(env.vehicles.ceiling_kw.numpy(), abs=1e-3)
        ends += np.sum(ended)
    assert ends >= 4


def test_sb3_passes_on_the_options_of_the_whole_batch():
    env = make_sb3(num_envs=8, **SMALL)
    env.seed(0)
    env.set_options({"repeats": 4})
    env.reset()
    days = [info["day"] for info in env.reset_infos]
    assert days == [days[0]] * 4 + [days[4]] * 4 and days[0] != days[4]

    env.set_options({"day": 20240102, "reset_mask": np.arange(8) == 0})
    env.reset()
    assert env.tensor_env.day.tolist() == [20240102, *days[1:]]

    env.set_options([{"repeats": 1 + station} for station in range(8)])
    with pytest.raises(InputError, match="repeats must be the same for every station"):
        env.reset()


def test_render_draws_the_day_so_far_and_record_video_works(tmp_path):
    pytest.importorskip("moviepy")
    settings = {"env": "paper", "slot_minutes": 60, "generator.days": 5, "render_mode": "rgb_array"}
    env = gymnasium.wrappers.RecordVideo(gymnasium.make(ID, **settings), tmp_path / "videos")
    env.reset(seed=0)
    blue, terminated = [], False
    while not terminated:
        terminated = env.step(np.ones(1, np.float32))[2]
        frame = env.recorded_frames[-1]
        blue.append(int((frame == (0, 114, 178)).all(2).sum()))
    env.close()
    assert frame.shape == (384, 640, 3) and frame.dtype == np.uint8
    assert blue[0] < blue[11] < blue[23]
    assert next((tmp_path / "videos").glob("*.mp4")).stat().st_size > 5000

    vec_env, vector = make_sb3(num_envs=9, **settings), gymnasium.make_vec(ID, 2, **settings)
    vec_env.reset(), vector.reset()
    assert vec_env.render().shape == (2 * 384, 2 * 640, 3) and len(vector.render()) == 2
