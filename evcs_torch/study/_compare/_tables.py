"""A study's results as tables."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from evcs_torch._output import inert, write_atomically
from evcs_torch.envs._task import Task, label
from evcs_torch.study._compare._axes import Variant
from evcs_torch.study._compare._results import STUDY_FORMAT, Figures
from evcs_torch.study._compare._study import Study

_TRAINING = ("state_size", "parameters", "steps", "seconds", "kept_step")
_COUNTS = ("turned_away", "days", "state_size", "parameters", "steps", "kept_step")


def run_table(study: Study) -> pd.DataFrame:
    """A row for each run, then for each of the user's policies. A failed one has no figures."""
    rows = []
    for name, settings, variant, _ in study.cells:
        training: dict[str, Any] = dict.fromkeys(_TRAINING)
        if (result := study.results.get(name)) and (trained := result.trained):
            progress = trained.progress
            sizes = (trained.state_size, trained.parameters)
            values = (*sizes, progress.steps, round(progress.seconds, 2), progress.kept.steps)
            training = dict(zip(_TRAINING, values, strict=True))
        run = _policy(settings.agent.name, settings.task, settings.train.seed)
        rows.append((variant, run | _figures(study, name) | training | _status(study, name)))
    for name, task, site, billed, _ in study.guests:
        figures = billed.figures.model_dump() | dict.fromkeys(_TRAINING)
        status = {"status": "finished", "error": "", "name": name}
        rows.append((site, _policy(name, task, None) | figures | status))
    return _table(study, rows, "seed").astype({"seed": "Int64"} if study.guests else {})


def baseline_table(study: Study) -> pd.DataFrame:
    rows = []
    for name, policy, rule, site, _ in study.baselines:
        baseline = {"baseline": policy, "priority": label(rule)}
        rows.append((site, baseline | _figures(study, name) | _status(study, name)))
    return _table(study, rows, "priority")


def with_axes(
    table: pd.DataFrame, study: Study, variants: Sequence[Variant], after: str
) -> pd.DataFrame:
    """A column for each varied setting. A figure of the same name becomes `measured_<name>`."""
    place = list(table).index(after) + 1
    table = table.rename(columns={key: f"measured_{key}" for key in study.keys})
    for key in reversed(study.keys):
        table.insert(place, key, [variant.values.get(key) for variant in variants])
    return table


def write_table(path: Path, table: pd.DataFrame) -> None:
    cells = table.astype(object).map(lambda cell: inert(cell) if isinstance(cell, str) else cell)
    write_atomically(
        path, cells.assign(format=STUDY_FORMAT).to_csv(index=False, lineterminator="\n")
    )


def _figures(study: Study, name: str) -> dict[str, Any]:
    result = study.results.get(name)
    return result.figures.model_dump() if result else dict.fromkeys(Figures.model_fields)


def _status(study: Study, name: str) -> dict[str, str]:
    status = "finished" if name in study.results else "failed"
    return {"status": status, "error": study.errors.get(name, ""), "name": name}


def _policy(name: str, task: Task, seed: int | None) -> dict[str, Any]:
    choices = {"representation": label(task.representation), "priority": label(task.priority)}
    return {"agent": name, **choices, "seed": seed}


def _table(study: Study, rows: list[tuple[Variant, dict[str, Any]]], after: str) -> pd.DataFrame:
    table = pd.DataFrame([row for _, row in rows])
    types = {name: "Int64" for name in _COUNTS if name in table}
    types |= dict.fromkeys(("net_captured", "captured", "unmet_kwh"), "float64")
    return with_axes(table.astype(types), study, [variant for variant, _ in rows], after)
