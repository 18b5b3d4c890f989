"""Running the cells of a study that are not yet finished."""

import pickle
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import torch

from evcs_torch._axes import Axis
from evcs_torch._errors import InputError
from evcs_torch._progress import print_notes, progress_bar
from evcs_torch.agents._recipe import build_model
from evcs_torch.baselines._judge import Judge
from evcs_torch.envs._batch import Batch
from evcs_torch.envs._mix import members_of
from evcs_torch.envs._sb3 import StationVecEnv
from evcs_torch.envs._scaling import fit_scaling
from evcs_torch.envs._stacked_env import station_env
from evcs_torch.envs._task import label
from evcs_torch.runs._train import locked
from evcs_torch.study._compare._cells import Baseline, Cell, Job, baselines_of
from evcs_torch.study._compare._folder import claim, result_path, stored_result
from evcs_torch.study._compare._guests import Entrant, Guest, bill_guest
from evcs_torch.study._compare._local import (
    check_workers,
    run_locally,
    run_where_fastest,
    worker_devices,
)
from evcs_torch.study._compare._ray import ray_runner
from evcs_torch.study._compare._results import Result
from evcs_torch.study._compare._sites import Sites, StudySite
from evcs_torch.study._compare._work import Endings

Runner = Callable[[Sequence[Job], Sites, Path], Endings]


@dataclass(frozen=True)
class Study:
    folder: Path
    sites: Sites
    cells: Sequence[Cell]
    baselines: Sequence[Baseline]
    results: dict[str, Result]  # by job name
    errors: dict[str, str]  # for the jobs that have no result
    guests: Sequence[Guest] = ()
    axes: Sequence[Axis] = ()

    @property
    def first_site(self) -> StudySite:
        return next(iter(self.sites.values()))

    @property
    def keys(self) -> list[str]:
        """Of the settings that are varied."""
        return [key for axis in self.axes for key in axis.keys]

    @property
    def guest_notes(self) -> list[str]:
        return list(dict.fromkeys(note for guest in self.guests for note in guest.notes))


def choose_runner(
    devices: Sequence[str], workers: int | None, ray: bool | str, progress: bool = True
) -> Runner:
    if not devices:
        raise InputError("Give at least one device, or auto.")
    if ray:
        return ray_runner(None if ray is True else ray, devices, workers, progress)
    if list(devices) == ["auto"] and torch.cuda.is_available():
        check_workers(workers)
        return partial(run_where_fastest, workers=workers, progress=progress)
    return partial(run_locally, devices=worker_devices(devices, workers))


@contextmanager
def run_study(
    out: str | Path,
    cells: Sequence[Cell],
    sites: Sites,
    runner: Runner,
    outputs: Sequence[str],
    overwrite: bool,
    progress: bool,
    policies: Mapping[str, Entrant] | None = None,
    axes: Sequence[Axis] = (),
    requested: Sequence[str] = (),
) -> Iterator[Study]:
    """Finish the cells and their baselines, and hold the folder while `outputs` are written."""
    folder = Path(out).expanduser()
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; a study needs a folder.")
    _rehearse([c for c in cells if overwrite or not result_path(folder, c).is_file()], sites)
    guests = [
        bill_guest(name, entrant, variant, site)
        for variant, site in sites.items()
        for name, entrant in (policies or {}).items()
    ]
    with_drivers = [variant for variant, site in sites.items() if site.test.log is not None]
    study = Study(
        folder, sites, cells, baselines_of(cells, requested, with_drivers), {}, {}, guests, axes
    )
    with locked(folder):
        claim(folder, cells, study.baselines, sites, outputs, overwrite)
        # Seed by seed, so that a study that is cut short has something for every cell.
        in_order: list[Job] = [
            *study.baselines,
            *sorted(cells, key=lambda cell: cell.settings.train.seed),
        ]
        jobs = {job.name: job for job in in_order}  # values that change nothing share a run
        waiting = [job for job in jobs.values() if not _collect(study, job)]
        runs = {cell.name for cell in cells}
        if done := len(runs & study.results.keys()):
            print_notes([f"{done} of {len(runs)} runs are already finished."], progress)
        if waiting:
            with progress_bar("study", len(jobs), progress) as update:
                update(len(study.results), f"{len(runs)} runs and their baselines")
                _find_optima(waiting, sites)
                _finish(study, runner(waiting, sites, folder), update, progress)
        yield study


def _rehearse(cells: Sequence[Cell], sites: Sites) -> None:
    """Build and pickle each variant of an agent, once with each piece of the user's code.

    This finds mistakes before any training. Only the algorithm itself can check its
    hyperparameters, and only a call can check a user's function.
    """
    trials = {}
    for cell in cells:
        code = map(label, cell.settings.task.own_code.values())
        trials[cell.settings.agent.name, cell.variant, *code] = cell
    for cell in trials.values():
        agent, task, train = cell.settings.agent, cell.settings.task, sites[cell.site].days.train
        pickle.dumps(cell.settings)
        members_of(cell.settings)
        env = station_env(Batch(train, task, fit_scaling(train, task), agent.num_envs, "cpu"))
        build_model(agent, StationVecEnv(env), seed=0)


def _find_optima(jobs: Sequence[Job], sites: Sites) -> None:
    """Solve the optima once here, so that no worker has to."""
    for job in jobs:
        sites[job.site].test.once(Judge)
        if isinstance(job, Cell):
            sites[job.site].days.validation.once(Judge)


def _collect(study: Study, job: Job) -> bool:
    if result := stored_result(study.folder, job, study.sites[job.site]):
        study.results[job.name] = result
    return result is not None


def _finish(
    study: Study, endings: Endings, update: Callable[[float, str], None], progress: bool
) -> None:
    with closing(endings):
        for job, error in endings:
            if error is None and _collect(study, job):
                captured = study.results[job.name].figures.net_captured
                remark = "finished" if captured is None else f"captured share {captured:.3f}"
            else:
                study.errors[job.name], remark = error or "It left no result.", "failed"
                print_notes([f"{job.name} failed: {study.errors[job.name]}"], progress)
            update(len(study.results) + len(study.errors), f"{job.name} {remark}")
