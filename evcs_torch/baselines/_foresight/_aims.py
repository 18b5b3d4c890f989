"""The peaks worth paying for, if the rest of the month is like the recent days."""

import numpy as np

from evcs_torch.baselines._foresight._memory import Day
from evcs_torch.baselines._programme._connection import peak_prices
from evcs_torch.data._site import Site
from evcs_torch.peaks._trial import Column, Lending, Trial, TrialBattery, descend

# A peak cannot be lowered again, while a peak target can be raised tomorrow; and the days left will
# not be quite like those seen. So only these shares count: of the expected shortfall, and of the
# days on which the building may set a peak anyway.
SHORTFALL_SHARE, PEAK_DAYS_SHARE = 0.5, 0.25
FEW_DAYS = 3  # with so many to go by, the shortfall counts half as much


def best_aims(
    site: Site, days: list[Day], month: int, days_left: int, peaks: np.ndarray, worth: float
) -> np.ndarray:
    """Return the peak targets, as (charges,) net import a slot. A kWh delivered is `worth`."""
    if not any(day.stays for day in days):
        return peaks
    lengths = [len(day.times) for day in days]
    stays = np.array([row for day in days for row in day.stays])
    day_starts = np.cumsum(lengths) - lengths
    stays[:, Column.ARRIVAL] += np.repeat(day_starts, [len(day.stays) for day in days])
    net_load = np.concatenate([day.net_load_kwh for day in days])
    trial = Trial(
        stays[np.argsort(stays[:, Column.ARRIVAL], kind="stable")],
        net_load,
        site.chargers_cap_kw(net_load / site.slot_hours) * site.slot_hours,
        site.in_charges(days[0].times.append([day.times for day in days[1:]]), month),
        np.repeat(np.arange(len(days)), lengths),
        site.enforce_floor,
        site.drivers == "exact",
        TrialBattery.of(site, Lending().spending(site)),
    )
    billed = trial.in_charge.any(0)
    price = peak_prices(site)
    # The chance that each of the days, from the lowest peak up, is the highest of those left.
    chance = np.diff((np.arange(len(days) + 1) / len(days)) ** (days_left * PEAK_DAYS_SHARE))

    def aims_at(free: np.ndarray) -> np.ndarray:
        aims = peaks.copy()
        aims[billed] = np.maximum(free, peaks[billed])
        return aims

    def expected_cost(free: np.ndarray) -> float:
        _, _, unmet, day_peaks = trial.play(np.broadcast_to(aims_at(free), trial.in_charge.shape))
        month_peaks = chance @ np.sort(np.maximum(day_peaks, peaks), 0)
        return price @ month_peaks + SHORTFALL_SHARE * worth * unmet * days_left / (
            len(days) + FEW_DAYS
        )

    if not billed.any():
        return peaks
    step = stays[:, Column.RATE].sum() / len(days) / 16
    start = np.maximum(peaks[billed], np.quantile(net_load, 0.9))
    return aims_at(descend(expected_cost, start, step))
