"""Laying tidy stays and prices on one calendar of slots."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from evcs_torch._errors import InputError
from evcs_torch.data._chargers import plug_in
from evcs_torch.data._log import log_of
from evcs_torch.data._overlay import LOG_ROW
from evcs_torch.data._pairing import Pairing, pair
from evcs_torch.data._requests import finds_a_port, fit_requests, whole_slots
from evcs_torch.data._site import Site
from evcs_torch.data._timeline import Stays, Timeline
from evcs_torch.reading._calendar import (
    DAY_US,
    MINUTE_US,
    date_of,
    days_touched,
    hold_last_price,
    in_zone,
    instants_us,
    interval_us,
    local_days,
    priced_span_us,
    slot_prices,
    slot_starts_us,
)
from evcs_torch.reading._notes import Caution, in_order
from evcs_torch.reading._tidy import TAILS, Meter, Prices, Sessions

MAX_VEHICLES = 10_000
MAX_STAY_KWH = 10_000
MAX_STAY_SLOTS = 100_000
_HISTORY_DAYS = 28  # of prices kept before the first stay, for trends and forecasts


class _Calendar(NamedTuple):
    days: range
    starts_us: np.ndarray  # (slots,)
    day: np.ndarray  # (slots,) counted from the first of `days`
    values: dict[str, np.ndarray]  # (slots,) of each series, by its name; NaN if unknown
    gap: np.ndarray  # (days,) touched by a gap between the first price and the last
    closed: np.ndarray  # (slots,) on such a day, or beyond the prices


def build_timeline(
    sessions: Sessions,
    prices: Prices,
    site: Site,
    day_ahead: Prices | None = None,
    generated: bool = False,
    load: Meter | None = None,
    solar: Meter | None = None,
    logged: Sessions | None = None,
) -> Timeline:
    """Pair the stays with the prices, round them to slots, and report all that is left out.

    Args:
        logged: The log as it was read, if `sessions` are its overlaid weeks.
    """
    table, slot_us = sessions.table, site.slot_minutes * MINUTE_US
    check_stays(table, site)
    tables = {"prices": prices, "day-ahead prices": day_ahead, "load": load, "solar power": solar}
    series = {name: table.series for name, table in tables.items() if table is not None}
    span_us = _shared_span_us(series)
    placed = pair(table, span_us, prices.series.index.tz)
    calendar = _lay_calendar(series, span_us, placed, site)

    since_us = placed.arrival_us - calendar.starts_us[0]
    arrival = -(-since_us // slot_us)
    until_us = placed.departure_us - calendar.starts_us[0]
    slots = whole_slots(since_us, until_us, site.slot_minutes)
    # A stay with no whole slot is booked to the slot in which it comes.
    arrival = np.where(slots > 0, arrival, since_us // slot_us)
    priced = _all_open(calendar.closed, arrival, arrival + np.maximum(slots, 1))
    day = calendar.day[np.clip(arrival, 0, len(calendar.day) - 1)]

    served = priced.copy()
    served[priced] = finds_a_port(
        placed.arrival_us[priced], placed.departure_us[priced], site.ports
    )
    chargers, charger_notes = None, list[str]()
    if site.has_circuits:
        chargers, served = plug_in(table, placed, served, site, charger_notes)
    refused = priced & ~served
    tail_kw, tail_per_hour = (
        table[name].to_numpy(float)[placed.row[served]] if name in table else None for name in TAILS
    )
    _require_whole_tapers(table, site)
    request_kwh = table["energy_kwh"].to_numpy(float)[placed.row]
    requests = fit_requests(
        request_kwh[served],
        table["max_kw"].to_numpy(float)[placed.row[served]],
        since_us[served],
        until_us[served],
        site,
        sessions.unread_power_column,
        (tail_kw, tail_per_hour),
    )
    log = log_of((logged or sessions).table, site, placed.log_zone)
    log_row = table[LOG_ROW].to_numpy()[placed.row] if LOG_ROW in table else placed.row
    stays = Stays(
        placed.id[served],
        arrival[served],
        (arrival + slots)[served],
        requests.energy_kwh,
        requests.max_kw,
        *_statements(table, placed, served, calendar.starts_us[0] + arrival * slot_us, site),
        log_row=None if log is None else log_row[served],
        charger=chargers,
        tail_kw=tail_kw,
        tail_per_hour=tail_per_hour,
    ).take(slots[served] > 0)
    if not len(stays.id):
        raise _nothing_to_charge(bool(priced.any()), site)

    count = len(calendar.days)
    whole = np.bincount(calendar.day, calendar.closed) == 0
    used = np.isin(calendar.days, placed.days) & whole
    used[day[priced]] = True
    notes = [
        *_carried_notes({"stays": sessions, **tables}),
        *placed.notes,
        *_unpriced_notes(calendar, request_kwh[~priced]),
        *charger_notes,
        *requests.notes,
        *_delay_notes(prices, site),
    ]
    if np.ptp(span_us) + DAY_US <= np.ptp(priced_span_us(prices.series)):
        others = " and the ".join(name for name in series if name != "prices")
        notes.append(f"Only the period that the {others} also cover is used.")
    if refused.any():
        ports = f"site.ports = {site.ports}" if site.ports else "the circuits list no more"
        notes.append(
            f"Turned away {refused.sum():,} arrivals ({request_kwh[refused].sum():,.1f} kWh) "
            f"that found no free charger ({ports})."
        )
    held = {name: hold_last_price(values) for name, values in calendar.values.items()}
    none = np.zeros(len(calendar.day))
    net_load_kw = held.get("load", none) - held.get("solar power", none) if load or solar else None
    timeline = Timeline(
        site=site,
        times=in_zone(calendar.starts_us, placed.zone),
        market_price=held["prices"],
        day_ahead=held.get("day-ahead prices"),
        stays=stays,
        used=used,
        cut_kwh=np.bincount(day[served], requests.cut_kwh, count),
        turned_away=np.bincount(day[refused], minlength=count),
        turned_away_kwh=np.bincount(day[refused], request_kwh[refused], count).astype(float),
        generated=generated,
        notes=in_order(notes),
        net_load_kw=net_load_kw,
        log=log,
    )
    _check_crowd(timeline)
    return timeline


def _statements(
    table: pd.DataFrame, placed: Pairing, served: np.ndarray, first_slot_us: np.ndarray, site: Site
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Return the stated slots and kWh of the served stays. They are not cut to fit the truth."""
    if "stated_kwh" not in table:
        return None, None
    stated_us = (table["stated_departure"] - table["arrival"]) / pd.Timedelta(microseconds=1)
    ahead_us = placed.arrival_us - first_slot_us + stated_us.to_numpy(float)[placed.row]
    slots = np.floor(ahead_us / (site.slot_minutes * MINUTE_US)).clip(1, MAX_STAY_SLOTS)
    energy_kwh = table["stated_kwh"].to_numpy(float)[placed.row].clip(max=MAX_STAY_KWH)
    return slots[served], energy_kwh[served] / site.efficiency


