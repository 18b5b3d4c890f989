import numpy as np
import pytest
from stations import random_timeline

import evcs_torch
from evcs_torch.baselines._bill import bill
from evcs_torch.baselines._optimum import optimal_schedule
from evcs_torch.baselines._rules import BASELINES


def power_kw(timeline):
    return bill(timeline, BASELINES["optimal-totals"](timeline, "least-laxity", None)).power_kw


@pytest.mark.parametrize("seed", range(3))
def test_it_is_a_plain_loop_over_the_optimums_totals(seed):
    timeline = random_timeline(seed, days=2, whole_slots=True)
    stays = timeline.stays
    need = np.rint(stays.energy_kwh / 1.65)
    expected = []
    for slot, kw in enumerate(bill(timeline, optimal_schedule(timeline)).power_kw):
        waiting = np.flatnonzero((stays.arrival <= slot) & (need > 0))
        laxity = stays.departure - slot - need
        count = max(round(kw / 6.6), (laxity[waiting] == 0).sum())
        served = sorted(waiting, key=lambda i: (laxity[i], -need[i]))[:count]
        need[served] -= 1
        expected.append(6.6 * len(served))
    assert power_kw(timeline) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("priority", "captured"),
    [("least-laxity", 0.735), ("earliest-deadline", 0.572), ("demand-ratio", 0.865)],
)
def test_on_the_workplace_benchmark(reference_data, priority, captured):
    files = {name: reference_data / f"workplace/test/{name}.csv" for name in ("sessions", "prices")}
    result = evcs_torch.evaluate("optimal-totals", priority=priority, days="all", **files)
    assert (result.captured, result.unmet_kwh) == (pytest.approx(captured, abs=1e-3), 0)
