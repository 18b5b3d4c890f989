"""Planning one slot in the extended model, from what is expected of the coming ones."""

import numpy as np

from evcs_torch.baselines._foresight._view import (
    Prospect,
    Waiting,
    arriving,
    lowest_peak,
    slots_to_plan,
)
from evcs_torch.baselines._hand_tuned._fill import fill_slots
from evcs_torch.baselines._hand_tuned._sharing import ROUNDING_KWH, on_or_off, share_out
from evcs_torch.data._site import Site


def plan_slot(site: Site, waiting: Waiting, prospect: Prospect) -> np.ndarray:
    """Return the kWh of each waiting vehicle in this slot."""
    need, rate, slots, forced, _ = waiting
    is_exact, horizon = site.drivers == "exact", slots_to_plan(site, waiting)
    cap = site.chargers_cap_kw(prospect.net_load / site.slot_hours) * site.slot_hours
    limit, price = _limits_and_prices(site, prospect, cap, rate.sum())
    # Waiting is worth it only while the chance of having left costs less than it can save.
    gain = price[0] - price[:horizon].min()
    risk = min(prospect.risk_share * gain / max(1000 * prospect.worth, 1e-9), 0.5)
    end = _low_quantile(slots, risk).clip(1, horizon).astype(np.int64)
    most = np.minimum(need, rate) if is_exact else rate

    if is_exact:
        urgent = np.lexsort((-need, slots[:, 0] - need / rate))
    else:
        urgent = np.argsort(-_chance_short(need / rate, slots), kind="stable")
    table = np.stack([0 * need, end, np.minimum(need, end * rate), rate])[:, urgent]
    if np.isfinite(limit).any():
        table = np.hstack([table, arriving(prospect.arrivals, int(end.max()), len(limit))])
    first, last = table[:2].astype(np.int64)
    order = np.argsort(price[: last.max()], kind="stable")
    allowed = np.r_[limit[0], prospect.later_share * limit[1 : len(order)]]
    plan = fill_slots(order, allowed, first, last, table[2], table[3])
    wanted = most[urgent]
    if table[2].sum() - plan.sum() < ROUNDING_KWH:
        # One that is to finish now is offered all that it can take, since it may need more.
        planned = plan[0, : len(need)]
        wanted = np.where(planned >= table[2, : len(need)] - ROUNDING_KWH, wanted, planned)
    elif site.enforce_floor:
        limit[0] = _raised(limit[: len(order)], cap[: len(order)], order, table)
    least = np.minimum(site.min_kw * site.slot_hours, most)
    energy = np.empty(len(need))
    energy[urgent] = share_out(limit[0], wanted, forced[urgent], least[urgent])
    return on_or_off(energy, rate) if site.whole_slots else energy


def _limits_and_prices(
    site: Site, prospect: Prospect, cap: np.ndarray, most: float
) -> tuple[np.ndarray, np.ndarray]:
    """For the coming slots: the kWh that the vehicles may take, and its price per MWh."""
    net_load, buy = prospect.net_load, prospect.price
    aim = lowest_peak(prospect.in_charge, prospect.aims)
    limit = np.minimum(aim - net_load, cap).clip(min=0)
    from_surplus = (-net_load / np.minimum(limit, most).clip(min=ROUNDING_KWH)).clip(0, 1)
    return limit, buy + from_surplus * (site.export_price_per_mwh - buy)


def _raised(limit: np.ndarray, cap: np.ndarray, order: np.ndarray, table: np.ndarray) -> float:
    """Return this slot's limit, if all limits were raised just enough to meet every deadline."""
    first, last = table[:2].astype(np.int64)
    while (limit < cap).any():
        load = fill_slots(order, limit, first, last, table[2], table[3]).sum(1)
        short, full = table[2].sum() - load.sum(), (load > limit - ROUNDING_KWH) & (limit < cap)
        if short < ROUNDING_KWH or not full.any():
            break
        limit = np.minimum(limit + max(short / full.sum(), 1e-3 * table[3].mean()), cap)
    return float(limit[0])


def _low_quantile(slots: np.ndarray, share: float) -> np.ndarray:
    """Of each vehicle's guesses that are still possible."""
    ordered, past = np.sort(slots, 1), (slots <= 0).sum(1)
    place = past + (share * (slots.shape[1] - past)).astype(np.int64)
    return ordered[np.arange(len(slots)), place.clip(max=slots.shape[1] - 1)]


def _chance_short(work: np.ndarray, slots: np.ndarray) -> np.ndarray:
    """Return the smoothed chance that each leaves within `work` slots.

    That is what one more kWh for the vehicle is worth.
    """
    possible = slots > 0
    is_short = 1 / (1 + (slots / work[:, None]) ** 4)
    return ((is_short * possible).sum(1) + 1) / (possible.sum(1) + 1)
