"""Joining the days that a planner may learn from to the calendar that it runs on."""

import numpy as np
import pandas as pd

from evcs_torch.data._timeline import Timeline


def price_series(timeline: Timeline, history: Timeline | None) -> tuple[pd.DataFrame, int]:
    """Join the past to the timeline. Returns the series, and the row of the timeline's slot 0."""
    own = _table(timeline)
    first = int(timeline.day_start[timeline.used.argmax()])
    past = own[:first]
    if history is not None:
        lent = _table(history)[lent_days(timeline, history)[history.day_of_slot]]
        past = pd.concat([lent, past[~past.date.isin(lent.date)]], ignore_index=True)
    # These days are over before the first decision, so each can be judged as a whole.
    past = past[past.groupby("date").real.transform("any").to_numpy()].assign(real=True)
    series = pd.concat([past.sort_values("date", kind="stable"), own[first:]], ignore_index=True)
    return series, len(past) - first


def lent_days(timeline: Timeline, history: Timeline) -> np.ndarray:
    """(history's days,) its used days, less the dates being evaluated, which are the future."""
    own, date = local_dates(timeline), local_dates(history)
    return history.used & ((date < own[timeline.used.argmax()]) | (date > own[-1]))


def local_dates(timeline: Timeline) -> np.ndarray:
    """(days,) each local date, in days since 1970."""
    midnight = timeline.times[timeline.day_start[:-1]].tz_localize(None)
    return midnight.to_numpy().astype("datetime64[D]").astype(np.int64)


def _table(timeline: Timeline) -> pd.DataFrame:
    price = pd.Series(timeline.market_price)
    # A day without data is filled with one price, which says nothing about the market.
    today = price.groupby(timeline.day_of_slot)
    minute = (60 * timeline.times.hour + timeline.times.minute).to_numpy(np.int64)
    return pd.DataFrame(
        {
            "price": price,
            "day_ahead": np.nan if timeline.day_ahead is None else timeline.day_ahead,
            "real": timeline.used[timeline.day_of_slot] | (today.cummax() > today.cummin()),
            "date": local_dates(timeline)[timeline.day_of_slot],
            "clock": minute // timeline.site.slot_minutes,
        }
    )
