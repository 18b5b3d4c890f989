"""Choosing the days to evaluate, and telling the user which they are."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from evcs_torch._errors import InputError
from evcs_torch.data._timeline import Timeline
from evcs_torch.envs._origin import Origin, Part
from evcs_torch.envs._station import Days, Station, split_days, whole_timeline


class Chosen(NamedTuple):
    timeline: Timeline
    history: Timeline | None  # the training days before it
    notes: tuple[str, ...]
    validation: Timeline | None = None  # if those are before it too


def choose_days(
    station: Station, days: Part | None, on_files: bool, origin: Origin | None
) -> Chosen:
    """Choose the days. `origin` is where the policy trained, and `on_files` if data was named."""
    trained = origin.settings if origin else None
    has_its_data = trained is not None and station.data.is_like(trained.data)
    is_home = trained and has_its_data and station.generator == trained.generator
    if has_its_data and not on_files:
        _require_files(station)
    if days == "all" or (days is None and on_files):
        notes = ("Every day is evaluated, including those that the policy was trained on.",)
        if station.data.has_test_files:
            notes = ("These are the training and validation days. The test days are kept apart.",)
        chosen = Chosen(whole_timeline(station), None, notes if is_home and days else ())
    elif origin and is_home:
        chosen = _part_at_home(station, days, origin)
    else:
        chosen = _part(split_days(station), days, "the station's")
    if not len(chosen.timeline.stays.id):
        reasons = " ".join(chosen.timeline.notes)
        raise InputError(f"No stay can charge on the days to evaluate. {reasons}")
    return chosen


def _require_files(station: Station) -> None:
    for path in station.data.paths:
        if not Path(path).exists():
            raise InputError(
                f"The run's data file {path} is gone. Name the days to evaluate with "
                "--sessions and --prices, or with --env."
            )


def _part(parts: Days, days: Part | None, whose: str) -> Chosen:
    if days == "train":
        return Chosen(parts.train, None, (f"These are {whose} training days.",))
    if days in (None, "test") and parts.test:
        return Chosen(parts.test, parts.train, (), parts.validation)
    if days == "test":
        raise InputError("There are no test days: test_share is 0. Give --sessions and --prices.")
    note = f"are {whose} validation days, on which a run's checkpoint is chosen."
    if days is None:
        note = f"There are no test days, so these {note} Give --sessions and --prices."
    return Chosen(parts.validation, parts.train, (f"These {note}" if days else note,))


def _part_at_home(station: Station, days: Part | None, origin: Origin) -> Chosen:
    """Choose days of the policy's own station, keeping the split that it was trained with."""
    own = asked = split_days(station)
    if station.split != origin.settings.split:
        own = split_days(station.model_copy(update={"split": origin.settings.split}))
    chosen = _part(Days(own.train, own.validation, asked.test), days, "the policy's own")
    if chosen.timeline is not asked.test:
        return chosen
    if station.data.has_test_files:
        seen = chosen.timeline.used * (origin.days == "test")
    else:
        fitted = {"all": own, "train": own[:2], "validation": own[1:2], "test": own[2:]}[
            origin.days
        ]
        seen = chosen.timeline.used & np.any([part.used for part in fitted if part], 0)
    note = (
        f"The policy was trained or chosen on {seen.sum():,} of these days, so the result is too "
        "optimistic."
    )
    return chosen._replace(notes=(note,)) if seen.any() else chosen
