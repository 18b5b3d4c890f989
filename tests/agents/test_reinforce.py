"""The linear Gaussian policy and the paper's Algorithm 2."""

from copy import deepcopy

import numpy as np
import pytest
import torch
from stable_baselines3 import A2C, PPO
from stable_baselines3.common.callbacks import BaseCallback, EvalCallback, StopTrainingOnMaxEpisodes
from stable_baselines3.common.vec_env import VecNormalize
from stations import env_of, random_timeline

from evcs_torch import LinearGaussianPolicy, Reinforce, make_sb3
from evcs_torch.envs._sb3 import StationVecEnv


def vec_env(num_envs=8, backend="fused", device="cpu", **task):
    return StationVecEnv(env_of(random_timeline(0), num_envs, backend, device, **task))


@pytest.mark.parametrize("gamma", [1.0, 0.9])
def test_the_paper_update_follows_the_closed_form_gradient(gamma):
    sigma, alpha, rollouts = 0.7, 0.01, []
    model = Reinforce(
        LinearGaussianPolicy,
        vec_env(6, action="total"),
        alpha,
        update="paper",
        gamma=gamma,
        policy_kwargs={"sigma": sigma, "learn_sigma": False},
        seed=0,
    )
    collect = model._collect
    model._collect = lambda *args: rollouts.append(collect(*args)) or rollouts[-1]
    mu = np.array(list(model.policy.weights(model.env.feature_names).values()))
    model.learn(1)

    (rollout,) = rollouts
    lengths, gradient = rollout.playing.sum(0).tolist(), np.zeros_like(mu)
    assert len(set(lengths)) > 1
    returns = [
        np.array([sum(gamma**k * r[t + k] for k in range(length - t)) for t in range(length)])
        for length, r in zip(lengths, rollout.reward.T.double().numpy(), strict=True)
    ]
    for env, length in enumerate(lengths):
        s, a = (part[:length, env].double().numpy() for part in rollout[:2])
        q = (returns[env] - np.concatenate(returns).mean()) / np.concatenate(returns).std()
        for t in range(length):
            state = np.append(s[t], 1)
            gradient += q[t] * (a[t, 0] - mu @ state) / sigma**2 * state / len(lengths)
    learned = list(model.policy.weights(model.env.feature_names).values())
    assert learned == pytest.approx(mu + alpha * gradient, abs=1e-5)
    assert np.abs(alpha * gradient).max() > 1e-2
    assert model.policy.sigma == pytest.approx(sigma)


def test_stations_that_share_a_day_are_compared_with_each_other():
    model, rollouts = Reinforce(LinearGaussianPolicy, vec_env(16), repeats=4, seed=0), []
    model._objective = lambda rollout: rollouts.append(rollout) or model.policy.log_std.sum()
    model.learn(1)
    prices = rollouts[0].obs[:96, :, 0].T.reshape(4, 4, 96)
    assert (prices == prices[:, :1]).all()
    assert not (prices == prices[:1]).all()
    always_free = rollouts[0]._replace(free=rollouts[0].playing)
    q = model._normalised_returns(always_free).unflatten(1, (4, 4))
    assert q.sum(2).abs().max() < 1e-3 < q.abs().max()


def test_a_rollout_never_leaves_the_device(monkeypatch):
    model = Reinforce("MlpPolicy", vec_env(backend="tensor"), seed=0)
    callback = model._setup_learn(1)[1]
    env = vec_env(backend="tensor", device="meta").tensor_env  # where reading any value raises
    model.policy.to("meta")
    monkeypatch.setattr(
        torch, "randn", lambda shape, generator, device: torch.empty(shape, device=device)
    )
    rollout = model._collect(env, torch.Generator(), callback)
    assert {part.device.type for part in (*rollout, model._objective(rollout))} == {"meta"}


