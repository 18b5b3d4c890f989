"""Evaluating a run, a baseline or any other policy on a calendar."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple, get_args

from evcs_torch._code import files_of
from evcs_torch._config import find_toml, merge, validate
from evcs_torch._errors import InputError, unknown_name
from evcs_torch._protect import holds_run
from evcs_torch.baselines._judge import Evaluation, Judge
from evcs_torch.baselines._rules import ON_HABITS
from evcs_torch.data._schedule import Schedule
from evcs_torch.data._source import BILLED_FILES, DataSettings, load_timeline
from evcs_torch.data._timeline import Timeline
from evcs_torch.envs._origin import Origin, Part, cannot_change
from evcs_torch.envs._station import Station, station_changes, station_tables
from evcs_torch.runs._baselines import (
    BASELINE_NAMES,
    baseline_schedule,
    fitted_player,
    fitted_rule_named,
)
from evcs_torch.runs._crowds import crowd_notes, reads_only_the_observation
from evcs_torch.runs._days import choose_days
from evcs_torch.runs._own_policy import OwnPolicy
from evcs_torch.runs._policy import origin_of_run, run_policy, schedule_of, take_classes
from evcs_torch.runs._run import Run, data_hashes, open_run

Paths = str | Path | Sequence[str | Path]


def evaluate(
    policy: Any,
    env: str | Path | None = None,
    *,
    days: Part | None = None,
    scaling: Any = None,
    trust: bool = False,
    train_sessions: Paths = (),
    train_prices: Paths = (),
    train_load: Paths = (),
    train_solar: Paths = (),
    **settings: Any,
) -> Evaluation:
    """Play a policy over consecutive days, and work out what it costs.

    This is the command `evcs evaluate`.

    Args:
        policy: A run folder, an SB3 model, a baseline's name or a function. The baselines are
            `immediate`, `latest`, `timer`, `threshold`, `planner`, `mpc`, `optimal-totals` and
            `optimal`. A function `f(obs, vehicles)` returns actions, and may also be named as
            `ideas.py:f`.
        env: A station's name or file. The default is the station that the policy was trained on, or
            else `workplace`.
        days: The days to play: `train`, `validation`, `test` or `all`. The default is the test
            days, or all days if you give `sessions`, `prices`, `load` or `solar`.
        scaling: For a function or a model, the environment or run whose observations it expects,
            with any `VecNormalize` or `VecFrameStack` around it. A model usually carries this
            itself.
        trust: Whether to import the Python code that the run, the model or `scaling` names.
        train_sessions: An earlier charging log. A baseline learns from the earlier data, and a
            function's observations are scaled by it. Drivers' habits rest on these stays too.
        train_prices: The market prices of that earlier period.
        train_load: The building's load in that earlier period.
        train_solar: The solar power in that earlier period.
        **settings: Any setting of a station file, such as `sessions`, `prices` or `cap_kw`. You can
            also pass code that a run names, under the name of its setting.

    Returns:
        An `Evaluation`, which has the costs, the captured share and the schedule.
    """
    earlier = {
        "sessions": train_sessions,
        "prices": train_prices,
        "load": train_load,
        "solar": train_solar,
    }
    played = play(policy, env, days, scaling, trust, earlier, settings)
    return played.timeline.once(Judge)(played.schedule, played.notes, played.inputs)


class Played(NamedTuple):
    """What a policy did on the days that were asked for."""

    name: str
    timeline: Timeline
    schedule: Schedule
    station: Station
    notes: tuple[str, ...]
    inputs: list[str]  # the files that it read, beyond the timeline's


def play(
    policy: Any,
    env: str | Path | None,
    days: Part | None,
    scaling: Any,
    trust: bool,
    earlier: Mapping[str, Paths],
    settings: Mapping[str, Any],
    as_teacher: bool = False,
) -> Played:
    """Play a policy as `evaluate` does, with no costs. `earlier` holds the `train_` files by kind.

    `as_teacher` is for demonstrations. A rule with no earlier days is then fitted to those that it
    plays, and a trained policy keeps its own task, whatever `settings` say of the station's.
    """
    if isinstance(days, int | float):  # as for any other setting, the table may be left out
        days, settings = None, {"generator.days": days, **settings}
    if days not in (None, *get_args(Part)):
        raise unknown_name("days", str(days), get_args(Part))
    baseline = policy if isinstance(policy, str) and policy in BASELINE_NAMES else None
    run = _open(policy) if not baseline and _names_a_folder(policy) else None
    own = None if baseline or run else OwnPolicy(policy, scaling, trust)
    origin = origin_of_run(run) if run else own.origin if own else None
    if scaling is not None and not own:
        raise InputError(
            "The argument scaling is for a function or a model. A run has its own scaling, and a "
            "baseline needs none."
        )
    remembers = {"sessions"} if origin and origin.settings.task.habits else set()
    if origin and any(paths for name, paths in earlier.items() if name not in remembers):
        raise InputError(
            "The --train- flags are for the planner, the other baselines and functions. "
            "A trained policy has its own training days, and takes --train-sessions only if it "
            "was trained with habits."
        )

    classes, settings = take_classes(run, settings) if run else ({}, settings)
    changes = station_changes(settings)
    if "mix" in changes:
        raise InputError("`stations` and `draw` are for training only. Name one station here.")
    station, task_changes = _station(origin, env, changes), changes.get("task", {})
    if as_teacher and origin:
        needed = () if trust else origin.settings.task.own_code
        task_changes = {key: task_changes[key] for key in needed if key in task_changes}
    if run:
        task, actor = run_policy(run, task_changes, classes, trust)
    else:
        task = own.task(station.task, task_changes) if own else station.task
    on_files = bool(BILLED_FILES & changes["data"].keys())
    timeline, history, notes, validation = choose_days(station, days, on_files, origin)
    if any(earlier.values()):
        history, validation = _earlier_days(station, earlier), None
        timeline = timeline.remembering(history)
        if not origin:
            _require_another_load(history, timeline)
    if task.habits and baseline and baseline not in ON_HABITS:
        notes += (f"'{baseline}' makes no use of drivers' habits.",)
    elif task.habits and timeline.site.drivers != "exact":
        notes += _habit_notes(timeline, bool(on_files and not earlier.get("sessions") and not days))

    if run:
        schedule = schedule_of(actor, timeline, task, run.manifest.scaling)
        notes += _remarks(run, station, on_files)
        if reads_only_the_observation(actor):
            notes += crowd_notes(timeline, schedule, task, run.manifest.scaling.ports)
    elif own:
        schedule, own_notes = own.schedule(timeline, task, history or timeline)
        notes += own_notes
        if not origin and history is None:
            notes += ("The observations are scaled by the days that are evaluated.",)
    elif as_teacher and history is None and (rule := fitted_rule_named(str(baseline))):
        schedule = fitted_player(rule, task.priority, task.habits, timeline, None)(timeline)
    else:
        if baseline == "optimal" and (station.site.min_kw or not station.site.pausing):
            notes += ("The optimum ignores min_kw and pausing, so its cost is a lower bound.",)
        earlier_days = history, validation
        schedule = baseline_schedule(
            str(baseline), timeline, task.priority, *earlier_days, task.habits
        )
    inputs = files_of([own and own.code, *task.own_code.values(), *classes.values()])
    inputs += [str(find_toml(env, "envs", "station"))] if env else []
    inputs += history.sources if history else ()
    name = run.manifest.settings.agent.name if run else own.name if own else str(baseline)
    return Played(name, timeline, schedule, station, notes, inputs)


def _habit_notes(timeline: Timeline, starts_afresh: bool) -> tuple[str, ...]:
    if timeline.log is None:
        return ("The log names no drivers, so each has the site's usual habits.",)
    note = (
        "The drivers' habits are estimated only from the stays of this log. Give earlier ones "
        "with --train-sessions."
    )
    return (note,) * starts_afresh


def _names_a_folder(policy: Any) -> bool:
    """Whether `policy` is a path, and not `ideas.py:f`. Note that a Windows path has a colon."""
    if not isinstance(policy, str):
        return isinstance(policy, PathLike)
    place, _, name = policy.rpartition(":")
    is_code = len(place) > 1 and all(part.isidentifier() for part in name.split("."))
    return not is_code or Path(policy).expanduser().is_dir()


def _open(policy: str | Path) -> Run:
    folder = Path(policy).expanduser()
    if folder.suffix == ".zip" and folder.is_file():
        raise InputError(
            f"Loading {folder} could run any code, so evcs-torch does not load it for you. Pass "
            f"the loaded model, or write model = PPO.load({str(policy)!r}) in ideas.py and "
            "evaluate ideas.py:model."
        )
    if not holds_run(folder) and not folder.exists() and len(folder.parts) == 1:
        error = unknown_name("baseline", str(policy), BASELINE_NAMES)
        raise InputError(f"There is no run folder '{policy}'. {error}")
    return open_run(folder)


def _station(origin: Origin | None, env: str | Path | None, changes: dict[str, Any]) -> Station:
    if origin is None:
        return validate(Station, merge(station_tables(env or "workplace"), changes))
    trained = origin.settings
    tables = trained.model_dump()
    if env is not None:
        tables = station_tables(env)
    elif {"sessions", "prices"} <= changes["data"].keys() and not _keeps_meters(
        trained.data, changes
    ):
        tables["data"] = {}  # how the training files were read says nothing about these
    elif "prices" in changes["data"]:
        tables["data"]["day_ahead"] = ()
    station = validate(Station, merge(tables, changes))
    if station.site.slot_minutes != trained.site.slot_minutes:
        raise cannot_change("slot_minutes", trained.site.slot_minutes)
    return station


def _keeps_meters(data: DataSettings, changes: dict[str, Any]) -> bool:
    return any(data.has(name) and name not in changes["data"] for name in ("load", "solar"))


def _require_another_load(history: Timeline, billed: Timeline) -> None:
    if history.net_load_kw is None:
        return
    earlier, later = (each.times[each.used[each.day_of_slot]] for each in (history, billed))
    if earlier.isin(later).mean() > 0.5:
        raise InputError(
            "The earlier days would have the same load as the days that are evaluated. Give "
            "--train-load and --train-solar from an earlier period."
        )


def _earlier_days(station: Station, given: Mapping[str, Paths]) -> Timeline:
    files = {name: paths for name, paths in given.items() if paths}
    earlier = validate(type(station.data), station.data.model_dump() | files | {"day_ahead": ()})
    return load_timeline(earlier, station.generator, station.site)


def _remarks(run: Run, station: Station, on_files: bool) -> tuple[str, ...]:
    remarks, progress, manifest = run.broken_promise, run.checkpoint.progress, run.manifest
    if progress.status != "finished":
        remarks.append(
            f"The run is not finished ({progress.status}), so its best checkpoint so far is "
            "evaluated."
        )
    if on_files:
        prices = data_hashes(station.data).get("prices")
        if prices and prices == manifest.data_sha256.get("prices"):
            remarks.append("The run was trained on these prices, so the result is too optimistic.")
    elif (
        station.data.is_like(manifest.settings.data)
        and data_hashes(station.data) != manifest.data_sha256
    ):
        remarks.append("The run's data files have changed since it was trained.")
    return tuple(remarks)
