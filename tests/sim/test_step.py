"""The engine against a plain loop over vehicles, and against cases worked by hand."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from stations import env_of, random_timeline, timeline_of

from evcs_torch import InputError
from evcs_torch.sim._allocation import allocate

BACKENDS = pytest.mark.parametrize("backend", ["fused", "tensor"])


@dataclass
class Car:
    need: float
    rate: float
    left: int
    index: int


ORDER = {
    "least-laxity": lambda car: car.left - car.need / car.rate,
    "earliest-deadline": lambda car: car.left,
    "first-come": lambda car: car.index,
    "demand-ratio": lambda car: -car.need / car.rate / car.left,
}


def hand_out(given, limits, cars, rule, total):
    for car in sorted(
        cars, key=lambda car: (round(ORDER[rule](car), 6), -round(car.need, 6), car.index)
    ):
        given[car.index] += max(
            0, min(limits[car.index] - given[car.index], total - sum(given.values()))
        )


def reference_step(cars, share, rule, site):
    """Returns the kWh that each car takes."""
    most = {car.index: min(car.need, car.rate) for car in cars}

    def due_within(car, later_slots):
        can_wait = car.rate * max(car.left - 1 - later_slots, 0)
        return max(0, min(car.need, car.rate * car.left) - can_wait)

    forced = {car.index: due_within(car, 0) for car in cars}
    floor, ceiling = sum(forced.values()), sum(most.values())
    if site.cap_kw:
        cap = site.cap_kw / 4
        ceiling, later_cap = min(ceiling, cap), cap * (1 - site.headroom)
        floor = max(sum(due_within(car, k) for car in cars) - k * later_cap for k in range(48))
        floor = min(floor, ceiling)
    given = dict.fromkeys(most, 0.0)
    hand_out(given, forced, cars, "least-laxity", floor)
    hand_out(given, most, cars, "least-laxity", floor)
    hand_out(given, most, cars, rule, floor + share * (ceiling - floor))
    return given


@pytest.mark.parametrize("rule", ORDER)
@pytest.mark.parametrize("cap_kw", [None, 45.0, 90.0])
@BACKENDS
def test_engine_equals_a_plain_loop_over_vehicles(backend, cap_kw, rule):
    timeline = random_timeline(3, days=1, per_day=60, cap_kw=cap_kw)
    env, stays, rng = (
        env_of(timeline, 1, backend, priority=rule),
        timeline.stays,
        np.random.default_rng(0),
    )
    env.reset(seed=0)
    cars = []
    for slot in range(96):
        for i in np.flatnonzero(stays.arrival == slot):
            cars.append(Car(stays.energy_kwh[i], stays.max_kw[i] / 4, stays.departure[i] - slot, i))
        share = rng.random()
        given = reference_step(cars, share, rule, timeline.site)
        _, reward, terminated, _, info = env.step(torch.tensor([[2 * share - 1]]))
        for car in cars:
            car.need, car.left = car.need - given[car.index], car.left - 1
        unmet = sum(car.need for car in cars if car.left == 0)
        cost = sum(given.values()) * timeline.price[slot] / 1000
        cars = [car for car in cars if car.left and car.need > 1e-6]
        assert info["cost"].item() == pytest.approx(cost, abs=1e-4)
        assert info["unmet_kwh"].item() == pytest.approx(unmet, abs=1e-3)
        assert cap_kw or reward.item() == pytest.approx(-cost, abs=1e-4)
        assert terminated.item() == (slot == 95)
        if slot < 95:
            needs = (env._batch.state.need[0, : len(cars)] / 1e5).tolist()
            assert needs == pytest.approx([car.need for car in cars], abs=1e-3)


def test_allocation_breaks_ties_by_larger_need_then_earlier_column():
    least, most = torch.tensor([[0, 0, 0, 0, 2]]).int(), torch.full((1, 5), 10).int()
    priority, need = torch.tensor([[1, 1, 1, -4, 7]]), torch.tensor([[20, 30, 20, 10, 50]])
    given = allocate(least, most, priority, need, torch.tensor([25]))
    assert given.tolist() == [[3, 10, 0, 10, 2]]


@given(
    seed=st.integers(0, 10_000),
    rule=st.sampled_from(list(ORDER)),
    whole_slots=st.booleans(),
    action=st.sampled_from(["fraction", "total", "per-vehicle"]),
)
def test_no_actions_miss_a_deadline_without_a_cap(seed, rule, whole_slots, action):
    timeline = random_timeline(seed, days=1, whole_slots=whole_slots)
    env = env_of(timeline, 16, priority=rule, action=action)
    env.reset(seed=seed)
    random, bought_kwh = torch.Generator().manual_seed(seed), 0
    for _ in range(96):
        wild = 3 * torch.randn(16, *env.single_action_space.shape, generator=random) - 2
        info = env.step(wild)[4]
        bought_kwh += info["power_kw"] / 4
        assert not info["unmet_kwh"].any()
    assert bought_kwh.tolist() == pytest.approx([timeline.stays.energy_kwh.sum()] * 16, rel=1e-5)


@given(seed=st.integers(0, 10_000), cap_kw=st.floats(7, 100), whole_slots=st.booleans())
def test_the_cap_is_never_exceeded_and_what_is_not_bought_is_reported(seed, cap_kw, whole_slots):
    timeline = random_timeline(seed, days=1, per_day=50, cap_kw=cap_kw, whole_slots=whole_slots)
    env = env_of(timeline, 8, action=["fraction", "per-vehicle"][seed % 2])
    env.reset(seed=seed)
    random, accounted_kwh = torch.Generator().manual_seed(seed), 0
    for _ in range(96):
        info = env.step(torch.randn(8, *env.single_action_space.shape, generator=random))[4]
        assert info["power_kw"].max() <= cap_kw + 1e-4
        accounted_kwh += info["power_kw"] / 4 + info["unmet_kwh"]
    assert accounted_kwh.tolist() == pytest.approx([timeline.stays.energy_kwh.sum()] * 8, rel=1e-5)


def run_day(env, action):
    env.reset(seed=0)
    steps = [env.step(torch.full((1, 1), float(action))) for _ in range(96)]
    figures = {
        name: [step[4][name].item() for step in steps] for name in ("power_kw", "unmet_kwh", "cost")
    }
    return figures | {"reward": [step[1].item() for step in steps]}


@BACKENDS
@pytest.mark.parametrize("rule", ORDER)
@pytest.mark.parametrize(
    ("headroom", "power_kw"), [(0, [0, 0, 0, 0, 8, 8, 8, 8]), (0.5, [4, 4, 4, 4, 4, 4, 4, 4])]
)
def test_the_floor_starts_early_enough_for_the_cap(backend, rule, headroom, power_kw):
    # Four vehicles need 2 kWh each in 8 slots. Alone, each could wait for the last; the cap
    # allows 2 kWh a slot, of which `headroom` is kept free in later slots.
    timeline = timeline_of([(0, 8, 2, 8)] * 4, cap_kw=8, headroom=headroom)
    day = run_day(env_of(timeline, 1, backend, priority=rule), -1)
    assert day["power_kw"][:8] == pytest.approx(power_kw)
    assert sum(day["unmet_kwh"]) == 0


@BACKENDS
def test_unmet_energy_is_penalised(backend):
    timeline = timeline_of([(0, 1, 2, 8)] * 2, cap_kw=10, unmet_penalty_per_kwh=3)
    day = run_day(env_of(timeline, 1, backend), 1)
    assert (day["unmet_kwh"][0], day["cost"][0]) == pytest.approx((1.5, 2.5 * 0.05))
    assert day["reward"][0] == pytest.approx(-0.125 - 1.5 * 3)


@BACKENDS
@pytest.mark.parametrize("cap_kw", [None, 30.0])
def test_savings_add_up_to_an_even_spread_less_the_cost(backend, cap_kw):
    timeline = random_timeline(1, days=1, cap_kw=cap_kw, unmet_penalty_per_kwh=2)
    stays = timeline.stays
    means = [
        timeline.price[a:d].mean() for a, d in zip(stays.arrival, stays.departure, strict=True)
    ]
    for action in (-1, 0.2, 1):
        day = run_day(env_of(timeline, 1, backend, reward="saving"), action)
        paid = sum(day["cost"]) + 2 * sum(day["unmet_kwh"])
        assert sum(day["reward"]) == pytest.approx(stays.energy_kwh @ means / 1000 - paid, abs=1e-3)


@BACKENDS
def test_the_peak_is_seen_paid_for_once_and_forgotten_with_the_month(backend):
    # From 1 January for 32 days: 8 kW, then 4, then 12, and 4 kW on 1 February.
    stays = [(0, 1, 2, 8), (96, 97, 1, 4), (200, 201, 3, 12), (31 * 96, 31 * 96 + 1, 1, 4)]
    timeline = timeline_of(stays, np.zeros(32 * 96), days=32, demand_charge_per_kw=10)
    env = env_of(timeline, 1, backend, episode_days=32, normalize=False)
    env.reset(seed=0)
    assert env.feature_names[-1] == "month_peak_kw"
    steps = [env.step(torch.ones(1, 1)) for _ in range(31 * 96 + 1)]
    paid = {slot: step[4]["cost"].item() for slot, step in enumerate(steps) if step[4]["cost"]}
    assert paid == pytest.approx({0: 80, 200: 40, 31 * 96: 40})
    seen = [
        steps[slot][0][0, -1].item() for slot in (0, 96, 200, 31 * 96 - 2, 31 * 96 - 1, 31 * 96)
    ]
    assert seen == pytest.approx([8, 8, 12, 12, 0, 4])


@BACKENDS
def test_lorries_and_long_stays_do_not_overflow(backend):
    env = env_of(timeline_of([(0, 5000, 9000, 1000)] * 3, days=53), 1, backend, episode_days=53)
    assert run_day(env, -1)["power_kw"] == [0] * 96
    assert run_day(env, 1)["power_kw"] == [3000] * 36 + [0] * 60
    timeline = timeline_of([(0, 36, 9000, 1000)] * 3, cap_kw=4)
    assert sum(run_day(env_of(timeline, 1, backend), 1)["unmet_kwh"]) == pytest.approx(27_000 - 36)


def test_more_power_than_the_integers_hold_is_refused():
    with pytest.raises(InputError, match="limit is 80,000 kW"):
        env_of(timeline_of([(0, 4, 10, 5000)] * 17))
