"""A real site's bill, and the least that it could be."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog
from stations import CHARGES, random_timeline, real_timeline, timeline_of

from evcs_torch.baselines._judge import Judge
from evcs_torch.baselines._rules import BASELINES
from evcs_torch.data._schedule import Schedule


def schedule(*rows):
    return Schedule(*map(np.array, zip(*rows, strict=True)))


def test_a_bill_worked_out_by_hand():
    charges = [{"per_kw": 10}, {"per_kw": 5, "start_hour": 16, "end_hour": 21, "months": [1]}]
    site = {"demand_charges": charges, "export_price_per_mwh": 20, "unmet_penalty_per_kwh": 2}
    stays = [(12, 20, 20, 10), (24 + 16, 24 + 20, 10, 10)]
    timeline = timeline_of(stays, days=2, start="2024-01-31", slot_minutes=60, **site)
    load_kw = np.full(48, 30.0)
    load_kw[[3, 12]] = 34, -4
    # The first takes 10 kWh at noon, 4 of them solar, and 7 at 17:00. The second 9.5 in February.
    result = Judge(replace(timeline, net_load_kw=load_kw))(
        schedule((12, 0, 10.0), (17, 0, 7.0), (40, 1, 9.5))
    )
    energy = 4 * 0.02 + (6 + 7 + 9.5) * 0.05
    demand = (37 - 34) * 10 + 7 * 5 + 9.5 * 10
    assert (result.cost, result.demand_cost) == pytest.approx((energy + demand, demand))
    assert result.net_cost == pytest.approx(energy + demand + 2 * 3.5)
    assert (result.short_share, result.pauses_per_stay) == (0.5, 0.5)
    months = result.monthly_bill()
    assert months.index.tolist() == ["2024-01", "2024-02"]
    assert months.demand_1.tolist() == [370, 395] and months.demand_2.tolist() == [185, 0]
    assert months.energy.tolist() == pytest.approx([(22 * 30 + 34 + 13) * 0.05, 729.5 * 0.05])
    assert months.total.sum() - result.building_cost == pytest.approx(result.cost)


def test_a_cap_that_starves_the_drivers_is_no_saving():
    timeline = random_timeline(0, cap_kw=0.5)
    result = Judge(timeline)(BASELINES["immediate"](timeline, "least-laxity", None))
    assert result.unmet_kwh > 0.9 * result.requested_kwh and result.captured > 0.9
    assert result.net_captured is None and result.net_cost > result.immediate_cost
    assert result.short_share > 0.9


def test_a_note_asks_for_a_penalty_where_drivers_leave_early():
    for penalty in (None, 1.0):
        timeline = real_timeline(0, drivers="stated", unmet_penalty_per_kwh=penalty)
        result = Judge(timeline)(BASELINES["latest"](timeline, "least-laxity", None))
        assert ("set site.unmet_penalty_per_kwh" in "".join(result.notes)) == (penalty is None)


def least_net_cost(timeline, exporting=None):
    """A dense programme over each stay and slot, the imports, the exports, and the peaks."""
    site, stays, base = timeline.site, timeline.stays, timeline.base_kw
    count, slots, hours, penalty = len(stays.id), len(base), site.slot_hours, 0.3
    month, now = timeline.month_of_slot, np.arange(slots)
    windows = [
        (charge.per_kw, counts & (month == each))
        for charge, counts in zip(site.charges, timeline.in_charges.T, strict=True)
        for each in np.unique(month)
    ]
    size = count * slots + 2 * slots + len(windows)
    power, bought, sold, peaks = np.split(np.eye(size), np.cumsum([count * slots, slots, slots]))
    power = power.reshape(count, slots, size)
    cost = hours * (timeline.price @ bought - site.export_price_per_mwh * sold.sum(0)) / 1000
    cost += np.array([per_kw for per_kw, _ in windows]) @ peaks - penalty * hours * power.sum(
        (0, 1)
    )
    under_peaks = [bought[at] - peak for (_, at), peak in zip(windows, peaks, strict=True)]
    rows = np.vstack([hours * power.sum(1), power.sum(0), *under_peaks])
    limits = np.r_[stays.energy_kwh, site.chargers_cap_kw(base).clip(max=1e6)]
    parked = (stays.arrival[:, None] <= now) & (now < stays.departure[:, None])
    may_buy, may_sell = (np.ones(slots),) * 2 if exporting is None else (~exporting, exporting)
    most = np.r_[(parked * stays.max_kw[:, None]).ravel(), 1e6 * may_buy, 1e6 * may_sell]
    found = linprog(
        cost,
        rows,
        np.pad(limits, (0, len(rows) - len(limits))),
        bought - sold - power.sum(0),
        base,
        [(0, each) for each in most] + [(0, None)] * len(windows),
    )
    alone = hours * np.where(base > 0, timeline.price, site.export_price_per_mwh) @ base / 1000
    alone += sum(per_kw * base[at].max(initial=0) for per_kw, at in windows)
    return found.fun - alone + penalty * stays.energy_kwh.sum() if found.success else np.inf


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("limit", [{}, {"connection_kw": 85}, {"cap_kw": 12}])
def test_the_optimum_agrees_with_a_dense_programme(seed, limit):
    charges = [charge | {"per_kw": charge["per_kw"] / 10} for charge in CHARGES]
    site = {"demand_charges": charges, "export_price_per_mwh": 5, "unmet_penalty_per_kwh": 0.3}
    timeline = real_timeline(seed, days=2, per_day=4, start="2024-01-31", **site, **limit)
    timeline = replace(timeline, market_price=timeline.market_price.clip(min=5))
    judge = Judge(timeline)
    result = judge(judge.optimal_schedule)
    assert result.optimal_net_cost == pytest.approx(least_net_cost(timeline), abs=1e-3)
    assert result.net_cost == result.optimal_net_cost


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("penalty", [0.3, 1000])
def test_and_where_exports_pay_more_than_imports_cost(seed, penalty):
    rng = np.random.default_rng(seed)
    site = {"export_price_per_mwh": 90, "unmet_penalty_per_kwh": penalty, "slot_minutes": 60}
    stays = [(0, 5, 14, 10), (2, 6, 9, 7)]
    timeline = timeline_of(
        stays, rng.uniform(-20, 110, 6), demand_charges=[{"per_kw": 0.02}], **site
    )
    timeline = replace(timeline, net_load_kw=np.r_[rng.uniform(-9, -1, 5), np.ones(19)])
    choices = itertools.product([False, True], repeat=5)
    least = min(least_net_cost(timeline, np.r_[each, np.zeros(19, bool)]) for each in choices)
    judge = Judge(timeline)
    assert judge(judge.optimal_schedule).net_cost == pytest.approx(least, abs=1e-4)
