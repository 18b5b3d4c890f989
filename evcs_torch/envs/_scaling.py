"""The statistics of the training days that put observations and rewards on a common scale."""

from typing import Annotated

import numpy as np
from pydantic import Field

from evcs_torch._code import is_reference
from evcs_torch._errors import InputError
from evcs_torch._schema import Section
from evcs_torch.data._drivers import UsualStays, usual_stays
from evcs_torch.data._forecast._stored import PriceModel, fit_price_model
from evcs_torch.data._site import Site
from evcs_torch.data._timeline import Timeline
from evcs_torch.envs._context import Extras, context_features, squash
from evcs_torch.envs._own_features import OwnScaling, fit_own_scaling
from evcs_torch.envs._task import Task
from evcs_torch.peaks._hold import Aims, fit_aims

_Positive = Annotated[float, Field(gt=0)]
_SPIKE_QUANTILE = 0.99


class Scaling(Section):
    """Statistics of the training days. A run stores them, to scale new days in the same way."""

    price_per_mwh: _Positive  # prices enter as asinh(price / this), which tames spikes
    context_mean: tuple[float, ...]
    context_std: tuple[_Positive, ...]
    day_ahead: bool
    tariff: bool
    demand_charge: bool
    season: bool
    usual_price_per_mwh: float
    price_limits_per_mwh: tuple[float, float]  # for `tame_spikes`
    vehicles: _Positive  # the mean number plugged in, when there are any
    ports: int = Field(ge=1, le=10_000)  # the most at once
    rate_kw: _Positive
    stay_slots: _Positive
    own: OwnScaling | None = None  # of a user's representation
    market: bool = True
    usual_stays: UsualStays = UsualStays()  # in place of statements that are missing
    highest_net_load_kw: float | None = None  # None if there was neither a building nor solar
    price_model: PriceModel | None = None  # for the forecast
    aims: Annotated[Aims, Field(discriminator="kind")] | None = None  # the peak targets
    circuits: int = Field(0, ge=0, le=1000)  # how many rows they had; observations then show them
    battery: bool = False  # whether observations show one, and actions control it
    taper: bool = False  # whether any stay had one
    usual_buying_price_per_mwh: float = 0.0  # at which rewards count a battery's charge
    unwired_chargers: tuple[str, ...] = ()  # those of the stays that are on no circuit

    @property
    def extras(self) -> Extras:
        return Extras._make(getattr(self, name) for name in Extras._fields)

    def is_real(self, site: Site, task: Task, has_building: bool) -> bool:
        """Whether a policy with this scaling and `task` runs in the extended model."""
        watches_peaks = task.context == "site" or self.aims is not None
        return site.is_real or has_building or watches_peaks or self.taper


def fit_scaling(timeline: Timeline, task: Task) -> Scaling:
    site, stays = timeline.site, timeline.stays
    if not len(stays.id):
        raise InputError("No vehicle arrives on the training days, so there is nothing to learn.")
    used = timeline.used[timeline.day_of_slot]
    price, plugged_in = timeline.price[used], timeline.plugged_in()
    low, median, high = np.quantile(price, [1 - _SPIKE_QUANTILE, 0.5, _SPIKE_QUANTILE])
    price_scale = float(np.median(np.abs(price - median))) or float(np.abs(price).mean()) or 1.0
    holds_peaks = task.hold_peaks and bool(site.charges)
    extras = Extras(
        day_ahead=timeline.day_ahead is not None,
        tariff=bool(site.tariff),
        demand_charge=site.demand_charge_per_kw > 0 and task.context != "site" and not holds_peaks,
        season=timeline.times[used].month.nunique() == 12,  # an unseen season would mislead
        price_per_mwh=price_scale,
        market=site.market_share > 0 or task.context != "site",
        price_model=timeline.once(fit_price_model)
        if task.shows_forecast and site.market_share
        else None,
    )
    features = context_features(
        site,
        task,
        extras,
        timeline.times,
        timeline.market_price,
        timeline.day_ahead,
        timeline.net_load_kw,
        used,
    )
    context = squash(features, price_scale)[used]
    spread = context.std(0)
    # Clip only true spikes: the top of a tariff or of a calm market stays as it is.
    reach = 2 * max(abs(median), price_scale)
    usual = usual_stays(timeline, task.habits and site.drivers != "exact")
    net_load_kw = timeline.net_load_kw
    return Scaling(
        context_mean=context.mean(0).tolist(),
        context_std=np.where(spread > 1e-6, spread, 1.0).tolist(),
        **extras._asdict(),
        usual_price_per_mwh=float(np.median(timeline.market_price[used])),
        price_limits_per_mwh=(min(low, median - reach), max(high, median + reach)),
        vehicles=plugged_in[plugged_in > 0].mean(),
        ports=int(plugged_in.max()),
        rate_kw=float(np.median(stays.max_kw)),
        stay_slots=(stays.departure - stays.arrival).mean(),
        usual_stays=usual,
        highest_net_load_kw=None if net_load_kw is None else net_load_kw[used].max(),
        own=fit_own_scaling(timeline, task, usual) if is_reference(task.representation) else None,
        aims=timeline.once(fit_aims) if holds_peaks else None,
        circuits=len(site.wiring.names),
        battery=site.battery is not None,
        taper=timeline.taper is not None,
        usual_buying_price_per_mwh=float(price.mean()),  # a median may be one of just two rates
        unwired_chargers=_unwired_chargers(timeline),
    )


def _unwired_chargers(timeline: Timeline) -> list[str]:
    if timeline.stays.charger is None:
        return []
    return sorted(set(timeline.stays.charger.tolist()) - {"", *timeline.site.wiring.chargers})
