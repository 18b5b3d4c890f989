"""A garage whose drivers have plain habits, so that the best policy is known."""

import numpy as np
import pandas as pd

NIGHT_RATE = "[{price_per_mwh = 100}, {price_per_mwh = 200, start_hour = 6, end_hour = 22}]"


def regulars_log(days=24, start="2024-03-01"):
    """All come at about 18:00 for about 6 kWh. Two sleep there, and two leave after two hours."""
    rng, rows = np.random.default_rng(0), []
    for day in pd.date_range(start, periods=days, tz="UTC"):
        for driver, hours in (("owl-1", 13), ("owl-2", 13), ("lark-1", 2), ("lark-2", 2)):
            arrival = day + pd.Timedelta(minutes=17 * 60 + 15 * int(rng.integers(8)))
            departure = arrival + pd.Timedelta(hours=hours)
            rows.append((arrival, departure, round(rng.uniform(5, 7), 2), driver))
    return pd.DataFrame(rows, columns=["arrival", "departure", "energy_kwh", "driver"])


def garage(folder, log=None, site=""):
    """The path of a station file for that log. Nobody states a departure."""
    (regulars_log() if log is None else log).to_csv(folder / "log.csv", index=False)
    (folder / "garage.toml").write_text(
        f"[site]\nmarket_share = 0\ntariff = {NIGHT_RATE}\ndrivers = 'unknown'\n"
        f"enforce_floor = false\nunmet_penalty_per_kwh = 0.6\n{site}\n"
        "[data]\nsessions = 'log.csv'\ntimezone = 'UTC'\n"
    )
    return folder / "garage.toml"
