"""The `timer` baseline: some energy at once, and the rest in the cheap hours.

It is what a charger's own timer can do, since it knows nothing of the driver. A vehicle that has
had its first kWh waits if the cheap hours begin soon enough, and otherwise goes on charging.
"""

from itertools import product
from typing import Annotated

import numpy as np
import pandas as pd
import torch
from pydantic import Field
from torch import Tensor

from evcs_torch._schema import Section
from evcs_torch.baselines._bill import bill
from evcs_torch.baselines._promise import Rehearsal
from evcs_torch.baselines._surroundings import Surroundings, surroundings_of
from evcs_torch.data._timeline import followed_by_days, tariff_price
from evcs_torch.envs._replay import Decide, one_of
from evcs_torch.envs._scaling import Scaling
from evcs_torch.envs._task import Task
from evcs_torch.sim._allocation import PRIORITY_PER_SCORE
from evcs_torch.sim._state import DELIVERED, UNITS_PER_KWH, Rules, State

# The settings that are tried. The first energy is a share of the median stay's.
_FIRST_SHARES = (0, 0.25, 0.5, 1, 1.5, 2.5)
_WAIT_HOURS = (1, 2, 3, 5, 8, 24)
_CHEAP_SHARES = (0.1, 0.5)
_ROUNDING = 1e-9


class Timer(Section):
    first_kwh: float = Field(ge=0)
    wait_hours: float = Field(ge=0)  # the longest that a vehicle waits for the cheap hours
    # An hour is cheap up to this share of the way from the next day's lowest price to its highest.
    cheap_share: float = Field(ge=0, le=1)
    usual_market_price: Annotated[tuple[float, ...], Field(min_length=24, max_length=24)]  # by hour


def timer_rule(around: Surroundings, timer: Timer) -> Decide:
    """Return the timer's policy. Under a cap, vehicles with the least laxity go first."""
    waits = torch.from_numpy(_waiting_slots(around, timer))
    whole_need = torch.from_numpy(np.rint(around.told.reshape(-1, 2)[:, 1] * UNITS_PER_KWH))

    def decide(obs: Tensor, state: State, rules: Rules) -> Tensor:
        if state.is_real:
            delivered = state.vehicles[:, DELIVERED]
        else:
            delivered = whole_need[state.stay] - state.need
        first = (timer.first_kwh * UNITS_PER_KWH - delivered) / state.rate.clamp(min=1)
        share = torch.where(waits[state.slot, None], first.clamp(0, 1), 1)
        return torch.stack([2 * share.float() - 1, -state.laxity / PRIORITY_PER_SCORE], 2)

    return decide


def _waiting_slots(around: Surroundings, timer: Timer) -> np.ndarray:
    """(slots,) whether each is not cheap, while one that is comes soon enough."""
    site, first = around.site, int(around.decided.min(initial=len(around.times) - 1))
    times = followed_by_days(site, around.times[first:], 2)
    market = np.take(timer.usual_market_price, times.hour.to_numpy())
    price = site.market_share * market + tariff_price(site, times)
    next_day = pd.Series(price[::-1]).rolling(site.slots_per_day, 1)
    low, high = (each.to_numpy()[::-1] for each in (next_day.min(), next_day.max()))
    is_cheap, slot = (
        price <= low + timer.cheap_share * (high - low) + _ROUNDING,
        np.arange(len(times)),
    )
    next_cheap = np.minimum.accumulate(np.where(is_cheap, slot, len(times))[::-1])[::-1]
    waits = ~is_cheap & ((next_cheap - slot) * site.slot_hours <= timer.wait_hours)
    return np.pad(waits, (first, 0))


class Timers:
    """Every setting that is tried, with what it cost in an evaluation rollout."""

    def __init__(self, rehearsal: Rehearsal, task: Task, scaling: Scaling) -> None:
        days = rehearsal.timeline
        replay = rehearsal.replay(task, scaling, stretch_days=7 if days.site.is_limited else 1)
        around, used = surroundings_of(days, scaling.usual_stays), days.used[days.day_of_slot]
        by_hour = pd.Series(days.market_price[used]).groupby(days.times.hour[used]).median()
        never = Timer(
            first_kwh=0,
            wait_hours=0,
            cheap_share=0,
            usual_market_price=by_hour.reindex(range(24), fill_value=by_hour.mean()).tolist(),
        )
        usual_kwh = float(np.median(days.stays.energy_kwh))
        timers = [never] + [
            never.model_copy(
                update={"first_kwh": first * usual_kwh, "wait_hours": hours, "cheap_share": cheap}
            )
            for cheap, hours, first in product(_CHEAP_SHARES, _WAIT_HOURS, _FIRST_SHARES)
        ]
        distinct: dict[tuple[float, bytes], Timer] = {}  # many settings act alike on a plain tariff
        for timer in timers:
            waits = _waiting_slots(around, timer)
            distinct.setdefault((timer.first_kwh * waits.any(), waits.tobytes()), timer)
        self._tried = {}
        for number, timer in enumerate(distinct.values()):
            with one_of(number, len(distinct)):
                result = bill(days, replay.with_state(timer_rule(around, timer)))
            self._tried[timer] = result.cost, result.unmet_kwh

    def best(self, penalty_per_kwh: float) -> Timer:
        """The one with the least net cost. Ties go to charging at once."""
        return min(self._tried, key=lambda timer: np.dot(self._tried[timer], (1, penalty_per_kwh)))
