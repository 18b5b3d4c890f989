"""Fitting the price model: levels, daily shape, then persistence."""

import numpy as np
from scipy.optimize import nnls
from scipy.special import ndtr, ndtri

from evcs_torch.data._generator._prices import TOP_SCORE, autocovariance
from evcs_torch.data._generator._settings import PriceModel, Swing
from evcs_torch.reading._calendar import MINUTE_US, interval_us
from evcs_torch.reading._tidy import Prices

_LEVELS = 33
_CANDIDATES = (
    *(Swing(share=1, half_life_hours=hours) for hours in (0.25, 1, 4, 24, 96, 720)),
    *(
        Swing(share=1, half_life_hours=hours, period_hours=period)
        for period in (24, 12)
        for hours in (24, 720)
    ),
)
_LONGEST_LAG_HOURS = 14 * 24


def fit_prices(prices: Prices) -> PriceModel:
    """A model whose prices have the same distribution, daily shape and autocorrelation."""
    series = prices.series
    minutes = interval_us(series) // MINUTE_US
    if minutes > 60 or 60 % minutes:
        series, minutes = series.resample("60min").ffill(), 60
    score = ndtri((series.rank() - 0.5) / series.count())
    by_hour = score.groupby(series.index.hour)
    mean = by_hour.mean().reindex(range(24)).fillna(0).to_numpy()
    spread = by_hour.std(ddof=0).reindex(range(24)).fillna(1).clip(lower=0.05).to_numpy()
    hour = series.index.hour.to_numpy()
    residual = (score.to_numpy() - mean[hour]) / spread[hour]
    # The model's scores are a mixture over the hours, so its own distribution places the levels.
    level_scores = np.linspace(-TOP_SCORE, TOP_SCORE, _LEVELS)
    below = ndtr((level_scores[:, None] - mean) / spread).mean(axis=1)
    return PriceModel(
        interval_minutes=minutes,
        levels_per_mwh=np.nanquantile(series, below).clip(-1e9, 1e9).round(2).tolist(),
        hourly_mean=mean.round(2).tolist(),
        hourly_spread=spread.round(2).tolist(),
        swings=_fit_swings(residual, minutes / 60),
    )


def _fit_swings(residual: np.ndarray, step_hours: float) -> tuple[Swing, ...]:
    """The mix of candidate swings nearest to the autocovariance, favouring short lags."""
    lags = np.arange(min(int(_LONGEST_LAG_HOURS / step_hours), len(residual) // 3) + 1)
    pairs = _lagged_sums(np.isfinite(residual).astype(float))[lags].round()
    observed = _lagged_sums(np.nan_to_num(residual))[lags] / pairs.clip(min=1)
    weight = (pairs > 0) / np.sqrt(1 + lags)
    basis = np.column_stack([autocovariance(swing, lags * step_hours) for swing in _CANDIDATES])
    shares, _ = nnls(basis * weight[:, None], observed * weight, maxiter=1000)
    return tuple(
        swing.model_copy(update={"share": share})
        for swing, share in zip(_CANDIDATES, shares.round(3).tolist(), strict=True)
        if share > 0
    )


def _lagged_sums(values: np.ndarray) -> np.ndarray:
    """`sum(values[t] * values[t + lag])` for each lag."""
    return np.fft.irfft(np.abs(np.fft.rfft(values, 2 * len(values))) ** 2)
