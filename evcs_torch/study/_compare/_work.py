"""What a worker does with one job, on this machine or on another."""

from collections.abc import Generator
from pathlib import Path

from evcs_torch._errors import InputError
from evcs_torch.agents._recipe_code import code_in
from evcs_torch.baselines._constant import CONSTANTS
from evcs_torch.baselines._judge import Judge
from evcs_torch.runs._baselines import baseline_schedule
from evcs_torch.runs._crowds import crowd_notes, reads_only_the_observation
from evcs_torch.runs._policy import run_policy, schedule_of
from evcs_torch.runs._run import Run
from evcs_torch.runs._train import fit
from evcs_torch.study._compare._cells import DEFAULT_PRIORITY, Cell, Job, with_training
from evcs_torch.study._compare._folder import result_path, run_folder
from evcs_torch.study._compare._results import result_of, write_stored
from evcs_torch.study._compare._sites import StudySite

# A worker has a core to itself, and libraries would each start a thread for every core.
ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "MKL", "OPENBLAS", "NUMBA")}
Endings = Generator[tuple[Job, str | None], None, None]  # each job as it ends, and any error


def work(job: Job, site: StudySite, folder: Path, device: str) -> str | None:
    """Write the job's result into the study's `folder`, or return what went wrong."""
    run: Run | None = None
    notes: tuple[str, ...] = ()
    try:
        if isinstance(job, Cell):
            settings = with_training(job.settings, device=device)
            run = fit(settings, site.days, site.data_sha256, run_folder(folder, job), True)
            task, actor = run_policy(
                run, settings.task.own_code, code_in(dict(settings.agent)), False
            )
            schedule = schedule_of(actor, site.test, task, run.manifest.scaling)
            notes = tuple(run.broken_promise)
            if reads_only_the_observation(actor):
                notes += crowd_notes(site.test, schedule, task, run.manifest.scaling.ports)
        elif job.policy in CONSTANTS:
            earlier = site.days.train, site.days.validation
            schedule = CONSTANTS[job.policy].schedule(site.test, job.priority, *earlier)
        else:
            priority = job.priority or DEFAULT_PRIORITY
            earlier = site.days.train, site.days.validation
            schedule = baseline_schedule(job.policy, site.test, priority, *earlier, job.habits)
        result = result_of(site.test.once(Judge), schedule, run, notes)
        write_stored(result_path(folder, job), result)
    except (Exception, SystemExit) as error:
        return describe(error)
    return None


def describe(error: BaseException) -> str:
    text = " ".join(str(error).split())
    return f"{text if isinstance(error, InputError) else f'{type(error).__name__}: {text}':.500}"
