"""Drawing a building's load, solar power, and what drivers say."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import ndtr

from evcs_torch.data._generator._prices import gaussian_process
from evcs_torch.data._generator._settings import LoadModel, SolarModel, StatementModel, Swing
from evcs_torch.data._generator._stays import quantile
from evcs_torch.reading._calendar import Zone, in_zone, slot_starts_us
from evcs_torch.reading._tidy import Meter, Sessions

_MINUTES = 15
_TILT = np.radians(23.44)  # of the Earth's axis
_SHORTEST_STATED_HOURS = 0.25


def generate_load(model: LoadModel, days: range, zone: Zone, rng: np.random.Generator) -> Meter:
    times = in_zone(slot_starts_us(days, zone, _MINUTES), zone)
    hour = (times.hour + (times.minute + _MINUTES / 2) / 60).to_numpy()
    weekday, weekend = (
        np.interp(hour, np.arange(24) + 0.5, np.resize(shape, 24), period=24)
        for shape in (model.weekday_kw, model.weekend_kw or model.weekday_kw)
    )
    factor = np.exp(model.spread * _score(model.swings, len(times), rng) - model.spread**2 / 2)
    kw = np.where(times.day_of_week >= 5, weekend, weekday) * factor
    return Meter(pd.Series(kw.round(2), times))


def generate_solar(model: SolarModel, days: range, zone: Zone, rng: np.random.Generator) -> Meter:
    times = in_zone(slot_starts_us(days, zone, _MINUTES), zone)
    clearness = quantile(model.clearness, ndtr(_score(model.swings, len(times), rng)))
    kw = model.peak_kw * sun_height(times, model.latitude, model.noon_hour) * clearness
    return Meter(pd.Series(kw.round(2), times))


def sun_height(times: pd.DatetimeIndex, latitude: float, noon_hour: float) -> np.ndarray:
    """The sine of the sun's elevation in the middle of each interval, and 0 at night."""
    year = times[0].year
    standard = min(pd.Timestamp(year, month, 1, tz=times.tz).utcoffset() for month in (1, 7))
    clock = times.tz_convert(None) + standard
    hour_angle = 2 * np.pi * (clock.hour + (clock.minute + _MINUTES / 2) / 60 - noon_hour) / 24
    declination = -_TILT * np.cos(2 * np.pi * (clock.day_of_year + 10) / 365.25)
    place = np.radians(latitude)
    steady, daily = np.sin(place) * np.sin(declination), np.cos(place) * np.cos(declination)
    return np.asarray(steady + daily * np.cos(hour_angle)).clip(min=0)


def with_statements(
    sessions: Sessions, model: StatementModel, rng: np.random.Generator
) -> Sessions:
    """The log, with each driver's errors drawn independently of the stay."""
    table = sessions.table
    late, ratio, silence = rng.random((len(table), 3)).T
    hours = (table["departure"] - table["arrival"]) / pd.Timedelta(hours=1)
    stated_hours = (hours - quantile(model.late_hours, late)).clip(lower=_SHORTEST_STATED_HOURS)
    has_spoken = silence >= model.missing_share
    stay = pd.to_timedelta((stated_hours * 60).round(), "min")
    statements = {
        "stated_departure": (table["arrival"] + stay).where(has_spoken),
        "stated_kwh": (table["energy_kwh"] * quantile(model.request_ratio, ratio)).where(
            has_spoken
        ),
    }
    return replace(sessions, table=table.assign(**statements))


def _score(swings: Sequence[Swing], length: int, rng: np.random.Generator) -> np.ndarray:
    """Noise with these swings and a variance of 1."""
    variance = sum(swing.share for swing in swings) or 1
    return gaussian_process(swings, length, _MINUTES, rng) / np.sqrt(variance)
