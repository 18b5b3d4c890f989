"""Fitting a whole station to a log and prices, and writing it as a station file."""

from typing import Any

import pandas as pd

from evcs_torch._output import toml_text
from evcs_torch.data._generator._fit_prices import fit_prices
from evcs_torch.data._generator._fit_stays import fit_max_kw, fit_stays
from evcs_torch.data._generator._settings import GeneratorSettings
from evcs_torch.data._generator._stays import weekly_rates
from evcs_torch.data._pairing import shared_zone
from evcs_torch.data._site import Site
from evcs_torch.reading._calendar import priced_span_us
from evcs_torch.reading._tidy import Prices, Sessions

_DAYS = 730
_MOST_STAYS = 1_000_000  # a very busy site gets fewer days
_TASK = {"laxity_edges": [0, 1, 2, 4, 6, 8, 12, 16, 20, 24, 32, 48]}


def on_one_clock(sessions: Sessions, prices: Prices) -> tuple[Sessions, Prices]:
    """Both in the site's zone if they would be paired by true time, or else each in its own."""
    table, series = sessions.table, prices.series
    zone = shared_zone(table, priced_span_us(series), series.index.tz)
    if zone is None:
        return sessions, prices
    local = {name: table[name].dt.tz_convert(zone) for name in ("arrival", "departure")}
    return (
        Sessions(table.assign(**local), sessions.notes),
        Prices(series.tz_convert(zone), prices.notes),
    )


def fit_station(
    sessions: Sessions, prices: Prices, max_kw: float | None = None
) -> tuple[Site, GeneratorSettings]:
    """Stays follow the log's clock and prices the market's, both laid on the log's zone."""
    site = Site.model_validate({"max_kw": max_kw or fit_max_kw(sessions)})
    stays = fit_stays(sessions, site)
    zone = _zone_name(sessions.table["arrival"].iloc[0])
    per_day = weekly_rates(stays["vehicles"]).sum() / 7
    days = max(1, min(_DAYS, int(_MOST_STAYS / per_day)))
    return site, GeneratorSettings(days=days, timezone=zone, prices=fit_prices(prices), **stays)


def station_toml(description: str, site: Site, generator: GeneratorSettings) -> str:
    """A station file that holds what differs from the defaults."""
    station: dict[str, Any] = {
        "format": 1,
        "description": description,
        "site": {"max_kw": site.max_kw} | site.model_dump(exclude_defaults=True),
        "generator": generator.model_dump(exclude_defaults=True),
        "task": _TASK,
    }
    return toml_text(station)


def _zone_name(time: pd.Timestamp) -> str:
    """The zone's own name, or that of the nearest fixed offset, whose sign is reversed."""
    hours = round(time.utcoffset().total_seconds() / 3600)
    fixed = f"Etc/GMT{-max(-12, min(hours, 14)):+d}" if hours else "UTC"
    return getattr(time.tz, "key", None) or getattr(time.tz, "zone", None) or fixed
