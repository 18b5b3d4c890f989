"""The `threshold` baseline: charge at once, but only up to a limit on each billed peak.

Each threshold is a fitted margin above the building's usual load, so that it still holds in a year
in which the building draws more or less. Without a building it is the margin itself. Where drivers
are not exact, the order in which they are served is fitted too. With a battery the thresholds are
the peak targets of `Shaving`, and the battery makes up the difference to the limit.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from evcs_torch._errors import InputError
from evcs_torch.baselines._hand_tuned._sharing import share_out
from evcs_torch.baselines._plans import following
from evcs_torch.baselines._surroundings import Surroundings
from evcs_torch.data._site import Site
from evcs_torch.data._timeline import Timeline
from evcs_torch.envs._replay import Decide
from evcs_torch.peaks._hold import outlook_tables, spending_in_units
from evcs_torch.peaks._margins import Margins, usual_load_kw
from evcs_torch.peaks._past_days import PastDays
from evcs_torch.peaks._shaving import Shaving, ShavingTrial
from evcs_torch.peaks._trial import NO_DOUBTS, descend, slack
from evcs_torch.sim._amounts import down_to
from evcs_torch.sim._battery import under_peaks
from evcs_torch.sim._connection import Grid, unclamped_room
from evcs_torch.sim._state import (
    BATTERY_RATE,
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

USUAL_DAYS = 28  # of the building's usual load, with no battery
_NO_CAP = 2**50


class Fitted(NamedTuple):
    margins_kw: np.ndarray  # (charges,)
    doubts: np.ndarray  # for `slack`
    aims: Shaving | Margins | None = None  # with a battery. They have the same margins


def require_charges(site: Site) -> None:
    """Refuse a site with no demand charge."""
    if not site.charges:
        raise InputError(
            "The threshold rule limits the peaks of demand charges, and this site has none. Give "
            "--demand-charge, or demand_charges in the station file."
        )


def fit_rule(history: Timeline) -> Fitted:
    """Find the margins and the order that would have cost least on the used days."""
    shaving = None
    if history.site.battery:
        trial = ShavingTrial(history, paced=False)
        shaving = trial.best()
        margins_kw, net_cost = np.array(shaving.margins_kw), partial(trial.net_cost, shaving)
    else:
        past, usual_kw = PastDays(history), usual_load_kw(history.site, history.base_kw, USUAL_DAYS)
        margins_kw = past.best_margins_kw(lambda each: past.net_cost(usual_kw + each))
        net_cost = partial(past.net_cost, usual_kw + margins_kw)
    if history.site.drivers == "exact":
        return Fitted(margins_kw, NO_DOUBTS, shaving)
    doubts = descend(net_cost, np.full(3, 4.0), 2.0)
    return Fitted(margins_kw, min(NO_DOUBTS, doubts, key=net_cost), shaving)


def threshold_rule(around: Surroundings, fitted: Fitted) -> Decide:
    """Least slack first, up to each peak so far or, if higher, its threshold."""
    grid_at = _grids(around, fitted)
    spending = fitted.aims and spending_in_units(around.site, fitted.aims)

    def plans(state: State, rules: Rules) -> Iterator[np.ndarray]:
        grid, peaks = grid_at(state), state.peaks if state.peaks.shape[1] else state.peak[:, None]
        if rules.battery and spending:
            battery = rules.battery._replace(spending=spending)
            room, most_given, loan = under_peaks(battery, state.charge, grid, peaks)
            allowed = room + loan
        else:
            allowed = unclamped_room(grid, peaks)
        totals = down_to(allowed.minimum(state.ceiling).maximum(state.floor), rules.quantum)
        for env, energy in enumerate(_handed_out(state, rules, totals, fitted.doubts)):
            if rules.battery:  # one that the rule was not fitted with stays idle
                flow = max(int(room[env]) - energy.sum(), -int(most_given[env])) if spending else 0
                energy = np.append(energy, flow)
            yield energy / UNITS_PER_KWH

    return following(plans)


def _grids(around: Surroundings, fitted: Fitted) -> Callable[[State], Grid]:
    """Return a function that gives each station's connection, with thresholds as peak targets."""
    site, times, load_kw = around.site, around.times, around.net_load_kw
    slots = slice(around.decided.min(initial=len(times) - 1), None)
    if fitted.aims:
        thresholds_kw = fitted.aims.kw(site, times, load_kw, slots)
    else:
        thresholds_kw = usual_load_kw(site, load_kw, USUAL_DAYS)[slots] + fitted.margins_kw
    tables = {
        "net_load": meter_energy(site, load_kw[slots]),
        "in_charge": site.in_charges(times[slots]),
        "aim": meter_energy(site, site.at_least_free(thresholds_kw)),
        **outlook_tables(site, fitted.aims, times, load_kw, slots),
    }

    def grid_at(state: State) -> Grid:
        # A replay may begin earlier, with an empty station for which any row will do.
        row = (state.slot.numpy() - slots.start).clip(min=0)
        rows = {name: torch.from_numpy(table[row]) for name, table in tables.items()}
        if state.battery.shape[1]:
            rows["battery_rate"] = state.battery[:, BATTERY_RATE]
        # A cap that cannot bind leaves only the peaks, which a battery must keep to as well.
        return Grid(torch.full_like(state.ceiling, _NO_CAP), **rows)

    return grid_at


def _handed_out(
    state: State, rules: Rules, totals: Tensor, doubts: np.ndarray
) -> Iterator[np.ndarray]:
    """For each station, the share of its total that each vehicle gets, least slack first."""
    most_by_port = most_of(rules, state).double().numpy()
    for env, (count, total) in enumerate(zip(state.count.tolist(), totals.tolist(), strict=True)):
        rows = state.vehicles.numpy()[env, :, :count].astype(float)
        need, rate = rows[NEED], rows[RATE]
        done = rows[DELIVERED] / rate if state.is_real else 0 * rate
        order = np.lexsort((-need, slack(rows[SLOTS_LEFT], need / rate, done, doubts)))
        most, forced = most_by_port[env, order], state.forced.numpy()[env, order]
        energy = np.empty(count)
        energy[order] = share_out(total, most, forced, np.minimum(most, rules.least))
        yield energy
