"""`evcs rerun`, on a toy table; and the manual's tables against the stored figures."""

import json
import runpy
from pathlib import Path

import pandas as pd
import pytest
from studies import TINY, in_this_process

import evcs_torch
from evcs_torch.cli._main import main
from evcs_torch.study._compare._cells import grid
from evcs_torch.study._rerun import _figures, _studies, _tables
from evcs_torch.study._rerun._studies import STUDIES, Plan
from evcs_torch.study._rerun._tables import MISSING, TABLES, as_markdown, studies_of

DOCS = Path(__file__).parents[2] / "docs"
WRITER = runpy.run_path(str(DOCS / "write_tables.py"))
TOY = """| Policy | Here | Larger |
|---|--:|--:|
| `linear` | {{ toy.linear | with_range }} | {{ toy.larger.linear | share }} |
| Its lead | {{ toy.linear.leads.planner | lead }} | |
| `mlp` | {{ toy.mlp | share }} | |
"""


@pytest.fixture
def toy(tmp_path, monkeypatch):
    (tmp_path / "toy.md").write_text(TOY)
    plan = Plan("workplace", ("linear",), TINY, elsewhere={"larger": {"arrival_scale": 2}})
    monkeypatch.setitem(STUDIES, "toy", plan)
    monkeypatch.setitem(_tables.TABLES, "toy", tmp_path / "toy.md")
    monkeypatch.setattr(_studies, "_QUICK", {"steps": 1})
    for form, share in (("full", 0.123), ("quick", 0.456)):
        monkeypatch.setitem(_figures.STORED, form, tmp_path / f"{form}.json")
        ours = {"toy": {"linear": {"net_captured": share}}}
        _figures.write_figures(_figures.STORED[form], form, ours)

    def rerun(*flags):
        with in_this_process() as names:
            return main(["rerun", "toy", "--out", str(tmp_path / "out"), *flags]), names

    return rerun


def test_it_prints_the_stored_figures_beside_those_of_its_studies(toy, tmp_path, capsys):
    assert toy("--seeds", "2")[0] == 0
    out, lines = tmp_path / "out/full", capsys.readouterr().out.splitlines()
    shares = pd.read_csv(out / "toy/results.csv").net_captured
    here = f"{shares.mean():z.3f} ({shares.min():z.3f} to {shares.max():z.3f})"
    first = lines.index("linear")
    assert lines[first - 1].split() == ["New", "Stored"]
    assert lines[first + 1].split() == ["Here", *here.split(), "0.123"]
    assert lines[lines.index("mlp") + 1].split() == ["Here", MISSING, MISSING]
    runs = [out / f"toy/runs/linear_laxity_seed{seed}" for seed in (0, 1)]
    larger = sum(evcs_torch.evaluate(run, arrival_scale=2).net_captured for run in runs) / 2
    assert f"| `linear` | {here} | {larger:z.3f} |" in (out / "tables.md").read_text()
    lead = pd.read_csv(out / "toy/differences.csv").query("second == 'planner'").iloc[0]
    ends = lead.difference, lead.difference_low, lead.difference_high
    stored = json.loads((out / "figures.json").read_text())["studies"]["toy"]["linear"]
    assert stored["leads"]["planner"] == pytest.approx(ends, abs=1e-5)
    assert toy("--seeds", "2") == (0, [])  # nothing is trained twice


def test_the_quick_form_has_its_own_folder_and_figures(toy, tmp_path, capsys):
    code, jobs = toy("--quick")
    assert (code, [name for name in jobs if "seed" in name]) == (0, ["linear_laxity_seed0"])
    lines = capsys.readouterr().out.splitlines()
    assert lines[lines.index("linear") + 1].split()[-2:] == ["0.456", "0.123"]
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["quick"]


@pytest.mark.parametrize("name", ["figures.json", "tables.md"])
def test_a_file_of_the_users_is_not_replaced(toy, tmp_path, name, capsys):
    own = tmp_path / "out/full" / name
    own.parent.mkdir(parents=True)
    own.write_text("[1]")
    assert toy() == (2, []) and own.read_text() == "[1]"
    assert "Move that file" in capsys.readouterr().err
    assert main(["rerun", "promis", "--out", str(tmp_path)]) == 2
    assert "Did you mean 'promise'" in capsys.readouterr().err


def test_the_manuals_tables_are_those_of_the_stored_figures():
    pages = [page.read_text(encoding="utf-8") for page in WRITER["PAGES"]]
    shown = [match[2] for page in pages for match in WRITER["TABLE"].finditer(page)]
    assert sorted(shown) == sorted(TABLES)
    for page in pages:
        assert WRITER["with_tables"](page) == page, "run python docs/write_tables.py"


def test_the_picture_of_the_aggregation_can_read_its_page():
    gains = runpy.run_path(str(DOCS / "plot_aggregation.py"))["gains"](DOCS / "aggregation.md")
    assert len(gains) == 48  # two benchmarks, two settings, four learners and three rivals
    assert gains["Workplace", "The paper's", "mlp", "vehicles"] == (0.111, 0.073)
    assert gains["Campus", "Ours", "dqn", "set"] == (-0.007, 0.024)


def test_the_page_of_benchmarks_names_every_table():
    page = (DOCS / "benchmarks.md").read_text(encoding="utf-8")
    assert [table for table in TABLES if f"| `{table}` |" not in page] == []


def test_every_study_is_shown_can_be_set_up_and_has_its_quick_figures():
    assert set().union(*map(studies_of, TABLES)) == STUDIES.keys()
    for plan in STUDIES.values():
        assert grid(plan.env, plan.agents, plan.representations[:1], (), 1, plan.quick().settings)
    quick = _figures.read_figures(_figures.STORED["quick"])["studies"]
    assert not any(MISSING in as_markdown(table, quick) for table in _tables.README_TABLES)
