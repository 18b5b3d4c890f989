"""The `threshold` baseline: charge at once, but only up to a limit on each billed peak.

Each threshold is a fitted margin above the building's usual load, so that it still holds in a year
in which the building draws more or less. Without a building it is the margin itself. Where drivers
are not exact, the order in which they are served is fitted too.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from evcs_torch._errors import InputError
from evcs_torch.baselines._hand_tuned._sharing import share_out
from evcs_torch.baselines._plans import following
from evcs_torch.baselines._surroundings import Surroundings
from evcs_torch.data._site import Site
from evcs_torch.data._timeline import Timeline
from evcs_torch.envs._replay import Decide
from evcs_torch.peaks._margins import usual_load_kw
from evcs_torch.peaks._past_days import PastDays
from evcs_torch.peaks._trial import NO_DOUBTS, descend, slack
from evcs_torch.sim._amounts import down_to
from evcs_torch.sim._connection import Grid, room_under_peaks
from evcs_torch.sim._state import (
    DELIVERED,
    NEED,
    RATE,
    REAL_ROWS,
    SLOTS_LEFT,
    UNITS_PER_KWH,
    Rules,
    State,
)
from evcs_torch.sim._vehicles import most_now
from evcs_torch.sim._world import meter_energy

USUAL_DAYS = 28


class Fitted(NamedTuple):
    margins_kw: np.ndarray  # (charges,)
    doubts: np.ndarray  # for `slack`


def require_charges(site: Site) -> None:
    """Refuse a site with no demand charge."""
    if not site.charges:
        raise InputError(
            "The threshold rule holds down the peaks of demand charges, and this site has none. "
            "Give --demand-charge, or demand_charges in the station file."
        )


def fit_rule(history: Timeline) -> Fitted:
    """Find the margins and the order that would have cost least on the used days."""
    past, usual_kw = PastDays(history), usual_load_kw(history.site, history.base_kw, USUAL_DAYS)
    margins_kw = past.best_margins_kw(lambda each: past.net_cost(usual_kw + each))
    if history.site.drivers == "exact":
        return Fitted(margins_kw, NO_DOUBTS)
    net_cost = partial(past.net_cost, usual_kw + margins_kw)
    doubts = descend(net_cost, np.full(3, 4.0), 2.0)
    return Fitted(margins_kw, min(NO_DOUBTS, doubts, key=net_cost))


def threshold_rule(around: Surroundings, fitted: Fitted) -> Decide:
    """Least slack first, up to each peak so far or, if higher, its threshold."""
    site, in_charges = around.site, around.site.in_charges(around.times)
    thresholds_kw = usual_load_kw(site, around.net_load_kw, USUAL_DAYS) + fitted.margins_kw
    thresholds, net_load = (meter_energy(site, kw) for kw in (thresholds_kw, around.net_load_kw))

    def plans(state: State, rules: Rules) -> Iterator[np.ndarray]:
        slot = state.slot.numpy()
        tables = (torch.from_numpy(each[slot]) for each in (net_load, in_charges, thresholds))
        peaks = state.peaks if state.peaks.shape[1] else state.peak[:, None]
        room = room_under_peaks(Grid(state.ceiling, *tables), peaks)
        totals = down_to(room.maximum(state.floor), rules.quantum).double().numpy()
        for env, count in enumerate(state.count.tolist()):
            rows = state.vehicles.numpy()[env, :, :count].astype(float)
            need, rate = rows[NEED], rows[RATE]
            done = rows[DELIVERED] / rate if len(rows) == REAL_ROWS else 0 * rate
            order = np.lexsort((-need, slack(rows[SLOTS_LEFT], need / rate, done, fitted.doubts)))
            most, forced = most_now(need, rate)[order], state.forced.numpy()[env, order]
            energy = np.empty(count)
            energy[order] = share_out(totals[env], most, forced, np.minimum(most, rules.least))
            yield energy / UNITS_PER_KWH

    return following(plans)
