"""From the test days to a year, and from a yearly saving to the worth of an investment."""

import numpy as np

from evcs_torch.data._timeline import Timeline

_YEAR_DAYS = 365


def a_year_of(test: Timeline, by_day: float = 0.0, by_month: float = 0.0) -> float:
    """Scale what the test days cost. A bill has a whole demand charge, however few its days."""
    bills = len(np.unique(test.bill_of_used_day))
    return float(by_day * _YEAR_DAYS / test.used.sum() + by_month * 12 / bills)


def months_of_the_year(test: Timeline) -> list[int]:
    """Those in which there is a test day."""
    return sorted({*test.times[test.day_start[:-1][test.used]].month})


def payback_years(investment: float, saving: float) -> float | None:
    """Without interest. It is None if nothing is invested, or if it never pays."""
    return investment / saving if investment > 0 and saving > 0 else None


def net_present_value(investment: float, saving: float, years: int, rate: float) -> float:
    """The investment is paid at the start, and each year's saving at its end."""
    return saving * sum((1 + rate) ** -year for year in range(1, years + 1)) - investment
