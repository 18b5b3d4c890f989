import numpy as np
import pytest
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback, ConvertCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import VecNormalize
from stations import env_of, random_timeline

from evcs_torch import LinearGaussianPolicy, TensorPPO
from evcs_torch.envs._sb3 import StationVecEnv

STATIONS, STEPS = 6, 150  # episodes end within a rollout, and run on into the next
SQUASHED = {"use_sde": True, "policy_kwargs": {"squash_output": True}}


def model_of(algorithm, task=None, policy="MlpPolicy", **keywords):
    env = StationVecEnv(env_of(random_timeline(0), STATIONS, **task or {}))
    small = {"n_steps": STEPS, "batch_size": STEPS * STATIONS, "n_epochs": 3, "seed": 0}
    model = algorithm(policy, env, 0.01, device="cpu", **small | keywords)
    model.set_logger(Logger(None, []))
    return model


def learn(model, rollouts=1, callback=None, **keywords):
    return model.learn(rollouts * STEPS * STATIONS, callback, log_interval=None, **keywords)


class Recorder(BaseCallback):
    def __init__(self):
        super().__init__()
        self.actions, self.episodes = [], []

    def _on_step(self):
        self.actions.append(torch.tensor(self.locals["actions"]))
        self.episodes += [info["episode"] for info in self.locals["infos"] if "episode" in info]
        return True


def act_as(model, recorder):
    actions = iter(recorder.actions)

    def act(obs, vehicles, noise):
        sampled = next(actions).view(STATIONS, -1)
        return model._allowed(sampled), sampled

    model._act = act


@pytest.mark.parametrize(
    ("task", "keywords"),
    [
        ({}, {"ent_coef": 0.01, "gae_lambda": 0.9, "policy_kwargs": {"log_std_init": 0.5}}),
        ({"action": "levels"}, {"clip_range_vf": 0.1}),
        ({"action": "total"}, {"policy": LinearGaussianPolicy}),
        ({"action": "total"}, SQUASHED),
    ],
)
def test_on_the_same_actions_it_updates_as_stock_ppo_does(task, keywords):
    stock, ours, recorder = (
        model_of(PPO, task, **keywords),
        model_of(TensorPPO, task, **keywords),
        Recorder(),
    )
    start = ours.policy.parameters_to_vector()
    learn(stock, 2, recorder)
    act_as(ours, recorder)

    learn(ours, 2)

    weights = ours.policy.parameters_to_vector()
    assert np.abs(weights - start).max() > 0.03
    np.testing.assert_allclose(weights, stock.policy.parameters_to_vector(), atol=1e-3)
    for name, value in stock.logger.name_to_value.items():
        assert ours.logger.name_to_value[name] == pytest.approx(value, rel=1e-2, abs=1e-4), name


class Meddler(Recorder):
    """Edits in place all that stock PPO goes on to use, and keeps what it was shown."""

    READ = ("obs_tensor", "actions", "values", "log_probs", "rewards", "new_obs", "dones")

    def __init__(self):
        super().__init__()
        self.shown = []

    def _on_step(self):
        self.shown.append({name: np.asarray(self.locals[name]).copy() for name in self.READ})
        self.locals["rewards"] += np.ravel(self.locals["actions"]) - 3
        self.locals["new_obs"] *= 0.5
        self.locals["values"] += 1
        self.locals["dones"] |= self.locals["n_steps"] == 20
        return super()._on_step()


@pytest.mark.parametrize("action", ["fraction", "levels"])
def test_a_callback_sees_and_edits_the_locals_of_stock_ppo(action):
    stock, ours = (model_of(each, {"action": action}) for each in (PPO, TensorPPO))
    theirs, mine = Meddler(), Meddler()
    learn(stock, 1, theirs)
    act_as(ours, theirs)
    learn(ours, 1, mine)

    for expected, shown in zip(theirs.shown, mine.shown, strict=True):
        for name in Meddler.READ:
            np.testing.assert_allclose(shown[name], expected[name], 1e-4, 1e-4, strict=True)
    np.testing.assert_allclose(
        *(each.policy.parameters_to_vector() for each in (ours, stock)), atol=1e-3
    )
    rewards = ours.rollout_buffer.rewards.numpy()
    assert rewards == pytest.approx(stock.rollout_buffer.rewards, abs=1e-4)


@pytest.mark.parametrize("action", ["fraction", "levels"])
def test_actions_are_drawn_as_the_policy_would(action):
    policy = (model := model_of(TensorPPO, {"action": action})).policy
    torch.nn.init.normal_(policy.action_net.bias)
    torch.nn.init.constant_(getattr(policy, "log_std", torch.zeros(1)), -1)
    obs = torch.zeros(20_000, *model.observation_space.shape)
    with torch.no_grad():
        (noise,) = model._noises(len(obs), 1, True)
        ours, theirs = model._act(obs, None, noise)[1].numpy(), policy(obs)[0].numpy()
    assert (ours.mean(), ours.std()) == pytest.approx((theirs.mean(), theirs.std()), abs=0.03)


def test_the_logged_episodes_are_those_that_a_callback_sees():
    model, recorder = model_of(TensorPPO), Recorder()
    learn(model, 1, recorder)
    recorder.episodes.clear()
    learn(model, 1, recorder, reset_num_timesteps=False)
    for name, key in {"rew": "r", "len": "l", "cost": "cost"}.items():
        expected = np.mean([episode[key] for episode in recorder.episodes])
        assert model.logger.name_to_value[f"rollout/ep_{name}_mean"] == pytest.approx(
            expected, 1e-4
        )


def test_a_callback_can_stop_it_and_a_saved_model_goes_on(tmp_path):
    model = learn(model_of(TensorPPO), 1, lambda *_: False)
    assert model.num_timesteps == STATIONS
    learn(model).save(tmp_path / "model")
    obs = model.env.reset()
    for algorithm in (TensorPPO, PPO):
        loaded = algorithm.load(tmp_path / "model", model.env, device="cpu")
        np.testing.assert_array_equal(
            *(each.predict(obs, deterministic=True)[0] for each in (model, loaded))
        )
        assert learn(loaded, reset_num_timesteps=False).num_timesteps == 2 * STEPS * STATIONS


@pytest.mark.parametrize("action", ["fraction", "levels"])
def test_a_rollout_never_reads_a_value(action):
    env = StationVecEnv(env_of(random_timeline(0), STATIONS, "tensor", "meta", action=action))
    model = TensorPPO("MlpPolicy", env, n_steps=3, batch_size=6, device="meta")
    env.tensor_env.reset(seed=0)
    (callback := ConvertCallback(None)).init_callback(model)
    costs, _ = model._play(env, callback, model.rollout_buffer)  # on `meta`, a read would raise
    assert (costs.device.type, costs.shape) == ("meta", (3, STATIONS))


def test_a_wrapper_that_it_would_bypass_is_refused():
    wrapped = VecNormalize(model_of(PPO).env)
    with pytest.raises(TypeError, match="unwrapped"):
        TensorPPO("MlpPolicy", wrapped, n_steps=32).learn(1)
