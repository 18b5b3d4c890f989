"""The tidy tables that readers and the generator produce."""

from dataclasses import dataclass

import pandas as pd


@dataclass(frozen=True)
class Prices:
    """Prices per MWh, indexed by the start of each interval in the market's own time zone.

    The index is sorted, unique and evenly spaced. NaN marks a gap too long to fill.
    """

    series: pd.Series
    notes: tuple[str, ...] = ()  # what was understood, filled or dropped: a sentence each


TAILS = ("tail_kw", "tail_per_hour")  # the columns of a stay's taper
OPTIONAL_COLUMNS = ("stated_departure", "stated_kwh", "driver", "charger", *TAILS)
TAIL_KW_RANGE, TAIL_PER_HOUR_RANGE = (0.01, 1000.0), (0.1, 20.0)


@dataclass(frozen=True)
class Sessions:
    """Stays sorted by arrival, with times in the site's own time zone.

    Columns: `id` (unique text), `arrival`, `departure`, `energy_kwh` (positive) and `max_kw`
    (NaN where the log gives none). Every stay ends after it starts. If drivers said anything, also
    `stated_departure` and `stated_kwh`, which are missing where one did not. If the log names any
    driver, also `driver`: text, which is empty where it names nobody. Likewise `charger`; and
    `tail_kw` and `tail_per_hour`, which are NaN where a stay has no taper of its own.
    """

    table: pd.DataFrame
    notes: tuple[str, ...] = ()
    unread_power_column: str | None = None  # one that may hold the top rates which are missing


@dataclass(frozen=True)
class Meter:
    """The mean kW of each interval, indexed by its start in the site's own time zone.

    The index is sorted, unique and evenly spaced. NaN marks a gap too long to fill.
    """

    series: pd.Series
    notes: tuple[str, ...] = ()
    typical_year: bool = False  # the file names no year, so it stands for any
    has_exports: bool = False  # it shows energy going to the grid, as a net meter does
