"""The parts of a monthly bill that are not linear: tiers, contracted kW and ratchets."""

from typing import NamedTuple

import numpy as np

from evcs_torch.data._tariff import TariffPeriod
from evcs_torch.data._timeline import Timeline

_TINY_KWH = 1e-9


class DemandTerms(NamedTuple):
    """How each monthly bill's kW follow from the peaks."""

    watched: np.ndarray  # (slots, charges) whether it counts in a peak; a ratchet watches all year
    in_season: np.ndarray  # (bills, charges) whether the charge is on that bill
    carried: np.ndarray  # (bills, bills, charges) the share of the second's peak that the first has
    contracted_kw: np.ndarray  # (charges,)

    def billed_kw(self, peak_kw: np.ndarray) -> np.ndarray:
        """(bills, charges) from the peaks of the watched slots."""
        least_kw = np.maximum(self.contracted_kw, (self.carried * peak_kw).max(1))
        return np.maximum(peak_kw, least_kw) * self.in_season


def demand_terms(timeline: Timeline) -> DemandTerms:
    """Work out a calendar's `DemandTerms`. Call it through `Timeline.once`, which caches it."""
    site, starts = timeline.site, timeline.bill_start
    watched = timeline.in_billed_charges.copy()
    month = timeline.times[starts].month.to_numpy()
    number = 12 * timeline.times[starts].year.to_numpy() + month
    age = number[:, None] - number
    # Months after the days that are billed are nobody's to pay, so nothing is carried into them.
    is_paid = np.logical_or.reduceat(timeline.is_billed(), starts)[:, None]
    carried = np.zeros((*age.shape, len(site.charges)))
    for place, charge in enumerate(site.charges):
        if ratchet := charge.ratchet:
            watched[:, place] = charge.holds_in_any_month(site.clock_of(timeline.times))
            counts = (age > 0) & (age <= ratchet.months_back) & np.isin(month, ratchet.from_months)
            carried[..., place] = ratchet.share * (counts & is_paid)
    in_season = np.logical_or.reduceat(timeline.in_billed_charges, starts)
    return DemandTerms(
        watched, in_season, carried, np.array([c.contracted_kw for c in site.charges])
    )


class Usage(NamedTuple):
    """What the tiers of energy go by. Each is `(bills,)`."""

    energy_kwh: np.ndarray
    peak_kw: np.ndarray


def usage_of(timeline: Timeline, imported_kw: np.ndarray, billed_kw: np.ndarray) -> Usage:
    """The peak is the highest import or, if it is higher, any charge's `billed_kw`."""
    imported_kw, starts = imported_kw * timeline.is_billed(), timeline.bill_start
    peak_kw = np.maximum(np.maximum.reduceat(imported_kw, starts), billed_kw.max(1, initial=0))
    return Usage(np.add.reduceat(imported_kw, starts) * timeline.site.slot_hours, peak_kw)


def tier_cost(timeline: Timeline, imported_kw: np.ndarray, usage: Usage) -> np.ndarray:
    """(bills,) what the energy costs beyond the prices that policies plan with."""
    cost = np.zeros(len(usage.energy_kwh))
    for period, holds in timeline.once(_tiered_periods):
        beyond = mean_price(timeline, period, usage) - period.price_to_plan_with
        cost += beyond * _period_kwh(timeline, imported_kw, holds) / 1000
    return cost


def marginal_price(timeline: Timeline, imported_kw: np.ndarray, usage: Usage) -> np.ndarray:
    """(slots,) what a little more energy would cost per MWh, at this import."""
    price, bill = timeline.price.copy(), timeline.bill_of_slot
    for period, holds in timeline.once(_tiered_periods):
        mean = mean_price(timeline, period, usage)
        share = _period_kwh(timeline, imported_kw, holds) / usage.energy_kwh.clip(min=_TINY_KWH)
        price += (mean - period.price_to_plan_with)[bill] * holds
        # It also moves all of the month's energy a little further into the last tier reached.
        price += (share * (last_price(timeline, period, usage) - mean))[bill]
    return price


def mean_price(timeline: Timeline, period: TariffPeriod, usage: Usage) -> np.ndarray:
    """(bills,) per MWh, over the tiers that the month's energy fills."""
    amount = _in_units_of_tiers(timeline, period, usage)
    return period.steps.cost(amount) / amount


def last_price(timeline: Timeline, period: TariffPeriod, usage: Usage) -> np.ndarray:
    """(bills,) per MWh, of the tier in which the month ends."""
    starts, prices = period.steps
    return prices[np.searchsorted(starts, _in_units_of_tiers(timeline, period, usage)) - 1]


def _in_units_of_tiers(timeline: Timeline, period: TariffPeriod, usage: Usage) -> np.ndarray:
    """Express usage in a tier's units. A partly billed month gets that share of each tier."""
    first = timeline.times[timeline.bill_start]
    days = np.bincount(timeline.bill_of_used_day, minlength=len(first)).clip(min=1)
    size = (
        days if "day" in period.tiers_per else (days / first.days_in_month.to_numpy()).clip(max=1)
    )
    if "kW" in period.tiers_per:
        size = size * usage.peak_kw.clip(min=_TINY_KWH)
    return (usage.energy_kwh / size).clip(min=_TINY_KWH)


def _tiered_periods(timeline: Timeline) -> list[tuple[TariffPeriod, np.ndarray]]:
    """Return each period that has tiers, with a mask of the billed slots in which it applies."""
    clock, is_billed = timeline.site.clock_of(timeline.times), timeline.is_billed()
    return [(each, each.holds(clock) & is_billed) for each in timeline.site.tariff if each.tiers]


def _period_kwh(timeline: Timeline, imported_kw: np.ndarray, holds: np.ndarray) -> np.ndarray:
    return np.add.reduceat(imported_kw * holds, timeline.bill_start) * timeline.site.slot_hours
