from dataclasses import replace

import numpy as np
import pytest
from stations import random_timeline, timeline_of

from evcs_torch._errors import InputError
from evcs_torch.baselines._bill import bill
from evcs_torch.baselines._foresight._forecast import Forecast
from evcs_torch.baselines._hand_tuned._planner import Planner
from evcs_torch.baselines._optimum import immediate_schedule, optimal_schedule
from evcs_torch.data._schedule import Schedule
from evcs_torch.data._site import Site
from evcs_torch.data._source import DataSettings, GeneratorSettings, load_timeline
from evcs_torch.data._tariff import TariffPeriod


def replay(timeline, history=None, until=None):
    """Follow the planner to the letter, with none of the simulator's safeguards."""
    planner, stays, hours = Planner(timeline, history), timeline.stays, timeline.site.slot_hours
    need_kwh, peak_kw = stays.energy_kwh.copy(), np.zeros(timeline.month_of_slot[-1] + 1)
    rows = []
    for slot in np.flatnonzero(timeline.plugged_in()[:until]):
        here = (stays.arrival <= slot) & (slot < stays.departure)
        stay, month = np.flatnonzero(here & (need_kwh > 1e-7)), timeline.month_of_slot[slot]
        waiting = need_kwh[stay], stays.max_kw[stay] * hours, stays.departure[stay] - slot
        energy_kwh = planner.plan(slot, *waiting, peak_kw[month])
        assert ((energy_kwh >= -1e-9) & (energy_kwh <= np.minimum(*waiting[:2]) + 1e-9)).all()
        need_kwh[stay] -= energy_kwh
        peak_kw[month] = max(peak_kw[month], energy_kwh.sum() / hours)
        rows.append((np.full(len(stay), slot), stay, energy_kwh))
    return Schedule(*map(np.concatenate, zip(*rows, strict=True)))


def captured(timeline, history=None):
    planned = bill(timeline, replay(timeline, history))
    assert planned.unmet_kwh == 0
    worst, best = (
        bill(timeline, of(timeline)).cost for of in (immediate_schedule, optimal_schedule)
    )
    return (worst - planned.cost) / (worst - best)


def foreseen(timeline):
    return replace(timeline, day_ahead=timeline.market_price)


