"""Comparing state representations across agents."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from evcs_torch._axes import Axis, axes_of
from evcs_torch._code import bind, name_of
from evcs_torch._errors import InputError
from evcs_torch._progress import print_notes
from evcs_torch._protect import (
    BASELINES_CSV,
    DIFFERENCES_CSV,
    REPORT,
    RESULTS_CSV,
    RUNS,
    SUMMARY_CSV,
)
from evcs_torch.envs._station import first_and_others
from evcs_torch.runs._run import stored_settings
from evcs_torch.study._compare._cells import grid
from evcs_torch.study._compare._guests import baselines_among, entrants
from evcs_torch.study._compare._sites import read_sites
from evcs_torch.study._compare._study import Runner, Study, choose_runner, run_study
from evcs_torch.study._compare._tables import baseline_table, run_table, write_table
from evcs_torch.study._report._comparison import write_report
from evcs_torch.study._report._dashboard import write_dashboard
from evcs_torch.study._report._findings import Findings
from evcs_torch.study._report._summary import difference_table, summary_table

AGENTS = ("linear", "mlp")
REPRESENTATIONS = ("vehicles", "laxity", "laxity-demand", "totals")
_OUTPUTS = (RESULTS_CSV, BASELINES_CSV, REPORT, SUMMARY_CSV, DIFFERENCES_CSV)
_OWN_AXES = {"representation": "representations", "priority": "priorities"}


def compare(
    env: str | Path | Sequence[str | Path] = "workplace",
    agents: str | Path | Sequence[str | Path] = AGENTS,
    representations: Any = REPRESENTATIONS,
    seeds: int = 3,
    *,
    out: str | Path,
    priorities: Any = (),
    vary: Mapping[Any, Sequence[Any]] | None = None,
    policies: Any = (),
    workers: int | None = None,
    device: str | Sequence[str] = "auto",
    ray: bool | str = False,
    overwrite: bool = False,
    progress: bool = True,
    **settings: Any,
) -> pd.DataFrame:
    """Run a study: train each agent with each representation, and compare the results.

    This is the command `evcs compare`. Every run and baseline is evaluated on the same test days,
    and the tables and `report.html` are written to `out`. If you call it again with the same `out`,
    it trains only what is not yet finished.

    Args:
        env: The name of a built-in station, or the path of a station file. With a list, the runs
            train on all the stations and are evaluated on the first.
        agents: The recipes to train, each as a built-in name or the path of a TOML file.
        representations: The representations to compare. The built-in ones are `vehicles`, `laxity`,
            `laxity-shares`, `laxity-demand`, `totals` and `set`. You can also give a function of
            your own, or name one as in `"ideas.py:my_function"`.
        seeds: The number of times to train each combination. The seeds count from 0.
        out: The folder of the study.
        priorities: Priority rules to compare as well. By default, each agent uses the rule of its
            recipe.
        vary: Other settings to compare, as a dict from a setting to its values, such as `{"cap_kw":
            [None, 120]}`. To change settings together, join their names with `+` and give tuples:
            `{"context+action": [("price", "total"), ("rich", "fraction")]}`.
        policies: Policies of your own to evaluate beside the runs. Give functions or
            Stable-Baselines3 models, in a list or in a dict by name. The list may also name a
            baseline that a study does not always run, such as `"mpc"`, which is slow.
        workers: The number of runs to train at the same time. The default is one for each CPU core,
            or one for each GPU that `device` names.
        device: A PyTorch device, or a list of devices to spread the workers over. `"auto"` uses the
            CPU or all the GPUs, whichever a short trial finds faster for each agent.
        ray: Whether to run on Ray, which needs the extra `ray`. `True` starts Ray on this machine,
            and an address joins a cluster.
        overwrite: Whether to delete the study that is already in `out` and start again.
        progress: Whether to show progress on standard error.
        **settings: Any other setting, as for `train`. A setting that only some agents have applies
            to those agents.

    Returns:
        The table of `results.csv` as a pandas DataFrame, with a row for each run and for each
            policy of your own. Its main column is `net_captured`, the share of the attainable
            saving that the policy captured. A run that fails raises no exception. Its `status` is
            `"failed"`, and its `error` says why.

    Raises:
        InputError: A setting or a data file is wrong, or `out` holds a study with other data or
            settings. This is checked before any training.
    """
    axes: dict[str, Any] = {"agents": _listed(agents)}
    if representations is not REPRESENTATIONS:
        axes["representations"] = _listed(representations)
    axes["seeds"] = seeds
    axes |= {"priorities": _listed(priorities)} if priorities else {}
    axes |= {"vary": vary} if vary else {}
    axes |= {"policies": policies} if policies else {}
    given = {"env": env, **axes, "out": out, **settings}
    command = f"evcs_torch.compare({', '.join(map(_keyword, given.items()))})"
    runner = choose_runner(_listed(device), workers, ray, progress)
    study, _ = comparison(env, axes, settings, out, runner, overwrite, progress, command)
    return run_table(study)


def comparison(
    env: Any,
    axes: Mapping[str, Any],
    settings: Mapping[str, Any],
    out: str | Path,
    runner: Runner,
    overwrite: bool,
    progress: bool,
    command: str,
) -> tuple[Study, Findings]:
    """Run the study and write its tables and its report, which quotes `command`."""
    axes, varied = _sort_axes(axes)
    env, settings = first_and_others(env, settings)
    cells = grid(
        env,
        _listed(axes.get("agents", AGENTS)),
        _listed(axes.get("representations", REPRESENTATIONS)),
        _listed(axes.get("priorities", ())),
        axes["seeds"],
        settings,
        [] if overwrite else stored_settings((Path(out).expanduser() / RUNS).glob("*")),
        varied,
    )
    requested, policies = baselines_among(axes.get("policies", ()))
    guests = entrants(policies, env, settings)
    sites = read_sites(cells, progress)
    with run_study(
        out, cells, sites, runner, _OUTPUTS, overwrite, progress, guests, varied, requested
    ) as study:
        print_notes(study.guest_notes, progress)
        write_table(study.folder / RESULTS_CSV, run_table(study))
        write_table(study.folder / BASELINES_CSV, baseline_table(study))
        findings = Findings(study)
        write_table(study.folder / SUMMARY_CSV, summary_table(study, findings))
        write_table(study.folder / DIFFERENCES_CSV, difference_table(study, findings))
        write_report(study, findings, command)
        write_dashboard(study, findings)
    others = {run.name for run in (study.folder / RUNS).glob("*/")} - {cell.name for cell in cells}
    if others:
        note = f"{len(others)} other run(s) in {study.folder} are kept, but left out of the tables."
        print_notes([note], progress)
    return study, findings


def _sort_axes(axes: Mapping[str, Any]) -> tuple[dict[str, Any], list[Axis]]:
    """To vary the representation or the priority is to give the list that every study has."""
    lists, varied = dict(axes), []
    for axis in axes_of(axes.get("vary", {})):
        names = [_OWN_AXES.get(key.removeprefix("task.")) for key in axis.keys]
        name = next(filter(None, names), None)
        if name is None:
            varied.append(axis)
        elif name in lists or len(axis.keys) > 1:
            raise InputError(
                f"Give the {name} in one list of their own, with --{name}, and leave them out of "
                "--vary."
            )
        else:
            lists[name] = [value for (value,) in axis.points]
    return lists, varied


def _listed(names: Any) -> list[Any]:
    """One name or several, each once."""
    is_one = isinstance(names, str | Path) or callable(names)
    return [names] if is_one else list(dict.fromkeys(names))


class _Bare(str):
    """A name that is quoted without quotation marks."""

    __repr__ = str.__str__


def _keyword(item: tuple[str, Any]) -> str:
    def plain(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return list(map(plain, value))
        if isinstance(value, Mapping):
            return {key: plain(each) for key, each in value.items()}
        if callable(value) or hasattr(value, "predict"):
            return _Bare(name_of(bind(value, "code")))
        return str(value) if isinstance(value, Path) else value

    key, value = item
    return f"{key}={plain(value)!r}" if key.isidentifier() else f"**{ {key: plain(value)}!r}"
