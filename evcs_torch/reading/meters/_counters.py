"""Running counters: telling one from energy per interval, and the power between its readings."""

import re

import numpy as np
import pandas as pd

from evcs_torch._errors import InputError
from evcs_torch.reading._calendar import HOUR_US
from evcs_torch.reading._notes import Caution
from evcs_torch.reading.meters._times import METER
from evcs_torch.reading.series._grid import intervals
from evcs_torch.reading.tables._sheet import Sheet
from evcs_torch.reading.tables._vocabulary import key

_NAMED_COUNTER = re.compile("counter|cumul|kumul|register|lifetime|zahlerstand|meterstand")
_MAYBE_COUNTER = re.compile("tot|reading|today|daily|yield|index")
_NAMED_INTERVAL = re.compile("interval|delta")
_CONVINCING_RISES = 12
_RISES_PER_RESET = 4  # an hourly counter of a winter day's sun still rises this often
_SPARE_FALLS = 2  # beyond a reset a day, for changes of meter
_MOST_DROPOUTS = 0.2
_FAR_ABOVE = 200  # times the usual step: no load is this steady, and none leaps this far


def is_counter(sheet: Sheet, columns: str, energies: pd.Series) -> bool:
    """Whether energies, indexed by time, are a running total. `columns` names them."""
    energies = energies[energies.index.notna()].groupby(level=0).first().dropna()
    name = key(columns)
    if _NAMED_COUNTER.search(name):
        return True
    readings = _without_dropouts(energies.to_numpy())
    # Without its zeros, the energy of a load that is often off could pass for a counter.
    if np.isnan(readings).mean() > _MOST_DROPOUTS:
        readings = energies.to_numpy()
    readings = readings[~np.isnan(readings)]
    steps = np.diff(readings)
    rises, falls = (steps > 0).sum(), (steps < 0).sum()
    if _NAMED_INTERVAL.search(name) or not rises:
        return False
    is_steady = np.median(np.abs(readings)) > _FAR_ABOVE * np.median(np.abs(steps[steps != 0]))
    keeps_rising = rises >= max(_CONVINCING_RISES, _RISES_PER_RESET * falls)
    counts_up = _only_counts_up(readings)
    if not (is_steady or keeps_rising or (counts_up and _MAYBE_COUNTER.search(name))):
        return False
    days = (energies.index[-1] - energies.index[0]) / pd.Timedelta(days=1)
    if counts_up and falls <= days + _SPARE_FALLS:
        return True
    raise InputError(
        f"{columns} in {sheet.name} could be a running counter that often falls, or the "
        "energy of each interval. Give --meter-values counter or --meter-values interval."
    )


def _without_dropouts(kwh: np.ndarray) -> np.ndarray:
    """NaN for the zeros that a logger writes while it cannot reach the meter."""
    others = pd.Series(np.where(kwh == 0, np.nan, kwh))
    before, after = others.ffill().to_numpy(), others.bfill().to_numpy()
    carries_on = (after >= before) & (after - before < before / 2)
    return np.where((kwh == 0) & carries_on, np.nan, kwh)


def counter_power(name: str, rows: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Intervals of kW, from a counter's readings in kWh.

    What is counted across missing readings has no known time, and spreading it would fill the gap
    from its future. So such a span gets no row, unless the counter stood still.
    """
    kept = rows.assign(value=_without_dropouts(rows["value"].to_numpy())).dropna()
    if zeros := len(rows) - len(kept):
        text = f"Dropped {zeros:,} readings of zero, after which the counter carries on."
        notes.append(Caution(text))
    readings = intervals(name, kept, True, METER)
    time, kwh = readings["end"].to_numpy(), readings["value"].to_numpy()
    step, length = readings["step"].to_numpy()[1:], np.diff(time)
    gained, hours = np.diff(kwh), length / HOUR_US
    usual = (gained / hours)[gained > 0]
    usual_kw = np.quantile(usual, 0.99, method="lower") if len(usual) else np.inf
    breaks = np.abs(gained / hours) > _FAR_ABOVE * usual_kw
    if _only_counts_up(kwh):
        breaks |= gained < 0
    if breaks.any():
        # A new count that one interval could reach began at zero. Any other hides the interval.
        restarts = (kwh[1:] > 0) & (kwh[1:] <= 2 * usual_kw * hours) & (kwh[1:] <= kwh[:-1] / 2)
        gained = np.where(breaks, np.where(restarts, kwh[1:], np.nan), gained)
        notes.append(
            Caution(
                f"Took {breaks.sum():,} jumps of the counter for resets or changes of meter; "
                f"{(breaks & ~restarts).sum():,} of them leave an interval unknown."
            )
        )
    across_gap = (length > 1.5 * step) & (gained != 0)
    if lost_kwh := np.nansum(gained[across_gap]):
        notes.append(
            Caution(
                f"Dropped {lost_kwh:,.3f} kWh that the counter gained across missing readings, "
                "since only a later reading shows it."
            )
        )
    kw = np.where(across_gap, np.nan, gained / hours).round(6)
    if np.isnan(kw).all():
        raise InputError(f"{name} has no two readings in a row that its counter rose between.")
    return pd.DataFrame({"start": time[:-1], "end": time[1:], "step": step, "value": kw}).dropna()


def _only_counts_up(readings: np.ndarray) -> bool:
    """Whether it falls only to start again, but for a new meter or a rare glitch."""
    steps = np.diff(readings)
    rises, falls = (steps > 0).sum(), steps < 0
    slips = (falls & (readings[1:] > readings[:-1] / 2)).sum()
    allowed = max(rises >= _CONVINCING_RISES, 0.02 * rises)
    return bool(rises > falls.sum() and slips <= allowed and readings.min() >= 0)
