"""Fitting vehicle classes to a log: one class for each part of the day and of the week."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from evcs_torch._errors import InputError
from evcs_torch.data._align import check_stays
from evcs_torch.data._generator._settings import VehicleClass
from evcs_torch.data._pairing import logged_days
from evcs_torch.data._requests import fit_requests, whole_slots
from evcs_torch.data._site import Site
from evcs_torch.reading._calendar import (
    DAY_US,
    HOUR_US,
    MINUTE_US,
    instants_us,
    wall_clock_us,
    weekday_of,
)
from evcs_torch.reading._tidy import Sessions

_QUANTILES = 21
_LEAST_STAYS = 30  # for a class of their own
_LEAST_SHARE = 0.04
_DAWN = 4  # hours are grouped from here, so that a night's arrivals stay together


def fit_max_kw(sessions: Sessions) -> float:
    """The log's usual rate. Without rates, the default unless one stay in twenty was faster."""
    table = sessions.table
    if table["max_kw"].notna().all():
        rate = table["max_kw"].quantile(0.5, interpolation="higher")
    else:
        unrated = table[table["max_kw"].isna()]
        hours = (unrated["departure"] - unrated["arrival"]).dt.total_seconds() / 3600
        rate = max(
            Site.model_fields["max_kw"].default,
            round((unrated["energy_kwh"] / hours).quantile(0.95), 1),
        )
    return float(np.clip(rate, 0.1, 5000))


def fit_stays(sessions: Sessions, site: Site) -> dict[str, Any]:
    """The settings of the generator that describe stays, as the simulator would see them."""
    stays = stays_on_slots(sessions, site)
    days = logged_days(stays["day"].to_numpy())
    least = max(_LEAST_STAYS, _LEAST_SHARE * len(stays))
    weekend = stays["weekday"] >= 5
    parts = {"weekday": range(5), "weekend": range(5, 7)}
    if min(weekend.sum(), (~weekend).sum()) < _LEAST_STAYS:
        parts = {"daily": range(7)}
    vehicles = []
    for name, weekdays in parts.items():
        part = stays[stays["weekday"].isin(weekdays)]
        part_days = days[np.isin(weekday_of(days), weekdays)]
        for hours in _bands(np.bincount(part["hour"], minlength=24), least):
            band = part[part["hour"].isin(hours)]
            label = f"{name}_{hours[0]:02}_{(hours[-1] + 1) % 24:02}"
            vehicles.append(_fit_class(label, band, part_days, weekdays, site))
    return {
        "end_by_midnight": not stays["overnight"].any(),
        "busyness": _fit_busyness(stays["day"].to_numpy(), days),
        "vehicles": vehicles,
    }


def stays_on_slots(sessions: Sessions, site: Site) -> pd.DataFrame:
    """A row for each stay that holds a whole slot, rounded and cut as for the simulator."""
    table, slot_us = sessions.table, site.slot_minutes * MINUTE_US
    check_stays(table, site)
    arrival_us, departure_us = instants_us(table["arrival"]), instants_us(table["departure"])
    wall_us = wall_clock_us(arrival_us, table["arrival"].dt.tz)
    start_us = -(-wall_us // slot_us) * slot_us
    leaves_us = wall_us + departure_us - arrival_us
    slots = whole_slots(wall_us, leaves_us, site.slot_minutes)
    if not slots.any():
        raise InputError(f"No stay holds a whole slot of {site.slot_minutes} minutes.")
    energy_kwh, max_kw = table[["energy_kwh", "max_kw"]].to_numpy(float).T
    requests = fit_requests(energy_kwh, max_kw, wall_us, leaves_us, site)
    columns = {
        "day": start_us // DAY_US,
        "weekday": weekday_of(start_us // DAY_US),
        "hour": start_us // HOUR_US % 24,
        "hours": slots * site.slot_hours,
        "overnight": start_us % DAY_US + slots * slot_us > DAY_US,
        "energy_kwh": requests.energy_kwh * site.efficiency,
        "max_kw": requests.max_kw,
    }
    return pd.DataFrame(columns)[slots > 0]


def _bands(stays_by_hour: np.ndarray, least: float) -> list[list[int]]:
    """Runs of two hours or more that each hold `least` stays; the last takes the remainder."""
    bands: list[list[int]] = [[]]
    for hour in np.roll(np.arange(24), -_DAWN).tolist():
        bands[-1].append(hour)
        if len(bands[-1]) >= 2 and stays_by_hour[bands[-1]].sum() >= least:
            bands.append([])
    return [*bands[:-2], bands[-2] + bands[-1]] if len(bands) > 1 else bands


def _fit_class(
    name: str, stays: pd.DataFrame, days: np.ndarray, weekdays: range, site: Site
) -> VehicleClass:
    seen = np.bincount(weekday_of(days), minlength=7)
    per_day = np.bincount(stays["weekday"], minlength=7) / seen.clip(min=1)
    # A weekday that a short log never reached is taken to be like the others.
    scale = np.where(seen, per_day * len(days) / len(stays), np.isin(range(7), weekdays))
    scores = ndtri((stays[["energy_kwh", "hours"]].rank() - 0.5) / len(stays))
    rates_kw = np.quantile(stays["max_kw"], np.linspace(0.05, 0.95, 10), method="nearest")
    return VehicleClass(
        name=name,
        arrivals_per_hour=_rounded(np.bincount(stays["hour"], minlength=24) / len(days)),
        weekday_scale=_rounded(scale),
        energy_kwh=_quantiles(stays["energy_kwh"].to_numpy()),
        stay_hours=_quantiles(stays["hours"].to_numpy()),
        correlation=round(float(scores.corr().fillna(0).iloc[0, 1]), 2),
        max_kw=() if (rates_kw == site.max_kw).all() else _rounded(rates_kw.clip(0.1, 5000)),
    )


def _fit_busyness(arrival_days: np.ndarray, days: np.ndarray) -> tuple[float, ...]:
    """How days differ from the mean of their weekday, beyond what Poisson chance explains."""
    count = pd.Series(np.bincount(np.searchsorted(days, arrival_days), minlength=len(days)))
    usual = count.groupby(weekday_of(days)).transform("mean")
    busy = usual >= 0.8 * usual.max()  # a slack weekday's ratios would overfill the full ones
    ratio = (count[busy] / usual[busy]).to_numpy()
    excess = ratio.var() - (1 / usual[busy]).mean()
    if excess <= 0:
        return (1.0,)
    return _quantiles(1 + (ratio - 1) * np.sqrt(excess / ratio.var()))


def _quantiles(values: np.ndarray) -> tuple[float, ...]:
    """Evenly spaced quantiles. The last is drawn in, so that one outlier does not lift the mean."""
    knots = np.quantile(values, np.linspace(0, 1, min(_QUANTILES, len(values) + 1)))
    surplus = np.trapezoid(knots) - values.mean() * (len(knots) - 1)
    knots[-1] = np.clip(knots[-1] - 2 * surplus, knots[-2], knots[-1])
    return _rounded(knots)


def _rounded(values: np.ndarray) -> tuple[float, ...]:
    return tuple(float(f"{value:.3g}") for value in values)
