"""The tariffs that an owner names: as settings, as a week to look at, and what they leave out."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from evcs_torch._errors import InputError
from evcs_torch.advice._year import a_year_of
from evcs_torch.data._site import Site
from evcs_torch.data._site_bill import lines
from evcs_torch.data._tariff import Unbilled, clock_of
from evcs_torch.data._tiered import last_price, usage_of
from evcs_torch.data._timeline import Timeline
from evcs_torch.data._urdb import read_tariff
from evcs_torch.envs._station import Station, station_tables

_TERMS = (
    *("market_share", "tariff", "demand_charges", "demand_charge_per_kw"),
    *("export_price_per_mwh", "unbilled"),
)
_A_MONDAY = "2024-01-01"


class NamedTariff(NamedTuple):
    name: str
    site: dict[str, Any]  # every term of the tariff, so that none is left over from another


def read_tariffs(paths: Sequence[Path], station: Station) -> list[NamedTariff]:
    """Each is a station file, or else a record of the Utility Rate Database."""
    tariffs = []
    for path in map(Path.expanduser, paths):
        name, site = _of_a_station(path) if path.suffix.lower() == ".toml" else _of_a_record(path)
        terms = {key: Site.model_fields[key].default for key in _TERMS}
        terms["holidays"] = station.site.holidays
        if site.get("tariff") and not station.data.has("prices"):  # or generated ones are added
            terms["market_share"] = 0
        given = {key: site[key] for key in (*terms, "currency") if key in site}
        tariffs.append(NamedTariff(name or path.stem, terms | given))
    return tariffs


def _of_a_station(path: Path) -> NamedTariff:
    tables = station_tables(path)
    if not tables.get("site", {}).keys() & {*_TERMS}:
        raise InputError(f"{path} has no tariff in its [site] table.")
    return NamedTariff(tables.get("description", ""), tables["site"])


def _of_a_record(path: Path) -> NamedTariff:
    try:
        name, site = read_tariff(path)
    except InputError as error:
        advice = "Convert one with `evcs data tariff`, and give that --label"
        raise InputError(str(error).replace("Give --label", advice)) from None
    return NamedTariff(name, site | {"currency": "USD"})


def with_likely_tiers(timeline: Timeline, charging_kw: np.ndarray) -> dict[str, Any]:
    """The change to a site by which policies plan with the tier in which its months usually end."""
    if not timeline.site.has_energy_tiers:
        return {}
    imported_kw = (timeline.base_kw + charging_kw).clip(min=0)
    usage = usage_of(timeline, imported_kw, lines(timeline, charging_kw).billed_kw)
    periods = []
    for period in timeline.site.tariff:
        if period.tiers and period.planned_per_mwh is None:
            prices = last_price(timeline, period, usage)[timeline.bill_of_used_day]
            period = period.model_copy(update={"planned_per_mwh": float(np.median(prices))})
        periods.append(period)
    return {"tariff": tuple(periods)}


def weeks_of(site: Site) -> list[dict[str, Any]]:
    """A week for each group of months that are billed alike. Each table is (7, slots of a day)."""
    times = pd.date_range(_A_MONDAY, periods=7 * site.slots_per_day, freq=f"{site.slot_minutes}min")
    months_of = defaultdict(list)
    for month in range(1, 13):
        clock, (price, per_kw) = clock_of(times, month), np.zeros((2, len(times)))
        for period in site.tariff:
            price += period.price_per_mwh / 1000 * period.holds(clock)
        for charge in site.charges:
            per_kw += charge.top_per_kw * charge.holds(clock)
        months_of[tuple(price.round(9)), tuple(per_kw.round(9))].append(month)
    return [
        {
            "months": months,
            "price_per_kwh": np.reshape(price, (7, -1)).tolist(),
            "per_kw": np.reshape(per_kw, (7, -1)).tolist(),
        }
        for (price, per_kw), months in months_of.items()
    ]


def unbilled_a_year(timeline: Timeline, table: pd.DataFrame, net_kw: np.ndarray) -> list[Any]:
    """An estimate of each of `site.unbilled`, or None. `table` is the whole site's `monthly`."""
    is_billed, starts = timeline.is_billed(), timeline.bill_start
    imported_kw = net_kw.clip(min=0) * is_billed
    peak_kw = np.maximum.reduceat(imported_kw, starts)
    demand = table.filter(like="demand").sum(axis=1)
    share = pd.Series(timeline.bill_of_used_day).value_counts().sort_index().to_numpy()
    share = share / pd.PeriodIndex(table.index, freq="M").days_in_month.to_numpy()
    fixed = sum(term.per_month or 0 for term in timeline.site.unbilled)
    whole_month = (table.total - demand) / share + demand + fixed
    exported_mwh = -net_kw.clip(max=0)[is_billed].sum() * timeline.site.slot_hours / 1000

    def estimate(term: Unbilled) -> float | None:
        if term.per_exported_mwh is not None:
            beyond = term.per_exported_mwh + timeline.site.export_price_per_mwh
            return a_year_of(timeline, by_day=beyond * exported_mwh)
        if term.per_month is not None:
            return 12 * term.per_month
        if term.least_per_month is not None:
            money = (term.least_per_month - whole_month).clip(lower=0).sum()
        elif term.per_kw is not None:
            money = term.per_kw * peak_kw.sum()
        elif term.demand_share is not None:
            money = term.demand_share * demand.sum()
        elif term.peak_minutes and term.peak_minutes >= timeline.site.slot_minutes:
            slots = round(term.peak_minutes / timeline.site.slot_minutes)
            means = (
                pd.Series(imported_kw).groupby(np.arange(len(net_kw)) // slots).transform("mean")
            )
            smooth_kw = np.maximum.reduceat(means.to_numpy(), starts).sum()
            money = (smooth_kw / (peak_kw.sum() or 1) - 1) * demand.sum()
        else:
            return None
        return a_year_of(timeline, by_month=money)

    return [estimate(term) for term in timeline.site.unbilled]
