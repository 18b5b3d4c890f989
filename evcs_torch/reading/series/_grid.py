"""Values at any instants, as an evenly spaced series."""

from datetime import tzinfo

import numpy as np
import pandas as pd

from evcs_torch._errors import InputError
from evcs_torch.reading import _limits as limits
from evcs_torch.reading._calendar import MINUTE_US, in_zone
from evcs_torch.reading._notes import Caution
from evcs_torch.reading.series._conventions import Conventions

LONGEST_FILL_HOURS = 3
_STEPS_MINUTES = (1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30, 60)
_STEADY_GAPS = 12  # this many equal gaps in a row are a resolution, and not missing rows


def usual_step(times: np.ndarray) -> np.timedelta64:
    """The commonest gap between different times; an hour if there is none."""
    gaps = np.diff(np.unique(times[~np.isnat(times)]))
    values, counts = np.unique(gaps, return_counts=True)
    return values[np.argmax(counts)] if len(gaps) else np.timedelta64(1, "h")


def intervals(name: str, rows: pd.DataFrame, ends: bool, conventions: Conventions) -> pd.DataFrame:
    """`start`, `end` and `step` in microseconds, and `value`, from sorted, different instants.

    The resolution can change along the way, as Europe's did from 60 minutes to 15.
    """
    utc, value = rows["utc"].to_numpy(), rows["value"].to_numpy()
    times = utc.astype(np.int64)
    gaps = np.diff(times)
    minutes = np.round(gaps / MINUTE_US)
    allowed = np.isin(minutes, _STEPS_MINUTES)
    if allowed.sum() * 4 < len(gaps) or not len(gaps):
        apart = pd.Timedelta(usual_step(utc)).to_pytimedelta()
        noun = conventions.noun
        found = f"its {noun}s are mostly {apart} apart" if len(gaps) else f"it has only one {noun}"
        raise InputError(
            f"{name} needs a {noun} at least every hour, at a spacing that divides an hour, but "
            f"{found}. If another column holds the times, name it with {conventions.time_flag}."
        )
    run = np.cumsum(np.diff(minutes, prepend=0) != 0)
    steady = allowed & (np.bincount(run)[run] >= _STEADY_GAPS)
    if not steady.any():
        steady = minutes == np.bincount(minutes[allowed].astype(int)).argmax()
    # A gap is the length of the interval that it follows from a start, or leads to an end.
    pad = (1, 0) if ends else (0, 1)
    known = pd.Series(np.pad(np.where(steady, minutes, np.nan), pad, constant_values=np.nan))
    known = known.bfill().ffill() if ends else known.ffill().bfill()
    step = known.to_numpy(np.int64) * MINUTE_US
    length = np.minimum(step, np.pad(gaps, pad, constant_values=60 * MINUTE_US))
    # A short gap that fits the grid is a finer interval; any other is an irregular one.
    fits = np.isin(length, np.array([5, 15, 30]) * MINUTE_US) & (times % length == 0)
    step = np.where(fits & (step % length == 0), length, step)
    start = times - length * ends
    return pd.DataFrame({"start": start, "end": start + length, "step": step, "value": value})


def on_grid(rows: pd.DataFrame, zone: tzinfo, noun: str, notes: list[str]) -> pd.Series:
    """The values of sorted intervals at their finest resolution, with short gaps filled."""
    start, end, value = (rows[name].to_numpy() for name in ("start", "end", "value"))
    steps = np.unique(rows["step"])
    step = int(np.gcd.reduce(steps))
    phases, counts = np.unique(start % step, return_counts=True)
    phase = phases[counts.argmax()] if counts.max() * 2 > len(start) else 0
    origin = start[0] - (start[0] - phase) % step
    size = int(-((origin - end.max()) // step))
    span = " to ".join(str(np.datetime64(int(t), "us"))[:10] for t in (start[0], start[-1]))
    advice = "Check the first and last dates, or split the file."
    years = size * step / MINUTE_US / 525_960
    limits.refuse_above(limits.MAX_YEARS, years, f"The {noun}s span {{}} years, {span}", advice)
    limits.refuse_above(limits.MAX_INTERVALS, size, f"The {noun}s make {{}} intervals", advice)
    edges = origin + step * np.arange(size + 1)
    if ((start - origin) % step).any() or ((end - origin) % step).any():
        values = _time_weighted(start - origin, end - origin, value, edges - origin)
        known = np.flatnonzero(~np.isnan(values))
        if len(known):  # either end may be less than half covered
            values, edges = values[known[0] : known[-1] + 1], edges[known[0] : known[-1] + 2]
        notes.append(f"{noun.title()}s at irregular times were averaged over each interval.")
    else:
        row = np.searchsorted(start, edges[:-1], side="right") - 1
        values = np.where(end[row] > edges[:-1], value[row], np.nan)
    if len(steps) > 1:
        sizes = " and ".join(str(size // MINUTE_US) for size in steps)
        notes.append(f"The resolution changes ({sizes} minutes), so longer intervals were split.")
    series = pd.Series(values, in_zone(edges[:-1], zone))
    return _fill_short_gaps(series.rename_axis("time"), step, noun, notes)


def _time_weighted(
    start: np.ndarray, end: np.ndarray, value: np.ndarray, edges: np.ndarray
) -> np.ndarray:
    knots = np.column_stack([start, end]).ravel()

    def per_interval(amount: np.ndarray) -> np.ndarray:
        total = np.cumsum(np.column_stack([np.zeros(len(amount)), amount]).ravel())
        return np.diff(np.interp(edges, knots, total))

    seconds = (end - start) / 1e6
    covered = per_interval(seconds)
    return (
        per_interval(value * seconds) / np.where(covered * 2e6 >= np.diff(edges), covered, np.nan)
    ).round(6)


def _fill_short_gaps(series: pd.Series, step_us: int, noun: str, notes: list[str]) -> pd.Series:
    """Carry the last value forward, so that no policy sees a later one."""
    missing = series.isna().to_numpy()
    if not missing.any():
        return series
    run = np.cumsum(np.diff(missing, prepend=False))
    long = missing & (np.bincount(run)[run] * step_us > LONGEST_FILL_HOURS * 60 * MINUTE_US)
    short = missing & ~long
    if short.any():
        first = series.index[short.argmax()]
        notes.append(
            Caution(
                f"Filled {short.sum():,} missing intervals in {len(np.unique(run[short])):,} "
                f"short gaps with the {noun} before, first at {first:%Y-%m-%d %H:%M}."
            )
        )
    if long.any():
        days = series.index[long].tz_localize(None).normalize().unique()
        notes.append(
            f"Left {long.sum():,} intervals empty in {len(np.unique(run[long])):,} gaps of over "
            f"{LONGEST_FILL_HOURS} hours. Runs leave out the {len(days):,} days that they touch, "
            f"the first being {days[0]:%Y-%m-%d} and the last {days[-1]:%Y-%m-%d}."
        )
    return series.ffill().mask(long)
