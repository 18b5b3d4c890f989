from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog
from stations import random_timeline, timeline_of

from evcs_torch.baselines._bill import bill
from evcs_torch.baselines._hand_tuned._fill import fill_slots
from evcs_torch.baselines._optimum import immediate_schedule, optimal_schedule
from evcs_torch.data._site import Site
from evcs_torch.data._source import DataSettings, GeneratorSettings, load_timeline


def best_bill(timeline):
    return bill(timeline, optimal_schedule(timeline))


def two_stage_optimum(timeline):
    """(most kWh, its least cost) from two dense programmes over the whole timeline."""
    stays, site, month = timeline.stays, timeline.site, timeline.month_of_slot
    windows = enumerate(zip(stays.arrival, stays.departure, strict=True))
    stay, slot = np.array([(i, t) for i, window in windows for t in range(*window)]).T
    months = month[-1] + 1
    rows = np.block(
        [
            [np.eye(len(stays.id))[:, stay], np.zeros((len(stays.id), months))],
            [np.eye(len(month))[:, slot], -np.eye(months)[month] / 4],
        ]
    )
    limits = np.r_[stays.energy_kwh, np.zeros(len(month))]
    bounds = [(0, kw / 4) for kw in stays.max_kw[stay]] + [(0, site.cap_kw)] * months
    energy = np.r_[np.ones(len(slot)), np.zeros(months)]
    most = -linprog(-energy, rows, limits, bounds=bounds).fun
    cost = np.r_[timeline.price[slot] / 1000, np.full(months, site.demand_charge_per_kw)]
    return most, linprog(cost, rows, limits, [energy], [most], bounds=bounds).fun


def test_immediate_charges_on_arrival_whatever_the_cap():
    schedule = immediate_schedule(timeline_of([(2, 9, 2.5, 4)], cap_kw=1))
    assert schedule.slot.tolist() == [2, 3, 4]
    assert schedule.energy_kwh.tolist() == [1, 1, 0.5]


def test_the_remainder_goes_in_the_dearest_slot_used():
    schedule = optimal_schedule(timeline_of([(0, 4, 2.5, 4)], [30, -10, 90, 20]))
    assert dict(zip(schedule.slot, schedule.energy_kwh, strict=True)) == {1: 1, 3: 1, 0: 0.5}


@pytest.mark.parametrize("schedule_of", [immediate_schedule, optimal_schedule])
def test_whole_slots_leave_no_sliver(schedule_of):
    assert len(schedule_of(timeline_of([(0, 9, 4.95, 6.6)])).slot) == 3


@pytest.mark.parametrize("site", [{}, {"cap_kw": 5}, {"demand_charge_per_kw": 5}])
def test_an_empty_station_costs_nothing(site):
    assert best_bill(timeline_of([], **site)).cost == 0


def test_delivery_comes_before_price():
    best = best_bill(timeline_of([(0, 1, 1, 4), (0, 2, 2, 4)], [10, 9000], cap_kw=4))
    assert (best.unmet_kwh, best.cost) == pytest.approx((1, 9.01))


def test_each_month_pays_for_its_own_peak():
    # The second stay leans on January's peak of 8 kW, which is paid for already.
    stays = [(0, 1, 2, 8), (95, 98, 3, 8)]
    best = best_bill(timeline_of(stays, days=2, start="2024-01-31", demand_charge_per_kw=10))
    assert best.demand_cost == pytest.approx(10 * (8 + 2))


@pytest.mark.parametrize(("cap_kw", "vehicles"), [(5, 0), (19.7, 2), (19.8, 3)])
def test_a_cap_counts_whole_vehicles(cap_kw, vehicles):
    timeline = timeline_of([(0, 2, 3.3, 6.6)] * 4, cap_kw=cap_kw, whole_slots=True)
    assert optimal_schedule(timeline).energy_kwh == pytest.approx([1.65] * 2 * vehicles)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("cap_kw", [None, 12, 30])
@pytest.mark.parametrize("charge", [0, 0.05, 10])
def test_agrees_with_a_plain_programme(seed, cap_kw, charge):
    site = {"cap_kw": cap_kw, "demand_charge_per_kw": charge, "start": "2024-01-31"}
    timeline = random_timeline(seed, per_day=10, longest=24, **site)
    schedule = optimal_schedule(timeline)
    best, stays = bill(timeline, schedule), timeline.stays.take(schedule.stay)
    assert (schedule.energy_kwh.sum(), best.cost) == pytest.approx(two_stage_optimum(timeline))
    assert best.peak_kw <= (cap_kw or np.inf)
    assert ((stays.arrival <= schedule.slot) & (schedule.slot < stays.departure)).all()
    assert (schedule.energy_kwh <= stays.max_kw / 4).all()


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_currency_does_not_matter(scale):
    timeline = random_timeline(0, cap_kw=25)
    scaled = replace(timeline, market_price=timeline.market_price * scale)
    assert best_bill(scaled).cost / scale == pytest.approx(best_bill(timeline).cost)


@pytest.mark.parametrize("seed", range(12))
def test_the_greedy_fill_agrees_with_the_solver(seed):
    cap_kw = 10 + 8 * seed
    timeline = random_timeline(seed, days=1, per_day=40, cap_kw=cap_kw)
    _, first, end, need_kwh, max_kw, *_ = timeline.stays
    caps_kwh = np.full(96, cap_kw / 4)
    plan = fill_slots(timeline.price.argsort(), caps_kwh, first, end, need_kwh.copy(), max_kw / 4)
    best = best_bill(timeline)
    assert plan.sum(axis=1) * 4 == pytest.approx(best.power_kw, abs=1e-6)
    assert (plan.sum(axis=0) <= need_kwh + 1e-9).all()
    assert ((plan >= -1e-9) & (plan <= max_kw / 4 + 1e-9)).all()


@pytest.mark.parametrize(("cap_kw", "cost"), [(None, 4745.96), (150, 5056.06)])
def test_the_workplace_benchmark(reference_data, cap_kw, cost):
    folder = reference_data / "workplace" / "test"
    files = DataSettings(sessions=folder / "sessions.csv", prices=folder / "prices.csv")
    timeline = load_timeline(files, GeneratorSettings(), Site(cap_kw=cap_kw))
    best = best_bill(timeline)
    assert (best.cost, best.unmet_kwh) == pytest.approx((cost, 0), abs=0.005)
    assert bill(timeline, immediate_schedule(timeline)).cost == pytest.approx(6491.42, abs=0.005)
