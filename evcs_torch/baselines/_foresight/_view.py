"""What a planner knows and expects in one slot. `planner` and `mpc` plan on the same view."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from evcs_torch.data._site import Site
from evcs_torch.data._taper import Taper
from evcs_torch.sim._state import (
    BATTERY_RATE,
    CHARGE,
    CIRCUIT_WEIGHT_UNIT,
    UNITS_PER_KWH,
    WIRING,
    Rules,
    State,
)
from evcs_torch.sim._vehicles import taper_of_rows

LONGEST_DAYS = 7  # of a plan's stays
# The share of each later slot's limit that a plan may count on; the rest is for surprises. Less
# can surprise a site whose only limit is a cap, and whose drivers are exact.
LATER_SHARE, CAP_SHARE = 0.5, 0.9
# Waiting only breaks even at some chance that the vehicle leaves. A plan accepts this share of that
# chance, and more where its guesses come from habits. Neither share was tuned on test days.
RISK_SHARE, HABITS_RISK_SHARE = 0.2, 0.8
_NEVER_SHORT = 1e6  # times the price: the penalty of a site that has set none


class Parts(NamedTuple):
    """A station's circuits, battery and taper, as they are in this slot."""

    weights: np.ndarray  # (circuits, vehicles)
    left_kw: np.ndarray  # (circuits,)
    taper: Taper | None  # in kWh
    charge_kwh: float
    battery_kwh: float  # the most in a slot, which is 0 if it is not to be used


def parts_of(state: State, rules: Rules, env: int) -> Parts | None:
    """Those of one station of a batch, or None if the site has no such part."""
    if not (rules.circuits or rules.battery or rules.tapers):
        return None
    rows = state.vehicles.numpy()[env, :, : int(state.count[env])]
    weights, taper, battery = np.zeros((0, rows.shape[1])), None, np.zeros(2)
    if rules.circuits:
        weights = rules.circuits.weights.numpy()[:, rows[WIRING]] / CIRCUIT_WEIGHT_UNIT
    if rules.tapers:
        rate, offset, decay = taper_of_rows(rows.T.astype(float))
        taper = Taper(rate / UNITS_PER_KWH, offset / UNITS_PER_KWH, decay)
    if rules.battery:
        battery = state.battery.numpy()[env, [CHARGE, BATTERY_RATE]] / UNITS_PER_KWH
    return Parts(weights, state.circuit_limits.numpy()[env] * rules.kw_per_unit, taper, *battery)


class Waiting(NamedTuple):
    """The vehicles that are plugged in. Amounts are (vehicles,) kWh."""

    need: np.ndarray
    rate: np.ndarray  # in a slot
    slots: np.ndarray  # (vehicles, guesses): how many each may have left. Past ones are ruled out
    forced: np.ndarray
    parts: Parts | None = None


class Prospect(NamedTuple):
    """The coming slots. The first three fields cover `slots_to_foresee`, from the present one."""

    net_load: np.ndarray  # kWh a slot
    price: np.ndarray  # per MWh
    in_charge: np.ndarray  # (slots, charges)
    aims: np.ndarray  # (charges,) peak targets, as net import a slot
    arrivals: np.ndarray  # (4, vehicles) arrival and departure in slots from now, need and rate
    worth: float  # of a kWh that is delivered
    later_share: float = LATER_SHARE
    risk_share: float = RISK_SHARE
    has_reserve: bool = False  # whether a battery keeps what the building needs, whatever the plan


# A plan gives each vehicle's kWh in this slot, and then any battery's flow.
Plan = Callable[[Site, Waiting, Prospect], np.ndarray]


def nobody_waiting(parts: Parts | None) -> Waiting:
    """A station with no vehicles, where only a battery needs a plan."""
    return Waiting(np.zeros(0), np.zeros(0), np.zeros((0, 1)), np.zeros(0), parts)


def slots_to_plan(site: Site, waiting: Waiting) -> int:
    """How long the waiting vehicles may stay, up to a limit. A battery needs half a day."""
    days = LONGEST_DAYS if site.drivers == "exact" else 1
    least = site.slots_per_day // 2 if site.battery else 1
    return int(np.clip(waiting.slots.max(initial=0), least, days * site.slots_per_day))


def slots_to_foresee(site: Site, waiting: Waiting) -> int:
    """Half a day more than `slots_to_plan`, for the vehicles that arrive in the meantime."""
    return slots_to_plan(site, waiting) + site.slots_per_day // 2


def lowest_peak(in_charge: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """(slots,) the lowest of the peaks that each slot counts towards. Infinite if there is none."""
    return np.where(in_charge, peaks, np.inf).min(1, initial=np.inf)


def worth_of_a_kwh(site: Site, price_per_kwh: float) -> float:
    """The penalty that delivering a kWh spares, less its price."""
    penalty = site.unmet_penalty_per_kwh
    penalty = _NEVER_SHORT * (price_per_kwh or 1) if penalty is None else penalty * site.efficiency
    return max(penalty - price_per_kwh, 0.0)


def likely_need(guesses: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
    """The mean of each vehicle's guesses that are still above zero."""
    count = (guesses > 0).sum(1)
    return np.where(count > 0, guesses.clip(min=0).sum(1) / count.clip(min=1), otherwise)


def arriving(arrivals: np.ndarray, within: int, horizon: int) -> np.ndarray:
    """Those who arrive within so many slots. A stay that is cut short brings that share of need."""
    coming = arrivals[:, slice(*np.searchsorted(arrivals[0], [1, within]))].copy()
    departure = np.minimum(coming[1], horizon)
    coming[2] *= (departure - coming[0]) / (coming[1] - coming[0])
    coming[1] = departure
    return coming
