"""Each script runs, on a small budget, and prints what it promises."""

import gzip
import json
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from studies import in_this_process

import evcs_torch
from evcs_torch.cli._main import build_parser
from evcs_torch.runs._settings import resolve

SCRIPTS = Path(__file__).parents[1] / "scripts"
OWN_TESTS = {
    "acn_benchmark.py",
    "build_benchmarks.py",
    "gradient_benchmark.py",
    "ocpp_back_end.py",  # in deploy/test_back_end.py
    "serve_benchmark.py",
    "slow_cars.py",
}
EXPECTED = {
    "optuna_search.py": (["4", "150000"], r"[12] pruned.*\nCaptured 0\.\d+ on validation days"),
    "paper_method.py": (["100000", "64"], r"price +-0\.[1-9]"),
    "swap_algorithm.py": (["300"], r"TD3: captured -?\d\.\d+, 0.0 kWh unmet\nDDPG: captured"),
    "study.py": (["1", "1"], r"laxity +vehicles\n.*\nlinear +-?\d\.\d+ +-?\d\.\d+\nppo +-?\d"),
}


@pytest.mark.parametrize("name", sorted({path.name for path in SCRIPTS.glob("*.py")} - OWN_TESTS))
def test_script(name, tmp_path, monkeypatch, capsys):
    arguments, pattern = EXPECTED[name]
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [name, *arguments])
    with in_this_process():
        runpy.run_path(str(SCRIPTS / name), run_name="__main__")
    assert re.search(pattern, capsys.readouterr().out)
    assert any((tmp_path / "runs").rglob("events.out.tfevents*"))


def test_the_benchmark_of_gradients(monkeypatch, capsys):
    pytest.importorskip("resource")
    monkeypatch.setattr(sys, "argv", ["", "--days", "1"])
    runpy.run_path(str(SCRIPTS / "gradient_benchmark.py"), run_name="__main__")
    difference = re.search(r"\d GB.*integer step's by (\S+) of it", capsys.readouterr().out, re.S)
    assert float(difference[1]) < 0.01


def test_the_benchmark_of_the_service(tmp_path, monkeypatch, capsys):
    run = evcs_torch.train(agent="latest", out=tmp_path, progress=False, **{"generator.days": 9})
    monkeypatch.setattr(sys, "argv", ["", str(run), "--timed", "3", "--calls", "20", "--stamped"])
    runpy.run_path(str(SCRIPTS / "serve_benchmark.py"), run_name="__main__")
    pattern = r"3 calls, one at a time: median \d.*After 20 calls from 4 clients: \d+\.\d MB"
    assert re.search(pattern, capsys.readouterr().out, re.S)


def test_the_benchmark_of_the_service_with_a_state_file(tmp_path, monkeypatch, capsys):
    run = evcs_torch.train(agent="latest", out=tmp_path, progress=False, **{"generator.days": 9})
    monkeypatch.setattr(sys, "argv", ["", str(run), "--timed", "3", "--calls", "12", "--state"])
    runpy.run_path(str(SCRIPTS / "serve_benchmark.py"), run_name="__main__")
    pattern = r"listed \d+% of the profiles.*After 12 calls .* MB, and a file of \d\.\d\d MB"
    assert re.search(pattern, capsys.readouterr().out, re.S)


def test_measured_power_fills_the_slow_cars(tmp_path, monkeypatch, capsys):
    run = evcs_torch.train(agent="planner", out=tmp_path, progress=False, **{"generator.days": 9})
    monkeypatch.setattr(sys, "argv", ["", str(run), "--days", "1"])
    runpy.run_path(str(SCRIPTS / "slow_cars.py"), run_name="__main__")
    rows = re.findall(r"(\S+) kWh unmet and (\S+) paid a day; (\d+)", capsys.readouterr().out)
    unmet_kwh, cost, pauses = zip(*(map(float, row) for row in rows), strict=True)
    assert unmet_kwh[0] == 0 and unmet_kwh[1] > 5 and max(unmet_kwh[3:]) < 0.2
    assert cost[-1] < cost[0] and pauses[-2] > 2 and pauses[-1] == 2


def test_the_benchmark_in_acn_sim(tmp_path, monkeypatch, capsys):
    acnsim = pytest.importorskip("acnportal.acnsim", exc_type=ImportError)
    settings = {"generator.days": 9, "slot_minutes": 5}
    run = evcs_torch.train(agent="immediate", out=tmp_path / "run", progress=False, **settings)
    # One hour at 32 A and 208 V gives 6.656 kWh, which is more than is asked.
    vehicle = acnsim.EV(0, 12, 3.0, "CA-303", "one", acnsim.Battery(50, 0, 6.6))
    queue = acnsim.EventQueue([acnsim.PluginEvent(0, vehicle)])
    events = tmp_path / "events.json.gz"
    events.write_bytes(gzip.compress(json.dumps(queue.to_json()).encode()))
    monkeypatch.setattr(sys, "argv", ["", str(run), str(events)])
    runpy.run_path(str(SCRIPTS / "acn_benchmark.py"), run_name="__main__")
    assert "100.0% of the energy is delivered. Every limit holds: True" in capsys.readouterr().out


@pytest.mark.skipif(not shutil.which("make"), reason="there is no make")
@pytest.mark.parametrize(("download_exit", "station"), [(0, "caltech-ercot"), (2, "workplace")])
def test_make_run_falls_back_to_generated_data(tmp_path, download_exit, station):
    evcs = tmp_path / "evcs"
    evcs.write_text(f'#!/bin/sh\n[ "$1" = download ] && exit {download_exit}\necho "$@"\n')
    evcs.chmod(0o755)
    command = ["make", "--silent", "--old-file=.venv/installed", f"BIN={tmp_path}", "run"]
    done = subprocess.run(command, cwd=SCRIPTS.parent, capture_output=True, text=True, check=True)
    args = build_parser().parse_args(done.stdout.split())
    assert (args.env, args.out) == (station, f"runs/small-{station}")
    assert ("GENERATED" in done.stderr) == bool(download_exit)
    names = [resolve(station, SCRIPTS.parent / each, {}).agent.name for each in args.agents]
    assert names == ["mlp-small", "ppo-small"]


@pytest.mark.skipif(not shutil.which("make"), reason="there is no make")
def test_the_quick_tests_exist_and_come_from_every_folder_of_tests():
    root = SCRIPTS.parent
    command = ["make", "--dry-run", "--old-file=.venv/installed-dev", "test-quick"]
    printed = subprocess.check_output(command, cwd=root, text=True)
    quick = {root / path for path in re.findall(r"tests/\S+\.py", printed)}
    every = set(root.glob("tests/*/test_*.py"))
    assert quick <= every
    assert {path.parent for path in quick} == {path.parent for path in every}
