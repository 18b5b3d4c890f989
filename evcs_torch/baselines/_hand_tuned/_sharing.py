"""Sharing one station's energy among its vehicles, for baselines that set each one's power."""

import numpy as np

ROUNDING_KWH = 1e-6


def hand_out(total_kwh: float, wanted_kwh: np.ndarray) -> np.ndarray:
    """Meet each want in turn until the total is spent."""
    ahead_kwh = np.cumsum(wanted_kwh) - wanted_kwh
    return np.maximum(np.minimum(total_kwh - ahead_kwh, wanted_kwh), 0)


def share_out(
    total: float, wanted: np.ndarray, forced: np.ndarray, least: np.ndarray
) -> np.ndarray:
    """What is forced, and then each want in turn, with nobody between nothing and its `least`."""
    wanted = np.where(wanted > ROUNDING_KWH, np.maximum(wanted, least), 0)
    energy = forced + hand_out(total - forced.sum(), (wanted - forced).clip(min=0))
    for last in np.flatnonzero((energy > 0) & (energy < least - ROUNDING_KWH)):
        # Rather than waste what is left, those just ahead of it make up the difference.
        spare = (energy - np.maximum(least, forced)).clip(min=0)[::-1]
        lacking = least[last] - energy[last]
        if spare.sum() >= lacking:
            energy -= hand_out(lacking, spare)[::-1]
        energy[last] = least[last] if spare.sum() >= lacking else 0
    return energy


def on_or_off(energy_kwh: np.ndarray, slot_kwh: np.ndarray) -> np.ndarray:
    """Round a plan to whole vehicles, keeping those with the largest share of their rate."""
    share = energy_kwh / slot_kwh
    rank = np.argsort(np.argsort(-share, kind="stable"))
    return np.where(rank < round(share.sum()), slot_kwh, 0.0)
