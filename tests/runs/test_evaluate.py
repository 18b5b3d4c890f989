"""Billing any policy, on the days that are asked for; and what callbacks get from training."""

import gymnasium
import numpy as np
import pytest
import torch
from sb3_contrib import RecurrentPPO
from stable_baselines3 import DQN, PPO, SAC
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import VecNormalize
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import evcs_torch
from evcs_torch import InputError, evaluate, make_sb3
from evcs_torch.envs._batch import Batch

DAYS = {"generator.days": 20}
SMALL = {"augment": 0, "validations": 4, "num_envs": 16, "steps": 12_000, "progress": False}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return evcs_torch.train(out=tmp_path_factory.mktemp("run"), **SMALL, **DAYS)


def test_a_runs_validation_days_are_its_own_whatever_the_split(run):
    history = evcs_torch.history(run)
    kept = history.cost[history.kept].item()
    for settings in ({"days": "validation"}, {"test_share": 0}):
        result = evaluate(run, **settings)
        assert result.cost == pytest.approx(kept) and "own validation days" in result.notes[-1]
    parts = [evaluate(run, days=days) for days in ("train", "validation", "test", "all")]
    assert [part.days for part in parts] == [14, 2, 4, 20]
    assert sum(part.cost for part in parts[:3]) == pytest.approx(parts[3].cost)
    assert parts[2] == evaluate(run)
    assert "trained or chosen on 6 of these days" in evaluate(run, test_share=0.5).notes[-1]
    with pytest.raises(InputError, match="no test days"):
        evaluate(run, days="test", test_share=0)


@pytest.mark.parametrize("keep", ["best", "last"])
def test_a_run_keeps_the_policy_that_it_is_told_to(tmp_path, keep):
    too_fast = {"learning_rate": 30, "keep": keep}
    history = evcs_torch.history(evcs_torch.train(out=tmp_path, **too_fast, **SMALL, **DAYS))
    rows = {"best": history.loss.idxmin(), "last": len(history) - 1}
    assert history.cost[rows["best"]] != pytest.approx(history.cost[rows["last"]])
    assert history.index[history.kept].item() == rows[keep]
    assert evaluate(tmp_path, days="validation").cost == pytest.approx(history.cost[rows[keep]])


def test_a_number_of_days_is_still_the_generators():
    assert evaluate("latest", days=20) == evaluate("latest", **DAYS)


def test_latest_can_miss_deadlines_under_a_cap():
    latest, optimal = (
        evaluate(policy, cap_kw=70, days="all", **DAYS) for policy in ("latest", "optimal")
    )
    assert latest.unmet_kwh > optimal.unmet_kwh + 1


@pytest.mark.parametrize(
    ("policy", "task", "baseline"),
    [
        (lambda obs, vehicles: np.ones(len(obs)), {}, "immediate"),
        (lambda obs, vehicles: torch.zeros(len(obs), dtype=int), {"action": "levels"}, "latest"),
        (
            lambda obs, v: torch.stack([v.present * 1.0, v.max_kw], 2),
            {"action": "per-vehicle"},
            "immediate",
        ),
    ],
)
def test_a_function_is_billed_like_the_baseline_that_it_is(policy, task, baseline):
    mine, theirs = (
        evaluate(policy, "residential", **DAYS, **task),
        evaluate(baseline, "residential", **DAYS),
    )
    assert mine.figures() == theirs.figures()


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (lambda obs: obs, "returned the shape"),
        (lambda obs: obs[:, 0] * np.nan, "a NaN"),
        (len, "a int"),
    ],
)
def test_a_fault_names_the_policy(result, message):
    def mine(obs, vehicles):
        return result(obs)

    with pytest.raises(InputError, match=f"policy 'mine' .*{message}"):
        evaluate(mine, **DAYS)


def by_hand(model, settings, normaliser=None):
    """The bill of each test day in turn, through the Gymnasium environment."""
    env, total = gymnasium.make("evcs_torch/Station-v0", days="test", **settings), 0
    for day in evcs_torch.make(days="test", **settings).days:
        obs, terminated, memory = env.reset(options={"day": day})[0], False, None
        while not terminated:
            obs = normaliser.normalize_obs(obs) if normaliser else obs
            action, memory = model.predict(obs, memory, deterministic=True)
            obs, _, terminated, _, info = env.step(action)
            total += info["cost"]
    return total


def lively(model):
    """With weights large enough that its action varies."""
    random = torch.Generator().manual_seed(0)
    for weights in model.policy.parameters():
        weights.data.normal_(0, (weights.ndim > 1) / weights.shape[-1] ** 0.5, generator=random)
    return model


