"""A station's settings, and its days split for training, validation and testing."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pydantic import Field, JsonValue, field_validator

from evcs_torch._axes import JOINER, axes_of
from evcs_torch._config import (
    BACKSLASH_HINT,
    bundled,
    find_toml,
    merge,
    nest,
    read_toml,
    setting_keys,
    validate,
)
from evcs_torch._errors import InputError
from evcs_torch._schema import Section
from evcs_torch.data._generator import GeneratorSettings
from evcs_torch.data._site import Site
from evcs_torch.data._source import PATH_FIELDS, DataSettings, load_timeline
from evcs_torch.data._timeline import Timeline
from evcs_torch.envs._task import Task, with_code

SITE_TABLES = ("site", "split", "data", "generator")  # all that a station's days depend on
MAX_MIXED = 100  # stations in one batch, counting each combination of drawn settings


class Split(Section):
    """The days are split in order of time: first training, then validation, then test days."""

    test_share: float = Field(0.2, ge=0, lt=1)
    """The share of the days, at the end, that are test days. It is not used if there are test
    files. `evcs train` holds out no test days from files that you name with its flags.
    """
    validation_share: float = Field(0.15, gt=0, lt=1)
    """The share of the remaining days, at their end, that are validation days."""
    train_days: int | None = Field(None, ge=1)
    """Keep only this many training days, the latest ones. The validation and test days stay the
    same. By default all are kept.
    """


class Place(Section):
    """A site and its data: the tables of a station file, without `[task]` and `[mix]`."""

    description: str = ""
    """A line of text that says what the station is."""
    site: Site = Site()
    split: Split = Split()
    data: DataSettings = DataSettings()
    generator: GeneratorSettings = GeneratorSettings()


class Mix(Section):
    """A mix adds further stations, or varied settings, to draw training episodes from.

    Evaluation never uses it.
    """

    stations: tuple[Place, ...] = Field((), max_length=MAX_MIXED)
    """The further stations, each by its name or its file. The flag is `--stations A B`. In Python,
    `make`, `train` and `compare` also take a list in place of one station.
    """
    draw: dict[str, tuple[JsonValue, ...]] = Field(default_factory=dict)
    """A list of values for each of some settings. Every episode gets one value from each list. The
    key `a+b` moves two settings together, and the value `"none"` unsets a setting. The flag is
    `--draw KEY=A,B`.
    """

    @field_validator("draw", mode="before")
    @classmethod
    def _as_lists(cls, draw: Any) -> Any:
        """TOML has no word for an unset value, so it is written as the text `none`."""

        def plain(value: Any) -> Any:
            if isinstance(value, list | tuple):
                return list(map(plain, value))
            return None if isinstance(value, str) and value.lower() == "none" else value

        return {
            JOINER.join(axis.keys): [plain(p if p[1:] else p[0]) for p in axis.points]
            for axis in axes_of({} if draw is None else draw, "draw")
        }


class Station(Place):
    """A station file."""

    task: Task = Task()
    mix: Mix = Mix()

    @property
    def has_building(self) -> bool:
        """Whether it has a load, solar or `demand_charges`, which only the context `site` shows."""
        return self.has_meter("load") or self.has_meter("solar") or bool(self.site.demand_charges)

    def has_meter(self, name: str) -> bool:
        """Whether it has a `load` or `solar` power, measured or generated."""
        return self.data.has(name) or bool(getattr(self.generator, name))


class Days(NamedTuple):
    train: Timeline
    validation: Timeline
    test: Timeline | None


def station_tables(env: str | Path, is_mixed_in: bool = False) -> dict[str, Any]:
    """The checked tables of a station file, with its data paths taken from where the file is.

    A station that `is_mixed_in` to another brings no mix of its own.
    """
    path = find_toml(env, "envs", "station")
    tables = read_toml(path)
    if is_mixed_in:
        tables.pop("mix", None)
    tables = _with_stations(tables, path.parent)
    data = validate(Station, tables, path).data
    for name in data.paths:
        if not name.isprintable() and not (path.parent / name).exists():  # as "C:\new" has become
            raise InputError(f"{path}: there is no file {name!r}. {BACKSLASH_HINT}")
    return anchored(tables, path.parent)


def anchored(tables: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The user's own tables, made to hold from any working folder. Never for a stored run's.

    Each data path becomes a list of absolute ones, and the functions of the task are imported.
    """
    if isinstance(tables.get("task"), Mapping):
        tables = tables | {"task": with_code(tables["task"], folder)}
    tables, data = _with_stations(tables, folder), dict(tables.get("data", {}))
    for field in set(PATH_FIELDS) & set(data):
        paths = [data[field]] if isinstance(data[field], str | Path) else data[field] or []
        if isinstance(paths, list | tuple):
            data[field] = [str((folder / Path(str(p)).expanduser()).absolute()) for p in paths]
    return tables | {"data": data}


