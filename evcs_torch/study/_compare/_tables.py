"""A study's results as tables."""

from pathlib import Path
from typing import Any

import pandas as pd

from evcs_torch._output import inert, write_atomically
from evcs_torch.envs._task import label
from evcs_torch.study._compare._results import STUDY_FORMAT, Figures
from evcs_torch.study._compare._study import Study

_TRAINING = ("state_size", "parameters", "steps", "seconds", "kept_step")
_COUNTS = ("turned_away", "days", "state_size", "parameters", "steps", "kept_step")


def run_table(study: Study) -> pd.DataFrame:
    """A row for each run, then for each of the user's policies. A failed one has no figures."""
    rows = []
    for name, settings in study.cells:
        training: dict[str, Any] = dict.fromkeys(_TRAINING)
        if (result := study.results.get(name)) and (trained := result.trained):
            progress = trained.progress
            sizes = (trained.state_size, trained.parameters)
            values = (*sizes, progress.steps, round(progress.seconds, 2), progress.best.steps)
            training = dict(zip(_TRAINING, values, strict=True))
        axes = {
            "agent": settings.agent.name,
            "representation": label(settings.task.representation),
            "priority": label(settings.task.priority),
            "seed": settings.train.seed,
        }
        rows.append(axes | _figures(study, name) | training | _status(study, name))
    for name, task, billed, _ in study.guests:
        axes = {
            "agent": name,
            "representation": label(task.representation),
            "priority": label(task.priority),
            "seed": None,
        }
        status = {"status": "finished", "error": "", "name": name}
        rows.append(axes | billed.figures.model_dump() | dict.fromkeys(_TRAINING) | status)
    return _table(rows).astype({"seed": "Int64"} if study.guests else {})


def baseline_table(study: Study) -> pd.DataFrame:
    return _table(
        [
            {"baseline": policy, "priority": label(rule)}
            | _figures(study, name)
            | _status(study, name)
            for name, policy, rule in study.baselines
        ]
    )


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


def _table(rows: list[dict[str, Any]]) -> pd.DataFrame:
    types = {name: "Int64" for name in _COUNTS if name in rows[0]}
    return pd.DataFrame(rows).astype(
        types | dict.fromkeys(("net_captured", "captured", "unmet_kwh"), "float64")
    )