@pytest.mark.parametrize(
    ("algorithm", "policy", "task"),
    [
        (PPO, "MlpPolicy", {"context": "rich", "representation": "totals", "cap_kw": 120}),
        (DQN, "MlpPolicy", {"action": "levels", "levels": 3}),
        (RecurrentPPO, "MlpLstmPolicy", {}),
        (PPO, "MlpPolicy", {"action": "per-vehicle"}),
    ],
)
def test_an_sb3_model_brings_its_station_and_scaling_even_from_a_zip_file(
    tmp_path, algorithm, policy, task
):
    settings = {"device": "cpu", **DAYS, **task}
    sizes = {"policy_kwargs": {"lstm_hidden_size": 4}} if algorithm is RecurrentPPO else {}
    model = lively(algorithm(policy, make_sb3(num_envs=2, days="train", **settings), **sizes))
    model.save(tmp_path / "model")
    result = evaluate(algorithm.load(tmp_path / "model"))
    assert result.cost == evaluate(model).cost == pytest.approx(by_hand(model, settings), rel=1e-4)
    assert result.cost != result.immediate_cost and result.days == 4
    with pytest.raises(InputError, match="could run any code"):
        evaluate(tmp_path / "model.zip")


@pytest.mark.parametrize("algorithm", [PPO, SAC])
def test_vec_normalize_is_applied_and_never_forgotten(tmp_path, algorithm):
    settings = {"device": "cpu", "normalize": False, **DAYS}
    sizes = {"n_steps": 96, "n_epochs": 1} if algorithm is PPO else {"learning_starts": 400}
    env = VecNormalize(make_sb3(num_envs=4, days="train", **settings))
    model = lively(algorithm("MlpPolicy", env, **sizes).learn(384))
    model.save(tmp_path / "model"), env.save(tmp_path / "statistics")
    mean, expected = env.obs_rms.mean.copy(), by_hand(model, settings, env)
    assert evaluate(model).cost == pytest.approx(expected, rel=1e-4) != by_hand(model, settings)
    assert (env.obs_rms.mean == mean).all()

    loaded = algorithm.load(tmp_path / "model")
    with pytest.raises(InputError, match="trained under VecNormalize"):
        evaluate(loaded)
    statistics = VecNormalize.load(tmp_path / "statistics", make_sb3(num_envs=1, **settings))
    assert evaluate(loaded, scaling=statistics).cost == evaluate(model).cost


def test_a_model_that_saw_the_test_days_is_told_so():
    env = make_sb3(num_envs=2, device="cpu", **DAYS)
    assert "on 4 of these days" in evaluate(PPO("MlpPolicy", env)).notes[-1]


def test_a_callback_reads_the_history_and_can_stop_a_run_that_then_resumes(tmp_path):
    class AfterThree(BaseCallback):
        def _on_rollout_start(self):
            self.goes_on = len(evcs_torch.history(tmp_path)) < 3

        def _on_step(self):
            return self.goes_on

    evcs_torch.train(out=tmp_path, callback=[AfterThree()], **SMALL, **DAYS)
    assert evcs_torch.history(tmp_path).steps.max() < 7000
    assert "not finished" in evaluate(tmp_path).notes[-1]
    evcs_torch.train(out=tmp_path, resume=True, progress=False)
    assert evcs_torch.history(tmp_path).steps.max() >= 12_000


def test_tensorboard_gets_a_picture_of_a_validation_day(run):
    (image,) = EventAccumulator(str(run / "tensorboard")).Reload().Images("validation/day")
    assert (image.width, image.height, image.step) == (
        640,
        384,
        evcs_torch.history(run).steps.max(),
    )


def test_steps_are_counted_in_the_environment_whatever_the_algorithm_counts(tmp_path, monkeypatch):
    recipe, taken, advance = tmp_path / "ars.toml", [], Batch.advance
    recipe.write_text(
        '[agent]\nalgorithm = "sb3_contrib.ARS"\npolicy = "LinearPolicy"\n'
        "[agent.hyperparameters]\nn_delta = 1\nn_eval_episodes = 16"
    )

    def counted(batch, action, record=False):
        taken.append(len(action) == 16 and not record)  # a validation records
        return advance(batch, action, record)

    monkeypatch.setattr(Batch, "advance", counted)
    run = evcs_torch.train("paper", recipe, out=tmp_path / "run", device="cpu", **SMALL, **DAYS)
    steps_per_update = 2 * 16 * 96
    assert evcs_torch.history(run).steps.max() == 16 * sum(taken) == 4 * steps_per_update


class Opposite(BaseCallback):
    def _on_step(self):
        self.locals["rewards"] *= -1
        return True


def test_reinforce_learns_from_the_rewards_that_a_callback_leaves():
    moves = []
    for callback in (None, Opposite()):
        env = make_sb3(num_envs=16, device="cpu", **DAYS)
        model = evcs_torch.Reinforce("LinearGaussianPolicy", env, seed=0)
        start = model.policy.parameters_to_vector()
        moves.append(model.learn(1, callback).policy.parameters_to_vector() - start)
    assert moves[1] == pytest.approx(-moves[0], abs=1e-6) and np.abs(moves[0]).max() > 1e-3


def test_a_learner_that_has_no_use_for_rewards_says_so_to_a_callback_that_edits_them(tmp_path):
    with pytest.warns(UserWarning, match="edit of the rewards changes nothing"):
        settings = SMALL | DAYS | {"steps": 1, "callback": Opposite()}
        evcs_torch.train(agent="per-vehicle", out=tmp_path, **settings)
