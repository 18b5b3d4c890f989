"""When each reading of a meter was taken, and whether that starts or ends its interval."""

import numpy as np

from evcs_torch.reading._notes import Caution
from evcs_torch.reading._options import ReadOptions
from evcs_torch.reading.series._conventions import Conventions
from evcs_torch.reading.series._grid import usual_step
from evcs_torch.reading.series._instants import Instants, read_instants
from evcs_torch.reading.series._row_labels import Labels, closes_whole_days, read_labels
from evcs_torch.reading.tables._sheet import Sheet
from evcs_torch.reading.time._find_columns import When

METER = Conventions(
    noun="reading",
    time_flag="--meter-time-column",
    stamps_flag="--meter-stamps",
    zone_flag="--meter-timezone",
    padding_advice="give --meter-skipped-hour drop",
    repeats="keep the rows of one meter",
    pads_with_zeros=True,
    at_site=True,
)


def series_options(options: ReadOptions) -> ReadOptions:
    """The meter's own options, in the fields that `series` reads, which are the prices' too."""
    own = {
        "stamps": options.meter_stamps,
        "price_timezone": options.meter_timezone,
        "skipped_hour": options.meter_skipped_hour,
        "duration_unit": None,
        "repeated_prices": None,
    }
    return options.model_copy(update=own)


def meter_labels(
    sheet: Sheet, when: When, options: ReadOptions, flags_win: bool, notes: list[str]
) -> Labels:
    told = when.clock or when.day
    says = told.means("start") != told.means("end")
    if told is when.clock and told.content == "number":
        says |= bool(told.among(["0", "24"]).any())
    if says and options.stamps and not flags_win:
        notes.append(f"'{told.name}' shows what its times mark, so --meter-stamps was not applied.")
        options = options.model_copy(update={"stamps": None})
    return read_labels(sheet, when, METER, options, notes)


def meter_instants(
    sheet: Sheet,
    when: When,
    labels: Labels,
    values: np.ndarray,
    counts: bool,
    options: ReadOptions,
    notes: list[str],
) -> Instants:
    """A counter is read at its row's time, or at the end of an interval that the row names."""
    is_numbered, told = labels.midnight is not None, when.clock or when.day
    if not is_numbered:  # a counter's reading closes the interval before it, as an end does
        labels = labels._replace(ends=True) if counts else _with_ends_settled(labels, notes)
    instants = read_instants(sheet, when, labels, values, METER, options, notes)
    is_late = labels.from_one if is_numbered else told.means("start") and not told.means("end")
    return instants._replace(utc=instants.utc + instants.step) if counts and is_late else instants


def _with_ends_settled(labels: Labels, notes: list[str]) -> Labels:
    """Bare times are starts, unless they fill whole days only as ends."""
    if labels.ends is not None:
        notes.append(f"Each time marks the {'end' if labels.ends else 'start'} of its interval.")
        return labels
    wall = labels.stamps.wall
    # Midnight in UTC says nothing of the site's days.
    in_utc = set(labels.stamps.zone.categories) & {"z", "utc", "gmt", "+00:00"}
    ends = not in_utc and closes_whole_days(wall, usual_step(wall))
    side = "end of its interval, since the last is midnight" if ends else "start of its interval"
    notes.append(Caution(f"Each time was taken as the {side}; --meter-stamps changes that."))
    return labels._replace(ends=ends)
