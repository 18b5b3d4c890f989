"""Where a station's stays and prices come from: files, a named dataset or the generator."""

import os
from dataclasses import replace
from typing import Any

from pydantic import Field, field_validator

from evcs_torch._errors import InputError
from evcs_torch.data._align import build_timeline, check_stays
from evcs_torch.data._calendar import Zone, days_touched, instants_us, priced_span_us
from evcs_torch.data._dataset import cached_tables, dataset_named, fetch
from evcs_torch.data._generator import GeneratorSettings
from evcs_torch.data._generator._counts import counted_rates
from evcs_torch.data._generator._prices import generate_prices
from evcs_torch.data._generator._stays import generate_stays, weekly_rates
from evcs_torch.data._options import ReadOptions
from evcs_torch.data._reading import read_counts, read_prices, read_sessions
from evcs_torch.data._site import Site
from evcs_torch.data._tables import Prices, Sessions
from evcs_torch.data._timeline import Timeline

PATH_FIELDS = (
    "sessions",
    "prices",
    "day_ahead",
    "test_sessions",
    "test_prices",
    "test_day_ahead",
    "arrival_counts",
)


class DataSettings(ReadOptions):
    """The `[data]` table of a station file."""

    sessions: tuple[str, ...] = ()
    prices: tuple[str, ...] = ()
    day_ahead: tuple[str, ...] = ()
    test_sessions: tuple[str, ...] = ()
    test_prices: tuple[str, ...] = ()
    test_day_ahead: tuple[str, ...] = ()
    arrival_counts: tuple[str, ...] = ()  # replace the generator's own arrival rates
    arrival_scale: float = Field(default=1.0, gt=0, le=1e9)  # on the counts, or else on those rates
    dataset: str | None = None  # supplies whichever of sessions and prices is not given

    @property
    def paths(self) -> list[str]:
        """Every file and folder that is named."""
        return [path for field in PATH_FIELDS for path in getattr(self, field)]

    @field_validator(*PATH_FIELDS, mode="before")
    @classmethod
    def _path_or_paths(cls, value: Any) -> Any:
        paths = [value] if isinstance(value, str | os.PathLike) else value
        if not isinstance(paths, list | tuple):
            return value
        return tuple(os.fspath(p) if isinstance(p, os.PathLike) else p for p in paths)


def load_timeline(data: DataSettings, generator: GeneratorSettings, site: Site) -> Timeline:
    """Read what is given and generate the rest, over its period. Ignores the `test_` fields."""
    sessions, prices, notes = _read(data)
    if data.day_ahead and prices is None:
        raise InputError(
            "Day-ahead prices cannot forecast generated prices. Give the prices that are billed "
            "as well; they may be the same file."
        )
    day_ahead = read_prices(data.day_ahead, data) if data.day_ahead else None
    stay_rng, price_rng = generator.streams()
    made_up = []
    if sessions is None:
        rates = weekly_rates(generator.vehicles)
        if data.arrival_counts:
            counts = read_counts(data.arrival_counts, data)
            if blank := counts.isna().to_numpy().sum():
                notes.append(f"Left out {blank:,} count(s) that are blank or not a number.")
            rates, how = counted_rates(counts, generator.vehicles)
            notes.append(f"Arrivals follow the counts times {data.arrival_scale:g}: {how}.")
        days, zone = _arrival_period(prices, generator)
        sessions = generate_stays(generator, rates * data.arrival_scale, site, days, zone, stay_rng)
        notes += sessions.notes
        made_up.append("stays")
    elif data.arrival_counts or data.arrival_scale != 1:
        notes.append("Arrival counts and their scale are not used, since the stays are real.")
    if prices is None:
        check_stays(sessions.table, site)
        prices, day_ahead = generate_prices(generator.prices, *_period_of(sessions), price_rng)
        made_up.append("prices")
    if made_up:
        notes.insert(0, f"The {' and '.join(made_up)} are generated (seed {generator.seed}).")
    timeline = build_timeline(sessions, prices, site, day_ahead, generated=bool(made_up))
    cached = cached_tables(data.dataset) if data.dataset else ()
    sources = (*data.paths, *map(str, cached))
    return replace(timeline, notes=(*notes, *timeline.notes), sources=sources)


def _read(data: DataSettings) -> tuple[Sessions | None, Prices | None, list[str]]:
    sessions = read_sessions(data.sessions, data) if data.sessions else None
    prices = read_prices(data.prices, data) if data.prices else None
    if data.dataset is None:
        return sessions, prices, []
    dataset = dataset_named(data.dataset)
    wants_stays = sessions is None and not data.arrival_counts
    if not wants_stays and prices is not None:
        return sessions, prices, []
    # The user's reading options describe the user's files, not these.
    tables = fetch(data.dataset)
    if wants_stays:
        sessions = read_sessions([tables.sessions], ReadOptions(timezone=dataset.sessions_zone))
    if prices is None:
        prices = read_prices([tables.prices], ReadOptions(timezone=dataset.prices_zone))
    return sessions, prices, [dataset.credit]


def _arrival_period(prices: Prices | None, generator: GeneratorSettings) -> tuple[range, Zone]:
    if prices is None:
        return generator.period, generator.timezone
    zone = prices.series.index.tz
    return days_touched(*priced_span_us(prices.series), zone), zone


def _period_of(sessions: Sessions) -> tuple[range, Zone]:
    arrival, departure = sessions.table["arrival"], sessions.table["departure"]
    zone = arrival.dt.tz
    return days_touched(instants_us(arrival).min(), instants_us(departure).max(), zone), zone
