import os
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import psutil
import pytest
import studies
import torch
from studies import TINY, recipe, tiny_flags, tiny_study

from evcs_torch.cli._main import main
from evcs_torch.runs._run import open_run
from evcs_torch.study._compare._local import worker_devices


def wait_until(condition):
    deadline = time.monotonic() + 600
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_a_killed_study_leaves_no_worker_and_goes_on_to_the_same_results(tmp_path, monkeypatch):
    agent, folder, stuck = recipe(tmp_path / "agent.toml"), tmp_path / "study", tmp_path / "stuck"
    script = tmp_path / "script.py"  # with no __main__ guard
    script.write_text(
        "import evcs_torch\n"
        f"evcs_torch.compare('workplace', {str(agent)!r}, 'laxity', 3, out={str(folder)!r}, "
        f"workers=1, device='cpu', **{TINY})\n"
    )
    monkeypatch.setenv("PYTHONPATH", str(Path(studies.__file__).parent), prepend=os.pathsep)
    driver = subprocess.Popen([sys.executable, script], env=os.environ | {"TROUBLE_1": str(stuck)})
    try:
        wait_until(lambda: stuck.exists() or driver.poll() is not None)
        workers = psutil.Process(driver.pid).children(recursive=True)
    finally:
        driver.kill()
        driver.wait()
    assert workers
    wait_until(lambda: all(map(has_ended, workers)))
    half_done = open_run(folder / "runs/unreliable_laxity_seed1").checkpoint.progress
    assert half_done.status == "training"
    assert half_done.steps > 0

    resumed, ran = tiny_study(folder, agent, seeds=3)

    assert ran == ["unreliable_laxity_seed1", "unreliable_laxity_seed2"]
    history = open_run(folder / "runs/unreliable_laxity_seed1").checkpoint.progress.history
    assert history[: len(half_done.history)] == half_done.history  # with their very seconds
    unbroken, _ = tiny_study(tmp_path / "unbroken", agent, seeds=3)
    pd.testing.assert_frame_equal(resumed.drop(columns="seconds"), unbroken.drop(columns="seconds"))


def test_a_run_that_raises_or_dies_loses_no_other(tmp_path, monkeypatch, capsys):
    agent, folder = recipe(tmp_path / "agent.toml"), tmp_path / "study"
    monkeypatch.setenv("TROUBLE_0", "die")
    monkeypatch.setenv("TROUBLE_1", "raise")
    axes = ["--agents", str(agent), "--representations", "laxity", "--seeds", "4"]

    code = main(["compare", *axes, *tiny_flags(), "--workers", "2", "--out", str(folder)])

    table, printed = pd.read_csv(folder / "results.csv"), capsys.readouterr()
    assert code == 1
    assert table.status.tolist() == ["failed", "failed", "finished", "finished"]
    assert "died with SIGKILL" in table.error[0]
    assert table.error[1] == "RuntimeError: =1+1 <b>no luck</b>"
    assert f"{table.captured.mean():.3f} (2 failed)" in printed.out
    assert f"tensorboard --logdir {folder}" in printed.out
    assert "unreliable_laxity_seed0 failed: Its process died" in printed.err
    assert "&lt;b&gt;no luck" in (folder / "report.html").read_text(encoding="utf-8")

    monkeypatch.undo()
    table, ran = tiny_study(folder, agent, seeds=4)
    assert ran == ["unreliable_laxity_seed0", "unreliable_laxity_seed1"]
    assert set(table.status) == {"finished"}


@pytest.mark.parametrize(
    ("devices", "workers", "expected"),
    [
        (["auto"], None, ["cuda:0", "cuda:1", "cuda:2"]),
        (["cuda:0", "cuda:2"], 4, ["cuda:0", "cuda:2", "cuda:0", "cuda:2"]),
        (["cpu"], None, ["cpu"] * 5),
    ],
)
def test_workers_are_spread_over_the_devices(monkeypatch, devices, workers, expected):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 3)
    monkeypatch.setattr("loky.cpu_count", lambda: 5)
    assert worker_devices(devices, workers) == expected