def check_stays(table: pd.DataFrame, site: Site) -> None:
    """Refuse an empty log, and stays beyond the limits."""
    if table.empty:
        raise InputError("There are no stays to charge.")
    largest = table["energy_kwh"].to_numpy().argmax()
    if table["energy_kwh"].iloc[largest] > MAX_STAY_KWH:
        raise InputError(
            f"Stay '{table['id'].iloc[largest]}' asks for {table['energy_kwh'].iloc[largest]:,.0f} "
            f"kWh, beyond the limit of {MAX_STAY_KWH:,}. Check the unit, or remove the row."
        )
    length_us = instants_us(table["departure"]) - instants_us(table["arrival"])
    slots = length_us // (site.slot_minutes * MINUTE_US)
    if slots.max() > MAX_STAY_SLOTS:
        raise InputError(
            f"Stay '{table['id'].iloc[slots.argmax()]}' lasts {slots.max():,} slots, beyond the "
            f"limit of {MAX_STAY_SLOTS:,}. Check its dates, or remove the row."
        )


def _check_crowd(timeline: Timeline) -> None:
    plugged_in = timeline.plugged_in()
    if plugged_in.max() > MAX_VEHICLES:
        raise InputError(
            f"{plugged_in.max():,} vehicles are plugged in at "
            f"{timeline.times[plugged_in.argmax()]:%Y-%m-%d %H:%M}, beyond the limit of "
            f"{MAX_VEHICLES:,}. Keep the stays of one site, or set site.ports."
        )


