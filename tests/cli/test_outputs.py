"""No output of any command replaces an input, or a file of a run or a study."""

import shutil
from pathlib import Path

import pytest
from studies import tiny_flags
from tiny_runs import refusal

import evcs_torch
from evcs_torch.cli._main import main

STORED = Path(__file__).parents[1] / "stored" / "format-1"
RUN = "study/runs/linear_laxity_seed0"
WRITERS = {
    "evaluate": ["evaluate", "latest", "--set", "generator.days=10", "--schedule"],
    "export": ["export", "study/runs/linear_totals_seed0", "--overwrite", "--out"],
    "prices": ["data", "prices", "prices.csv", "--out"],
    "sessions": ["data", "sessions", "log.csv", "--out"],
}


@pytest.fixture
def unchanged(tmp_path, monkeypatch):
    """Work in a folder with a study, a station and its files. Returns a check on them."""
    monkeypatch.chdir(tmp_path)
    shutil.copytree(STORED / "study", "study")
    hours = [f"2024-01-{1 + i // 24:02}T{i % 24:02}:00:00-06:00" for i in range(240)]
    prices = [f"{hour},{i * 7 % 50}" for i, hour in enumerate(hours)]
    stays = [f"{i},{hours[i]},{hours[i + 6]},9" for i in range(0, 230, 5)]
    Path("prices.csv").write_text("\n".join(["time,price", *prices]))
    Path("log.csv").write_text("\n".join(["id,arrival,departure,energy_kwh", *stays]))
    Path("site.toml").write_text("[data]\nprices = 'prices.csv'\nsessions = 'log.csv'")
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    return lambda: all(path.read_bytes() == content for path, content in before.items())


@pytest.mark.parametrize("command", WRITERS)
@pytest.mark.parametrize(
    "target",
    [
        f"{RUN}/weights.safetensors",
        f"{RUN}/../linear_laxity_seed0/run.json",
        f"{RUN}/result.json",
        "study/results.csv",
        "study/study.json",
        "study/baselines/planner.json",
    ],
)
def test_runs_and_studies_are_safe(unchanged, capsys, command, target):
    assert "is part of the" in refusal(capsys, *WRITERS[command], target)
    assert unchanged()


def test_a_link_is_followed_and_so_is_the_python_call(unchanged, capsys):
    Path("link").symlink_to(RUN)
    assert "part of the run" in refusal(capsys, *WRITERS["evaluate"], "link/run.json")
    with pytest.raises(evcs_torch.InputError, match="part of the run"):
        evcs_torch.evaluate(RUN).write_schedule(f"{RUN}/weights.safetensors")
    assert unchanged()


@pytest.mark.parametrize("target", ["prices.csv", "log.csv", "site.toml"])
def test_inputs_are_safe_though_only_the_station_file_names_them(unchanged, capsys, target):
    command = ["evaluate", "latest", "--env", "site.toml", "--schedule", target]
    assert "one of the inputs" in refusal(capsys, *command)
    assert unchanged()


def test_overwriting_a_study_spares_an_input_with_the_name_of_a_table(unchanged, capsys):
    shutil.copy("prices.csv", "results.csv")
    command = ["compare", "--prices", "results.csv", *tiny_flags(), "--out", ".", "--overwrite"]
    assert "one of the inputs" in refusal(capsys, *command)
    assert Path("results.csv").read_bytes() == Path("prices.csv").read_bytes()


def test_a_schedule_may_lie_beside_a_run_and_replace_an_earlier_one(unchanged):
    for _ in range(2):
        assert main(["evaluate", RUN, "--schedule", f"{RUN}/schedule.csv"]) == 0
    assert Path(RUN, "schedule.csv").read_text().startswith("time,id,kw\n")
    assert unchanged()


def test_a_file_that_cannot_be_opened_is_named_without_an_error_number(tmp_path, capsys):
    missing = tmp_path / "state.json"
    message = refusal(capsys, "dispatch", tmp_path / "run", missing)
    assert message.startswith(f"Cannot use {missing}: ") and "Errno" not in message