def _with_stations(tables: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Replace each station's name in `[mix]` by that station's tables."""
    mix = tables.get("mix")
    if not isinstance(mix, Mapping) or "stations" not in mix:
        return tables

    def place(name: Any) -> Any:
        if isinstance(name, Mapping | Place):
            return name
        is_file = isinstance(name, str | Path) and name not in bundled("envs")
        own = station_tables(_near(name, folder) if is_file else name, is_mixed_in=True)
        return {key: own[key] for key in own.keys() & Place.model_fields.keys()}

    names = mix["stations"] or []
    names = names if isinstance(names, list | tuple) else [names]
    return tables | {"mix": {**mix, "stations": list(map(place, names))}}


def _near(name: str | Path, folder: Path) -> str | Path:
    """Return `name` as a path from `folder`. If it cannot be a path, it stays a name."""
    path = Path(name).expanduser()
    return folder / path if path.suffix or (folder / path).is_file() else name


def with_changes(tables: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Lay the user's `changes` over a station's tables, and over those of each that it mixes in."""
    merged = merge(tables, changes)
    if stations := merged.get("mix", {}).get("stations"):
        of_site = {name: changes[name] for name in SITE_TABLES if name in changes}
        changed = [merge(each, of_site) if isinstance(each, Mapping) else each for each in stations]
        merged["mix"] = {**merged["mix"], "stations": changed}
    return merged


def first_and_others(env: Any, settings: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
    """Return the first station of a list, and settings that mix the others in."""
    if not isinstance(env, list | tuple):
        return env, dict(settings)
    if not env or any(key.rpartition(".")[2] == "stations" for key in settings):
        raise InputError(
            "Give one station or a list of them. A list cannot be empty, and cannot be combined "
            "with the setting `stations`."
        )
    return env[0], {**settings, "mix.stations": list(env[1:])}


def station_changes(overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Keywords such as `cap_kw=150` as tables."""
    return anchored(nest(overrides, list(setting_keys(Station))), Path())


def load_station(env: str | Path | Station, overrides: Mapping[str, Any]) -> Station:
    if isinstance(env, Station):
        tables = env.model_dump(include=set(Station.model_fields))
    else:
        tables = station_tables(env)
    return validate(Station, with_changes(tables, station_changes(overrides)))


def whole_timeline(station: Place) -> Timeline:
    return load_timeline(station.data, station.generator, station.site)


def split_days(station: Place) -> Days:
    """Split the station's days in time order, or take the test days from their own files."""
    return split_timeline(*read_days(station), station.split)


def read_days(station: Place) -> tuple[Timeline, Timeline | None]:
    """All of the station's days, and apart from them those of any test files."""
    timeline = whole_timeline(station)
    if not station.data.has_test_files:
        return timeline, None
    test = load_timeline(station.data, station.generator, station.site, for_test=True)
    return timeline, test.remembering(timeline)


def usable_days(timeline: Timeline) -> np.ndarray:
    """Return the used days from the first arrival to the last, so that no part is empty."""
    arrival_day = timeline.day_of_slot[timeline.stays.arrival]
    days = np.flatnonzero(timeline.used)
    days = days[(days >= arrival_day.min(initial=len(timeline.used)))]
    return days[days <= arrival_day.max(initial=0)]


def split_timeline(timeline: Timeline, test: Timeline | None, split: Split) -> Days:
    days = usable_days(timeline)
    share = split.test_share if test is None else 0
    tested = max(1, round(len(days) * share)) if share else 0
    validated = max(1, round((len(days) - tested) * split.validation_share))
    if len(days) <= tested + validated:
        raise InputError(
            f"The data holds {len(days)} usable day(s), which is too few to split into training, "
            "validation and test days. Give more days, or use `evcs fit` to make a station that "
            "generates similar days."
        )
    end = int(days[-tested]) if tested else len(timeline.used)
    middle = int(days[-tested - validated])
    if tested:
        test = timeline.select(end, len(timeline.used))
    first = _first_training_day(days[days < middle], split.train_days)
    return Days(timeline.select(first, middle), timeline.select(middle, end), test)


def _first_training_day(days: np.ndarray, wanted: int | None) -> int:
    if wanted is None:
        return 0
    if wanted > len(days):
        raise InputError(f"split.train_days is {wanted:,}, but there are only {len(days):,}.")
    return int(days[-wanted])
