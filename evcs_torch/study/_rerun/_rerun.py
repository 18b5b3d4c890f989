"""Running the studies behind some tables, and setting their figures beside the stored ones."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from evcs_torch._axes import spelled
from evcs_torch._errors import InputError
from evcs_torch._output import write_atomically
from evcs_torch._progress import print_notes
from evcs_torch.data._datasets._cache import fetch
from evcs_torch.envs._station import load_station
from evcs_torch.study._compare._compare import comparison
from evcs_torch.study._compare._study import Runner
from evcs_torch.study._rerun._elsewhere import figures_elsewhere
from evcs_torch.study._rerun._figures import (
    STORED,
    Figures,
    figures_of,
    read_figures,
    write_figures,
)
from evcs_torch.study._rerun._studies import FULL_SEEDS, QUICK_SEEDS, STUDIES, Plan
from evcs_torch.study._rerun._tables import TABLES, as_markdown, side_by_side, studies_of

FIGURES_JSON, TABLES_MD = "figures.json", "tables.md"


class Options(NamedTuple):
    """How the studies are run."""

    quick: bool
    seeds: int | None  # by default, as many as gave the stored figures
    runner: Runner
    overwrite: bool
    sources: str | None  # a folder that holds the benchmarks' public files
    command: str  # which each study's report quotes


class Rerun(NamedTuple):
    """What came of it."""

    folder: Path
    text: str  # the new figures beside the stored ones
    errors: dict[str, str]  # by the name of each run that failed


def rerun(tables: Sequence[str], out: str | Path, options: Options) -> Rerun:
    """Each study has a folder in `out`, and goes on from what it finds there."""
    form = "quick" if options.quick else "full"
    folder = Path(out).expanduser() / form
    wanted = {name for table in tables for name in studies_of(table)}
    plans = {name: plan for name, plan in STUDIES.items() if name in wanted}
    figures, errors = _earlier_figures(folder), dict[str, str]()
    for env in dict.fromkeys(plan.env for plan in plans.values()):
        if dataset := load_station(env, {}).data.dataset:
            fetch(dataset, options.sources)  # so that a failed download does not come hours later
    write_figures(folder / FIGURES_JSON, form, figures)
    cleared: set[Path] = set()
    for number, (name, plan) in enumerate(plans.items(), 1):
        print_notes([f"Study {number} of {len(plans)}: {name}."], True)
        place = folder / (plan.folder or name)
        own = options._replace(overwrite=options.overwrite and place not in cleared)
        figures[name], failed = _run(plan.quick() if options.quick else plan, place, own)
        errors |= {f"{name}: {run}": error for run, error in failed.items()}
        cleared.add(place)
        write_figures(folder / FIGURES_JSON, form, figures)
    whole = [table for table in TABLES if studies_of(table) <= figures.keys()]
    pages = [f"## {table}\n\n{as_markdown(table, figures)}\n" for table in whole]
    write_atomically(folder / TABLES_MD, "\n".join(pages))
    return Rerun(folder, _beside_ours(tables, figures, form), errors)


def _earlier_figures(folder: Path) -> Figures:
    if (folder / FIGURES_JSON).exists():
        return read_figures(folder / FIGURES_JSON)["studies"]
    if (folder / TABLES_MD).exists():
        raise InputError(
            f"{folder / TABLES_MD} would be replaced, but `evcs rerun` did not write it. Move "
            "that file, or choose another --out."
        )
    return {}


def _run(plan: Plan, folder: Path, options: Options) -> tuple[Figures, dict[str, str]]:
    usual_seeds = QUICK_SEEDS if options.quick else FULL_SEEDS
    seeds = plan.seeds or (usual_seeds if options.seeds is None else options.seeds)
    axes = {"agents": plan.agents, "representations": plan.representations, "vary": plan.vary}
    study, findings = comparison(
        plan.env,
        axes | {"seeds": seeds},
        plan.settings,
        folder,
        options.runner,
        options.overwrite,
        progress=True,
        command=options.command,
    )
    figures = figures_of(findings)
    for name, changes in plan.elsewhere.items():
        print_notes([f"Evaluating the runs with {spelled(changes)}."], True)
        figures[name] = figures_elsewhere(study, changes)
    return figures, study.errors


def _beside_ours(tables: Sequence[str], figures: Figures, form: str) -> str:
    versions = {"New": figures, "Stored": read_figures(STORED[form])["studies"]}
    if form == "quick":
        versions["Stored, of the full form"] = read_figures(STORED["full"])["studies"]
    return "\n\n".join(f"{table}\n{side_by_side(table, versions)}" for table in tables)
