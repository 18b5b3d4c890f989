"""The figures of a finished study that tables can show, and the file that keeps them."""

import json
import platform
import re
from pathlib import Path
from typing import Any

from evcs_torch._config import read_text
from evcs_torch._errors import InputError
from evcs_torch._output import write_atomically
from evcs_torch.runs._run import package_versions
from evcs_torch.study._report._findings import Findings
from evcs_torch.study._report._intervals import Estimate
from evcs_torch.study._report._pool import Pool

FIGURES_FORMAT = 1
STORED = {form: Path(__file__).with_name(f"{form}.json") for form in ("full", "quick")}
_DIGITS = 5
_LIST = re.compile(r"\[\n[^\]]*\]")  # of numbers, each on a line of its own

Figures = dict[str, Any]  # by study, then by policy, then by name; or a part of that


def figures_of(findings: Findings) -> Figures:
    """By the name of each baseline and each learner. A run that failed leaves none.

    A learner is named by its agent, followed by whatever else sets it apart in the study. It has
    the figures of its task with no learning as `constant`, and its `leads` over each baseline
    and over the same agent with each other representation.
    """
    matrix = findings.matrix
    baselines = {pool.label: pool for pool in matrix.baselines(matrix.rows[0].site) if pool.runs}
    figures = {name: pool_figures(pool) for name, pool in baselines.items()}
    agents = [row.agent for row in matrix.rows for _ in row.pools]
    differ_by_agent = len(set(agents)) == len(agents)
    for row in matrix.rows:
        constant = matrix.without_learning(row)
        rivals = baselines | row.pools | ({"constant": constant} if constant else {})
        for pool in (each for each in row.pools.values() if not each.failed):
            own = pool_figures(pool)
            own["leads"] = {
                name: interval(pool.less(rival))
                for name, rival in rivals.items()
                if rival is not pool
            }
            own["constant"] = constant and pool_figures(constant)
            figures[row.agent if differ_by_agent else pool.label] = own
    return figures


def pool_figures(pool: Pool) -> Figures:
    """The means over its seeds, and each seed's captured share."""
    names = ("net_captured", "net_cost", "short_share", "unmet_kwh")
    figures: Figures = {name: round(pool.mean(name), _DIGITS) for name in names}
    if pool.trained:
        seeds = [run.figures for run in pool.runs.values()]
        figures["seeds"] = [round(each.net_captured or 0, _DIGITS) for each in seeds]
        figures["minutes"] = round(pool.seconds / 60, 2)
    return figures


def interval(estimate: Estimate | None) -> list[float] | None:
    """The mean, and the ends of its 95% interval."""
    if estimate is None or estimate.interval is None:
        return None
    return [round(each, _DIGITS) for each in (estimate.mean, *estimate.interval)]


def write_figures(path: Path, form: str, studies: Figures) -> None:
    """Keep the figures of each study, with what they were measured on."""
    machine = package_versions() | {"platform": f"{platform.system()} {platform.machine()}"}
    content = {"format": FIGURES_FORMAT, "form": form, "machine": machine, "studies": studies}
    text = _LIST.sub(lambda found: json.dumps(json.loads(found[0])), json.dumps(content, indent=1))
    write_atomically(path, text + "\n")


def read_figures(path: Path) -> Figures:
    """What `write_figures` has kept: `form`, `machine` and `studies`."""
    try:
        content = json.loads(read_text(path))
        is_ours = content["format"] == FIGURES_FORMAT and isinstance(content["studies"], dict)
    except (ValueError, LookupError, TypeError, RecursionError):
        is_ours = False
    if not is_ours:
        raise InputError(
            f"{path} is damaged, or was not written by this release of `evcs rerun`. Move that "
            "file, or choose another --out."
        )
    return content
