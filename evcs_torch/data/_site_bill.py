"""A whole site's bill, line by line, and what it counts for energy that is not delivered."""

from typing import NamedTuple

import numpy as np

from evcs_torch.data._timeline import Timeline

NOTABLY_SHORT = 0.1  # a driver who misses more than this share of a request leaves short
_ABOVE_THE_DEAREST = 1.01


class Lines(NamedTuple):
    energy: np.ndarray  # (slots,) for what it imports
    export: np.ndarray  # (slots,) for what it exports: negative, unless the export price is
    peak_kw: np.ndarray  # (bills, charges)
    demand: np.ndarray  # (bills, charges)


def lines(timeline: Timeline, charging_kw: np.ndarray | float) -> Lines:
    site, net_kw = timeline.site, timeline.base_kw + charging_kw
    imported_kw, mwh_per_kw = net_kw.clip(min=0), site.slot_hours / 1000
    watched_kw = imported_kw[:, None] * timeline.in_billed_charges
    peak_kw = np.maximum.reduceat(watched_kw, timeline.bill_start)
    return Lines(
        energy=imported_kw * mwh_per_kw * timeline.price,
        export=net_kw.clip(max=0) * mwh_per_kw * site.export_price_per_mwh,
        peak_kw=peak_kw,
        demand=peak_kw * [charge.per_kw for charge in site.charges],
    )


def wear_cost(timeline: Timeline, battery_kw: np.ndarray) -> np.ndarray:
    """(slots,) what the energy that a battery gives out costs in wear."""
    site = timeline.site
    per_kwh = site.battery.wear_per_kwh if site.battery else 0.0
    return (-battery_kw).clip(min=0) * site.slot_hours * per_kwh


def penalty_per_kwh(timeline: Timeline) -> float:
    """The site's own penalty on unmet energy or, by default, `never_short_penalty`."""
    own = timeline.site.unmet_penalty_per_kwh
    return never_short_penalty(timeline) if own is None else own


def never_short_penalty(timeline: Timeline) -> float:
    """A penalty just so high that it never pays to leave a driver short."""
    return _ABOVE_THE_DEAREST * dearest_kwh(timeline) or 1.0


def dearest_kwh(timeline: Timeline) -> float:
    """The most that one more kWh in a vehicle could cost on these days, peaks included."""
    site, slots = timeline.site, timeline.plugged_in() > 0
    price = np.abs(timeline.price[slots]).max(initial=0)
    if (timeline.base_kw[slots] < 0).any():
        price = max(price, site.export_price_per_mwh)
    charge_prices = np.array([each.per_kw for each in site.charges])
    per_kw = (timeline.in_billed_charges[slots] @ charge_prices).max(initial=0)
    return float(price / 1000 + per_kw / site.slot_hours) / site.efficiency
