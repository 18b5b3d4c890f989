"""Running the experiment: tune each algorithm, train it over seeds, and write what came of it."""

import json
import math
from collections.abc import Mapping
from datetime import date
from pathlib import Path
from typing import Any

import pandas as pd

from evcs_torch._output import write_atomically
from evcs_torch._progress import print_notes
from evcs_torch._protect import BASELINES_CSV, REPORT, RESULTS_CSV
from evcs_torch.study._compare._axes import Variant
from evcs_torch.study._compare._cells import Cell, check_seeds
from evcs_torch.study._compare._results import STUDY_FORMAT
from evcs_torch.study._compare._sites import study_site
from evcs_torch.study._compare._study import Runner, Study, run_study
from evcs_torch.study._compare._tables import baseline_table, run_table, write_table
from evcs_torch.study._report._day import day_profiles
from evcs_torch.study._report._page import write_page
from evcs_torch.study._reproduce import _figures
from evcs_torch.study._reproduce._claims import Claim, judge_claims
from evcs_torch.study._reproduce._days import paper_days
from evcs_torch.study._reproduce._measured import Measured
from evcs_torch.study._reproduce._methods import (
    ALGORITHM_2,
    MAX_LAXITY,
    METHODS,
    SWEPT_LAXITIES,
    Method,
)

_CLAIMS = "claims.json"
_TABLES = ("arrivals", "tuning", "weights", "test-days", "sweep")
_OUTPUTS = (RESULTS_CSV, BASELINES_CSV, REPORT, _CLAIMS, *(f"{name}.csv" for name in _TABLES))


def reproduce(
    settings: Mapping[str, Any],
    first_day: date | None,
    seeds: int,
    out: str | Path,
    runner: Runner,
    overwrite: bool,
    command: str,
) -> tuple[Measured, list[Claim]]:
    check_seeds(seeds, len(METHODS) * len(SWEPT_LAXITIES))
    trials = {
        (method.name, rate): method.cells(settings, rate, seeds=1)[0]
        for method in METHODS
        for rate in method.learning_rates
    }
    cells = list(trials.values())
    site = study_site(cells[0].settings, paper_days(cells[0].settings, first_day))
    sites = {Variant(): site}
    print_notes([*site.notes, "First choosing each algorithm's learning rate."], True)
    with run_study(out, cells, sites, runner, _OUTPUTS, overwrite, progress=True) as study:
        tuning = _tuning_table(study, trials)

    rates = tuning[tuning.chosen].set_index("method").learning_rate
    groups = {
        (method.name, laxity): method.cells(settings, rates[method.name], seeds, laxity)
        for method in METHODS
        for laxity in _laxities(method)
    }
    cells = [cell for group in groups.values() for cell in group]
    with run_study(out, cells, sites, runner, _OUTPUTS, overwrite=False, progress=True) as study:
        measured = Measured(study, groups)
        claims = judge_claims(measured)
        _write(measured, tuning, claims, command)
    return measured, claims


def _laxities(method: Method) -> tuple[int, ...]:
    return SWEPT_LAXITIES if method in ALGORITHM_2 else (MAX_LAXITY,)


def _tuning_table(study: Study, trials: Mapping[tuple[str, float], Cell]) -> pd.DataFrame:
    """Return each learning rate's validation cost. One that diverges does not fail the study."""
    rows = []
    for (method, rate), cell in trials.items():
        result = study.results.get(cell.name)
        kept = result.trained.progress.kept if result and result.trained else None
        rows.append(
            {
                "method": method,
                "learning_rate": rate,
                "validation_cost": kept.cost if kept else math.nan,
                "error": study.errors.get(cell.name, ""),
            }
        )
    table = pd.DataFrame(rows)
    cheapest = table.validation_cost.fillna(math.inf).groupby(table.method).idxmin()
    return table.assign(chosen=table.index.isin(cheapest))


def _write(measured: Measured, tuning: pd.DataFrame, claims: list[Claim], command: str) -> None:
    study = measured.study
    made = (measured.arrivals(), tuning, measured.weights, measured.test_days(), measured.sweep())
    tables = dict(zip(_TABLES, made, strict=True))
    for name, table in tables.items():
        write_table(study.folder / f"{name}.csv", table)
    laxities = [cell.settings.task.max_laxity for cell in study.cells]
    write_table(study.folder / RESULTS_CSV, run_table(study).assign(max_laxity=laxities))
    write_table(study.folder / BASELINES_CSV, baseline_table(study))
    stored = {"format": STUDY_FORMAT, "claims": [claim._asdict() for claim in claims]}
    write_atomically(study.folder / _CLAIMS, json.dumps(stored, indent=2) + "\n")
    pools = [pool for pool in measured.pools.values() if pool.runs]
    optimum = measured.baselines[-1]
    write_page(
        "reproduce.html",
        study,
        command,
        measured=measured,
        claims=claims,
        tables=tables,
        weights=measured.weight_summary(),
        algorithms=ALGORITHM_2,
        laxities=SWEPT_LAXITIES,
        arrivals=_figures.arrivals(tables["arrivals"]),
        training=_figures.training(pools) if pools else None,
        days=day_profiles(pools, optimum) if pools else [],
        sweep=_figures.sweep(tables["sweep"]),
    )
