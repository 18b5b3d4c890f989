"""Kills, failing writes and divergence."""

import errno
import multiprocessing
import os
import shutil
import signal

import pytest
import torch
from filelock import FileLock
from stable_baselines3 import DQN
from tiny_runs import refusal, run_until_signal, stored, train_command

import evcs_torch
from evcs_torch.cli._main import main
from evcs_torch.runs import _monitor, _train

STEP = "evcs_torch.envs._batch:Batch.advance"
SAVE = "evcs_torch.runs._monitor:write_checkpoint"
posix = pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")


def interrupt(arguments, function, call, signal_name):
    """The exit code of a real process, forked from one that has done the slow imports."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["evcs_torch.runs._train", "torch._dynamo"])
    child = context.Process(target=run_until_signal, args=(arguments, function, call, signal_name))
    child.start()
    child.join()
    return child.exitcode


def resume(folder):
    assert main(["train", "--out", str(folder), "--resume"]) == 0


def outcome(folder):
    """The kept weights, and each validation's, which for a linear policy are all there is."""
    tensors, content = stored(folder)
    progress = content["progress"]
    history = [each | {"seconds": 0, "episode_reward": 0} for each in progress["history"]]
    return {name: tensor.tolist() for name, tensor in tensors.items()}, history, progress["status"]


