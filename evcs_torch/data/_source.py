"""Where a station's stays and prices come from: files, a named dataset or the generator."""

import os
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pydantic import Field, field_validator

from evcs_torch._errors import InputError
from evcs_torch._output import in_a_row
from evcs_torch.data._align import build_timeline, check_stays
from evcs_torch.data._datasets._cache import fetch
from evcs_torch.data._datasets._catalogue import dataset_named
from evcs_torch.data._generator import GeneratorSettings
from evcs_torch.data._generator._counts import counted_rates
from evcs_torch.data._generator._prices import generate_prices
from evcs_torch.data._generator._regulars import with_regulars
from evcs_torch.data._generator._site import generate_load, generate_solar, with_statements
from evcs_torch.data._generator._stays import generate_stays, weekly_rates
from evcs_torch.data._net_meter import gross_load
from evcs_torch.data._overlay import overlay_weeks
from evcs_torch.data._site import Site
from evcs_torch.data._tariff_slips import tariff_warnings
from evcs_torch.data._timeline import Timeline
from evcs_torch.reading import read_counts, read_meter, read_prices, read_sessions
from evcs_torch.reading._calendar import (
    Zone,
    date_of,
    days_touched,
    in_zone,
    instants_us,
    priced_span_us,
    slot_starts_us,
)
from evcs_torch.reading._notes import in_order
from evcs_torch.reading._options import ReadOptions
from evcs_torch.reading._tidy import Meter, Prices, Sessions

PATH_FIELDS = (
    "sessions",
    "prices",
    "day_ahead",
    "test_sessions",
    "test_prices",
    "test_day_ahead",
    "arrival_counts",
    "load",
    "solar",
    "test_load",
    "test_solar",
)


BILLED_FILES = {"sessions", "prices", "load", "solar"}  # whoever names one of these names the days
_METERS: dict[str, Any] = {"load": generate_load, "solar": generate_solar}


class DataSettings(ReadOptions):
    """The files from which the station's data is read, and how to read them.

    A key that names files takes one path or a list of paths. [Data files](data.md) describes their
    formats.
    """

    sessions: tuple[str, ...] = ()
    """The charging log, which has a row for each stay."""
    prices: tuple[str, ...] = ()
    """The market prices that the site is billed for."""
    day_ahead: tuple[str, ...] = ()
    """The day-ahead prices, which policies may see once they are published."""
    test_sessions: tuple[str, ...] = ()
    """The charging log of the test days."""
    test_prices: tuple[str, ...] = ()
    """The market prices of the test days."""
    test_day_ahead: tuple[str, ...] = ()
    """The day-ahead prices of the test days."""
    load: tuple[str, ...] = ()
    """The meter readings of a building that shares the chargers' connection and bill."""
    solar: tuple[str, ...] = ()
    """The meter readings of the site's solar array."""
    test_load: tuple[str, ...] = ()
    """The building's meter readings on the test days."""
    test_solar: tuple[str, ...] = ()
    """The solar array's meter readings on the test days."""
    arrival_counts: tuple[str, ...] = ()
    """Counts of arrivals. Their means for each hour of the week replace the generator's arrival
    rates. Columns are matched to the classes of vehicles by name, or else by order, or else they
    are added up.
    """
    arrival_scale: float = Field(default=1.0, gt=0, le=1e9)
    """A factor on the arrival counts or, without those, on the generator's arrival rates."""
    overlaid_weeks: int = Field(default=1, ge=1, le=1000)
    """Makes the station this many times as busy, by giving each week the stays of the weeks before
    it too. Caps, ports and the building do not grow.
    """
    dataset: str | None = None
    """The name of a [benchmark](../benchmarks.md), or `caltech-ercot`. The data set supplies each
    of its tables for which you name no file.
    """

    @property
    def paths(self) -> list[str]:
        """Every file and folder that is named."""
        return [path for field in PATH_FIELDS for path in getattr(self, field)]

    @property
    def has_test_files(self) -> bool:
        return any(self.has(f"test_{name}") for name in BILLED_FILES)

    def is_like(self, other: "DataSettings") -> bool:
        """Whether both are the same, if `load_meter = "gross"` counts as not set."""
        mine, others = (without_answers(each.model_dump()) for each in (self, other))
        return mine == others

    def has(self, setting: str) -> bool:
        """Whether there is a table for a setting such as `load`: the user's, or the dataset's."""
        return bool(getattr(self, setting)) or self.is_from_dataset(setting)

    def is_from_dataset(self, setting: str) -> bool:
        """Whether the dataset supplies that table. Counts of arrivals replace its stays."""
        if self.dataset is None or getattr(self, setting):
            return False
        is_counted = setting.endswith("sessions") and bool(self.arrival_counts)
        return setting in dataset_named(self.dataset).settings and not is_counted

    @field_validator(*PATH_FIELDS, mode="before")
    @classmethod
    def _path_or_paths(cls, value: Any) -> Any:
        paths = [value] if isinstance(value, str | os.PathLike) else value
        if not isinstance(paths, list | tuple):
            return value
        return tuple(os.fspath(p) if isinstance(p, os.PathLike) else p for p in paths)


