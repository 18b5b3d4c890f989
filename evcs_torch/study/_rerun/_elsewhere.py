"""Evaluating a study's runs at a station that they were neither trained nor chosen on."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from evcs_torch._progress import progress_bar
from evcs_torch.baselines._judge import Judge
from evcs_torch.envs._station import load_station, split_days
from evcs_torch.runs._policy import run_policy, schedule_of
from evcs_torch.runs._run import open_run
from evcs_torch.study._compare._folder import run_folder
from evcs_torch.study._compare._results import result_of
from evcs_torch.study._compare._sites import study_site
from evcs_torch.study._compare._study import Study
from evcs_torch.study._report._findings import Findings
from evcs_torch.study._rerun._figures import Figures, figures_of


def figures_elsewhere(study: Study, changes: Mapping[str, Any]) -> Figures:
    """The figures of the study's learners, on the test days of its station with `changes`."""
    station = load_station(study.first_site.station, changes)
    site, results = study_site(station, split_days(station)), {}
    finished = [cell for cell in study.cells if cell.name in study.results]
    with progress_bar("billing", len(finished), True) as update:
        for cell in finished:
            run = open_run(run_folder(study.folder, cell))
            task, actor = run_policy(run, {}, {}, trust=False)
            schedule = schedule_of(actor, site.test, task, run.manifest.scaling)
            results[cell.name] = result_of(site.test.once(Judge), schedule, run)
            update(len(results), cell.name)
    sites = dict.fromkeys(study.sites, site)
    return figures_of(Findings(replace(study, sites=sites, baselines=(), results=results)))
