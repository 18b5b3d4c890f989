"""Mistakes in settings: each exits 2 with one message, before anything is written."""

import pytest
from tiny_runs import refusal, train_command

from evcs_torch._config import bundled, read_toml
from evcs_torch.agents._recipe import model_keywords
from evcs_torch.runs._settings import resolve

RECIPE = '[agent]\nalgorithm = "stable_baselines3.PPO"\n'
TABLE = RECIPE + "[agent.hyperparameters]\n"


@pytest.mark.parametrize(
    ("agent", "setting", "message"),
    [
        ("linear", "cap_kv=5", "Did you mean 'cap_kw'?"),
        ("linear", "site.headrom=0", "Did you mean 'site.headroom'?"),
        ("linear", "lerning_rate=1", "Did you mean 'learning_rate'?"),
        ("linear", "sigam=1", "Did you mean 'sigma'?"),
        ("linear", "representation=laxty", "Did you mean 'laxity'?"),
        ("linear", "backend=fussed", "Did you mean 'fused'?"),
        ("linear", "policy=MlpPolcy", "Did you mean 'MlpPolicy'?"),
        ("linear", "algorithm=stable_baselines3.PP0", "Did you mean 'stable_baselines3.PPO'?"),
        ("linear", "algorithm=PPO", "Name its package"),
        ("linear", "algorithm=5", "algorithm = 5"),
        ("linear", "update=papr", "'same-day' or 'paper'"),
        ("linear", "sigma=0", "sigma must be positive"),
        ("linear", "num_envs=17", "divide num_envs"),
        ("linear", "action=levels", "refuses the settings"),
        ("ppo", "policy_kwargs={net_ach=[8]}", "Did you mean 'net_arch'?"),
        ("ppo", "net_arch={pie=[8]}", "Did you mean 'pi'?"),
        ("ppo", "activation_fn=Relu", "Did you mean 'ReLU'?"),
        ("ppo", "optimizer_kwargs={epss=1}", "epss"),
        ("ppo", "policy=CnnPolicy", "refuses the settings"),
        ("dqn", "action=fraction", "needs the action form 'levels'"),
        # Values of the wrong type or range
        ("linear", "gamma=high", "gamma = 'high': should be a valid number"),
        ("linear", "gamma=1.5", "gamma = 1.5: must be from 0 to 1"),
        ("linear", "gamma=nan", "gamma"),
        ("linear", "gamma=2024-01-01", "gamma"),
        ("linear", "learning_rate=1e39", "must be from 0"),
        ("linear", "learn_sigma=no", "should be a valid boolean"),
        ("linear", "steps=1.5", "steps = 1.5"),
        ("linear", "steps=1e300", "steps"),
        ("ppo", "n_epochs=2.5", "n_epochs = 2.5"),
        ("ppo", "n_epochs=true", "n_epochs = True"),
        ("ppo", "n_epochs=0", "must be from 1"),
        ("ppo", "clip_range=[1]", "clip_range = [1]"),
        ("ppo", "net_arch=64", "should be a valid list"),
        ("ppo", "net_arch=[8, 0]", "must be from 1"),
        ("sac", "ent_coef=automatic_x", "refuses the settings"),
        ("sac", "action_noise=loud", "action_noise = 'loud'"),
        ("dqn", "train_freq=[1, 'steps']", "'step' or 'episode'"),
        ("dqn", "train_freq=[1, 'episode']", "train_freq"),
        ("dqn", "exploration_fraction=0", "exploration_fraction = 0"),
        ("per-vehicle", "learning_rate=-1", "must be from 0"),
        # Too large for memory
        ("linear", "num_envs=1e11", "Lower num_envs"),
        ("per-vehicle", "station_width=1e6", "GB of memory"),
        ("ppo", "n_steps=1e11", "Lower num_envs, n_steps"),
        ("dqn", "buffer_size=1e12", "buffer_size"),
        ("sac", "batch_size=1e11", "Lower batch_size"),
        ("ppo", "net_arch=[1e6, 1e6]", "Lower net_arch"),
        ("linear", "critic_arch=[1e6, 1e6]", "Lower critic_arch"),
    ],
)
def test_a_mistake_on_the_command_line(tmp_path, capsys, agent, setting, message):
    assert message in refusal(capsys, *train_command(tmp_path / "run", agent, setting))
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("flag", "text", "message"),
    [
        ("--env", "[site]\ncap_kv = 5", "Did you mean 'cap_kw'?"),
        ("--env", "[sight]\nports = 5", "Did you mean 'site'?"),
        ("--env", "cap_kw = 5", "Did you mean 'site.cap_kw'?"),
        ("--env", "[[site.tariff]]\nprice_per_mhw = 5", "Did you mean 'price_per_mwh'?"),
        ("--env", "[[generator.vehicles]]\nenergy_kw = 5", "Did you mean 'energy_kwh'?"),
        ("--env", "[site]\ncap_kw = 5,5", "line 2"),
        ("--env", "site = 5", "site = 5"),
        ("--env", "format = 2", "upgrade"),
        ("--env", "format =\xa01", "The line is 'format =\\xa01'."),
        ("--env", "\n", "is empty"),
        ("--env", "format = '1'\nsight = 1", "Did you mean 'site'?"),
        ("--agent", RECIPE + "step = 5", "Did you mean 'steps'?"),
        ("--agent", RECIPE + "[task]\ncontex = 'rich'", "Did you mean 'context'?"),
        ("--agent", RECIPE + "gamma = 0.9", "agent.hyperparameters"),
        ("--agent", "[task]", "'agent' is missing"),
        ("--agent", TABLE + "gama = 0.9", "Did you mean 'gamma'?"),
        ("--agent", TABLE + "seed = 1", "Did you mean 'train.seed'?"),
        ("--agent", TABLE + "net_arch = [8]", "Did you mean 'policy_kwargs.net_arch'?"),
        ("--agent", TABLE + "policy_kwargs = { ortho_int = true }", "Did you mean 'ortho_init'?"),
    ],
)
def test_a_mistake_in_a_file(tmp_path, capsys, flag, text, message):
    (tmp_path / "mine.toml").write_text(text, "utf-8")
    assert message in refusal(
        capsys, "train", flag, tmp_path / "mine.toml", "--out", tmp_path / "r"
    )


def test_whole_numbers_and_pairs_as_people_write_them():
    changes = {"buffer_size": 1e5, "train_freq": [4, "step"], "net_arch": [1e2], "gamma": 1}
    keywords = model_keywords(resolve("paper", "dqn", changes).agent)
    got = [keywords[name] for name in ("buffer_size", "train_freq", "gamma")]
    assert (
        repr([*got, keywords["policy_kwargs"]["net_arch"]]) == "[100000, (4, 'step'), 1.0, [100]]"
    )


@pytest.mark.parametrize("name", bundled("agents"))
def test_every_bundled_recipe_passes(name):
    assert resolve("paper", name, {}).agent.name == name


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_toml_as_editors_save_it(tmp_path, encoding, newline):
    path = tmp_path / "station.toml"
    path.write_text('description = "Zürich"\n[site]\ncap_kw = 5\n', encoding, newline=newline)
    assert read_toml(path) == {"description": "Zürich", "site": {"cap_kw": 5}}