def without_answers(data: dict[str, Any]) -> dict[str, Any]:
    """Return the keys of `[data]` with `load_meter = "gross"` unset, for comparing settings.

    That value only answers a question about the files. They are read in the same way without it.
    """
    return data | {"load_meter": None} if data["load_meter"] == "gross" else data


class _Files(NamedTuple):
    """One table, as the readers take it."""

    paths: tuple[str, ...]
    options: ReadOptions


def load_timeline(
    data: DataSettings, generator: GeneratorSettings, site: Site, for_test: bool = False
) -> Timeline:
    """Read what is given and generate the rest, over its period.

    With `for_test`, each table of the test days takes the place of that of the training days.
    """
    files, notes = _files(data, for_test)
    sessions = read_sessions(*files["sessions"]) if "sessions" in files else None
    prices = read_prices(*files["prices"]) if "prices" in files else None
    if "day_ahead" in files and prices is None:
        raise InputError(
            "Day-ahead prices cannot forecast generated prices. Give the prices that are billed "
            "as well; they may be the same file."
        )
    day_ahead = read_prices(*files["day_ahead"]) if "day_ahead" in files else None
    meters = {name: _read_meter(name, files[name]) for name in _METERS if name in files}
    period = _dated_period(prices, meters.values())
    stay_rng, price_rng, statement_rng, *meter_rngs = generator.streams()
    made_up = []
    if sessions is None:
        rates = _arrival_rates(data, generator, notes)
        days, zone = period or (generator.period, generator.timezone)
        sessions = generate_stays(generator, rates, site, days, zone, stay_rng)
        sessions = with_regulars(sessions, generator, stay_rng)
        notes += sessions.notes
        made_up.append("stays")
    elif data.arrival_counts or data.arrival_scale != 1:
        notes.append(
            "Arrival counts and their scale are not used, since the stays are real. "
            "data.overlaid_weeks makes a log busier."
        )
    check_stays(sessions.table, site)
    logged, sessions = sessions, overlay_weeks(sessions, data.overlaid_weeks)
    if data.overlaid_weeks > 1:
        notes.append(f"Each week has the stays of {data.overlaid_weeks} weeks of the log.")
    days, zone = period or _period_of(sessions)
    if prices is None and site.market_share == 0:
        prices = _no_prices(days, zone)
    elif prices is None:
        prices, day_ahead = generate_prices(generator.prices, days, zone, price_rng)
        made_up.append("prices")
    if site.drivers == "stated" and "stated_kwh" not in sessions.table:
        sessions = with_statements(sessions, generator.statements, statement_rng)
        logged = sessions if data.overlaid_weeks == 1 else logged
        made_up.append("drivers' statements")
    for (name, generate), rng in zip(_METERS.items(), meter_rngs, strict=True):
        if name in meters and meters[name].typical_year:
            first, last = (int(date_of(day)[:4]) for day in (days[0] - 1, days[-1] + 1))
            meters[name] = _read_meter(name, files[name], range(first, last + 1))
        elif name not in meters and getattr(generator, name):
            meters[name] = generate(getattr(generator, name), days, zone, rng)
            made_up.append(f"{name} readings")
    if {"load", "solar"} <= files.keys():
        load_meter = files["load"].options.load_meter
        meters["load"] = gross_load(meters["load"], meters["solar"], load_meter)
    if made_up:
        notes.insert(0, f"The {in_a_row(made_up)} are generated (seed {generator.seed}).")
    timeline = build_timeline(
        sessions, prices, site, day_ahead, bool(made_up), logged=logged, **meters
    )
    notes += tariff_warnings(timeline, "prices" in made_up)
    sources = (*data.paths, *(path for each in files.values() for path in each.paths))
    return replace(timeline, notes=in_order([*notes, *timeline.notes]), sources=sources)


