"""Warnings of slips in a station file's tariff, which would give a wrong bill without a sign."""

import numpy as np

from evcs_torch.data._timeline import Timeline, tariff_price
from evcs_torch.reading._notes import warning

# Below these, a price per MWh is more likely one per kWh. A fee on top of a market can be small.
_LEAST_WHOLE_PRICE, _LEAST_ADDED_PRICE = 10.0, 1.0


def tariff_warnings(timeline: Timeline, prices_are_generated: bool) -> list[str]:
    """Return warnings of likely mistakes.

    A free hour or a tiny price may be meant, so none raises.
    """
    site, found = timeline.site, [*_uncovered_hours(timeline), *_prices_per_kwh(timeline)]
    if site.tariff and prices_are_generated and site.market_share == 1:
        found.append(
            "Generated market prices are added on top of the tariff. If the tariff is the whole "
            "price, set market_share = 0 in [site]; if not, give --prices."
        )
    return [warning(text) for text in found]


def _uncovered_hours(timeline: Timeline) -> list[str]:
    site, times = timeline.site, timeline.times[timeline.used[timeline.day_of_slot]]
    if site.market_share:
        return []
    if not site.tariff:
        return ["market_share is 0 and there is no tariff, so all energy is free."]
    clock = site.clock_of(times)
    is_covered = np.logical_or.reduce([period.holds(clock) for period in site.tariff])
    if is_covered.all():
        return []
    first = int(is_covered.argmin())
    gap_slots = int(np.append(is_covered[first:], True).argmax())
    end = times[first + gap_slots - 1] + np.timedelta64(site.slot_minutes, "m")
    until = f"{end:%H:%M}" if gap_slots < site.slots_per_day else f"{end:%Y-%m-%d %H:%M}"
    return [
        f"No period of the tariff covers {times[first]:%H:%M} to {until} (first on "
        f"{times[first]:%A %Y-%m-%d}), so energy is free for {(~is_covered).mean():.1%} of the "
        "time. Add a period for it, with price_per_mwh = 0 if it really is free."
    ]


def _prices_per_kwh(timeline: Timeline) -> list[str]:
    site = timeline.site
    least = _LEAST_ADDED_PRICE if site.market_share else _LEAST_WHOLE_PRICE
    tariff = np.abs(tariff_price(site, timeline.times)).round(9)  # periods may cancel out
    # The lowest that is ever paid, so that a slip in a single period shows too.
    lowest = tariff[tariff > 0].min(initial=np.inf)
    is_too_low = 0 < tariff.max() < least or (lowest < _LEAST_ADDED_PRICE and not site.market_share)
    prices = {"The tariff's price_per_mwh": lowest} if is_too_low else {}
    if 0 < site.export_price_per_mwh < _LEAST_ADDED_PRICE:
        prices["export_price_per_mwh"] = site.export_price_per_mwh
    return [
        f"{name} is as low as {price:g}, which looks like a price per kWh. A MWh is 1,000 kWh, so "
        f"{price:g} per kWh is {1000 * price:g} per MWh."
        for name, price in prices.items()
    ]
