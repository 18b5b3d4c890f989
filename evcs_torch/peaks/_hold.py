"""Fitting a site's aims, and putting them into the simulator's terms."""

import numpy as np
import pandas as pd

from evcs_torch._errors import InputError
from evcs_torch.data._site import Site
from evcs_torch.data._timeline import Timeline
from evcs_torch.peaks._margins import Margins, fit_margins, reserve_slots
from evcs_torch.peaks._trade_off import TradeOff, fit_trade_off
from evcs_torch.peaks._trial import Lending
from evcs_torch.sim._state import PACE_UNIT, UNITS_PER_KWH, Rules
from evcs_torch.sim._units import meter_energy
from evcs_torch.sim._world import highest_cap

Aims = Margins | TradeOff
ALL = slice(None)
_FITTED_DAYS = 366  # the latest
# Of the limit in later slots, the floor counts on no more: a peak is paid for all month.
_FUTURE_SHARE = 0.5


def fit_aims(timeline: Timeline) -> Aims:
    """Fit the kind of aims that suits the site, on the latest year of its days."""
    site = timeline.site
    fit = fit_margins if site.enforce_floor or site.battery else fit_trade_off
    return fit(timeline.latest(_FITTED_DAYS))


def aim_table(
    site: Site,
    aims: Aims | None,
    times: pd.DatetimeIndex,
    net_load_kw: np.ndarray,
    slots: np.ndarray | slice = ALL,
) -> np.ndarray:
    """(slots, charges), in units of energy. Each comes from its slot and the two weeks before."""
    if aims is None or not site.charges:
        return np.zeros((len(times), len(site.charges)), np.int64)[slots]
    if len(site.charges) != aims.charges:
        raise InputError(
            f"The policy was trained under {aims.charges} demand charge(s), and this site has "
            f"{len(site.charges)}. Train it again for this site."
        )
    return meter_energy(site, aims.kw(site, times, net_load_kw, slots)).clip(min=0)


def with_lending(rules: Rules, site: Site, lending: Lending | None) -> Rules:
    """Make the rules spend any battery's charge on these terms."""
    if rules.battery is None or lending is None:
        return rules
    reserve_kwh, share, lasting = lending.terms(site)
    battery = rules.battery._replace(
        reserve=reserve_kwh * UNITS_PER_KWH, lent_share=share, lasting=lasting
    )
    return rules._replace(battery=battery)


def with_held_peaks(rules: Rules, site: Site, aims: Aims | None) -> Rules:
    """Make the rules hold the peaks, if there are `aims`."""
    if aims is None:
        return rules
    slots, reserve = reserve_slots(site), aims.reserve if isinstance(aims, Margins) else 0.0
    return with_lending(rules, site, aims.lending if isinstance(aims, Margins) else None)._replace(
        cap=rules.cap or highest_cap(site),
        future_share=min(rules.future_share, _FUTURE_SHARE),
        holds_peaks=True,
        pace_growth=int(reserve * PACE_UNIT / slots),
        pace_slots=slots,
    )
