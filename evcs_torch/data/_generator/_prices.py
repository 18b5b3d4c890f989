"""Drawing prices."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from evcs_torch.data._generator._settings import PriceModel, Swing
from evcs_torch.reading._calendar import HOUR_US, Zone, in_zone, slot_starts_us, wall_clock_us
from evcs_torch.reading._tidy import Prices

TOP_SCORE = 4.0
_KNEE_PER_MWH = 20.0  # levels are joined linearly below about this price, geometrically above
_FORESEEN_HALF_LIFE_HOURS = 12.0
_SETTLED_DAYS = 90


def generate_prices(
    model: PriceModel, days: range, zone: Zone, rng: np.random.Generator
) -> tuple[Prices, Prices | None]:
    """The market's prices over `days`, and day-ahead prices if the model has them."""
    starts_us = slot_starts_us(days, zone, model.interval_minutes)
    hour = wall_clock_us(starts_us, zone) // HOUR_US % 24
    mean, spread = (np.resize(by, 24)[hour] for by in (model.hourly_mean, model.hourly_spread))
    spread = spread / np.sqrt(sum(swing.share for swing in model.swings) or 1)
    slow = [s for s in model.swings if s.half_life_hours >= _FORESEEN_HALF_LIFE_HOURS]
    fast = [s for s in model.swings if s.half_life_hours < _FORESEEN_HALF_LIFE_HOURS]
    foreseen = mean + spread * gaussian_process(slow, len(hour), model.interval_minutes, rng)
    score = foreseen + spread * gaussian_process(fast, len(hour), model.interval_minutes, rng)
    times = in_zone(starts_us, zone)
    market = Prices(pd.Series(_price_at(score, model), times))
    if not model.day_ahead:
        return market, None
    per_hour = 60 // model.interval_minutes
    hourly = pd.Series(foreseen).groupby(np.arange(len(hour)) // per_hour).mean().to_numpy()
    return market, Prices(pd.Series(_price_at(hourly, model), times[::per_hour]))


def autocovariance(swing: Swing, lag_hours: np.ndarray) -> np.ndarray:
    fading = swing.share * np.exp2(-lag_hours / swing.half_life_hours)
    if swing.period_hours is None:
        return fading
    return fading * np.cos(2 * np.pi * lag_hours / swing.period_hours)


def gaussian_process(
    swings: Sequence[Swing], length: int, interval_minutes: int, rng: np.random.Generator
) -> np.ndarray:
    """White noise shaped to the swings' spectrum, on a circle long enough not to meet itself."""
    half = 1 << length.bit_length()
    lag_hours = np.arange(half + 1) * interval_minutes / 60
    covariance = sum((autocovariance(swing, lag_hours) for swing in swings), np.zeros(half + 1))
    spectrum = np.fft.hfft(covariance)[: half + 1].clip(min=0)
    noise = np.fft.rfft(rng.standard_normal(2 * half))
    draw = np.fft.irfft(np.sqrt(spectrum) * noise)[:length]
    if not swings or length * interval_minutes < _SETTLED_DAYS * 24 * 60:
        return draw
    # Even years hold few month-long swings, so chance would leave one seed with no spikes and
    # another with twice the real number. The levels were fitted to standardised scores, too.
    return (draw - draw.mean()) * np.sqrt(covariance[0] / draw.var())


def _price_at(score: np.ndarray, model: PriceModel) -> np.ndarray:
    levels = np.arcsinh(np.array(model.levels_per_mwh) / _KNEE_PER_MWH)
    level = np.interp(score, np.linspace(-TOP_SCORE, TOP_SCORE, len(levels)), levels)
    return np.round(_KNEE_PER_MWH * np.sinh(level), 2)
