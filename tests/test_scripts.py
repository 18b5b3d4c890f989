"""Each script runs, on a small budget, and prints what it promises."""

import re
import runpy
import sys
from pathlib import Path

import pytest

SCRIPTS = Path(__file__).parents[1] / "scripts"
BUILDER = "build_benchmarks.py"  # it has tests of its own
EXPECTED = {
    "optuna_search.py": (["4", "150000"], r"[12] pruned.*\nCaptured 0\.\d+ on validation days"),
    "paper_method.py": (["100000", "64"], r"price +-0\.[1-9]"),
    "swap_algorithm.py": (["300"], r"TD3: captured -?\d\.\d+, 0.0 kWh unmet\nDDPG: captured"),
    "study.py": (["1", "1"], r"laxity +vehicles\n.*\nlinear +-?\d\.\d+ +-?\d\.\d+\nppo +-?\d"),
}


@pytest.mark.parametrize("name", sorted({path.name for path in SCRIPTS.glob("*.py")} - {BUILDER}))
def test_script(name, tmp_path, monkeypatch, capsys):
    arguments, pattern = EXPECTED[name]
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [name, *arguments])
    runpy.run_path(str(SCRIPTS / name), run_name="__main__")
    assert re.search(pattern, capsys.readouterr().out)
    assert any((tmp_path / "runs").rglob("events.out.tfevents*"))
