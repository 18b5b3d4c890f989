"""Running the cells of a study that are not yet finished."""

import pickle
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

from evcs_torch._errors import InputError
from evcs_torch.agents._recipe import build_model
from evcs_torch.baselines._judge import Judge
from evcs_torch.data._timeline import Timeline
from evcs_torch.envs._batch import Batch
from evcs_torch.envs._sb3 import StationVecEnv
from evcs_torch.envs._scaling import fit_scaling
from evcs_torch.envs._station import Days
from evcs_torch.envs._task import label
from evcs_torch.envs._tensor_env import StationEnv
from evcs_torch.runs._progress import print_notes, progress_bar
from evcs_torch.runs._run import data_hashes
from evcs_torch.runs._train import locked
from evcs_torch.study._compare._cells import Baseline, Cell, Job, baselines_of
from evcs_torch.study._compare._folder import claim, stored_result
from evcs_torch.study._compare._guests import Entrant, Guest, bill_guest
from evcs_torch.study._compare._local import run_locally, worker_devices
from evcs_torch.study._compare._ray import ray_runner
from evcs_torch.study._compare._results import Result
from evcs_torch.study._compare._work import Endings, Shared

Runner = Callable[[Sequence[Job], Shared, Path], Endings]


@dataclass(frozen=True)
class Study:
    folder: Path
    days: Days
    test: Timeline
    cells: Sequence[Cell]
    baselines: Sequence[Baseline]
    results: dict[str, Result]  # by job name
    errors: dict[str, str]  # for the jobs that have no result
    guests: Sequence[Guest] = ()

    @property
    def notes(self) -> list[str]:
        return notes_of(self.days) + [note for guest in self.guests for note in guest.notes]


def notes_of(days: Days) -> list[str]:
    return list(dict.fromkeys(note for part in days if part for note in part.notes))


def choose_runner(devices: Sequence[str], workers: int | None, ray: bool | str) -> Runner:
    if not devices:
        raise InputError("Give at least one device, or auto.")
    if ray:
        return ray_runner(None if ray is True else ray, devices, workers)
    return partial(run_locally, devices=worker_devices(devices, workers))


@contextmanager
def run_study(
    out: str | Path,
    cells: Sequence[Cell],
    days: Days,
    runner: Runner,
    outputs: Sequence[str],
    overwrite: bool,
    progress: bool,
    policies: Mapping[str, Entrant] | None = None,
) -> Iterator[Study]:
    """Finish the cells and their baselines, and hold the folder while `outputs` are written."""
    folder, test = Path(out).expanduser(), days.test
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; a study needs a folder.")
    if test is None or not len(test.stays.id):
        raise InputError(
            "There are no test days with a stay to bill. Give --test-sessions and --test-prices, "
            "or raise split.test_share."
        )
    _rehearse(cells, days)
    baselines = baselines_of(cells)
    judge = cache(partial(Judge, test))  # only if it is needed, since the optimum can take a while
    guests = [bill_guest(name, each, days, judge()) for name, each in (policies or {}).items()]
    study = Study(folder, days, test, cells, baselines, {}, {}, guests)
    hashes = data_hashes(cells[0].settings.data)
    with locked(folder):
        claim(folder, cells, days, hashes, outputs, overwrite)
        # Seed by seed, so that a study that is cut short has something for every cell.
        jobs: list[Job] = [*study.baselines, *sorted(cells, key=lambda c: c.settings.train.seed)]
        waiting = [job for job in jobs if not _collect(study, job)]
        if done := sum(cell.name in study.results for cell in cells):
            print_notes([f"{done} of {len(cells)} runs are already finished."], progress)
        if waiting:
            _finish(study, runner(waiting, Shared(days, hashes, judge()), folder), progress)
        yield study


def _rehearse(cells: Sequence[Cell], days: Days) -> None:
    """Build each agent once, and once with each piece of the user's code, and send it as a job is.

    Only an algorithm can say that a value is wrong, and only a call that a function is.
    """
    trials = {(s.agent.name, *map(label, s.task.own_code.values())): s for _, s in cells}
    for settings in trials.values():
        agent, task = settings.agent, settings.task
        pickle.dumps(settings)
        scaling = fit_scaling(days.train, task)
        env = StationEnv(Batch(days.train, task, scaling, agent.num_envs, "cpu"))
        build_model(agent, StationVecEnv(env), seed=0)


def _collect(study: Study, job: Job) -> bool:
    if result := stored_result(study.folder, job, int(study.test.used.sum())):
        study.results[job.name] = result
    return result is not None


def _finish(study: Study, endings: Endings, progress: bool) -> None:
    total = len(study.cells) + len(study.baselines)
    with progress_bar("study", total, progress) as update, closing(endings):
        update(len(study.results), f"{len(study.cells)} runs and their baselines")
        for job, error in endings:
            if error is None and _collect(study, job):
                captured = study.results[job.name].figures.net_captured
                remark = "finished" if captured is None else f"net captured {captured:.3f}"
            else:
                study.errors[job.name], remark = error or "It left no result.", "failed"
                print_notes([f"{job.name} failed: {study.errors[job.name]}"], progress)
            update(len(study.results) + len(study.errors), f"{job.name} {remark}")
