"""Evaluating a run or a baseline on a calendar."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from evcs_torch._config import find_toml, merge, nest, setting_keys, validate
from evcs_torch._errors import InputError, unknown_name
from evcs_torch._protect import holds_run
from evcs_torch.agents._actor import replay_actor
from evcs_torch.baselines._judge import Evaluation, Judge
from evcs_torch.baselines._rules import BASELINES
from evcs_torch.data._source import load_timeline
from evcs_torch.data._timeline import Timeline
from evcs_torch.envs._replay import Replay
from evcs_torch.envs._station import Station, split_days, station_tables, whole_timeline, with_paths
from evcs_torch.runs._run import Run, data_hashes, open_run

Paths = str | Path | Sequence[str | Path]


def evaluate(
    policy: str | Path,
    env: str | Path | None = None,
    *,
    train_sessions: Paths = (),
    train_prices: Paths = (),
    **settings: Any,
) -> Evaluation:
    """Replay a calendar without gaps under a policy, and bill it.

    With `sessions` or `prices`, every day in them is billed; otherwise the station's test days.

    Args:
        policy: A run folder, or one of `immediate`, `latest`, `planner` and `optimal`.
        env: A station's name or file. By default a run's own, and `workplace` for a baseline.
        train_sessions, train_prices: Earlier data for `planner` to fit its forecast to.
        **settings: Any setting of a station file, such as `sessions`, `prices` or `cap_kw`.
    """
    run = None if isinstance(policy, str) and policy in BASELINES else _open(policy)
    if (train_sessions or train_prices) and policy != "planner":
        raise InputError("--train-sessions and --train-prices are for the planner only.")
    changes = with_paths(nest(settings, list(setting_keys(Station))), Path())
    station = _station(run, env, changes)
    on_files = bool({"sessions", "prices"} & changes["data"].keys())
    timeline, history, notes = _days(station, on_files, run)
    if not len(timeline.stays.id):
        raise InputError("No stay can charge on the days to evaluate. " + " ".join(timeline.notes))
    if train_sessions or train_prices:
        data = station.data
        files = {"sessions": train_sessions or data.sessions, "prices": train_prices or data.prices}
        earlier = validate(type(data), data.model_dump() | files | {"day_ahead": ()})
        history = load_timeline(earlier, station.generator, station.site)

    judge = partial(Judge(timeline), inputs=[str(find_toml(env, "envs", "station"))] if env else [])
    if run:
        replay = Replay(timeline, station.task, run.manifest.scaling)
        return judge(
            replay_actor(replay, run.checkpoint.actor), notes + _remarks(run, station, on_files)
        )
    if policy == "optimal":
        return judge(judge.func.optimal_schedule, notes)
    return judge(BASELINES[str(policy)](timeline, station.task.priority, history), notes)


def _open(policy: str | Path) -> Run:
    folder = Path(policy).expanduser()
    if not holds_run(folder) and not folder.exists() and len(folder.parts) == 1:
        error = unknown_name("baseline", str(policy), BASELINES)
        raise InputError(f"There is no run folder '{policy}'. {error}")
    return open_run(folder)


def _station(run: Run | None, env: str | Path | None, changes: dict[str, Any]) -> Station:
    if run is None:
        return validate(Station, merge(station_tables(env or "workplace"), changes))
    trained = run.manifest.settings
    tables = trained.model_dump(include=set(Station.model_fields))
    if env is not None:
        tables = station_tables(env) | {"task": tables["task"]}
    elif {"sessions", "prices"} <= changes["data"].keys():
        tables["data"] = {}  # how the training files were read says nothing about these
    elif "prices" in changes["data"]:
        tables["data"]["day_ahead"] = ()
    station = validate(Station, merge(tables, changes))
    for key, value in station.task:
        if key != "priority" and value != getattr(trained.task, key):
            raise _fixed(key, getattr(trained.task, key))
    if station.site.slot_minutes != trained.site.slot_minutes:
        raise _fixed("slot_minutes", trained.site.slot_minutes)
    return station


def _fixed(key: str, value: Any) -> InputError:
    return InputError(f"The run was trained with {key} = {value!r}, which cannot change.")


def _days(
    station: Station, on_files: bool, run: Run | None
) -> tuple[Timeline, Timeline | None, tuple[str, ...]]:
    """The days to bill, the days before them, and what the reader should know of that choice."""
    if on_files:
        return whole_timeline(station), None, ()
    if run and station.data == run.manifest.settings.data:
        gone = [path for path in station.data.paths if not Path(path).is_file()]
        if gone:
            raise InputError(
                f"The run's data file {gone[0]} is gone. Name the days to evaluate with "
                "--sessions and --prices, or with --env."
            )
    days = split_days(station)
    if days.test:
        return days.test, days.train, ()
    note = "There are no test days, so these are the validation days, on which a run's checkpoint "
    return days.validation, days.train, (note + "is chosen. Give --sessions and --prices.",)


def _remarks(run: Run, station: Station, on_files: bool) -> tuple[str, ...]:
    remarks, progress, manifest = [], run.checkpoint.progress, run.manifest
    if progress.status != "finished":
        remarks.append(f"The run is not finished ({progress.status}); this is its best so far.")
    if on_files:
        prices = data_hashes(station.data).get("prices")
        if prices and prices == manifest.data_sha256.get("prices"):
            remarks.append("These are the prices that the run was trained on, so it is flattered.")
    elif (
        station.data == manifest.settings.data and data_hashes(station.data) != manifest.data_sha256
    ):
        remarks.append("The run's data files have changed since it was trained.")
    return tuple(remarks)
