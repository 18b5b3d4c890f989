"""Damaged runs, and runs from strangers."""

import json
import pickle
import shutil
import sys
from importlib.util import find_spec

import numpy as np
import pytest
import torch
from tiny_runs import forge, refusal, train_command

import evcs_torch
from evcs_torch.cli._main import main
from evcs_torch.runs import _monitor

STATE = {"time": "2024-01-02T10:00Z", "prices": [30], "vehicles": []}
MANIFEST, WEIGHTS = "run.json", "weights.safetensors"


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """An unfinished run, so that resuming has work to do."""
    folder, write = tmp_path_factory.mktemp("original"), _monitor.write_checkpoint

    def write_then_stop(folder, checkpoint):
        write(folder, checkpoint)
        if checkpoint.progress.steps:
            raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_monitor, "write_checkpoint", write_then_stop)
        main(train_command(folder, "linear", "steps=3000", "context=price"))
    return folder


@pytest.fixture
def run(original, tmp_path):
    (tmp_path / "state.json").write_text(json.dumps(STATE))
    return shutil.copytree(original, tmp_path / "run")


def commands(run):
    return [
        ["evaluate", str(run)],
        ["dispatch", str(run), str(run.parent / "state.json")],
        ["export", str(run), "--out", str(run.parent / "policy.onnx")],
        ["train", "--out", str(run), "--resume"],
    ]


def test_a_run_records_its_origin(run):
    tables = json.loads((run / MANIFEST).read_text())
    assert tables["format"] == 9 and tables["settings"]["agent"]["steps"] == 3000
    assert tables["versions"]["numpy"] == np.__version__


@pytest.mark.parametrize(
    ("name", "spoil"),
    [
        (MANIFEST, lambda content: content[:-40]),
        (MANIFEST, lambda content: b"[1]"),
        (MANIFEST, lambda content: b"[" * 100_000),
        (MANIFEST, lambda content: content.replace(b'"vehicles": ', b'"vehicles": 1', 1)),
        (MANIFEST, lambda content: content.replace(b'"stay_slots": ', b'"stay_slots": 1')),
        (MANIFEST, None),
        (WEIGHTS, lambda content: content[:-1]),
        (WEIGHTS, lambda content: b""),
        (WEIGHTS, lambda content: content[:-1] + bytes([content[-1] ^ 1])),
        (WEIGHTS, lambda content: b"\xff" * 8 + content[8:]),
    ],
)
def test_every_command_says_that_a_run_is_damaged(run, capsys, name, spoil):
    content = (run / name).read_bytes()
    (run / name).write_bytes(spoil(content)) if spoil else (run / name).unlink()
    for command in commands(run):
        message = refusal(capsys, *command)
        assert "is damaged" in message and name in message


@pytest.mark.parametrize("name", [MANIFEST, WEIGHTS])
def test_no_flipped_bit_passes(run, name):
    content, rng = (run / name).read_bytes(), np.random.default_rng(0)
    for place in rng.integers(len(content), size=60):
        flipped = bytearray(content)
        flipped[place] ^= 1 << rng.integers(8)
        (run / name).write_bytes(flipped)
        with pytest.raises(evcs_torch.InputError, match="is damaged"):
            evcs_torch.load(run)


def test_an_editor_may_save_the_manifest_again(run):
    before = evcs_torch.evaluate(run).cost
    text = json.dumps(json.loads((run / MANIFEST).read_text()), indent=4, sort_keys=True)
    (run / MANIFEST).write_text(text, "utf-8-sig", newline="\r\n")
    assert evcs_torch.evaluate(run).cost == before


def test_missing_weights_and_newer_formats(run, capsys):
    (run / WEIGHTS).unlink()
    for command in commands(run)[:3]:
        assert f"has no {WEIGHTS}" in refusal(capsys, *command)
    (run / MANIFEST).write_text('{"format": 99, "all else": "differs"}')
    for command in commands(run):
        assert "format 99, which is newer" in refusal(capsys, *command)
    assert "no run in" in refusal(capsys, "export", run.parent, "--out", run.parent / "x.onnx")


