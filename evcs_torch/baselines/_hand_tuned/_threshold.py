"""The `threshold` baseline: charge at once, but only up to a limit on each billed peak.

Each threshold is a fitted margin above the building's usual load, so that it still holds in a year
in which the building draws more or less. Without a building it is the margin itself. Where drivers
are not exact, the order in which they are served is fitted too. A battery makes up the difference
to the limit, and the terms on which it spends its charge are fitted as well.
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
from evcs_torch.peaks._hold import with_lending
from evcs_torch.peaks._margins import usual_load_kw
from evcs_torch.peaks._past_days import PastDays
from evcs_torch.peaks._trial import NO_DOUBTS, Lending, descend, slack
from evcs_torch.sim._amounts import down_to
from evcs_torch.sim._battery import can_give, loan_to_vehicles
from evcs_torch.sim._connection import Grid, unclamped_room
from evcs_torch.sim._state import (
    DELIVERED,
    NEED,
    RATE,
    SLOTS_LEFT,
    UNITS_PER_KWH,
    Rules,
    State,
)
from evcs_torch.sim._units import meter_energy
from evcs_torch.sim._vehicles import most as most_of

# The usual load is that of so many days. A battery lowers the margins, so it needs newer days.
_USUAL_DAYS, _USUAL_DAYS_WITH_BATTERY = 28, 14
_NO_CAP = 2**50


class Fitted(NamedTuple):
    margins_kw: np.ndarray  # (charges,)
    doubts: np.ndarray  # for `slack`
    lending: Lending | None = None


def require_charges(site: Site) -> None:
    """Refuse a site with no demand charge."""
    if not site.charges:
        raise InputError(
            "The threshold rule holds down the peaks of demand charges, and this site has none. "
            "Give --demand-charge, or demand_charges in the station file."
        )


def usual_days(has_battery: bool) -> int:
    """How many days of the building's load the rule looks back on."""
    return _USUAL_DAYS_WITH_BATTERY if has_battery else _USUAL_DAYS


def fit_rule(history: Timeline) -> Fitted:
    """Find the margins and the order that would have cost least on the used days."""
    past = PastDays(history)
    days = usual_days(history.site.battery is not None)
    usual_kw = usual_load_kw(history.site, history.base_kw, days)
    margins_kw, lending = past.best_with_battery(
        lambda each, lending: past.net_cost(usual_kw + each, lending=lending)
    )
    if history.site.drivers == "exact":
        return Fitted(margins_kw, NO_DOUBTS, lending)
    net_cost = partial(past.net_cost, usual_kw + margins_kw, lending=lending)
    doubts = descend(net_cost, np.full(3, 4.0), 2.0)
    return Fitted(margins_kw, min(NO_DOUBTS, doubts, key=net_cost), lending)


def threshold_rule(around: Surroundings, fitted: Fitted) -> Decide:
    """Least slack first, up to each peak so far or, if higher, its threshold."""
    site, in_charges = around.site, around.site.in_charges(around.times)
    # The margins lie above the usual load as it was measured when they were fitted.
    days = usual_days(fitted.lending is not None)
    thresholds_kw = usual_load_kw(site, around.net_load_kw, days) + fitted.margins_kw
    thresholds, net_load = (meter_energy(site, kw) for kw in (thresholds_kw, around.net_load_kw))

    def plans(state: State, rules: Rules) -> Iterator[np.ndarray]:
        slot = state.slot.numpy()
        tables = (torch.from_numpy(each[slot]) for each in (net_load, in_charges, thresholds))
        peaks = state.peaks if state.peaks.shape[1] else state.peak[:, None]
        # A cap that cannot bind leaves only the peaks, which a battery must hold too.
        peak_room = unclamped_room(Grid(torch.full_like(state.ceiling, _NO_CAP), *tables), peaks)
        rules = with_lending(rules, site, fitted.lending)
        loan = loan_to_vehicles(rules, state)
        room = (peak_room + loan).minimum(state.ceiling)
        totals = down_to(room.maximum(state.floor), rules.quantum).double().numpy()
        most_by_port = most_of(rules, state).double().numpy()
        for env, count in enumerate(state.count.tolist()):
            rows = state.vehicles.numpy()[env, :, :count].astype(float)
            need, rate = rows[NEED], rows[RATE]
            done = rows[DELIVERED] / rate if state.is_real else 0 * rate
            order = np.lexsort((-need, slack(rows[SLOTS_LEFT], need / rate, done, fitted.doubts)))
            most, forced = most_by_port[env, order], state.forced.numpy()[env, order]
            energy = np.empty(count)
            energy[order] = share_out(totals[env], most, forced, np.minimum(most, rules.least))
            if rules.battery:
                lowest = -int(can_give(rules.battery, state)[env])
                flow = max(int(peak_room[env]) - energy.sum(), lowest)
                energy = np.append(energy, flow if fitted.lending else 0.0)
            yield energy / UNITS_PER_KWH

    return following(plans)
