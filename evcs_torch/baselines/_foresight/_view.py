"""What a planner knows and expects in one slot. `planner` and `mpc` plan on the same view."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from evcs_torch.data._site import Site

LOAD_DAYS = 7  # whose mean shape the net load is expected to have
LOAD_FADE_HOURS = 3.0  # of a surprise in the net load
LONGEST_DAYS = 7  # of a plan's stays
# The share of each later slot's limit that a plan may count on; the rest is for surprises. Less
# can surprise a site whose only limit is a cap, and whose drivers are exact.
LATER_SHARE, CAP_SHARE = 0.5, 0.9
# Waiting only breaks even at some chance that the vehicle leaves. A plan accepts this share of that
# chance, and more where its guesses come from habits. Neither share was tuned on test days.
RISK_SHARE, HABITS_RISK_SHARE = 0.2, 0.8
_NEVER_SHORT = 1e6  # times the price: the penalty of a site that has set none


class Waiting(NamedTuple):
    """The vehicles that are plugged in. Each field is (vehicles,) kWh, but for `slots`."""

    need: np.ndarray
    rate: np.ndarray  # in a slot
    slots: np.ndarray  # (vehicles, guesses): how many each may have left. Past ones are ruled out
    forced: np.ndarray


class Prospect(NamedTuple):
    """The coming slots. The first three fields cover `slots_to_foresee`, from the present one."""

    net_load: np.ndarray  # kWh a slot
    price: np.ndarray  # per MWh
    in_charge: np.ndarray  # (slots, charges)
    aims: np.ndarray  # (charges,) the net import a slot that counts as paid for
    arrivals: np.ndarray  # (4, vehicles) arrival and departure in slots from now, need and rate
    worth: float  # of a kWh that is delivered
    later_share: float = LATER_SHARE
    risk_share: float = RISK_SHARE


Plan = Callable[[Site, Waiting, Prospect], np.ndarray]  # gives each vehicle's kWh in this slot


def slots_to_plan(site: Site, waiting: Waiting) -> int:
    """How long the waiting vehicles may stay, up to a limit."""
    days = LONGEST_DAYS if site.drivers == "exact" else 1
    return int(np.clip(waiting.slots.max(), 1, days * site.slots_per_day))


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


def expected_load(site: Site, now: float, usual: np.ndarray) -> np.ndarray:
    """The `usual` load of this slot and the later ones, with the present surprise, fading."""
    hours = np.arange(len(usual)) * site.slot_hours
    return usual + (now - usual[0]) * np.exp(-hours / LOAD_FADE_HOURS)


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
