"""Users' functions and networks through training, evaluation, resuming, deployment and studies."""

import json
import shutil
import sys
from pathlib import Path

import ideas
import numpy as np
import pandas as pd
import pytest
import torch
from stable_baselines3.common.callbacks import BaseCallback
from studies import TINY, in_this_process, tiny_flags, tiny_study
from tiny_runs import forge, refusal, stored, train_command

import evcs_torch
from evcs_torch import InputError
from evcs_torch.cli._main import main
from evcs_torch.envs._station import split_days
from evcs_torch.runs._run import open_run

OWN = {"representation": ideas.urgency, "priority": ideas.largest, "reward": ideas.smooth}
SMALL = {"generator.days": 12, "augment": 0, "validations": 4, "num_envs": 16, "progress": False}
PPO_SMALL = SMALL | {
    "steps": 2048,
    "n_steps": 32,
    "batch_size": 128,
    "n_epochs": 1,
    "net_arch": [8],
}
CAR = {"id": "A", "energy_kwh": 9, "departure": "2024-01-02T15:00Z"}


class Stop(BaseCallback):
    """Cuts training short, as Ctrl-C would, and keeps the model."""

    def __init__(self, steps=10**9):
        super().__init__()
        self.steps = steps

    def _on_step(self):
        if self.num_timesteps > self.steps:
            raise KeyboardInterrupt
        return True


def interrupted(after_steps, *arguments, **keywords):
    with pytest.raises(KeyboardInterrupt):
        evcs_torch.train(*arguments, callback=Stop(after_steps), **keywords)
    return keywords["out"]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("own")
    return evcs_torch.train(out=folder, steps=12_000, context="price", **SMALL, **OWN)


@pytest.fixture
def own_file(tmp_path, monkeypatch):
    """`mine.py` in the working folder. It leaves a mark whenever it is run."""
    monkeypatch.chdir(tmp_path)
    Path("mine.py").write_text(Path(ideas.__file__).read_text() + "\nopen('mark', 'w').close()\n")

    def forget():
        Path("mark").unlink(missing_ok=True)
        for name in [name for name in sys.modules if name.startswith("mine_")]:
            del sys.modules[name]

    return forget


def test_a_run_needs_its_functions_again_or_trust_but_never_its_reward(run):
    for use in (evcs_torch.evaluate, evcs_torch.load):
        with pytest.raises(InputError, match=r"representation is the code .*urgency.*--trust"):
            use(run)
        with pytest.raises(InputError, match=r"priority is the code .*largest"):
            use(run, representation=ideas.urgency)
    given = evcs_torch.evaluate(run, representation=ideas.urgency, priority=ideas.largest)
    assert given.cost == evcs_torch.evaluate(run, trust=True).cost
    assert given.cost != evcs_torch.evaluate(run, trust=True, priority=ideas.earliest).cost
    assert list(evcs_torch.history(run).steps)[-1] >= 12_000
    assert evcs_torch.make(scaling=run, trust=True).feature_names == ("price", "urgent", "kwh")


def test_the_controller_gives_the_schedule_of_evaluate(run):
    days = split_days(open_run(run).manifest.settings).test
    expected = evcs_torch.evaluate(run, trust=True).schedule().set_index(["time", "id"]).kw
    controller, stays = evcs_torch.load(run, trust=True), days.stays
    need, checked = stays.energy_kwh.copy(), 0
    for slot in range(stays.arrival[0], stays.arrival[0] + 60):
        here = np.flatnonzero((stays.arrival <= slot) & (slot < stays.departure) & (need > 1e-6))
        rows = {
            "id": stays.id,
            "energy_kwh": need,
            "departure": days.times[stays.departure - 1] + pd.Timedelta("15min"),
        }
        kw = controller.dispatch(
            days.times[slot], days.market_price[slot], pd.DataFrame(rows).iloc[here]
        )["kw"]
        for stay in here:
            assert kw[stays.id[stay]] == pytest.approx(
                expected.get((days.times[slot], stays.id[stay]), 0), abs=2e-3
            )
            need[stay] -= kw[stays.id[stay]] / 4
            checked += 0 < kw[stays.id[stay]] < 6
    assert checked > 5


def test_a_changed_function_is_refused_and_one_that_was_only_rewritten_is_not(run):
    def urgency(vehicles):
        return ideas.urgency(vehicles) | {"kwh": 5 + 1.1 * vehicles.energy_kwh.sum(1)}

    with pytest.raises(InputError, match="'urgency' returns other values than it did"):
        evcs_torch.load(run, trust=True, representation=urgency)
    rewritten = evcs_torch.evaluate(run, trust=True, representation=lambda v: ideas.urgency(v))
    assert rewritten.cost == evcs_torch.evaluate(run, trust=True).cost


