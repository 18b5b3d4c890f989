"""A busier station from the same log."""

from dataclasses import replace

import numpy as np
import pandas as pd

from evcs_torch._errors import InputError
from evcs_torch.data._pairing import MAX_STAYS, logged_days, number_repeats
from evcs_torch.reading._calendar import DAY_US, from_wall_clock_us, instants_us, wall_clock_us
from evcs_torch.reading._tidy import Sessions

LOG_ROW = "log_row"  # the column that says which row of the log each overlaid stay copies


def overlay_weeks(sessions: Sessions, weeks: int) -> Sessions:
    """Give each week the stays of the last `weeks` weeks, on their weekdays and at their hours.

    The first weeks have too few before them, so they all take the log's first `weeks`.
    """
    if weeks == 1:
        return sessions
    table, zone = sessions.table, sessions.table["arrival"].dt.tz
    if len(table) * weeks > MAX_STAYS:
        raise InputError(
            f"overlaid_weeks = {weeks} makes about {len(table) * weeks:,} stays, beyond the limit "
            f"of {MAX_STAYS:,}."
        )
    arrival_us = instants_us(table["arrival"])
    wall_us = wall_clock_us(arrival_us, zone)
    day = wall_us // DAY_US
    row, days_later = _copies((day - day.min()) // 7, weeks)
    is_logged = np.isin(day[row] + days_later, logged_days(day))
    row, days_later = row[is_logged], days_later[is_logged]

    moved_us = from_wall_clock_us(wall_us[row] + days_later * DAY_US, zone) - arrival_us[row]
    move = pd.to_timedelta(np.where(days_later == 0, 0, moved_us), unit="us")
    busier = table.iloc[row].reset_index(drop=True).assign(**{LOG_ROW: row})
    for column in {"arrival", "departure", "stated_departure"} & set(busier):
        busier[column] += move
    repeat = pd.Series(row).groupby(row).cumcount().to_numpy()
    busier["id"] = number_repeats(table["id"].to_numpy(object), row, repeat)
    busier = busier.sort_values("arrival", kind="stable", ignore_index=True)
    return replace(sessions, table=busier)


def _copies(week: np.ndarray, weeks: int) -> tuple[np.ndarray, np.ndarray]:
    """For each stay to be: the row that it copies, and how many days later it comes."""
    rows_of = pd.Series(week).groupby(week).indices
    known = sorted(rows_of)  # without those in which the log was not kept
    rows, days_later = [], []
    for place, target in enumerate(known):
        first = max(place + 1 - weeks, 0)
        for source in np.take(known, range(first, first + weeks), mode="wrap"):
            rows.append(rows_of[source])
            days_later.append(np.full(len(rows_of[source]), 7 * (target - source)))
    return np.concatenate(rows), np.concatenate(days_later)
