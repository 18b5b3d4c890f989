"""A study's folder: what is where, whether it holds this study, and clearing it."""

import hashlib
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import model_validator

from evcs_torch._code import is_reference
from evcs_torch._errors import InputError
from evcs_torch._protect import (
    BASELINES,
    EVENTS,
    MANIFEST,
    RECORD,
    RESULT,
    RUNS,
    STUDY_EVENTS_SUFFIX,
    TENSORBOARD,
    WEIGHTS,
    holds_run,
    protect_inputs,
)
from evcs_torch._schema import Section
from evcs_torch.data._source import PATH_FIELDS
from evcs_torch.envs._station import Days, Station
from evcs_torch.runs import _run
from evcs_torch.runs._settings import flatten
from evcs_torch.runs._train import first_difference
from evcs_torch.sim._allocation import PRIORITY_RULES
from evcs_torch.study._compare._axes import Variant
from evcs_torch.study._compare._cells import Baseline, Cell, Job, baselines_for
from evcs_torch.study._compare._results import (
    STUDY_FORMAT,
    OldResult,
    Result,
    read_stored,
    write_stored,
)
from evcs_torch.study._compare._sites import Sites, StudySite

_START_AGAIN = "Start again with --overwrite, or choose another --out."


class SiteRecord(Section):
    name: str = ""
    varied: tuple[str, ...] = ()  # the settings that were axes
    station: Station
    days_sha256: str


class Record(Section):
    """`study.json`. It lists all the sites, runs and baselines that were ever started here."""

    format: int = STUDY_FORMAT
    sites: tuple[SiteRecord, ...]
    runs: tuple[str, ...]
    outputs: tuple[str, ...]  # the tables and the report
    baselines: tuple[str, ...] = ()

    @model_validator(mode="before")
    @classmethod
    def _from_one_site(cls, tables: dict[str, Any]) -> dict[str, Any]:
        """Formats 1 and 2 have the keys of their one site at the top."""
        if tables.get("format") not in (1, 2):
            return tables
        site = {key: tables[key] for key in tables.keys() & {"station", "days_sha256"}}
        return {key: tables[key] for key in tables.keys() - site.keys()} | {"sites": [site]}


def run_folder(folder: Path, cell: Cell) -> Path:
    return folder / RUNS / cell.name


def result_path(folder: Path, job: Job) -> Path:
    if isinstance(job, Cell):
        return run_folder(folder, job) / RESULT
    return folder / BASELINES / f"{job.name}.json"


def run_files(run: Path) -> list[Path]:
    """What training and the study have written to a run folder, with the result last."""
    logs = sorted((run / TENSORBOARD).glob(EVENTS))
    paths = [run / MANIFEST, run / WEIGHTS, *logs, run / RESULT]
    return [path for path in paths if path.is_file()]


def delete_run(run: Path) -> None:
    """Its own files, and its folder if that leaves it empty. Of a link, only the link."""
    if run.is_symlink():
        run.unlink()
        return
    for path in [*reversed(run_files(run)), *run.glob(".lock"), *run.glob(".*.partial*")]:
        path.unlink()
    for emptied in (run / TENSORBOARD, run):
        with suppress(OSError):
            emptied.rmdir()


def delete_study_logs(folder: Path) -> None:
    """The TensorBoard logs about the whole study, and the folders that this leaves empty."""
    for log in list((folder / TENSORBOARD).glob(f"*/{EVENTS}{STUDY_EVENTS_SUFFIX}")):
        log.unlink()
        for emptied in log.parents[:2]:
            with suppress(OSError):
                emptied.rmdir()


def stored_result(folder: Path, job: Job, site: StudySite) -> Result | None:
    path, remedy = result_path(folder, job), "Delete it, and it is worked out again."
    # Without its run, nothing says what settings a result came from.
    if not path.is_file() or (isinstance(job, Cell) and not holds_run(path.parent)):
        return None
    with suppress(InputError):
        read_stored(path, OldResult, remedy)
        return None
    result = read_stored(path, Result, remedy)
    # Format 2 spread a demand charge evenly over all months, and up to format 3 the night after
    # the last day could pay one of its own.
    if result.format <= 3 and site.test.site.charges:
        return None
    # Up to format 5, a site whose limits make the optimum dearer had no shares.
    if result.format <= 5 and result.figures.net_captured is None and site.test.site.is_capped:
        return None
    test_days = len(site.test_dates)
    lists: tuple[tuple[float, ...], ...] = (
        result.day_cost,
        result.day_immediate_cost,
        result.day_optimal_cost,
    )
    lists += (result.day_net_cost, result.day_optimal_net_cost)
    lists += (result.day_reference_net_cost or result.day_cost,)
    if {*map(len, lists)} != {test_days} or bool(result.trained) != isinstance(job, Cell):
        raise InputError(f"{path} is damaged: it does not belong to this study. {remedy}")
    return result