@pytest.mark.parametrize("again", [{"trust": True}, OWN])
def test_it_resumes_to_the_same_weights(run, tmp_path, again):
    interrupted(7000, out=tmp_path, steps=12_000, context="price", **SMALL, **OWN)
    with pytest.raises(InputError, match="cannot choose what is imported"):
        evcs_torch.train(out=tmp_path, resume=True)
    evcs_torch.train(out=tmp_path, resume=True, progress=False, **again)
    torch.testing.assert_close(stored(tmp_path)[0], stored(run)[0], rtol=0, atol=0)


def test_a_lambda_trains_and_must_be_passed_again(tmp_path):
    own = {"representation": lambda vehicles: vehicles.floor_kw}
    evcs_torch.train(out=tmp_path, steps=1, **SMALL, **own)
    with pytest.raises(InputError, match=r"cannot be imported\. Pass it again"):
        evcs_torch.evaluate(tmp_path, trust=True)
    assert evcs_torch.evaluate(tmp_path, **own).unmet_kwh == 0


def test_no_command_runs_a_strangers_code_unasked(own_file, capsys):
    own = ["representation=set", "features_extractor_class=mine.py:MaxOverVehicles"]
    assert main(train_command("run", "ppo", *own, "priority=mine.py:largest")) == 0
    Path("state.json").write_text(
        json.dumps({"time": "2024-01-02T10:00Z", "prices": 9, "vehicles": [CAR]})
    )
    commands = [
        ["evaluate", "run"],
        ["dispatch", "run", "state.json"],
        ["train", "--resume", "--out", "run"],
    ]
    own_file()
    for command in [*commands, ["export", "run", "--out", "policy.onnx"]]:
        assert "--trust" in refusal(capsys, *command)
    assert not Path("mark").exists()
    assert [main([*command, "--trust"]) for command in commands] == [0, 0, 0]
    assert Path("mark").exists()

    shutil.move("mine.py", "moved.py")
    assert "mine.py, which is not there" in refusal(capsys, *commands[0], "--trust")
    again = [
        "--priority",
        "moved.py:largest",
        "--set",
        "features_extractor_class=moved.py:MaxOverVehicles",
    ]
    assert [main(command + again) for command in commands] == [0, 0, 0]
    assert "one of the inputs" in refusal(capsys, *commands[0], *again, "--schedule", "moved.py")
    Path("moved.py").write_text(Path("moved.py").read_text().replace("amax(1)", "amin(1)"))
    assert "does not act as it did in training" in refusal(capsys, *commands[0], *again)


@pytest.mark.parametrize(
    ("agent", "own"),
    [
        ("ppo", {"algorithm": ideas.ResidualPPO}),
        ("ppo", {"policy": "ideas.SinePolicy", "optimizer_class": "torch.optim.AdamW"}),
        ("mlp", {"features_extractor_class": ideas.Residual}),
        ("mlp", {"policy": ideas.SinePolicy}),
        ("dqn", {"features_extractor_class": ideas.MaxOverVehicles, "representation": "set"}),
        ("sac", {"features_extractor_class": ideas.Residual, "action": "total"}),
    ],
)
def test_any_network_resumes_and_is_stored_as_it_was_trained(tmp_path, agent, own):
    off_policy = SMALL | {"steps": 2048, "learning_starts": 200, "batch_size": 32, "train_freq": 16}
    sizes = {"ppo": PPO_SMALL, "mlp": SMALL | {"steps": 4000}}.get(agent, off_policy)
    interrupted(1700, "workplace", agent, out=tmp_path, **sizes, **own)
    watcher, bills = Stop(), []
    watcher._on_training_end = lambda: bills.append(
        evcs_torch.evaluate(watcher.model, days="validation").cost
    )
    evcs_torch.train(out=tmp_path, resume=True, trust=True, progress=False, callback=watcher)

    history = evcs_torch.history(tmp_path)
    assert open_run(tmp_path).manifest.actor.kind == "model" and history.cost.nunique() > 1
    assert history.cost.iloc[-1] == pytest.approx(bills[0], rel=1e-6)
    kept = evcs_torch.evaluate(tmp_path, days="validation", trust=True).cost
    assert kept == pytest.approx(history.cost[history.kept].item(), rel=1e-6)
    if extractor := own.get("features_extractor_class"):
        found = [
            each
            for each in watcher.model.policy.modules()
            if type(each).__name__ == extractor.__name__
        ]
        assert any(weights.grad is not None for weights in found[0].parameters())


