"""Laying a live station's prices on slots, whatever their resolution and their gaps."""

from datetime import tzinfo
from typing import NamedTuple

import numpy as np
import pandas as pd

from evcs_torch._errors import InputError
from evcs_torch.data._forecast._stored import FORECAST_DAYS
from evcs_torch.data._site import Site
from evcs_torch.data._timeline import published_slots
from evcs_torch.deploy._reach import reach_of
from evcs_torch.deploy._request import Request, Series
from evcs_torch.envs._context import AHEAD_HOURS, HISTORY_DAYS
from evcs_torch.envs._task import Task
from evcs_torch.reading._calendar import in_zone
from evcs_torch.runs._run import Manifest


class PriceWindow(NamedTuple):
    """The slots around the present, as `Observer.context` takes them."""

    times: pd.DatetimeIndex
    market_price: np.ndarray
    day_ahead: np.ndarray | None
    now: int  # the index of the current slot
    edges_us: np.ndarray  # (slots + 1,)


def price_window(manifest: Manifest, request: Request, warnings: list[str]) -> PriceWindow:
    """Lay the prices on as many slots as the policy looks at, and fill what is missing."""
    clock, zone = request.clock, request.clock.zone
    site, task = manifest.settings.site, manifest.settings.task
    day, delay = site.slots_per_day, site.price_delay_slots
    sees_prices, days_back, load_days, forecasts, _ = reach_of(manifest)
    days_ahead = FORECAST_DAYS if forecasts else 1
    now = slots_back(site, task, max(days_back, load_days, HISTORY_DAYS))
    edges_us = clock.start_us + np.arange(-now, days_ahead * day + 2) * clock.slot_us
    times, newest = in_zone(edges_us[:-1], zone), now - delay

    price, known = np.zeros(newest + 1), np.zeros(newest + 1, bool)
    if request.prices is not None:
        # Training never shows a later price than the newest, so none may fill a gap here.
        price, known = on_slots(request.prices, edges_us[: newest + 2], zone)
    looks_back = max(task.price_history, days_back * day)
    if not sees_prices:
        price[:] = 0
    elif request.prices is None:
        raise InputError("'prices' is missing.")
    elif np.isnan(price).all():
        price[:] = manifest.scaling.usual_price_per_mwh
        warnings.append(
            f"No price is known for {times[newest].isoformat()} or before, so the usual price in "
            f"training, {price[0]:g}, is used instead."
        )
    else:
        warnings += _history_warnings(known[newest - looks_back :], times[newest], price[-1])
    price = np.pad(price, (0, len(times) - len(price)), "edge")
    if not manifest.scaling.day_ahead or (site.market_share and not sees_prices):
        return PriceWindow(times, price, None, now, edges_us)

    forecast, known = on_slots(request.day_ahead, edges_us, zone)
    hours = 24 * FORECAST_DAYS if forecasts else AHEAD_HOURS[-1][1]
    expected = min(hours * day // 24 + 1, published_slots(site, times[now : now + 1])[0])
    if np.isnan(forecast).all():
        forecast = price
        warnings.append(
            "The policy uses day_ahead prices, and none are given, so the present price is used "
            "instead."
        )
    elif not known[now : now + expected].all():
        reach = "all that are published" if forecasts else f"the {hours} hours after it"
        warnings.append(
            f"The day_ahead prices do not cover this slot and {reach}, so each gap is filled with "
            "the price before it."
        )
    elif forecasts and days_back and not known[now - day : now].all():
        warnings.append(
            "The forecast learns from how far earlier day_ahead prices were off. Give them for as "
            "long as the prices."
        )
    return PriceWindow(times, price, forecast, now, edges_us)


def slots_back(site: Site, task: Task, days: int) -> int:
    """How many slots before the present one hold all that features of so many days depend on."""
    return (days + 1) * site.slots_per_day + task.price_history + site.price_delay_slots


def _history_warnings(known: np.ndarray, newest: pd.Timestamp, held: float) -> list[str]:
    """`known` covers the slots that the policy looks at, the newest last."""
    warnings, present = [], np.flatnonzero(known)
    if not known[-1]:
        warnings.append(
            f"No price for {newest.isoformat()} is given, so the last known price, {held:g}, is "
            "used."
        )
    if len(present) and present[0]:
        warnings.append(
            f"The policy looks at {len(known):,} slots of prices and got "
            f"{len(known) - present[0]:,}, so the oldest price is used for the rest."
        )
    if gaps := int((np.diff(present) - 1).sum()):
        warnings.append(
            f"{gaps:,} earlier slot(s) have no price, so the price before each is used."
        )
    return warnings


def refuse_clashes(stamps_us: np.ndarray, values: np.ndarray, zone: tzinfo, what: str) -> None:
    """Refuse two different values for one time. The stamps are sorted, and no value is NaN."""
    if (clash := (np.diff(stamps_us) == 0) & (np.diff(values) != 0)).any():
        when = in_zone(stamps_us[1:][clash], zone)[0].isoformat()
        raise InputError(f"There are two different {what} for {when}. Give those of one source.")


def on_slots(
    series: Series, edges_us: np.ndarray, zone: tzinfo, what: str = "prices"
) -> tuple[np.ndarray, np.ndarray]:
    """Each slot's time-weighted mean price, and whether it has a price of its own.

    A price holds until the next, and the first also before it. All are NaN if there is none.
    """
    slots, slot_us = len(edges_us) - 1, int(edges_us[1] - edges_us[0])
    stamps_us, price, interval_us, _ = series
    usable = np.flatnonzero(series.is_usable & (stamps_us < edges_us[-1]))
    if not len(usable):
        return np.full(slots, np.nan), np.zeros(slots, bool)
    usable = usable[np.argsort(stamps_us[usable], kind="stable")]
    stamps_us, price = stamps_us[usable], price[usable]
    refuse_clashes(stamps_us, price, zone, what)

    inside = (stamps_us > edges_us[0]) & ((stamps_us - edges_us[0]) % slot_us != 0)
    if not inside.any():  # one value holds all through each slot
        latest = np.searchsorted(stamps_us, edges_us[:-1], "right") - 1
        fresh = (latest >= 0) & (edges_us[:-1] < stamps_us[latest] + interval_us)
        return price[np.maximum(latest, 0)], fresh
    inside[1:] &= np.diff(stamps_us) != 0
    cuts_us = np.sort(np.concatenate([edges_us, stamps_us[inside]]), kind="stable")
    latest = np.searchsorted(stamps_us, cuts_us[:-1], "right") - 1
    fresh = (latest >= 0) & (cuts_us[:-1] < stamps_us[latest] + interval_us)
    slot, share = (cuts_us[:-1] - edges_us[0]) // slot_us, np.diff(cuts_us) / slot_us
    return np.bincount(slot, share * price[latest.clip(0)]), np.bincount(slot, fresh) > 0
