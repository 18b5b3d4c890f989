"""The month's peaks, worked out at each call from the meters and from what the chargers drew.

The file has a counter of the energy that the chargers and the battery have taken. The peaks are
never stored, so a reading that comes late corrects them, and a new month needs no reset.
"""

from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

import numpy as np

from evcs_torch.data._site import Site
from evcs_torch.deploy._live_prices import on_slots
from evcs_torch.deploy._live_site import month_peaks_kw
from evcs_torch.deploy._memory._history import is_overload
from evcs_torch.deploy._memory._readings import Readings
from evcs_torch.deploy._memory._records import Call
from evcs_torch.deploy._request import Clock, Request, instant_us, local_time
from evcs_torch.reading._calendar import in_zone
from evcs_torch.runs._run import Manifest


class Draw(NamedTuple):
    """Energy from the grid, which flowed evenly between two times."""

    start_us: int
    end_us: int
    energy_kwh: float


def counted(counter: Readings, draws: Sequence[Draw]) -> Readings:
    """The counter with these draws added. Between two of its readings it rises evenly."""
    draws = [each for each in draws if each.energy_kwh and each.end_us > each.start_us]
    if not draws:
        return counter
    start_us, end_us, energy_kwh = map(np.array, zip(*draws, strict=True))
    later = counter.take(counter.stamps_us > start_us.min())
    stamps_us = np.unique(np.concatenate([start_us, end_us, later.stamps_us]))
    added_kwh = ((stamps_us[:, None] - start_us) / (end_us - start_us)).clip(0, 1) @ energy_kwh
    return counter.overwritten_by(Readings(stamps_us, _read(counter, stamps_us) + added_kwh))


def _read(counter: Readings, times_us: np.ndarray) -> np.ndarray:
    return np.interp(times_us, *counter) if len(counter.values) else np.zeros(len(times_us))


def with_peaks(
    manifest: Manifest, request: Request, counter: Readings, last: Call, warnings: list[str]
) -> tuple[Request, tuple[float, ...]]:
    """The request with the month's peaks, and the new `Call.given_peaks_kw`.

    A caller's figures count only in the month of `last.first_us`, and only if part of that month
    had passed by then. In any other month they may be left over from the one before.
    """
    site, clock = manifest.settings.site, request.clock
    if not site.charges:
        return request, ()
    start_us, given_kw = month_start_us(clock), last.given_peaks_kw
    peaks_kw = _seen_peaks_kw(manifest, request, counter, start_us)
    is_given = request.month_peak_kw is not None or bool(request.month_peaks_kw)
    if last.first_us >= start_us + clock.slot_us:
        if is_given:
            given_kw = (request.month_peak_kw or 0.0, *month_peaks_kw(site, request, []).tolist())
        if len(given_kw) == len(peaks_kw):  # or else they were given for another run
            peaks_kw = np.maximum(peaks_kw, given_kw)
    elif is_given:
        warnings.append("The month's peaks in the call are ignored, since the service keeps them.")
    own_kw, *site_kw = peaks_kw.tolist()
    return request._replace(month_peak_kw=own_kw, month_peaks_kw=tuple(site_kw)), given_kw


def month_start_us(clock: Clock) -> int:
    now = local_time(clock.start_us, clock.zone)
    return instant_us(datetime(now.year, now.month, 1, tzinfo=clock.zone), clock.zone)


def _seen_peaks_kw(
    manifest: Manifest, request: Request, counter: Readings, start_us: int
) -> np.ndarray:
    """(1 + charges,) the chargers' own peak and the site's, over the month's finished slots."""
    site, clock = manifest.settings.site, request.clock
    slots = (clock.start_us - start_us) // clock.slot_us
    if slots < 1:
        return np.zeros(1 + len(site.charges))
    edges_us = clock.start_us + np.arange(-slots, 1) * clock.slot_us
    own_kw = np.diff(_read(counter, edges_us)) / site.slot_hours
    imported_kw = own_kw + (_net_load_kw(site, request, edges_us) if manifest.is_real else 0)
    in_charge = site.in_charges(in_zone(edges_us[:-1], clock.zone))
    charged_kw = np.where(in_charge, imported_kw[:, None], 0)
    return np.append(own_kw.max(initial=0), charged_kw.max(0, initial=0))


def _net_load_kw(site: Site, request: Request, edges_us: np.ndarray) -> np.ndarray:
    """Return the lowest possible net load, since a peak that is too high would grant too much."""
    zone, load = request.clock.zone, request.load
    load = load._replace(values=np.where(is_overload(site, request), np.nan, load.values))
    load_kw, is_known = on_slots(load, edges_us, zone, "load readings")
    load_kw = np.where(is_known, load_kw, 0)
    if not request.solar.is_usable.any():
        return load_kw
    solar_kw, is_known = on_slots(request.solar, edges_us, zone, "solar readings")
    return np.where(is_known, load_kw - solar_kw, -np.inf)
