"""Fitting a site's peak targets, and putting them into the simulator's terms."""

import numpy as np
import pandas as pd

from evcs_torch._errors import InputError
from evcs_torch.data._forecast._load import outlook_of
from evcs_torch.data._site import Site
from evcs_torch.data._timeline import Timeline
from evcs_torch.peaks._margins import Margins, fit_margins, reserve_slots
from evcs_torch.peaks._shaving import Shaving, fit_shaving
from evcs_torch.peaks._trade_off import TradeOff, fit_trade_off
from evcs_torch.sim._state import PACE_UNIT, UNITS_PER_KWH, Rules, Spending
from evcs_torch.sim._units import meter_energy
from evcs_torch.sim._world import highest_cap

Aims = Margins | Shaving | TradeOff
ALL = slice(None)
_FITTED_DAYS = 366  # the latest
# The lower bound counts on only this share of the limit in later slots, because a peak that is too
# high once is paid for all month.
_FUTURE_SHARE = 0.5


def fit_aims(timeline: Timeline) -> Aims:
    """Fit the kind of peak targets that suits the site, on the latest year of its days."""
    site, days = timeline.site, timeline.latest(_FITTED_DAYS)
    if site.battery:
        return fit_shaving(days)
    return fit_margins(days) if site.enforce_floor else fit_trade_off(days)


def aim_table(
    site: Site,
    aims: Aims | None,
    times: pd.DatetimeIndex,
    net_load_kw: np.ndarray,
    slots: np.ndarray | slice = ALL,
) -> np.ndarray:
    """Return the peak targets as (slots, charges), in units of energy.

    Each depends only on its own slot and the two weeks before it.
    """
    if aims is None or not site.charges:
        return np.zeros((len(times), len(site.charges)), np.int64)[slots]
    if len(site.charges) != aims.charges:
        raise InputError(
            f"The policy was trained under {aims.charges} demand charge(s), and this site has "
            f"{len(site.charges)}. Train it again for this site."
        )
    aims_kw = site.at_least_free(aims.kw(site, times, net_load_kw, slots))
    return meter_energy(site, aims_kw).clip(min=0)


def outlook_tables(
    site: Site,
    aims: Aims | None,
    times: pd.DatetimeIndex,
    net_load_kw: np.ndarray,
    slots: np.ndarray | slice = ALL,
) -> dict[str, np.ndarray]:
    """Return the fields of a `Grid` by which a battery looks ahead, if it does so here."""
    if not (isinstance(aims, Shaving) and site.battery and site.charges):
        return {}
    load_kw, in_charge = outlook_of(site, times, net_load_kw, slots)
    return {"coming_load": meter_energy(site, load_kw), "coming_in_charge": in_charge}


def spending_in_units(site: Site, aims: Aims) -> Spending:
    """Return how a battery spends its charge under these peak targets."""
    terms = Spending(lent_share=0.0)  # targets fitted with no battery borrow nothing
    if isinstance(aims, Shaving):
        terms = aims.spending(site)
    elif isinstance(aims, Margins) and aims.lending:
        terms = aims.lending.spending(site)
    return terms._replace(
        reserve=terms.reserve * UNITS_PER_KWH, load_margin=terms.load_margin * UNITS_PER_KWH
    )


def with_held_peaks(rules: Rules, site: Site, aims: Aims | None) -> Rules:
    """Turn the peak limit on in the rules, if there are peak targets (`aims`)."""
    if aims is None:
        return rules
    if rules.battery:
        battery = rules.battery._replace(spending=spending_in_units(site, aims))
        rules = rules._replace(battery=battery)
    slots, reserve = reserve_slots(site), 0.0 if isinstance(aims, TradeOff) else aims.reserve
    return rules._replace(
        cap=rules.cap or highest_cap(site),
        future_share=min(rules.future_share, _FUTURE_SHARE),
        holds_peaks=True,
        pace_growth=int(reserve * PACE_UNIT / slots),
        pace_slots=slots,
    )