def _read_meter(name: str, files: _Files, years: range | None = None) -> Meter:
    return read_meter(*files, years, is_solar=name == "solar")


def _dated_period(prices: Prices | None, meters: Iterable[Meter]) -> tuple[range, Zone] | None:
    """Return the days and the time zone of the prices, or else of the first dated meter."""
    for table in (prices, *(meter for meter in meters if not meter.typical_year)):
        if table is not None:
            zone = table.series.index.tz
            return days_touched(*priced_span_us(table.series), zone), zone
    return None


def _files(data: DataSettings, for_test: bool) -> tuple[dict[str, _Files], list[str]]:
    """The tables that there are, by their names in training; and the credit for any dataset."""
    settings = {name: name for name in (*BILLED_FILES, "day_ahead")}
    if for_test:
        settings |= {name: f"test_{name}" for name in BILLED_FILES if data.has(f"test_{name}")}
    if settings["prices"] == "test_prices":
        settings["day_ahead"] = "test_day_ahead"
        if data.day_ahead and not data.test_day_ahead:
            raise InputError(
                "The training prices have a day-ahead forecast. Give --test-day-ahead."
            )
    files = {
        name: _Files(paths, data) for name in settings if (paths := getattr(data, settings[name]))
    }
    supplied = {name: each for name, each in settings.items() if data.is_from_dataset(each)}
    if data.dataset is None or not supplied:
        return files, []
    dataset, tables = dataset_named(data.dataset), fetch(data.dataset)
    for name, setting in supplied.items():
        # The user's reading options describe the user's files, not these.
        files[name] = _Files((str(tables[setting]),), dataset.options(setting))
    return files, [dataset.credit]


def _arrival_rates(
    data: DataSettings, generator: GeneratorSettings, notes: list[str]
) -> np.ndarray:
    if not data.arrival_counts:
        return weekly_rates(generator.vehicles) * data.arrival_scale
    counts = read_counts(data.arrival_counts, data)
    if blank := counts.isna().to_numpy().sum():
        notes.append(f"Left out {blank:,} count(s) that are blank or not a number.")
    rates, how = counted_rates(counts, generator.vehicles)
    notes.append(f"Arrivals follow the counts times {data.arrival_scale:g}: {how}.")
    return rates * data.arrival_scale


def _no_prices(days: range, zone: Zone) -> Prices:
    """Return zero prices, which give a site that pays only its tariff a period and a time zone."""
    return Prices(pd.Series(0.0, in_zone(slot_starts_us(days, zone, 15), zone)))


def _period_of(sessions: Sessions) -> tuple[range, Zone]:
    arrival, departure = sessions.table["arrival"], sessions.table["departure"]
    zone = arrival.dt.tz
    return days_touched(instants_us(arrival).min(), instants_us(departure).max(), zone), zone
