"""Training one agent into a run folder."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback, CallbackList, ConvertCallback
from stable_baselines3.common.type_aliases import MaybeCallback

from evcs_torch._code import bind, target_of
from evcs_torch._errors import InputError
from evcs_torch._progress import print_notes
from evcs_torch._protect import EVENTS, MANIFEST, TENSORBOARD, WEIGHTS, holds_run, protect_inputs
from evcs_torch.agents._keeper import Keeper
from evcs_torch.agents._recipe import build_model
from evcs_torch.agents._recipe_code import map_code
from evcs_torch.agents._rule_actor import RULES
from evcs_torch.data._augment import augment, shortened
from evcs_torch.data._source import BILLED_FILES, PATH_FIELDS
from evcs_torch.data._timeline import Timeline
from evcs_torch.envs._batch import Batch
from evcs_torch.envs._fingerprints import changed_function, fingerprints
from evcs_torch.envs._mix import in_turn, members_of, with_room_for
from evcs_torch.envs._sb3 import StationVecEnv
from evcs_torch.envs._scaling import Scaling, fit_scaling
from evcs_torch.envs._stacked_env import station_env
from evcs_torch.envs._station import Days, first_and_others, split_days
from evcs_torch.envs._task import with_code
from evcs_torch.runs import _run
from evcs_torch.runs._learner import lost_steps, refill_replay_buffer, restore_learner
from evcs_torch.runs._monitor import Monitor, NotFiniteError
from evcs_torch.runs._placement import choose_place
from evcs_torch.runs._progress import replay_progress, training_progress
from evcs_torch.runs._rule_run import fit_rule_run, resolve_rule, rule_of
from evcs_torch.runs._run import Checkpoint, Manifest, Progress, Run
from evcs_torch.runs._settings import Settings, change, comparable, recipe_file, resolve
from evcs_torch.runs._tensorboard import tensorboard_logger
from evcs_torch.runs._verdict import better_baselines
from evcs_torch.sim._device import cpu_threads, resolve_device

_LOCK_SECONDS = 3
# A run may go on elsewhere, and its data may have moved: the hashes say if it is the same.
_FREE_TO_CHANGE = {"train.device", "train.backend", "description", "agent.description"}
_FREE_TO_CHANGE |= {f"data.{field}" for field in PATH_FIELDS}


def train(
    env: str | Path | Sequence[str | Path] | None = None,
    agent: str | Path | None = None,
    *,
    out: str | Path,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = True,
    callback: MaybeCallback = None,
    trust: bool = False,
    **settings: Any,
) -> Path:
    """Train an agent, and keep the checkpoint that does best on the validation days.

    This is the command `evcs train`.

    Args:
        env: A station's name or file. The default is `workplace`. With a list, episodes are drawn
            from all of the stations, and the first gives the validation days.
        agent: A recipe's name or file. The default is `linear`. It may also be a baseline to fit
            and store: `immediate`, `latest`, `timer`, `threshold`, `planner` or `mpc`.
        out: The folder to write the run to.
        resume: Whether to continue from the last checkpoint in `out`, if there is one. Without
            `env` and `agent`, the run's own settings are used.
        overwrite: Whether to replace a run that is already in `out`.
        progress: Whether to show progress on standard error, and to say at the end if a baseline
            does better.
        callback: An SB3 callback, or a list of them. A callback that returns `False` stops
            training, and leaves a run that can be resumed.
        trust: Whether to import the Python code that a run's own settings name, when resuming from
            them.
        **settings: Any setting, such as `steps`, `seed`, `device`, `representation`, `sessions`,
            `prices`, `cap_kw` or `learning_rate`.

    Returns:
        The path of the run folder.
    """
    folder = Path(out).expanduser()
    station, settings = first_and_others(env, settings)
    refuse_occupied(folder, resume, overwrite)
    if resume and env is None and agent is None and holds_run(folder):
        resolved = _stored_settings(folder, settings, trust)
        _require_data(resolved)
    else:
        # Whoever names files here names the test files to `evaluate`.
        own_files = any(key.rpartition(".")[2] in BILLED_FILES for key in settings)
        settings = {"split.test_share": 0, **settings} if own_files else settings
        station, agent = station or "workplace", agent or "linear"
        resolved = _new_settings(station, agent, settings, folder, resume)
    resolve_device(resolved.train.device)
    days = split_days(resolved)
    if rule_of(resolved):
        print_notes(days.train.notes, progress)
        with replay_progress("fitting") if progress else nullcontext():
            run = fit(resolved, days, _run.data_hashes(resolved.data), folder, resume, overwrite)
        print_notes(run.broken_promise, True)
        return folder
    with training_progress(resolved, days.train.notes, progress) as report:
        run = fit(
            resolved,
            days,
            _run.data_hashes(resolved.data),
            folder,
            resume,
            overwrite,
            report,
            callback,
            progress,
        )
    if progress and run.checkpoint.progress.status == "finished":
        print_notes(better_baselines(run, days), True)
    print_notes(run.broken_promise, True)
    return folder


def _new_settings(
    env: str | Path, agent: str | Path, overrides: dict[str, Any], folder: Path, resume: bool
) -> Settings:
    if rule := next((each for each in RULES if each == agent), None):
        return resolve_rule(env, rule, overrides)
    stored = _run.stored_settings([folder] if resume else [])
    return resolve(env, recipe_file(env, agent, [overrides], stored), overrides)


def _require_data(settings: Settings) -> None:
    for field in PATH_FIELDS:
        if gone := [path for path in getattr(settings.data, field) if not Path(path).is_file()]:
            raise InputError(
                f"Resuming needs the run's data, and {gone[0]} is gone. Say where it is now "
                f"with --set data.{field}=FILE."
            )


def _stored_settings(folder: Path, overrides: dict[str, Any], trust: bool) -> Settings:
    stored = _run.read_manifest(folder).settings
    if rule := rule_of(stored):
        return resolve_rule(stored, rule, overrides)
    tables = stored.model_dump(mode="json")
    given = {key.rpartition(".")[2] for key in overrides}
    if trust:  # what is given again is not looked for where it used to be
        tables["agent"] = map_code(
            tables["agent"], lambda code, key: code if key in given else bind(code, key)
        )
        tables["task"] |= with_code(
            {k: v for k, v in tables["task"].items() if k not in given}, Path()
        )
    try:
        resolved = change(tables, overrides)
        for setting, reference in resolved.task.own_code.items():
            target_of(reference, setting)
    except InputError as error:
        raise InputError(f"Cannot resume the run in {folder}. {error}") from error.__cause__
    return resolved


def fit(
    settings: Settings,
    days: Days,
    data_sha256: dict[str, tuple[str, ...]],
    folder: Path,
    resume: bool = False,
    overwrite: bool = False,
    report: Callable[[Progress], None] = lambda progress: None,
    callback: MaybeCallback = None,
    show_notes: bool = False,
    varied: Mapping[str, Any] | None = None,
) -> Run:
    """Train on `days.train` and select on `days.validation`. Only a mix reads data files.

    In a study, `varied` holds the run's value on each axis.
    """
    if not len(days.validation.stays.id):
        raise InputError("No stay lies within the validation days. Raise validation_share.")
    if rule := rule_of(settings):
        manifest, fitted = fit_rule_run(settings, rule, days, data_sha256)
        with _claimed(folder, manifest, resume, overwrite) as checkpoint:
            if checkpoint is None:
                _run.write_checkpoint(folder, fitted)
        return _run.open_run(folder)
    agent, training = settings.agent, settings.train
    with cpu_threads(training.threads):
        mixed = _training_days(settings, days)
        scaling = with_room_for(fit_scaling(days.train, settings.task), mixed)
        timelines = [augment(each, agent.augment, training.seed) for each in mixed]
        if settings.task.habits or settings.site.max_short_share:
            timelines = list(map(shortened, timelines))
        place, why = choose_place(settings, days.train, scaling)
        placed = [why] if why else []
        print_notes(placed, show_notes)
        first, *others = timelines
        batch = Batch(first, settings.task, scaling, agent.num_envs, *place, others=others)
        env = StationVecEnv(station_env(batch, settings))
        model = build_model(agent, env, training.seed)
        stored_kind = (
            _run.read_manifest(folder).actor.kind if resume and holds_run(folder) else None
        )
        keeper = Keeper(model, agent, settings.site, settings.task, scaling, stored_kind)
        manifest = Manifest(
            settings=settings,
            scaling=scaling,
            feature_names=env.feature_names,
            actor=keeper.actor().spec,
            timezone=str(days.train.times.tz),
            versions=_run.package_versions(),
            data_sha256=data_sha256,
            mix_sha256=_run.mix_hashes(settings),
            notes=(*dict.fromkeys(note for each in mixed for note in each.notes), *placed),
            fingerprints=fingerprints(settings.task, scaling),
        )
        with _claimed(folder, manifest, resume, overwrite) as checkpoint:
            if checkpoint is None or checkpoint.progress.status == "training":
                monitor = Monitor(folder, manifest, env, keeper, days, checkpoint, report, varied)
                if checkpoint:
                    _restore(model, checkpoint, folder, show_notes)
                _learn(model, _together(monitor, callback), manifest, folder)
    run = _run.open_run(folder)
    if run.checkpoint.progress.status == "diverged":
        raise InputError(
            f"Training diverged: the weights were no longer finite (NaN) after step "
            f"{run.checkpoint.progress.steps:,}. {folder} keeps the last good checkpoint. "
            "Try a lower learning_rate."
        )
    return run


def _training_days(settings: Settings, days: Days) -> list[Timeline]:
    """Return the training days of each station that episodes are drawn from."""
    return [
        days.train if member.place is settings else split_days(member.place).train
        for member in in_turn(members_of(settings))
    ]


def refuse_occupied(folder: Path, resume: bool, overwrite: bool) -> None:
    if resume and overwrite:
        raise InputError("Give --resume or --overwrite, not both.")
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; a run needs a folder.")
    if holds_run(folder) and not (resume or overwrite):
        raise InputError(
            f"{folder} already holds a run. Go on with it with --resume, replace it with "
            "--overwrite, or choose another --out."
        )


def first_difference(stored: Manifest, settings: Settings, data_sha256: Any) -> str | None:
    """Why the run that `stored` describes is not one with these settings and this data."""
    old, new = comparable(stored.settings), comparable(settings)
    for key in sorted((old.keys() | new.keys()) - _FREE_TO_CHANGE):
        if old.get(key) != new.get(key):
            return f"it has {key} = {old.get(key)!r}, not {new.get(key)!r}"
    if (stored.data_sha256, stored.mix_sha256) != (data_sha256, _run.mix_hashes(settings)):
        return "its data files had other contents"
    return changed_function(settings.task, stored.scaling, stored.fingerprints)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other processes from writing to `folder`. A kill releases the lock."""
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / ".lock")
    try:
        lock.acquire(timeout=_LOCK_SECONDS)
    except Timeout:
        raise InputError(f"Another process is writing to {folder}.") from None
    try:
        for leftover in folder.glob(".*.partial*"):
            leftover.unlink()
        yield
    finally:
        lock.release()


