"""The figures by which generated stays and prices are judged against real ones."""

import numpy as np
import pandas as pd

from evcs_torch.data._generator._fit_stays import stays_on_slots
from evcs_torch.data._generator._prices import generate_prices
from evcs_torch.data._generator._settings import GeneratorSettings
from evcs_torch.data._generator._stays import generate_stays, weekly_rates
from evcs_torch.data._pairing import logged_days
from evcs_torch.data._site import Site
from evcs_torch.reading._calendar import instants_us, interval_us, weekday_of
from evcs_torch.reading._tidy import Prices, Sessions


def compare_with_real(
    sessions: Sessions, prices: Prices, site: Site, generator: GeneratorSettings
) -> pd.DataFrame:
    """A row for each figure, with the real value beside that of the station's own draw."""
    stay_rng, price_rng, *_ = generator.streams()
    days, zone, rates = generator.period, generator.timezone, weekly_rates(generator.vehicles)
    made_stays = generate_stays(generator, rates, site, days, zone, stay_rng)
    made_prices, _ = generate_prices(generator.prices, days, zone, price_rng)
    return pd.DataFrame(
        {
            "real": stay_statistics(sessions, site) | price_statistics(prices.series),
            "generated": stay_statistics(made_stays, site) | price_statistics(made_prices.series),
        }
    )


def stay_statistics(sessions: Sessions, site: Site) -> dict[str, float]:
    stays = stays_on_slots(sessions, site)
    days = logged_days(stays["day"].to_numpy())
    per_day = stays["day"].value_counts().reindex(days, fill_value=0)
    weekend = weekday_of(days) >= 5
    laxity_hours = stays["hours"] - stays["energy_kwh"] / site.efficiency / stays["max_kw"]
    arrivals, departures = (
        np.sort(instants_us(sessions.table[t])) for t in ("arrival", "departure")
    )
    plugged_in = np.arange(len(arrivals)) + 1 - np.searchsorted(departures, arrivals, side="right")
    return {
        "Arrivals a weekday": per_day[~weekend].mean(),
        "Arrivals a weekend day": per_day[weekend].mean(),
        "Mean arrival hour": stays["hour"].mean(),
        "Mean request, kWh": stays["energy_kwh"].mean(),
        "Median stay, hours": stays["hours"].median(),
        "Median laxity, hours": laxity_hours.median(),
        "Overnight stays, %": 100 * stays["overnight"].mean(),
        "Most plugged in at once": plugged_in.max(),
    }


def price_statistics(series: pd.Series) -> dict[str, float]:
    by_day = series.groupby(series.index.tz_localize(None).normalize())
    rank = series.rank()
    hour = pd.Timedelta(hours=1) // pd.Timedelta(microseconds=interval_us(series))
    return {
        "Mean price": series.mean(),
        "Median price": series.median(),
        "99th percentile price": series.quantile(0.99),
        "Highest price": series.max(),
        "Negative prices, %": 100 * (series.dropna() < 0).mean(),
        "Median daily range": (by_day.max() - by_day.min()).median(),
        "Rank correlation, 1 hour on": _correlation(rank, max(hour, 1)),
        "Rank correlation, 1 day on": _correlation(rank, max(24 * hour, 1)),
    }


def _correlation(series: pd.Series, lag: int) -> float:
    """Return the correlation, or NaN with no warning if the series is too short or constant."""
    return pd.concat([series, series.shift(lag)], axis=1).corr().iloc[0, 1]