def _shared_span_us(series: dict[str, pd.Series]) -> tuple[int, int]:
    starts, ends = zip(*map(priced_span_us, series.values()), strict=True)
    if max(starts) >= min(ends):
        periods = [
            f"{name} ({s.index[0]:%Y-%m-%d} to {s.index[-1]:%Y-%m-%d})"
            for name, s in series.items()
        ]
        earlier, later = sorted((int(np.argmax(starts)), int(np.argmin(ends))))
        raise InputError(
            f"The {periods[later]} do not overlap the {periods[earlier]}. "
            "Give both for the same period."
        )
    return max(starts), min(ends)


def _lay_calendar(
    series: dict[str, pd.Series], span_us: tuple[int, int], placed: Pairing, site: Site
) -> _Calendar:
    priced = days_touched(*span_us, placed.zone)
    inside = (placed.departure_us > span_us[0]) & (placed.arrival_us < span_us[1])
    if not inside.any():
        raise _nothing_to_charge(False, site)
    stayed = days_touched(
        placed.arrival_us[inside].min(), placed.departure_us[inside].max(), placed.zone
    )
    days = range(
        max(priced.start, min(stayed.start, placed.days[0]) - _HISTORY_DAYS),
        min(priced.stop, max(stayed.stop, placed.days[-1] + 1)),
    )
    slot_us = site.slot_minutes * MINUTE_US
    starts_us = slot_starts_us(days, placed.zone, site.slot_minutes)
    day = local_days(starts_us, placed.zone) - days.start
    values = {name: slot_prices(one, starts_us, slot_us) for name, one in series.items()}
    unknown = ~np.isfinite(list(values.values())).all(axis=0)
    spanned = (starts_us >= span_us[0]) & (starts_us + slot_us <= span_us[1])
    gap = np.bincount(day, unknown & spanned) > 0
    return _Calendar(days, starts_us, day, values, gap, unknown | gap[day])


def _all_open(closed: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Whether each `[start, end)` lies on the calendar and holds no closed slot."""
    before = np.append(0, np.cumsum(closed))
    clear = before.take(end, mode="clip") == before.take(start, mode="clip")
    return clear & (start >= 0) & (end <= len(closed))


def _nothing_to_charge(any_priced: bool, site: Site) -> InputError:
    if any_priced:
        return InputError(
            f"No stay holds a whole slot of {site.slot_minutes} minutes. "
            "Check the times, or give a lower --slot-minutes."
        )
    return InputError(
        "No stay has prices from its arrival to its departure. "
        "Give prices that cover whole days without long gaps."
    )


def _unpriced_notes(calendar: _Calendar, lost_kwh: np.ndarray) -> list[str]:
    notes = []
    what = "prices or meters" if {"load", "solar power"} & calendar.values.keys() else "prices"
    if calendar.gap.any():
        notes.append(
            f"Left out {calendar.gap.sum():,} days with long gaps in the {what} "
            f"(first: {date_of(calendar.days[calendar.gap.argmax()])})."
        )
    if len(lost_kwh):
        notes.append(
            f"Left out {len(lost_kwh):,} stays ({lost_kwh.sum():,.1f} kWh) that reach beyond "
            f"the days with {what}."
        )
    return notes


def _delay_notes(prices: Prices, site: Site) -> list[str]:
    """Return a note if the price delay ends before the interval of a price does."""
    minutes = interval_us(prices.series) // MINUTE_US
    delay_minutes = site.price_delay_slots * site.slot_minutes
    if not 0 < delay_minutes < minutes:
        return []
    return [
        f"Each price holds for {minutes} minutes. With a delay of {site.price_delay_slots} "
        f"slot(s), a policy sees a price after {delay_minutes} minutes, which is before its "
        "interval is over. If a price is published only after its interval, give --price-delay "
        f"{-(-minutes // site.slot_minutes)}."
    ]


def _carried_notes(tables: dict[str, Any]) -> list[str]:
    return [
        note.about(name.capitalize())
        for name, table in tables.items()
        for note in getattr(table, "notes", ())
        if isinstance(note, Caution)
    ]


def _require_whole_tapers(table: pd.DataFrame, site: Site) -> None:
    """Refuse stays with only one of the two figures of a taper, unless the site has a taper."""
    if site.tail_kw is not None or TAILS[0] not in table:
        return
    halves = table["id"][table[list(TAILS)].count(axis=1) == 1]
    if len(halves):
        raise InputError(
            f"{len(halves):,} stay(s), such as {halves.iloc[0]!r:.40}, have only one of tail_kw "
            "and tail_per_hour. Give both or neither, or give the site a taper to fall back on."
        )