def test_callbacks_see_every_step_and_can_stop_training():
    events = []

    class Spy(BaseCallback):
        def _on_rollout_end(self):
            events.append("rollout")

        def _on_training_end(self):
            events.append("end")

        def _on_step(self):
            return self.n_calls < 200

    model = Reinforce(LinearGaussianPolicy, vec_env(), seed=0)
    evaluation = EvalCallback(vec_env(2), n_eval_episodes=2, eval_freq=150, verbose=0)
    assert model.learn(10**9, [Spy(), evaluation]) is model
    assert (model.num_timesteps, events) == (200 * 8, ["rollout", "end"])
    assert -100 < evaluation.last_mean_reward < 0


@pytest.mark.parametrize("policy", ["LinearGaussianPolicy", "MlpPolicy"])
def test_a_seed_repeats_and_a_saved_model_predicts_the_same(policy, tmp_path):
    one, same, other = (Reinforce(policy, vec_env(), seed=seed).learn(2000) for seed in (1, 1, 2))
    one.save(tmp_path / "model")
    loaded = Reinforce.load(tmp_path / "model")
    obs = np.random.default_rng(0).normal(size=(5, 14)).astype(np.float32)
    actions = [model.predict(obs, deterministic=True)[0] for model in (one, same, loaded, other)]
    assert (actions[0] == actions[1]).all()
    assert (actions[0] == actions[2]).all()
    assert (actions[0] != actions[3]).any()


def test_the_policy_is_linear_in_its_named_weights_and_keeps_its_arguments(tmp_path):
    env = vec_env()
    spaces = env.observation_space, env.action_space
    policy = LinearGaussianPolicy(*spaces, lambda _: 0.1, sigma=0.3, learn_sigma=False)
    weights, obs = policy.weights(env.feature_names), np.zeros(14, np.float32)
    obs[[0, 3]] = 2, -1
    expected = 2 * weights["price"] - weights["laxity_2"] + weights["bias"]
    assert policy.predict(obs, deterministic=True)[0] == pytest.approx([expected], abs=1e-7)
    policy.save(tmp_path / "policy.pth")
    loaded = LinearGaussianPolicy.load(tmp_path / "policy.pth")
    assert (loaded.sigma, loaded.log_std.requires_grad) == (pytest.approx(0.3), False)


@pytest.mark.parametrize(("algorithm", "learn_sigma"), [(PPO, True), (A2C, False)])
def test_stock_algorithms_train_it_to_shun_high_prices(algorithm, learn_sigma):
    env = make_sb3("paper", 64, device="cpu", reward="saving", **{"generator.days": 20})
    options = {"batch_size": 1024, "n_epochs": 2} if algorithm is PPO else {}
    kwargs = {"learn_sigma": learn_sigma}
    model = algorithm(LinearGaussianPolicy, env, 0.01, 32, policy_kwargs=kwargs, seed=0, **options)
    before = deepcopy(model.policy)
    model.learn(60_000)
    assert model.policy.weights(env.feature_names)["price"] < -0.1
    assert (model.policy.sigma != before.sigma) == learn_sigma


def test_mistakes_are_named():
    with pytest.raises(ValueError, match=r"repeats \(8\) .* divide num_envs \(12\)"):
        Reinforce("MlpPolicy", vec_env(12))
    with pytest.raises(TypeError, match="unwrapped"):
        Reinforce("MlpPolicy", VecNormalize(vec_env()))


def test_callbacks_get_the_dones_and_infos_of_each_step():
    rewards, episodes = [], []

    class Spy(BaseCallback):
        def _on_step(self):
            rewards.append(self.locals["rewards"])
            for station in self.locals["dones"].nonzero()[0]:
                episodes.append(
                    (self.locals["infos"][station]["episode"]["r"], sum(rewards)[station])
                )
            return True

    Reinforce(LinearGaussianPolicy, vec_env(), seed=0).learn(1, Spy())
    assert len(episodes) == 8
    assert all(reported == pytest.approx(summed, rel=1e-4) for reported, summed in episodes)
    model = Reinforce(LinearGaussianPolicy, vec_env(), seed=0)
    assert model.learn(10**6, StopTrainingOnMaxEpisodes(2))._n_updates == 1
