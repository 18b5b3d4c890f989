"""The prices that rewards are counted in. Bills never use them."""

import numpy as np
import torch
from torch import Tensor

from evcs_torch.data._site import Site
from evcs_torch.data._timeline import Timeline
from evcs_torch.envs._scaling import Scaling
from evcs_torch.envs._task import Task
from evcs_torch.sim._state import UNITS_PER_KWH, Rules

_SHORTFALL_STEEPNESS = 4.0
# The steep part is flat for a driver who gets nothing, so a policy could not find its way back.
_SHORTFALL_LINEAR_SHARE = 1 / 3


def reward_price(timeline: Timeline, task: Task, scaling: Scaling) -> np.ndarray:
    """Return (slots,) prices per MWh.

    Tamed spikes still cost more, but cannot outweigh all else.
    """
    if not task.tame_spikes:
        return timeline.price
    low, high = scaling.price_limits_per_mwh
    within = timeline.price.clip(low, high)
    beyond = (timeline.price - within) / (high - low)
    return within + (high - low) * np.sign(beyond) * np.log1p(np.abs(beyond))


def charge_share(timeline: Timeline, task: Task) -> np.ndarray:
    """(slots,) the part of a demand charge that an episode pays for raising the month's peak.

    A higher peak serves every day that is left of the month, so an episode pays for its share.
    Under the peak limit only a rare day raises a peak, and there is an even chance that it stays
    the month's highest. So the episode then pays at least half.
    """
    days_left = (timeline.times.days_in_month - timeline.times.day + 1).to_numpy()
    share = 1.0 if task.episode_days >= 28 else np.minimum(task.episode_days / days_left, 1)
    return np.maximum(share, np.full(len(days_left), 0.5 if task.hold_peaks else 0.0))


def unmet_penalty_per_kwh(site: Site, scaling: Scaling) -> float:
    """Return the penalty. The default is twice the cost of a kWh in a spike that sets the peak."""
    if site.unmet_penalty_per_kwh is not None:
        return site.unmet_penalty_per_kwh
    spike_per_kwh = max(map(abs, scaling.price_limits_per_mwh)) / 1000
    return 2 * (
        spike_per_kwh + sum(each.top_per_kw for each in site.charges) / site.slot_hours / 30
    )


def shortfall_price(site: Site, scaling: Scaling) -> float:
    """What a driver left wholly short costs for each unit of a promise's multiplier."""
    per_kwh = max(unmet_penalty_per_kwh(site, scaling), scaling.price_per_mwh / 1000)
    return per_kwh * float(np.median(scaling.usual_stays.energy_kwh))


def shortfall(missing_share: Tensor) -> Tensor:
    """(num_envs,) the number of drivers left short, made smooth so that it has a gradient."""
    steep = -torch.expm1(-_SHORTFALL_STEEPNESS * missing_share)
    return torch.lerp(steep, missing_share, _SHORTFALL_LINEAR_SHARE).sum(1)


def with_reward(rules: Rules, site: Site, task: Task, scaling: Scaling) -> Rules:
    usual_slot_kwh = scaling.vehicles * scaling.rate_kw * site.slot_hours
    swing_per_kwh = scaling.price_per_mwh / 1000
    if site.drivers != "exact" or site.demand_charges:  # shortfalls and peaks then dwarf prices
        swing_per_kwh += unmet_penalty_per_kwh(site, scaling)
    usual_swing = swing_per_kwh * usual_slot_kwh
    if rules.battery:
        charge_price = scaling.usual_buying_price_per_mwh / (1000 * UNITS_PER_KWH)
        rules = rules._replace(battery=rules.battery._replace(charge_price=charge_price))
    return rules._replace(
        unmet_price=unmet_penalty_per_kwh(site, scaling) / UNITS_PER_KWH,
        track_peak=bool(site.charges) or scaling.demand_charge,
        reward_saving=task.reward == "saving",
        reward_scale=1 / usual_swing if task.scale_reward else 1.0,
    )