def daily_wave(days, slot_minutes=15):
    return 50 + 30 * np.cos(np.arange(days * 1440 // slot_minutes) * slot_minutes * np.pi / 720)


def test_waits_for_the_cheap_tariff_and_buys_only_what_will_not_fit():
    tariff = [TariffPeriod(price_per_mwh=100, end_hour=0.5)]
    planner = Planner(timeline_of([], tariff=tariff))
    plan = planner.plan(0, np.array([2, 2.5, 1]), np.ones(3), np.array([4, 4, 2]), 0)
    assert plan.tolist() == [0, 0.5, 1]


@pytest.mark.parametrize("delay", [0, 3])
def test_a_perfect_day_ahead_price_gives_the_optimum(delay):
    timeline = foreseen(random_timeline(0, days=4, price_delay_slots=delay))
    assert captured(timeline) == pytest.approx(1)


def test_tomorrow_is_published_at_two():
    timeline = foreseen(random_timeline(0))
    forecast, tomorrow = Forecast(timeline), timeline.price[96:192]
    assert forecast.prices(56, 136)[40:] == pytest.approx(tomorrow)
    assert np.abs(forecast.prices(55, 137)[41:] - tomorrow).mean() > 5


def test_a_biased_day_ahead_price_is_corrected():
    timeline = timeline_of([], daily_wave(20), days=20, day_ahead=daily_wave(20) / 2)
    assert Forecast(timeline).prices(1500, 24) == pytest.approx(timeline.price[1500:1524], rel=0.05)


@pytest.mark.parametrize("minutes", [5, 15, 60])
def test_learns_a_daily_pattern_days_ahead(minutes):
    timeline = timeline_of([], daily_wave(12, minutes), days=12, slot_minutes=minutes)
    day = timeline.site.slots_per_day
    expected = timeline.price[8 * day : 11 * day]
    assert Forecast(timeline).prices(8 * day, 3 * day) == pytest.approx(expected, rel=0.1)


def test_history_spares_the_cold_start():
    timeline = timeline_of([(8, 80, 4, 4)], daily_wave(1))
    history = timeline_of([], daily_wave(10), days=10, start="2022-03-01")
    assert captured(timeline) < 0.1 < 0.95 < captured(timeline, history)


@pytest.mark.parametrize("end_day", [5, 8])
def test_days_shared_with_the_history_count_once(end_day):
    whole = random_timeline(1, days=8)
    later = whole.select(5, 8)
    alone = Forecast(later).prices(600, 50)
    assert Forecast(later, whole.select(0, end_day)).prices(600, 50) == pytest.approx(alone)


def test_filler_days_teach_nothing():
    timeline = timeline_of([], daily_wave(14), days=14)
    price, used = timeline.market_price.copy(), timeline.used.copy()
    price[5 * 96 : 10 * 96], used[5:10] = 50, False
    forecast = Forecast(replace(timeline, market_price=price, used=used))
    assert forecast.prices(11 * 96, 96) == pytest.approx(daily_wave(1), rel=0.1)


@pytest.mark.parametrize("scale", [1e-3, 1e4])
def test_the_currency_does_not_matter(scale):
    timeline = random_timeline(2)
    scaled = Forecast(replace(timeline, market_price=timeline.market_price * scale))
    assert scaled.prices(200, 60) / scale == pytest.approx(Forecast(timeline).prices(200, 60), 1e-4)


@pytest.mark.parametrize("price", [0, -20])
def test_flat_prices_serve_everyone(price):
    timeline = replace(random_timeline(3), market_price=np.full(288, float(price)))
    assert bill(timeline, replay(timeline)).unmet_kwh == 0


@pytest.mark.parametrize("delay", [0, 3])
@pytest.mark.parametrize("day_ahead", [False, True])
@pytest.mark.parametrize("site", [{}, {"cap_kw": 35}, {"demand_charge_per_kw": 1}])
def test_the_future_changes_no_earlier_decision(site, day_ahead, delay):
    now, rng = 2 * 96 + 41, np.random.default_rng(0)
    one, other = (random_timeline(s, days=4, price_delay_slots=delay, **site) for s in (4, 5))
    past, future = one.stays.arrival <= now, other.stays.arrival > now
    other = replace(
        other,
        stays=type(one.stays).joined([one.stays.take(past), other.stays.take(future)]),
        market_price=np.where(np.arange(384) <= now - delay, one.price, 9 * other.price),
    )
    if day_ahead:
        one = replace(one, day_ahead=one.price + rng.normal(0, 5, 384))
        other = replace(other, day_ahead=np.r_[one.day_ahead[:288], rng.normal(0, 50, 96)])
    first, second = (replay(timeline, until=now + 1) for timeline in (one, other))
    np.testing.assert_array_equal(first.energy_kwh, second.energy_kwh)


@pytest.mark.parametrize("delay", [0, 2])
def test_no_forecast_peeks_at_the_next_price(delay):
    # Clocks go back on the third day, and the slots tried lie on both sides of a refit.
    site = {"start": "2024-11-01", "zone": "America/Chicago", "price_delay_slots": delay}
    price = np.random.default_rng(0).normal(40, 20, 388)
    forecast = Forecast(timeline_of([], price, days=4, **site))
    for slot in (0, 2, 95, 96, 98, 199, 200, 203, 287, 288, 291, 292):
        changed = np.where(np.arange(388) <= slot - delay, price, 900)
        other = Forecast(timeline_of([], changed, days=4, **site))
        np.testing.assert_array_equal(forecast.prices(slot, 96), other.prices(slot, 96))


def test_slots_can_be_planned_in_any_order():
    timeline = random_timeline(6, days=4, cap_kw=30, demand_charge_per_kw=0.1)
    waiting = np.array([9.0, 4, 12]), np.full(3, 2.0), np.array([20, 6, 30]), 10.0
    slots, forward, backward = range(0, 350, 7), Planner(timeline), Planner(timeline)
    plans = [backward.plan(slot, *waiting) for slot in reversed(slots)]
    np.testing.assert_array_equal([forward.plan(slot, *waiting) for slot in slots], plans[::-1])


@pytest.mark.parametrize("whole_slots", [False, True])
def test_respects_the_cap(whole_slots):
    timeline = random_timeline(7, cap_kw=22, whole_slots=whole_slots)
    schedule = replay(timeline)
    assert bill(timeline, schedule).peak_kw == pytest.approx(19.8 if whole_slots else 22)
    assert whole_slots == (set(schedule.energy_kwh) == {0, 1.65})


def test_an_infeasible_plan_falls_back_to_least_laxity():
    planner = Planner(foreseen(timeline_of([], [900], cap_kw=6)))
    plan = planner.plan(0, np.array([3.0, 3, 3]), np.ones(3), np.array([5, 3, 4]), 0)
    assert plan.tolist() == [0, 1, 0.5]


def test_leaves_room_for_the_usual_arrivals():
    # The cheap hour is the only one in which the second vehicle can charge.
    stays = [(0, 12, 4, 4), (8, 12, 4, 4)]
    site = {"cap_kw": 4.5, "tariff": [TariffPeriod(price_per_mwh=-40, start_hour=2, end_hour=3)]}
    timeline, history = timeline_of(stays, **site), timeline_of(stays, start="2023-12-25", **site)
    assert bill(timeline, replay(timeline)).unmet_kwh > 2
    assert bill(timeline, replay(timeline, history)).unmet_kwh == 0


def test_a_demand_charge_flattens_the_load():
    stays = [(96 * day + 32, 96 * day + 64, 8, 8) for day in range(6) for _ in range(5)]
    timeline = timeline_of(stays, daily_wave(6), days=6, demand_charge_per_kw=10)
    planned = bill(timeline, replay(timeline))
    assert planned.unmet_kwh == 0
    assert planned.peak_kw < 1.15 * 5  # 40 kWh in 8 hours, against 40 kW on arrival


def test_a_history_on_another_grid_is_refused():
    with pytest.raises(InputError, match="slots of 60 minutes"):
        Planner(timeline_of([]), timeline_of([], slot_minutes=60))


def test_saves_money_on_real_prices_without_a_history(reference_data):
    folder = reference_data / "workplace" / "train"
    files = DataSettings(sessions=folder / "sessions.csv", prices=folder / "prices.csv")
    assert captured(load_timeline(files, GeneratorSettings(), Site()).select(365, 730)) > 0.55