@contextmanager
def _claimed(
    folder: Path, manifest: Manifest, resume: bool, overwrite: bool
) -> Iterator[Checkpoint | None]:
    """Hold `folder` for this run, and yield any checkpoint to go on from."""
    with locked(folder):
        refuse_occupied(folder, resume, overwrite)
        protect_inputs([folder / MANIFEST], filter(os.path.isfile, manifest.settings.data.paths))
        yield _prepare(folder, manifest, resume)


def _prepare(folder: Path, manifest: Manifest, resume: bool) -> Checkpoint | None:
    """Return the checkpoint to continue from, or start a new run in `folder` and return None."""
    if resume and holds_run(folder):
        stored = _run.read_manifest(folder)
        if difference := first_difference(stored, manifest.settings, manifest.data_sha256):
            raise InputError(f"Cannot resume the run in {folder}: {difference}.")
        if not (folder / WEIGHTS).exists():
            _run.write_manifest(folder, manifest)  # no checksum vouches for the stored one yet
            return None
        checkpoint = _run.read_checkpoint(folder, stored)
        if checkpoint.progress.status == "training" and not _same_inputs(stored, manifest):
            raise InputError(
                f"Cannot resume the run in {folder}: its data now give other features. It began "
                f"with evcs-torch {stored.versions.get('evcs-torch')}, so resume it with that "
                "version."
            )
        return checkpoint
    replacing = holds_run(folder)
    _run.write_manifest(folder, manifest)
    if replacing:
        for log in (folder / TENSORBOARD).glob(EVENTS):
            log.unlink()
    return None


