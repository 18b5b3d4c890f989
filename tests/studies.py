"""Tiny studies for tests, and an algorithm that goes wrong on cue."""

import os
import signal
import time
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

from evcs_torch import Reinforce, compare
from evcs_torch.study._compare._work import work

TINY = {"generator.days": 15, "steps": 6000, "num_envs": 16, "validations": 3, "augment": 0}


class Unreliable(Reinforce):
    """Before its third update, does what the variable `TROUBLE_<seed>` says."""

    def _iterate(self, *arguments):
        trouble = os.environ.get(f"TROUBLE_{self.seed}") if self._n_updates == 2 else None
        if trouble == "raise":
            raise RuntimeError("=1+1 <b>no luck</b>")
        if trouble == "die":
            os.kill(os.getpid(), signal.SIGKILL)
        if trouble:
            Path(trouble).touch()
            time.sleep(600)
        super()._iterate(*arguments)


def recipe(path, name="unreliable"):
    path.write_text(
        f"[agent]\nname = '{name}'\nalgorithm = 'studies.Unreliable'\n"
        "policy = 'LinearGaussianPolicy'\n",
        encoding="utf-8",
    )
    return path


@contextmanager
def in_this_process():
    """Spare a test the start of a worker. Yields the names of the jobs that are run."""
    names = []

    def run(jobs, sites, folder, devices):
        for job in jobs:
            names.append(job.name)
            yield job, work(job, sites[job.site], folder, "cpu")

    with mock.patch("evcs_torch.study._compare._study.run_locally", run):
        yield names


def without_report():
    return mock.patch("evcs_torch.study._compare._compare.write_report")


def tiny_study(out, agents="linear", representations="laxity", seeds=1, **settings):
    """The table of a study with no report, and the names of the jobs that it ran."""
    with in_this_process() as names, without_report():
        keywords = TINY | settings | {"out": out, "progress": False}
        return compare("workplace", agents, representations, seeds, **keywords), names


def tiny_flags():
    return [part for key, value in TINY.items() for part in ("--set", f"{key}={value}")]
