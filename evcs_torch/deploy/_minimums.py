"""Sharing power among chargers that give nothing, or at least a minimum of their own.

The simulator knows one minimum for a whole site, so this comes after the policy. Every array is
(waiting vehicles,) kW.
"""

import numpy as np

from evcs_torch.baselines._hand_tuned._sharing import hand_out, share_out
from evcs_torch.deploy._live_vehicles import Waiting

_ROUNDING_KW = 1e-6
_SUM_ROUNDING_KW = 1e-9


def hurried(
    waiting: Waiting, kw: np.ndarray, least_kw: np.ndarray, cap_kw: float, headroom: float
) -> np.ndarray:
    """The policy's `kw` or, if later slots might not hold everyone's minimum, all of the cap.

    The lower bound counts only energy, but a last remainder takes up a whole minimum for its slot.
    """
    if least_kw.sum() <= cap_kw:
        return kw
    hours = waiting.slot_hours
    left_kwh = (waiting.need_kwh - kw * hours).clip(min=0)
    padded_kwh = left_kwh + least_kw * hours * (left_kwh > _ROUNDING_KW)
    later = waiting._replace(
        need_kwh=padded_kwh,
        max_kw=np.maximum(waiting.max_kw, least_kw),
        hours_left=(waiting.hours_left - hours).clip(min=0),
    )
    if later.missing_kwh(cap_kw * (1 - headroom)) <= _ROUNDING_KW:
        return kw
    more_kw = (np.minimum(waiting.max_kw, waiting.need_kwh / hours) - kw).clip(min=0)
    order = waiting.by_urgency
    return kw + hand_out(cap_kw - kw.sum(), more_kw[order])[np.argsort(order)]


def with_minimums(
    waiting: Waiting, kw: np.ndarray, forced_kw: np.ndarray, least_kw: np.ndarray, cap_kw: float
) -> np.ndarray:
    """The policy's `kw` with nobody below the minimum, and as near its total as can be.

    Those who cannot wait, and those about to finish, are lifted first. The least urgent give way.
    """
    is_on = kw > _ROUNDING_KW
    if not (is_on & (kw < least_kw - _ROUNDING_KW)).any():
        return kw
    # One that finishes stops by itself, so its higher limit takes no energy from the others.
    finishes = is_on & (kw * waiting.slot_hours >= waiting.need_kwh - _ROUNDING_KW)
    lift_kw = (least_kw - kw).clip(min=0) * finishes
    pressing = (is_on & (forced_kw > _ROUNDING_KW)) | finishes
    must_kw = np.where(pressing, np.maximum(np.minimum(forced_kw, kw), least_kw), 0)
    total_kw = max(kw.sum() + lift_kw.sum(), must_kw.sum())
    lowest_kw = least_kw[is_on].min()
    if lowest_kw / 2 <= total_kw < lowest_kw:  # to the nearer of nothing and the minimum
        total_kw = lowest_kw
    total_kw, order = min(total_kw, cap_kw), waiting.by_right
    first_kw = in_turn(total_kw, must_kw[order], least_kw[order])
    shared_kw = np.empty(len(kw))
    shared_kw[order] = share_out(total_kw, kw[order], first_kw, least_kw[order])
    return shared_kw


def fallback_kw(
    waiting: Waiting,
    kw: np.ndarray,
    hours: float,
    least_kw: np.ndarray,
    goes_first: np.ndarray,
    cap_kw: float,
    fast_cap_kw: float,
) -> np.ndarray:
    """Constant rates for when `kw` has held for `hours` and no more decisions come.

    First comes the minimum for all, starting with those of `goes_first`. Then comes the steady
    rate that fills each in time, and then the top rate, until the total is `fast_cap_kw`.
    """
    is_done = waiting.need_kwh - kw * hours <= _ROUNDING_KW
    order = waiting.by_urgency[np.argsort(is_done[waiting.by_urgency], kind="stable")]
    first = order[np.argsort(~goes_first[order], kind="stable")]
    given_kw = np.zeros(len(order))
    given_kw[first] = in_turn(cap_kw, least_kw[first], least_kw[first])
    steps = (steady_kw(waiting, kw, hours), cap_kw), (waiting.max_kw, fast_cap_kw)
    for wanted_kw, total_kw in steps:
        more_kw = (wanted_kw - given_kw).clip(min=0) * (given_kw > 0)
        given_kw[order] += hand_out(total_kw - given_kw.sum(), more_kw[order])
    return given_kw


def steady_kw(waiting: Waiting, kw: np.ndarray, hours: float) -> np.ndarray:
    """The rate that fills each in time, up to its top rate, once `kw` has held for `hours`."""
    left_kwh = (waiting.need_kwh - kw * hours).clip(min=0)
    left_hours = (waiting.hours_left - hours).clip(min=waiting.slot_hours)
    return np.minimum(left_kwh / left_hours, waiting.max_kw)


def on_circuits(
    weights: np.ndarray,
    left_kw: np.ndarray,
    stages: list[np.ndarray],
    least_kw: np.ndarray,
    order: np.ndarray,
) -> np.ndarray:
    """The last of `stages`, cut to what the circuits have left. `weights` is (circuits, vehicles).

    In each stage, every vehicle in `order` rises to that stage's kW as far as its circuits allow.
    One that would get less than its `least_kw` is passed over.
    """
    if (weights @ stages[-1] <= left_kw + _SUM_ROUNDING_KW).all():
        return stages[-1]
    # Each step depends on the one before, and plain floats are faster for that than arrays.
    given_kw, lefts_kw, leasts_kw = [0.0] * len(least_kw), left_kw.tolist(), least_kw.tolist()
    loads = [
        [(row, weight) for row, weight in enumerate(own) if weight] for own in weights.T.tolist()
    ]
    for stage_kw in stages:
        wanted_kw = np.minimum(stage_kw, stages[-1]).tolist()
        for place in order.tolist():
            more_kw = wanted_kw[place] - given_kw[place]
            if more_kw <= 0:
                continue
            for row, weight in loads[place]:
                more_kw = min(more_kw, lefts_kw[row] / weight)
            if more_kw > 0 and given_kw[place] + more_kw >= leasts_kw[place] - _SUM_ROUNDING_KW:
                given_kw[place] += more_kw
                for row, weight in loads[place]:
                    lefts_kw[row] -= weight * more_kw
    return np.array(given_kw)


def in_turn(total_kw: float, wanted_kw: np.ndarray, least_kw: np.ndarray) -> np.ndarray:
    """Meet each want as far as the total goes, but pass over one who would get too little."""
    given_kw = []
    for wanted, least in zip(wanted_kw.tolist(), least_kw.tolist(), strict=True):
        given_kw.append(min(wanted, total_kw) if total_kw >= least - _SUM_ROUNDING_KW else 0.0)
        total_kw -= given_kw[-1]
    return np.array(given_kw)
