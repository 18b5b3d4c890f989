"""Small tidy tables, for tests of what is built from them."""

import numpy as np
import pandas as pd

from evcs_torch.reading._tidy import Prices, Sessions


def prices_from(start, values=None, *, days=1, minutes=15, zone="UTC"):
    """Without `values`, each price is the number of its interval."""
    first = pd.Timestamp(start, tz=zone)
    if values is None:
        span = first + pd.DateOffset(days=days) - first
        values = range(span // pd.Timedelta(minutes=minutes))
    times = pd.date_range(first, periods=len(values), freq=f"{minutes}min")
    return Prices(pd.Series(np.array(values, float), times))


def log_of(*stays, zone="UTC"):
    """Stays are (arrival, departure, kWh) and perhaps kW. Ids are s0, s1 and so on."""
    rows = [(f"s{n}", *stay, np.nan)[:5] for n, stay in enumerate(stays)]
    table = pd.DataFrame(rows, columns=["id", "arrival", "departure", "energy_kwh", "max_kw"])
    for name in ("arrival", "departure"):
        table[name] = pd.DatetimeIndex(table[name]).tz_localize(zone)
    return Sessions(table)


def daily_log(days, *, zone="UTC"):
    """A stay from 09:00 to 17:00 on each of `days`, asking for as many kWh as its month."""
    hour = pd.Timedelta(hours=1)
    stays = ((day + 9 * hour, day + 17 * hour, day.month) for day in pd.DatetimeIndex(days))
    return log_of(*stays, zone=zone)