def files(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    main(train_command(folder))
    _, history, _ = outcome(folder)
    assert len(history) == 5 and history[1]["weights"] != history[-1]["weights"]
    return folder


def stop_after(monkeypatch, arguments, checkpoints):
    calls, write = iter(range(1, 99)), _monitor.write_checkpoint

    def write_then_stop(*args):
        write(*args)
        if next(calls) == checkpoints:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(_monitor, "write_checkpoint", write_then_stop)
        assert main(arguments) == 130


@posix
@pytest.mark.parametrize(
    ("function", "call", "signal_name"),
    [
        ("os:fsync", 1, "SIGKILL"),  # while run.json is written
        (SAVE, 1, "SIGKILL"),  # before there is a checkpoint
        ("os:fsync", 5, "SIGKILL"),  # while the third is written
        (STEP, 500, "SIGKILL"),
        (SAVE, 5, "SIGKILL"),  # with all the training done
        ("os:fsync", 4, "SIGINT"),
        ("torch.optim:Adam.step", 6, "SIGINT"),
    ],
)
def test_a_killed_run_resumes_to_the_same_weights(unbroken, tmp_path, function, call, signal_name):
    code = interrupt(train_command(tmp_path), function, call, signal_name)
    assert code == (130 if signal_name == "SIGINT" else -signal.SIGKILL)
    assert main([*train_command(tmp_path), "--resume"]) == 0
    assert outcome(tmp_path) == outcome(unbroken)
    assert not list(tmp_path.glob("*partial*"))


@pytest.mark.parametrize("agent", ["mlp", "per-vehicle", "feature-q"])
def test_the_other_episodic_agents_resume_exactly(tmp_path, monkeypatch, agent):
    main(train_command(tmp_path / "whole", agent, "steps=6000"))
    stop_after(monkeypatch, train_command(tmp_path / "broken", agent, "steps=6000"), 3)
    resume(tmp_path / "broken")
    assert outcome(tmp_path / "broken") == outcome(tmp_path / "whole")


@pytest.mark.parametrize("agent", ["ppo", "sac", "dqn"])
def test_sb3_agents_go_on_from_their_whole_state(tmp_path, monkeypatch, agent):
    stop_after(monkeypatch, train_command(tmp_path, agent), 3)
    (tensors, before), restored = stored(tmp_path), {}
    start = _monitor.Monitor._on_training_start

    def look(monitor):
        learner = _train._run._take_tensors(_monitor.learner_state(monitor.model), live := {})
        restored.update(learner=learner, tensors=[tensor.clone() for tensor in live.values()])
        start(monitor)

    monkeypatch.setattr(_monitor.Monitor, "_on_training_start", look)
    resume(tmp_path)
    names = sorted((n for n in tensors if n.startswith("learner")), key=lambda n: int(n[8:]))
    assert "exp_avg_sq" in str(restored["learner"])
    torch.testing.assert_close(restored["tensors"], [tensors[n] for n in names], rtol=0, atol=0)
    old, new = before["progress"], stored(tmp_path)[1]["progress"]
    assert new["history"][:3] == old["history"] and new["updates"] > old["updates"] > 0
    assert (new["status"], old["steps"], new["steps"]) == ("finished", 1024, 2048)


def test_a_late_resume_refills_the_buffer_by_the_policy_and_goes_on_learning(
    tmp_path, monkeypatch, capsys
):
    """Less of the budget is left than `learning_starts`."""
    command = train_command(tmp_path, "dqn", "learning_starts=800")
    stop_after(monkeypatch, command, 4)
    before, seen = stored(tmp_path)[1]["progress"], {}
    start, predict = _monitor.Monitor._on_training_start, DQN.predict

    def look(monitor):
        seen.update(stored=monitor.model.replay_buffer.size() * 16, at=monitor.model.num_timesteps)
        start(monitor)

    def count(model, *args, **kwargs):
        seen.setdefault("chosen_at", []).append(model.num_timesteps)
        return predict(model, *args, **kwargs)

    monkeypatch.setattr(_monitor.Monitor, "_on_training_start", look)
    monkeypatch.setattr(DQN, "predict", count)
    resume(tmp_path)
    after = stored(tmp_path)[1]["progress"]
    assert before["steps"] == seen["stored"] == seen["at"] == 1536
    assert set(seen["chosen_at"]) >= set(range(800, 2048, 16))
    assert (after["steps"], after["updates"] - before["updates"]) == (2048, 512 // (16 * 16))
    assert "first plays 1,536 steps to fill it again" in capsys.readouterr().err


def fill_the_disk(patch, function, at_call):
    calls = iter(range(1, 99))

    def fail(*args):
        if next(calls) >= at_call:
            raise OSError(errno.ENOSPC, "No space left on device")

    patch.setattr(function, fail)


def test_a_failing_write_keeps_the_last_checkpoint(unbroken, tmp_path, monkeypatch, capsys):
    with monkeypatch.context() as patch:
        fill_the_disk(patch, "os.fsync", at_call=5)
        assert "No space left" in refusal(capsys, *train_command(tmp_path))
    assert outcome(tmp_path)[1] == outcome(unbroken)[1][:2]
    assert "not finished" in evcs_torch.evaluate(tmp_path).notes[-1]
    resume(tmp_path)
    assert outcome(tmp_path) == outcome(unbroken)


@pytest.mark.filterwarnings("error::pytest.PytestUnhandledThreadExceptionWarning")
def test_a_failing_log_stops_with_one_message(unbroken, tmp_path, monkeypatch, capsys):
    with monkeypatch.context() as patch:
        fill_the_disk(patch, "tensorboard.summary.writer.record_writer.RecordWriter.write", 20)
        assert "go on with --resume" in refusal(capsys, *train_command(tmp_path))
    resume(tmp_path)
    assert outcome(tmp_path) == outcome(unbroken)


def test_a_run_is_replaced_only_when_asked(unbroken, tmp_path, monkeypatch, capsys):
    folder = shutil.copytree(unbroken, tmp_path / "run")
    (folder / "notes.txt").write_text("mine")
    before, other = files(folder), train_command(folder, "linear", "train.seed=1", "steps=1000")
    assert "already holds a run" in refusal(capsys, *other)
    assert "agent.steps = 12000, not 1000" in refusal(capsys, *other, "--resume")
    assert "not both" in refusal(capsys, *other, "--resume", "--overwrite")
    assert "gama" in refusal(capsys, *other, "--overwrite", "--set", "gama=1")
    with monkeypatch.context() as patch:
        fill_the_disk(patch, "os.fsync", at_call=1)
        assert "No space left" in refusal(capsys, *other, "--overwrite")
    with FileLock(folder / ".lock"), monkeypatch.context() as patch:
        patch.setattr(_train, "_LOCK_SECONDS", 0)
        assert "Another process" in refusal(capsys, *other, "--overwrite")
    resume(folder)  # it is finished, so there is nothing to do
    assert files(folder) | {".lock": b""} == before | {".lock": b""}
    main([*other, "--overwrite"])
    assert len(outcome(folder)[1]) == 2 and files(folder)["notes.txt"] == b"mine"
    assert len(list((folder / "tensorboard").iterdir())) == 1


def test_a_moved_run_and_vanished_data(tmp_path, monkeypatch, capsys):
    prices, moved = tmp_path / "prices.csv", tmp_path / "moved.csv"
    rows = [f"2024-01-{1 + i // 24:02}T{i % 24:02}:00:00-06:00,{i * 7 % 50}" for i in range(240)]
    prices.write_text("\n".join(["time,price", *rows]))
    stop_after(monkeypatch, [*train_command(tmp_path / "old"), "--prices", str(prices)], 2)
    cost = evcs_torch.evaluate(tmp_path / "old").cost
    folder = (tmp_path / "old").rename(tmp_path / "new")
    assert evcs_torch.evaluate(folder).cost == cost

    prices.rename(moved)
    car = {"id": "A", "energy_kwh": 1, "departure": "2024-01-02T10:15Z"}
    assert evcs_torch.load(folder).dispatch("2024-01-02T10:00Z", 9, [car])["kw"] == {"A": 4}
    assert "prices.csv is gone" in refusal(capsys, "evaluate", folder)
    again = ["train", "--out", str(folder), "--resume"]
    assert "prices.csv is gone" in refusal(capsys, *again)
    prices.write_text(moved.read_text().replace(",49", ",48"))
    assert "other contents" in refusal(capsys, *again)
    assert main([*again, "--prices", str(moved)]) == 0
    assert outcome(folder)[2] == "finished"


@pytest.mark.parametrize("agent", ["linear", "ppo", "dqn", "sac", "per-vehicle"])
def test_a_nan_stops_training_at_the_last_good_checkpoint(tmp_path, monkeypatch, capsys, agent):
    write, good = _monitor.write_checkpoint, []

    def write_then_poison(*args):
        write(*args)
        good.append(outcome(tmp_path))
        if len(good) == 2:
            monkeypatch.setattr(torch.optim.Adam, "step", poisoned_step)
            monkeypatch.setattr(torch.optim.AdamW, "step", poisoned_step)

    def poisoned_step(optimizer):
        for weights in optimizer.param_groups[0]["params"]:
            weights.data.fill_(torch.nan)

    monkeypatch.setattr(_monitor, "write_checkpoint", write_then_poison)
    assert "Training diverged" in refusal(capsys, *train_command(tmp_path, agent))
    assert outcome(tmp_path) == (*good[1][:2], "diverged")
    assert evcs_torch.evaluate(tmp_path).unmet_kwh == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize("agent", ["mlp", "ppo"])
def test_a_wild_learning_rate_diverges(tmp_path, capsys, agent):
    command = train_command(tmp_path, agent, "learning_rate=1e6")
    assert "lower learning_rate" in refusal(capsys, *command)
    assert all(tensor.isfinite().all() for tensor in stored(tmp_path)[0].values())
    assert "diverged" in refusal(capsys, "train", "--out", tmp_path, "--resume")
