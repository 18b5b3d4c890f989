"""How often a study's 95% interval holds the truth, in made-up studies whose truth is known.

Usage: python tests/interval_coverage.py
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from evcs_torch.study._report._intervals import Savings, estimate

MEAN_SHARE = 0.5
MEMORY = 0.5  # the correlation of one day with the next


class Case(NamedTuple):
    days: int
    seeds: int
    day_spread: float = 0.2  # of the captured share
    seed_spread: float = 0.02
    spikes: float = 0.7  # the deviation of the logarithm of a day's attainable saving
    spike_gain: float = 0.0  # how much more is captured for each such deviation
    collapse: float = 0.0  # the chance that a seed captures nothing

    @property
    def truth(self):
        # Weighting a standard normal by exp(spikes * z) moves its mean to `spikes`.
        return (MEAN_SHARE + self.spike_gain * self.spikes) * (1 - self.collapse)


CASES = {
    "A year, 5 seeds": Case(364, 5),
    "A year, 2 seeds that differ much": Case(364, 2, seed_spread=0.1),
    "A year, 3 seeds that differ much": Case(364, 3, seed_spread=0.1),
    "A year with price spikes, on which more is captured": Case(364, 5, spikes=1.5, spike_gain=0.1),
    "Ten weeks": Case(70, 5),
    "Three weeks": Case(21, 5),
    "Two weeks": Case(14, 5),
    "Five days": Case(5, 3),
    "A year, 5 seeds, and one run in ten collapses": Case(364, 5, collapse=0.1),
}


def coverage(case, studies):
    random, held = np.random.default_rng(0), 0
    dates = pd.date_range("2024-01-01", periods=case.days, tz="UTC")

    def weather():
        shocks = random.normal(0, np.sqrt(1 - MEMORY**2), case.days + 20)
        return lfilter([1], [1, -MEMORY], shocks)[20:]

    for _ in range(studies):
        size = weather()
        attainable = np.exp(case.spikes * size)
        share = MEAN_SHARE + case.spike_gain * size + case.day_spread * weather()
        share = share + random.normal(0, case.seed_spread, (case.seeds, 1))
        share *= random.random((case.seeds, 1)) >= case.collapse
        savings = Savings(dates, dict(enumerate(share * attainable)), attainable)
        low, high = estimate((1, savings)).interval
        held += low <= case.truth <= high
    return held / studies


if __name__ == "__main__":
    for name, case in CASES.items():
        print(f"| {name} | {coverage(case, 2000):.2f} |", flush=True)
