"""Drivers, chargers and a building, on cases small enough to work out by hand."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from stations import CHARGES, env_of, real_timeline, timeline_of

from evcs_torch.baselines._bill import bill
from evcs_torch.data._schedule import Schedule

pytestmark = pytest.mark.parametrize("backend", ["fused", "tensor"])


def told(timeline, slots, kwh):
    stays = timeline.stays._replace(stated_slots=np.array(slots), stated_kwh=np.array(kwh))
    return replace(timeline, stays=stays)


def played(timeline, backend, actions, **task):
    """For each slot: the vehicles as they were seen, and the step's info."""
    env = env_of(timeline, 1, backend, **task)
    env.reset(seed=0)
    seen, infos = [], []
    for action in actions:
        vehicles = env.vehicles
        here = vehicles.present[0]
        seen.append((vehicles.energy_kwh[0, here].tolist(), vehicles.slots_left[0, here].tolist()))
        info = env.step(torch.tensor([[float(action)]]))[-1]
        infos.append({name: float(info[name]) for name in ("power_kw", "unmet_kwh", "cost")})
    return seen, {name: [info[name] for info in infos] for name in infos[0]}


def test_a_driver_who_leaves_early_is_believed_until_then_and_left_short(backend):
    timeline = told(timeline_of([(0, 3, 4, 8)], drivers="stated"), [20.0], [10.0])
    seen, info = played(timeline, backend, [1, -1, -1])
    assert seen == [([10], [20]), ([8], [19]), ([8], [18])]
    assert info["power_kw"] == [8, 0, 0]
    assert info["unmet_kwh"] == [0, 0, 2]  # of the true 4 kWh, not of the 10 asked for


def test_a_vehicle_stops_when_it_is_full_whatever_was_asked_for(backend):
    timeline = told(timeline_of([(0, 9, 3, 8)], drivers="stated"), [9.0], [10.0])
    seen, info = played(timeline, backend, [1, 1, 1])
    assert [energy for energy, _ in seen] == [[10], [8], []]
    assert info["power_kw"] == [8, 4, 0]


def test_one_who_outstays_and_outgrows_the_statement_is_due_at_once(backend):
    timeline = told(timeline_of([(0, 9, 7, 8)], drivers="stated"), [2.0], [4.0])
    seen, info = played(timeline, backend, [-1] * 4)
    assert seen == [([4], [2]), ([2], [1]), ([2], [1]), ([2], [1])]
    assert info["power_kw"] == [8, 8, 8, 4]


@pytest.mark.parametrize(("asked_kw", "drawn_kw"), [(1, 0), (3, 3), (9, 8), (11, 11)])
def test_nobody_gets_less_than_the_minimum(backend, asked_kw, drawn_kw):
    timeline = timeline_of([(0, 40, 9, 8), (0, 50, 9, 8)], min_kw=2)
    assert played(timeline, backend, [asked_kw / 8 - 1])[1]["power_kw"] == pytest.approx([drawn_kw])


def test_a_last_remainder_may_be_less_than_the_minimum(backend):
    timeline = timeline_of([(0, 40, 2.1, 8)], min_kw=2)
    assert played(timeline, backend, [1, 1])[1]["power_kw"] == pytest.approx([8, 0.4])


@pytest.mark.parametrize(("pausing", "kw"), [(True, [0, 8, 0, 0, 0]), (False, [0, 8, 2, 2, 0])])
def test_without_pausing_a_vehicle_that_has_started_goes_on(backend, pausing, kw):
    timeline = timeline_of([(0, 40, 3, 8)], min_kw=2, pausing=pausing)
    assert played(timeline, backend, [-1, 1, -1, -1, -1])[1]["power_kw"] == kw


def test_the_connection_leaves_the_chargers_what_the_building_does_not_take(backend):
    timeline = timeline_of([(0, 40, 30, 8), (0, 40, 30, 8)], connection_kw=50)
    timeline = replace(timeline, net_load_kw=np.resize([45.0, 60, -20, 38], 96))
    assert played(timeline, backend, [1] * 4)[1]["power_kw"] == [5, 0, 16, 12]


def test_surplus_solar_costs_the_export_price_and_the_rest_the_buying_price(backend):
    timeline = timeline_of([(0, 40, 30, 8)], [100] * 3, export_price_per_mwh=20)
    timeline = replace(timeline, net_load_kw=np.resize([-20.0, -4, 5], 96))
    assert played(timeline, backend, [1] * 3)[1]["cost"] == pytest.approx([0.04, 0.12, 0.2])


def test_scaled_rewards_stay_small_where_shortfalls_dwarf_prices(backend):
    timeline = real_timeline(0, drivers="stated", enforce_floor=False, unmet_penalty_per_kwh=50)
    env = env_of(timeline, 8, backend, scale_reward=True)
    env.reset(seed=0)
    rewards = torch.stack([env.step(-torch.ones(8, 1))[1] for _ in range(96)])
    assert 0.05 < -rewards.mean() < 5


@pytest.mark.parametrize("seed", range(4))
def test_random_actions_keep_every_rule_and_their_costs_add_up_to_the_bill(backend, seed):
    site = {"drivers": "stated", "min_kw": 3.0, "pausing": seed % 2 == 0, "cap_kw": 150}
    site |= {"demand_charges": CHARGES, "export_price_per_mwh": 20, "connection_kw": 400}
    timeline = real_timeline(seed, days=35, per_day=6, **site)
    stays, env = timeline.stays, env_of(timeline, 1, backend, episode_days=35)
    env.reset(seed=0)
    rng, cost, unmet, rows, is_over = np.random.default_rng(seed), 0, 0, [], False
    need_kwh = stays.energy_kwh.copy()
    while not is_over:
        action = torch.tensor([[rng.choice([-1, rng.uniform(-1, 1)])]], dtype=torch.float32)
        here, slot = env.vehicles.present[0], int(env.state.slot)
        offered_kw, stay = env.vehicles.power_kw(action[None])[0, 0, here], env.state.stay[0, here]
        assert all((offered_kw == 0) | (offered_kw >= 3 - 1e-4))
        assert site["pausing"] or all(offered_kw[env.vehicles.delivered_kwh[0, here] > 0] > 0)
        for each, kw in zip(stay.tolist(), offered_kw.tolist(), strict=True):
            rows.append((slot, each, min(kw / 4, need_kwh[each])))
            need_kwh[each] -= rows[-1][2]
        _, _, is_over, _, info = env.step(action)
        cost, unmet = cost + float(info["cost"]), unmet + float(info["unmet_kwh"])
    expected = bill(timeline, Schedule(*map(np.array, zip(*rows, strict=True))))
    assert expected.demand_cost > 0 and expected.unmet_kwh > 0
    assert (cost, unmet) == pytest.approx((expected.cost, expected.unmet_kwh), rel=1e-3)