def claim(
    folder: Path,
    cells: Sequence[Cell],
    baselines: Sequence[Baseline],
    sites: Sites,
    outputs: Sequence[str],
    overwrite: bool,
) -> None:
    """Make `folder` the home of these cells, or say why it cannot be."""
    record = Record(
        sites=tuple(_site_record(variant, site) for variant, site in sites.items()),
        runs=tuple(cell.name for cell in cells),
        outputs=tuple(outputs),
        baselines=tuple(each.name for each in baselines),
    )
    inputs = [path for site in sites.values() for path in site.station.data.paths]
    protect_inputs([folder / name for name in (*outputs, RECORD)], filter(os.path.isfile, inputs))
    if overwrite:
        _clear(folder, record)
    elif (folder / RECORD).exists():
        stored = read_stored(folder / RECORD, Record, _START_AGAIN)
        if difference := _difference(stored, record):
            raise InputError(f"{folder} holds another study: {difference}. {_START_AGAIN}")
        _spare_strangers(folder, stored, record)
        record = _joined(stored, record)
    elif taken := [name for name in (*outputs, BASELINES) if (folder / name).exists()]:
        raise InputError(f"{folder} holds {taken[0]} but no {RECORD}. {_START_AGAIN}")
    for cell in cells:
        run, hashes = run_folder(folder, cell), sites[cell.site].data_sha256
        if holds_run(run) and (
            difference := first_difference(_run.read_manifest(run), cell.settings, hashes)
        ):
            raise InputError(
                f"{run} was trained with other settings: {difference}. Delete that run to train "
                "it again, start the whole study again with --overwrite, or choose another --out."
            )
    # A user's rule may have been edited since, and its baselines take a moment.
    for baseline in baselines:
        if is_reference(baseline.priority):
            result_path(folder, baseline).unlink(missing_ok=True)
    write_stored(folder / RECORD, record, indent=2)


def _site_record(variant: Variant, site: StudySite) -> SiteRecord:
    varied = tuple(choice.setting for choice in variant.choices)
    digest = _digest(site.days)
    return SiteRecord(name=variant.name, varied=varied, station=site.station, days_sha256=digest)


def _joined(stored: Record, wanted: Record) -> Record:
    return Record(
        sites=tuple({site.name: site for site in stored.sites + wanted.sites}.values()),
        runs=tuple(dict.fromkeys(stored.runs + wanted.runs)),
        outputs=wanted.outputs,
        baselines=tuple(dict.fromkeys(stored.baselines + wanted.baselines)),
    )


def _spare_strangers(folder: Path, stored: Record, wanted: Record) -> None:
    """Refuse to replace a user's file that has the name of a table added in a later release."""
    for name in wanted.outputs:
        if name not in stored.outputs and (folder / name).exists():
            raise InputError(
                f"The study would replace {folder / name}, which is yours and not the study's. "
                "Move that file, and run the command again."
            )


def _difference(stored: Record, wanted: Record) -> str | None:
    if not set(stored.outputs) <= set(wanted.outputs):
        return "another command wrote it"
    differences = (_site_difference(old, new) for old in stored.sites for new in wanted.sites)
    return next(filter(None, differences), None)


def _site_difference(stored: SiteRecord, wanted: SiteRecord) -> str | None:
    """Two sites of a study may differ along its axes alone, and two of one name not at all."""
    is_same = stored.name == wanted.name
    old, new = (flatten(each.station.model_dump(mode="json")) for each in (stored, wanted))
    # Files may move, and a question about them may be answered. The digest tells if they differ.
    free = {f"data.{field}" for field in (*PATH_FIELDS, "load_meter")}
    free |= set() if is_same else {*stored.varied, *wanted.varied}
    for key in sorted(old.keys() | new.keys()):
        is_free = any(f"{key}.".startswith(f"{setting}.") for setting in free)
        if not is_free and old.get(key) != new.get(key):
            return f"it has {key} = {old.get(key)!r:.80}, not {new.get(key)!r:.80}"
    if is_same and stored.days_sha256 != wanted.days_sha256:
        return "its data was different"
    return None


def _digest(days: Days) -> str:
    digest = hashlib.sha256()
    for timeline in filter(None, days):
        digest.update(timeline.times[0].isoformat().encode())
        # Statements count only where they are used: format 1 was hashed without any.
        stays = timeline.stays
        told = stays[1:8] if timeline.site.drivers == "stated" else stays[1:5]
        tapers = stays.tail_kw, stays.tail_per_hour
        columns = timeline.used, timeline.market_price, *told, timeline.net_load_kw, *tapers
        if stays.charger is not None:
            digest.update("\n".join(stays.charger).encode())
        for values in (each for each in columns if each is not None):
            # Single precision, since the last bits of generated data differ between machines.
            digest.update(np.asarray(values, np.float32).tobytes())
    return digest.hexdigest()


def _clear(folder: Path, wanted: Record) -> None:
    """Delete what a study wrote. Names in a stored record only select among what is there."""
    records = [wanted]
    with suppress(InputError, OSError):
        records.append(read_stored(folder / RECORD, Record, ""))
    _spare_strangers(folder, records[-1], wanted)
    runs = {name for record in records for name in record.runs}
    outputs = {name for record in records for name in record.outputs}
    for run in (folder / RUNS).glob("*"):
        if run.name in runs or (not run.is_symlink() and (run / RESULT).is_file()):
            delete_run(run)
    delete_study_logs(folder)
    baselines = {each.name for each in baselines_for(PRIORITY_RULES, True, Variant())}
    baselines |= {name for record in records for name in record.baselines}
    for path in (folder / BASELINES).glob("*.json"):
        if path.stem in baselines:
            path.unlink()
    for path in folder.iterdir():
        if path.name in outputs:
            path.unlink()
