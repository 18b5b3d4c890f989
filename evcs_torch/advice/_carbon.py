"""The carbon in what a site imports, and a price on it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from evcs_torch._errors import InputError
from evcs_torch.data._tariff import TariffPeriod
from evcs_torch.data._timeline import Timeline
from evcs_torch.reading._calendar import MINUTE_US, instants_us, slot_prices


class Carbon(NamedTuple):
    tonnes_per_mwh: np.ndarray  # (slots,) on the calendar of the test days
    price_per_tonne: float
    usual_by_hour: tuple[float, ...]  # tonnes per MWh, apart from the test days where possible
    filled_share: float  # of the test days, for which the series has no value

    @property
    def periods(self) -> tuple[TariffPeriod, ...]:
        """Carbon as periods of a tariff, so that a live site needs no feed of the intensity."""
        prices = np.multiply(self.usual_by_hour, self.price_per_tonne).round(6)
        return tuple(
            TariffPeriod(start_hour=hour, end_hour=hour + 1, price_per_mwh=price)
            for hour, price in enumerate(prices.tolist())
            if self.price_per_tonne
        )

    def priced(self, test: Timeline) -> Timeline:
        """The test days, with the true cost of carbon in the price of each slot."""
        price = test.site.market_share * test.market_price
        price = price + self.price_per_tonne * self.tonnes_per_mwh
        return replace(test, market_price=price).at_site(market_share=1.0)

    def added_tonnes(self, test: Timeline, charging_kw: np.ndarray) -> np.ndarray:
        """Return the tonnes added in each slot, as (slots,). An export earns no credit."""
        added_kw = (test.base_kw + charging_kw).clip(min=0) - test.base_kw.clip(min=0)
        return added_kw * test.site.slot_hours / 1000 * self.tonnes_per_mwh


def carbon_of(grams_per_kwh: pd.Series, test: Timeline, price_per_tonne: float) -> Carbon:
    """A slot with no value takes the mean of its hour in that month of the year, or in any."""
    series = grams_per_kwh.tz_convert(test.times.tz) / 1000
    known, times, is_billed = series.dropna(), test.times, test.is_billed()
    if known.index.hour.nunique() < 24:
        raise InputError("The series of carbon intensity must cover every hour of a day.")
    values = slot_prices(series, instants_us(times), test.site.slot_minutes * MINUTE_US)
    is_missing = ~np.isfinite(values)
    by_month = known.groupby([known.index.month, known.index.hour]).mean()
    in_month = by_month.reindex(pd.MultiIndex.from_arrays([times.month, times.hour])).to_numpy()
    in_any = known.groupby(known.index.hour).mean().to_numpy()
    usual = np.where(np.isnan(in_month), in_any[times.hour], in_month)

    earlier = known[known.index < times[is_billed][0]]
    by_hour = earlier.groupby(earlier.index.hour).mean()
    return Carbon(
        tonnes_per_mwh=np.where(is_missing, usual, values),
        price_per_tonne=price_per_tonne,
        usual_by_hour=tuple((by_hour if len(by_hour) == 24 else in_any).tolist()),
        filled_share=float(is_missing[is_billed].mean()),
    )