def test_a_policy_that_leaves_its_layers_stops_at_the_last_true_checkpoint(tmp_path):
    with pytest.raises(InputError, match=r"After 1,024 steps .* no longer acts as its layers do"):
        evcs_torch.train("workplace", "ppo", out=tmp_path, algorithm=ideas.Drifting, **PPO_SMALL)
    assert list(evcs_torch.history(tmp_path).steps) == [0, 512]


def test_an_own_network_is_exported(tmp_path):
    onnxruntime = pytest.importorskip("onnxruntime")
    own = {"features_extractor_class": ideas.Residual, "normalize": False, "context": "price"}
    evcs_torch.train("workplace", "ppo", out=tmp_path, **PPO_SMALL, **own)
    assert main(["export", str(tmp_path), "--trust", "--out", str(tmp_path / "policy.onnx")]) == 0
    tensors = stored(tmp_path)[0]
    session = onnxruntime.InferenceSession(tmp_path / "policy.onnx")
    (action,) = session.run(None, {"features": tensors["actor.example_obs"].numpy()})
    np.testing.assert_allclose(action, tensors["actor.example_action"], atol=1e-4)


def test_a_forged_run_cannot_call_a_function_of_a_trusted_package(tmp_path):
    evcs_torch.train(
        "workplace",
        "ppo",
        out=tmp_path,
        features_extractor_class=ideas.Residual,
        **PPO_SMALL | {"steps": 1},
    )
    key = "settings.agent.hyperparameters.policy_kwargs.features_extractor_class"
    forge(tmp_path, {key: "evcs_torch.train"})
    with pytest.raises(InputError, match="cannot choose what is imported"):
        evcs_torch.load(tmp_path)


def test_a_study_sends_its_code_to_workers_and_names_its_rows(own_file, capsys):
    Path("recipe.toml").write_text(
        "[agent]\nalgorithm = 'evcs_torch.Reinforce'\npolicy = 'mine.py:SinePolicy'\n"
        "[task]\nreward = 'mine.py:smooth'"
    )
    command = [
        "compare",
        "--agents",
        "recipe.toml",
        "--representations",
        "laxity",
        "mine.py:urgency",
    ]
    command += ["--priorities", "mine:largest", "--policies", "mine.py:when_cheap", *tiny_flags()]
    command += ["--seeds", "1", "--workers", "1", "--out", "study"]
    assert main(command) == 0
    table = pd.read_csv("study/results.csv")
    assert table[["agent", "representation", "priority"]].to_numpy().tolist() == [
        ["recipe", "laxity", "largest"],
        ["recipe", "urgency", "largest"],
        ["when_cheap", "laxity", "least-laxity"],
    ]
    alone = evcs_torch.evaluate(ideas.when_cheap, **{"generator.days": TINY["generator.days"]})
    assert table.cost[2] == pytest.approx(alone.cost)
    assert table.cost[1] == pytest.approx(
        evcs_torch.evaluate("study/runs/recipe_urgency_largest_seed0", trust=True).cost
    )
    report, printed = Path("study/report.html").read_text(encoding="utf-8"), capsys.readouterr().out
    assert all(name in text for name in ("urgency", "when_cheap") for text in (report, printed))

    with in_this_process() as jobs:
        assert main(command) == 0
    policies = "immediate", "latest", "optimal-totals", "constant"
    assert jobs == [f"{policy}_largest" for policy in policies]
    Path("mine.py").write_text(Path("mine.py").read_text().replace("1e-4", "1e-2"))
    assert "the reward 'smooth' returns other values" in refusal(capsys, *command)


def test_functions_without_names_of_their_own_are_refused_before_any_training(tmp_path):
    twins = [lambda v: v.floor_kw, lambda v: v.ceiling_kw]
    with pytest.raises(InputError, match="More than one representation would be called 'lambda'"):
        tiny_study(tmp_path / "study", representations=twins)
    with pytest.raises(InputError, match="'lambda' returned the shape"):
        tiny_study(tmp_path / "study", reward=lambda step: step.cost.sum())
    assert not (tmp_path / "study").exists()

    def laxity(vehicles):
        return vehicles.floor_kw

    table, _ = tiny_study(tmp_path, representations=["laxity", laxity], steps=1)
    assert table.representation.tolist() == ["laxity", "own-laxity"]
