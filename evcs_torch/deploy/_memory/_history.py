"""The prices and the meters' readings: a call's new ones, joined to those in the file."""

import numpy as np

from evcs_torch.data._forecast._stored import PAST_DAYS
from evcs_torch.data._site import Site
from evcs_torch.deploy._doubts import CLOCK_ERROR_US
from evcs_torch.deploy._live_prices import refuse_clashes, slots_back
from evcs_torch.deploy._memory._file import StateFile
from evcs_torch.deploy._memory._readings import Readings
from evcs_torch.deploy._request import Clock, Request, Series, local_time, usual_interval_us
from evcs_torch.runs._run import Manifest

METER_DAYS = 32  # a whole month for its peaks, which is also more than any policy looks back
_METERS = ("load", "solar")
_OVERLOAD = 2  # times the connection, which no fuse would carry for long


def with_history(
    file: StateFile, manifest: Manifest, request: Request, newest_us: int, is_late: bool
) -> Request:
    """Store the request's series, and return it with all that the file has of each.

    A late call only fills gaps. What is too old at `newest_us` is dropped.
    """
    site, task, clock = manifest.settings.site, manifest.settings.task, request.clock
    # The times of a series that the run never reads have not been checked.
    names = ["prices", *["day_ahead"] * manifest.scaling.day_ahead, *_METERS * manifest.is_real]
    for name in names:
        given: Series | None = getattr(request, name)
        is_meter, stored = name in _METERS, file.series(name)
        is_plain = given is not None and len(given.values) > 0 and not given.had_times
        new = _tidy(given, clock, f"{name} readings" if is_meter else "prices", is_meter)
        join = stored.filled_by if is_late else stored.overwritten_by
        whole = join(new, clock.slot_us if is_plain else 1)
        kept_us = slots_back(site, task, METER_DAYS if is_meter else PAST_DAYS) * clock.slot_us
        whole = whole.since(newest_us - kept_us)
        file.set_series(name, whole)
        if is_meter:  # only a caller who sends a reading from the future is to be warned of it
            end_us = max(clock.start_us + clock.slot_us, clock.now_us + CLOCK_ERROR_US)
            whole = whole.before(new.stamps_us.max(initial=end_us - 1) + 1)
        if len(whole.stamps_us):
            request = request._replace(**{name: _series(whole, clock, is_plain)})  # type: ignore[arg-type]
    return request


def is_overload(site: Site, request: Request) -> np.ndarray:
    """Which load readings are more than the connection and the solar power could have fed."""
    most_solar_kw = np.nan_to_num(request.solar.values).max(initial=0)
    return request.load.values > _OVERLOAD * (site.connection_kw or np.inf) + most_solar_kw


def overload_warnings(site: Site, request: Request) -> list[str]:
    """The file would keep such a reading for weeks, so the caller must learn how to correct it."""
    places = np.flatnonzero(is_overload(site, request))
    if not len(places):
        return []
    when = local_time(int(request.load.stamps_us[places[0]]), request.clock.zone).isoformat()
    return [
        f"The load of {request.load.values[places[0]]:,g} kW at {when} is far above the "
        "connection. It counts in no peak, but the fallbacks allow for it. If it is wrong, send "
        "the right load for that time."
    ]


def _tidy(given: Series | None, clock: Clock, what: str, keeps_blanks: bool) -> Readings:
    """In order, with one value for each time. A meter's blank shows that it has failed."""
    if given is None:
        return Readings()
    is_blank = np.isnan(given.values)
    new = Readings(given.stamps_us, given.values).take(np.lexsort((is_blank, given.stamps_us)))
    known = new.take(~np.isnan(new.values))
    refuse_clashes(*known, clock.zone, what)
    new = new if keeps_blanks else known
    return new.take(np.unique(new.stamps_us, return_index=True)[1])


def _series(whole: Readings, clock: Clock, is_plain: bool) -> Series:
    """Return the series. A plain list ends with the present value, so it is never stale."""
    interval_us = usual_interval_us(whole.stamps_us)
    if is_plain:
        interval_us = max(interval_us, clock.slot_us) if len(whole.stamps_us) > 1 else clock.slot_us
    return Series(*whole, interval_us, not is_plain)
