"""The site's battery, on figures worked out by hand."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from stations import env_of, timeline_of

import evcs_torch
from evcs_torch.baselines._judge import Judge
from evcs_torch.baselines._rules import BASELINES
from evcs_torch.envs._replay import Replay
from evcs_torch.envs._scaling import fit_scaling
from evcs_torch.envs._task import Task

BATTERY = {"capacity_kwh": 4, "max_kw": 8, "efficiency": 0.8, "wear_per_kwh": 0.01}
ONE_STAY = [(90, 94, 1, 4)]


def site(stays=ONE_STAY, prices=(), load_kw=20.0, **more):
    timeline = timeline_of(stays, prices, **{"battery": BATTERY} | more)
    return replace(timeline, net_load_kw=np.resize(load_kw, len(timeline.times)))


def played(timeline, shares, total=-1.0):
    """The schedule when the battery is asked for these shares in turn, and then for nothing."""
    task, shares = Task(representation="totals"), iter(shares)
    replay = Replay(timeline, task, fit_scaling(timeline, task))
    return replay(lambda obs, _: torch.tensor([[total, next(shares, 0.0)]]))


def test_it_starts_empty_and_loses_energy_each_way():
    timeline = site(prices=[50] * 4 + [200] * 3)
    schedule = played(timeline, [-1, 1, 1, 1, -0.5, -1, -1, float("nan")])
    # 5 kWh fill it, and it gives back 3.2.
    assert schedule.battery_kwh[:8].tolist() == pytest.approx([0, 2, 2, 1, -1, -2, -0.2, 0])
    result = Judge(timeline)(schedule)
    assert result.battery_saving == pytest.approx(3.2 * (0.2 - 0.01) - 5 * 0.05)
    assert result.charging_saving == pytest.approx(0)
    assert result.cost == pytest.approx(0.05 - result.battery_saving)
    assert result.net_cost == pytest.approx(result.optimal_net_cost)
    assert result.monthly_bill().wear.sum() == pytest.approx(0.032)
    rows = result.schedule().query("id == 'battery'")
    assert rows.kw.tolist() == pytest.approx([8, 8, 4, -4, -8, -0.8])


def test_what_the_building_cannot_use_is_sold():
    timeline = site(prices=[50, 50, 200], load_kw=2.0, export_price_per_mwh=40)
    result = Judge(timeline)(played(timeline, [1, 1, -1]))
    assert result.battery_saving == pytest.approx(0.5 * 0.2 + 1.5 * 0.04 - 2 * 0.01 - 4 * 0.05)


def test_it_carries_its_charge_over_days_with_no_vehicles_and_a_months_end():
    timeline = site(days=3, start="2024-01-30", demand_charge_per_kw=1)
    assert played(timeline, [1] + [0] * 250 + [-1]).battery_kwh[251] == pytest.approx(-2 * 0.8**2)


def test_in_training_a_reset_draws_a_charge_and_the_next_episode_keeps_it():
    env = env_of(site(days=2), 200, "tensor")
    obs = env.reset(seed=0)[0]
    first = env.vehicles.battery_charge
    assert first.min() < 0.1 and first.max() > 0.9 and torch.equal(obs[:, -1], first)
    for _ in range(96):
        _, _, terminated, _, info = env.step(torch.zeros(200, 2))
    assert terminated.all() and not info["battery_kw"].any()
    assert torch.equal(env.vehicles.battery_charge, first)


def test_emptying_it_at_the_usual_price_earns_no_reward():
    env = env_of(site(), 8, "tensor")
    env.reset(seed=0)
    _, reward, _, _, info = env.step(torch.tensor([0.0, -1]).expand(8, 2), details=True)
    given_kwh = -info["battery_kw"] / 4
    torch.testing.assert_close(info["cost"], given_kwh * (0.01 - 0.05))
    torch.testing.assert_close(reward, given_kwh * (0.05 - 0.01 - 0.05 / 0.8))
    torch.testing.assert_close(info["step"].saving, reward)


def test_levels_come_in_blocks_of_idle_charging_and_discharging():
    timeline = site([(0, 40, 10, 4)])
    env = env_of(timeline, 1, "tensor", action="levels", levels=2)
    env.reset(seed=0)
    for level in (4, 4, 2):  # empty it, and charge it for a slot
        env.step(torch.tensor([level]))
    levels = torch.arange(env.single_action_space.n)[:, None]
    assert env.vehicles.power_kw(levels)[:, 0, 0].tolist() == [0, 4] * 3
    assert env.vehicles.battery_kw(levels)[:, 0].tolist() == pytest.approx(
        [0, 0, 8, 8, -5.12, -5.12]
    )


def test_vehicles_may_borrow_it_beyond_the_connection_but_not_beyond_their_cap():
    stays = [(3, 6, 6, 8)] * 2
    schedule = played(site(stays, connection_kw=26, cap_kw=12), [1, 1, 1, 1], total=1.0)
    assert schedule.battery_kwh[:6].tolist() == pytest.approx([1.5, 1.5, 1.5, -1.5, -1.38, 0])
    assert np.bincount(schedule.slot, schedule.energy_kwh)[3:] == pytest.approx([3, 2.88, 1.5])


def test_threshold_and_the_optimum_shave_the_buildings_peak():
    load_kw = np.full(96, 20.0)
    load_kw[[1, 60]] = 19, 30
    timeline = site(load_kw=load_kw, days=4, start="2024-01-30", demand_charge_per_kw=10)
    history, later = (
        timeline.select(0, 2),
        replace(
            timeline,
            stays=timeline.stays._replace(arrival=np.array([280]), departure=np.array([284])),
        ).select(2, 4),
    )
    judge = Judge(later)
    for schedule in (BASELINES["threshold"](later, "", history), judge.optimal_schedule):
        assert judge(schedule).monthly_bill().peak_1_kw.tolist() == pytest.approx([22], abs=0.1)


def test_a_negative_price_cannot_make_the_optimum_overfill_it():
    timeline = site(prices=[-900] * 8)
    flow_kwh = Judge(timeline).optimal_schedule.battery_kwh
    charge_kwh = np.where(flow_kwh > 0, 0.8 * flow_kwh, flow_kwh / 0.8).cumsum()
    assert charge_kwh.max() == pytest.approx(4) and charge_kwh.min() > -1e-9


def test_its_settings_can_be_set_one_by_one():
    env = evcs_torch.make("garage", 1, **{"battery.max_kw": 5, "max_kw": 3, "generator.days": 5})
    assert (env.site.battery.max_kw, env.site.battery.capacity_kwh, env.site.max_kw) == (5, 60, 3)
    assert env.backend == "tensor"
    with pytest.raises(evcs_torch.InputError, match="no circuits and no battery and no taper"):
        evcs_torch.make("garage", 1, backend="fused", **{"generator.days": 5})
