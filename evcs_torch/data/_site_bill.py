"""A whole site's bill, line by line, and what it counts for energy that is not delivered."""

from typing import NamedTuple

import numpy as np

from evcs_torch.data._tariff import DemandCharge
from evcs_torch.data._tiered import demand_terms, tier_cost, usage_of
from evcs_torch.data._timeline import Timeline

NOTABLY_SHORT = 0.1  # a driver who misses more than this share of a request leaves short
_ABOVE_THE_DEAREST = 1.01


class Lines(NamedTuple):
    energy: np.ndarray  # (slots,) for what it imports
    export: np.ndarray  # (slots,) for what it exports: negative, unless the export price is
    tiers: np.ndarray  # (bills,) what tiers add to `energy`, or take off it
    peak_kw: np.ndarray  # (bills, charges) of the slots that each watches
    billed_kw: np.ndarray  # (bills, charges)
    demand: np.ndarray  # (bills, charges)


def lines(timeline: Timeline, charging_kw: np.ndarray | float) -> Lines:
    site, net_kw = timeline.site, timeline.base_kw + charging_kw
    imported_kw, mwh_per_kw = net_kw.clip(min=0), site.slot_hours / 1000
    terms = timeline.once(demand_terms)
    peak_kw = np.maximum.reduceat(imported_kw[:, None] * terms.watched, timeline.bill_start)
    billed_kw = terms.billed_kw(peak_kw)
    demand, tiers = np.zeros_like(billed_kw), np.zeros(len(billed_kw))
    for place, charge in enumerate(site.charges):
        demand[:, place] = charge.steps.cost(billed_kw[:, place])
    if site.has_energy_tiers:
        tiers = tier_cost(timeline, imported_kw, usage_of(timeline, imported_kw, billed_kw))
    return Lines(
        energy=imported_kw * mwh_per_kw * timeline.price,
        export=net_kw.clip(max=0) * mwh_per_kw * site.export_price_per_mwh,
        tiers=tiers,
        peak_kw=peak_kw,
        billed_kw=billed_kw,
        demand=demand,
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
    price += max((np.ptp(each.steps.prices) for each in site.tariff), default=0)
    charge_prices = np.array([_most_per_kw(each) for each in site.charges])
    per_kw = (timeline.once(demand_terms).watched[slots] @ charge_prices).max(initial=0)
    return float(price / 1000 + per_kw / site.slot_hours) / site.efficiency


def _most_per_kw(charge: DemandCharge) -> float:
    """Return the most that one kW of peak can cost. A ratchet can bill it again in later months."""
    again = charge.ratchet.share * charge.ratchet.months_back if charge.ratchet else 0
    return charge.top_per_kw * (1 + again)