@pytest.mark.parametrize(
    "changes",
    [
        {"format": True},
        {"format": "1"},
        {"settings": []},
        {"timezone": "Mars/Olympus"},
        {"scaling.context_std": [0]},
        {"scaling.ports": 10**9},
        {"scaling.vehicles": 1.7e308, "scaling.rate_kw": 5e-324},
        {"actor.kind": "os.system"},
        {"actor.layers": ["os.system", 1]},
        {"actor.layers": [10**7, 10**7, 1]},
        {"actor.layers": [1] * 100_000},
        {"actor.layers": []},
        {"actor.memory": [8, 10**7]},
        {"actor.action_range": None},
        {"settings.task.action": "per-vehicle"},
        {f"settings.task.max_{name}": 2000 for name in ("laxity", "demand")}
        | {"settings.task.representation": "laxity-demand"},
    ],
    ids=lambda changes: str(changes)[:50],
)
def test_a_forged_manifest_is_refused(run, changes):
    forge(run, changes)
    with pytest.raises(evcs_torch.InputError, match="is damaged"):
        evcs_torch.load(run)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda tensors, content: tensors["actor.layers.0.bias"].fill_(torch.nan),
        lambda tensors, content: tensors.update({"actor.layers.0.bias": torch.zeros(1).half()}),
        lambda tensors, content: tensors.update({"actor.layers.0.bias": torch.zeros(2)}),
        lambda tensors, content: content["progress"].update(history=[]),
        lambda tensors, content: content["progress"].update(steps=-1),
        lambda tensors, content: content.update(learner={"tensor": "none"}),
    ],
)
def test_a_forged_checkpoint_is_refused(run, spoil):
    forge(run, spoil=spoil)
    with pytest.raises(evcs_torch.InputError, match="is damaged"):
        evcs_torch.load(run)


def test_a_learner_of_another_shape_is_not_resumed(run, capsys):
    forge(run, spoil=lambda tensors, content: content.update(learner=None))
    assert "does not fit its agent" in refusal(capsys, *commands(run)[3])


def test_resuming_with_another_scaling_is_refused(run, capsys):
    forge(run, {"scaling.context_mean": [9.0]})
    assert "other features" in refusal(capsys, *commands(run)[3])


@pytest.fixture
def planted(run, monkeypatch):
    """A module in the run's folder, which is on the path. Importing it would leave a mark."""
    (run / "planted.py").write_text(f"open({str(run / 'mark')!r}, 'w').close()")
    monkeypatch.syspath_prepend(run)
    yield
    assert not (run / "mark").exists() and "planted" not in sys.modules


@pytest.mark.parametrize("algorithm", ["planted.Agent", "planted:evcs_torch.PPO"])
def test_a_run_cannot_name_an_import(run, planted, capsys, algorithm):
    forge(run, {"settings.agent.algorithm": algorithm, "settings.agent.policy": "planted.Policy"})
    evaluate, dispatch, export, resume = commands(run)
    assert [main(evaluate), main(dispatch)] == [0, 0]
    assert main(export) == (0 if find_spec("onnxscript") else 2)
    assert "cannot choose what is imported" in refusal(capsys, *resume)


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("algorithm", "evcs_torch.train", "not a Stable-Baselines3 algorithm"),
        ("algorithm", "stable_baselines3.planted", "Unknown algorithm"),
        ("policy", "planted.Policy", "cannot choose what is imported"),
        ("hyperparameters.env", "planted:Env-v0", "Unknown Reinforce hyperparameter"),
        ("hyperparameters.tensorboard_log", "planted", "Unknown Reinforce hyperparameter"),
        (
            "hyperparameters.policy_kwargs",
            {"activation_fn": "planted.Act"},
            "cannot choose what is",
        ),
        ("hyperparameters.policy_kwargs", {"optimizer_class": "planted.Adam"}, "optimizer_class"),
        ("hyperparameters.policy_kwargs", "__import__('planted')", "policy_kwargs"),
    ],
)
def test_nor_can_its_hyperparameters(run, planted, capsys, key, value, message):
    forge(run, {f"settings.agent.{key}": value})
    assert message in refusal(capsys, *commands(run)[3])


def test_nothing_is_unpickled(run, planted, capsys):
    payload = b"cplanted\nanything\n."
    assert pickle.loads(payload.replace(b"planted\nanything", b"os\nsep")) in "/\\"
    for name in ("model.zip", "policy.pth", "vecnormalize.pkl"):
        (run / name).write_bytes(payload)
    evaluate, dispatch, _, resume = commands(run)
    assert [main(evaluate), main(dispatch), main(resume)] == [0, 0, 0]
    (run / WEIGHTS).write_bytes(payload)
    for command in commands(run):
        assert "is damaged" in refusal(capsys, *command)
