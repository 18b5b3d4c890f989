"""Evaluating policies that remember, and those that meet more vehicles than they can see."""

import numpy as np
import pytest
import torch
from sb3_contrib import RecurrentPPO
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize
from stations import timeline_of
from tiny_runs import untrained_run

from evcs_torch import InputError, evaluate, make_sb3
from evcs_torch.agents._extract import actor_of
from evcs_torch.baselines._bill import bill
from evcs_torch.data._schedule import Schedule
from evcs_torch.envs._replay import Replay, WithMemory
from evcs_torch.envs._scaling import fit_scaling
from evcs_torch.envs._station import load_station, split_days
from evcs_torch.envs._task import Task
from evcs_torch.runs._crowds import crowd_notes

# Under a demand charge a replay runs through a whole month without a break.
MONTHLY = {"generator.days": 20, "demand_charge_per_kw": 5}


def station(days):
    return make_sb3("paper", 1, days=days, device="cpu", **MONTHLY)


def lively(model):
    """With large weights, and none on the month's peak, which an episode draws by chance."""
    names, random = station("train").feature_names, torch.Generator().manual_seed(0)
    for weights in model.policy.parameters():
        weights.data.normal_(0, (weights.ndim > 1) / weights.shape[-1] ** 0.5, generator=random)
        if weights.shape[-1] == model.observation_space.shape[0]:
            weights.data[..., names.index("month_peak_kw") :: len(names)] = 0
    return model


def energy_cost(result):
    return result.cost - result.demand_cost


def energy_cost_by_sb3(model, wrap=lambda env: env):
    """Of the test days, played one episode after another through SB3's own wrappers."""
    inner = make_sb3("paper", 1, days="test", device="cpu", info_keywords=["power_kw"], **MONTHLY)
    env, power_kw = wrap(inner), []
    for day in inner.tensor_env.days:
        inner.set_options({"day": day})
        obs, memory, done = env.reset(), None, False
        while not done:
            action, memory = model.predict(obs, memory, deterministic=True)
            obs, _, (done,), (info,) = env.step(action)
            power_kw.append(info["power_kw"])
    days = split_days(load_station("paper", MONTHLY)).test
    return np.dot(power_kw, days.price[days.used[days.day_of_slot]]) / 4000


def test_an_lstm_begins_each_day_with_no_memory_as_in_training():
    sizes = {"policy_kwargs": {"lstm_hidden_size": 8}}
    model = lively(RecurrentPPO("MlpLstmPolicy", station("train"), **sizes))
    model.policy.lstm_actor.bias_hh_l0.data[8:16] = 8  # its forget gates stay open
    expected = energy_cost_by_sb3(model)
    assert energy_cost(evaluate(model)) == pytest.approx(expected, rel=1e-5)

    days, env = split_days(load_station("paper", MONTHLY)).test, station("test").tensor_env
    as_a_run = Replay(days, env.task, env.scaling)(actor_of(model.policy).ready())
    assert bill(days, as_a_run).energy_cost == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(("episode_days", "slots"), [(1, [0, 96, 192, 288]), (3, [0, 288])])
def test_a_memory_is_never_older_than_an_episode(episode_days, slots):
    timeline, task = timeline_of([(5, 350, 500, 6.6)], days=4), Task(episode_days=episode_days)
    forgotten = []
    policy = WithMemory(lambda obs, vehicles: -torch.ones(1), lambda rows: forgotten.extend(rows))
    Replay(timeline, task, fit_scaling(timeline, task))(policy)
    assert np.flatnonzero(forgotten).tolist() == slots


def normalised(env):
    wrapper = VecNormalize(env, training=False)
    wrapper.obs_rms.mean += np.linspace(-1, 1, env.observation_space.shape[0])
    return wrapper


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "wrap",
    [
        lambda env: VecFrameStack(env, 3),
        lambda env: VecFrameStack(normalised(env), 3),
        lambda env: normalised(VecFrameStack(env, 3)),
    ],
)
def test_a_model_sees_stacked_frames_as_in_training(wrap, tmp_path):
    model = lively(PPO("MlpPolicy", wrap(station("train"))))
    expected = energy_cost_by_sb3(model, wrap)
    assert energy_cost(evaluate(model)) == pytest.approx(expected, rel=1e-5)

    model.save(tmp_path / "model")
    result = evaluate(PPO.load(tmp_path / "model"), scaling=wrap(station("train")))
    assert energy_cost(result) == pytest.approx(expected, rel=1e-5)


def test_a_stacked_model_without_its_wrapper_is_told_what_to_give(tmp_path):
    PPO("MlpPolicy", VecFrameStack(station("train"), 3)).save(tmp_path / "model")
    loaded = PPO.load(tmp_path / "model")
    for given in ({"env": "paper", **MONTHLY}, {"scaling": station("train")}):
        with pytest.raises(InputError, match=r"give scaling=VecFrameStack\(env, 3\)"):
            evaluate(loaded, **given)
    with pytest.raises(InputError, match="is not the environment it was trained on"):
        evaluate(loaded, scaling=make_sb3(num_envs=1, max_laxity=3))


def test_a_vehicle_counts_towards_a_crowd_until_it_is_full_or_leaves():
    # The first is full after slot 1, the second leaves short after slot 5, the third charges in 3.
    timeline = timeline_of([(0, 9, 2, 4), (1, 6, 3, 4), (1, 9, 1, 4)])
    schedule = Schedule(np.array([0, 1, 2, 3]), np.array([0, 0, 1, 2]), np.ones(4))
    (note,) = crowd_notes(timeline, schedule, Task(representation="vehicles"), ports=1)
    assert "room for 1 vehicles, and up to 3 wait at once. In 50.0% of the slots" in note
    assert not crowd_notes(timeline, schedule, Task(representation="vehicles"), ports=3)
    assert not crowd_notes(timeline, schedule, Task(representation="laxity"), ports=1)


def test_a_run_and_a_model_say_when_they_cannot_see_every_vehicle(tmp_path):
    few = {"generator.days": 20, "representation": "vehicles"}
    model = PPO("MlpPolicy", make_sb3("residential", 1, days="train", device="cpu", **few))
    run = untrained_run(tmp_path, timeline_of([(0, 9, 2, 4)]), representation="vehicles")
    for policy in (model, run):
        notes = evaluate(policy, "paper", **{"generator.days": 10}).notes
        assert sum("does not see the latest arrivals" in note for note in notes) == 1