def _same_inputs(old: Manifest, new: Manifest) -> bool:
    """Whether features and scaling agree.

    Training uses the new ones, and the stored run the old.
    """

    def moments(scaling: Scaling) -> tuple[float, ...]:
        own = scaling.own.mean + scaling.own.std if scaling.own else ()
        return scaling.context_mean + scaling.context_std + own

    return old.feature_names == new.feature_names and np.allclose(
        moments(old.scaling), moments(new.scaling)
    )


def _together(monitor: Monitor, callback: MaybeCallback) -> BaseCallback:
    """Join the callbacks.

    The monitor is first, so the others find each validation in the history.
    """
    if not callback:
        return monitor
    own = callback if isinstance(callback, list | tuple) else [callback]
    return CallbackList(
        [
            monitor,
            *(each if isinstance(each, BaseCallback) else ConvertCallback(each) for each in own),
        ]
    )


def _restore(model: BaseAlgorithm, checkpoint: Checkpoint, folder: Path, show_notes: bool) -> None:
    try:
        restore_learner(model, checkpoint)
    except (LookupError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        raise InputError(f"The checkpoint in {folder} does not fit its agent: {error}") from None
    if lost := lost_steps(model):
        note = (
            f"A checkpoint holds no replay buffer, so the restored policy first plays {lost:,} "
            "steps to fill it again. They do not count towards the budget."
        )
        print_notes([note], show_notes)


def _learn(model: BaseAlgorithm, callback: BaseCallback, manifest: Manifest, folder: Path) -> None:
    # Station i draws its days from seed + i, so neighbouring seeds would share most of theirs.
    assert model.env is not None
    model.env.seed(manifest.settings.train.seed * 2**30 + model.num_timesteps)
    steps = manifest.settings.agent.steps - model.num_timesteps
    try:
        with tensorboard_logger(folder / TENSORBOARD) as logger:
            model.set_logger(logger)
            refill_replay_buffer(model, steps)
            # The monitor decides when to log: off-policy algorithms would at every episode's end.
            model.learn(steps, callback, log_interval=10**18, reset_num_timesteps=False)
    except (NotFiniteError, ValueError) as error:
        # PyTorch's distributions notice a NaN first, and raise a ValueError.
        if isinstance(error, ValueError) and "found invalid values" not in str(error):
            raise
        last = _run.read_checkpoint(folder, manifest)
        diverged = last.progress.model_copy(update={"status": "diverged"})
        _run.write_checkpoint(folder, replace(last, progress=diverged))
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {error}. Its last checkpoint is whole. Remove the cause, "
            "and then go on with --resume."
        ) from None
