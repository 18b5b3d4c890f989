"""Every kind of learner controls a battery, and its run can be stored, deployed and exported."""

from dataclasses import replace

import numpy as np
import pytest
from live_site import assert_gives
from stations import TAPER, WIRING, real_timeline, timeline_of
from tiny_runs import untrained_run

import evcs_torch
from evcs_torch.baselines._judge import Judge
from evcs_torch.envs._station import Days
from evcs_torch.runs._policy import schedule_of
from evcs_torch.runs._run import open_run
from evcs_torch.runs._settings import resolve
from evcs_torch.runs._train import fit

BATTERY = {"capacity_kwh": 80, "max_kw": 20}
OFF_POLICY = {"steps": 10_000, "learning_starts": 2000, "batch_size": 128, "train_freq": 1}
BUDGETS = {
    "linear": {"steps": 15_000, "num_envs": 64, "learning_rate": 0.2},
    "tensor-ppo": {"steps": 24_000, "num_envs": 128, "n_steps": 12, "batch_size": 256},
    "dqn": OFF_POLICY | {"target_update_interval": 1000},
    "td3": OFF_POLICY,
    "feature-q": {"steps": 6000, "gamma": 0.5, "learning_rate": 0.02},
    "gradient": {"steps": 1200, "num_envs": 8, "learning_rate": 0.4},
    "per-vehicle": {"steps": 4000, "minibatches": 16, "learning_rate": 0.01},
}


def toy_days():
    """Hourly prices jump at random between 10 and 90, and the building uses all it gives."""
    prices = np.random.default_rng(0).choice([10, 90], 24 * 24)
    stays = [(slot, slot + 6, 1, 2) for slot in range(8, 24 * 24, 24)]
    timeline = timeline_of(stays, prices, days=24, slot_minutes=60, battery=BATTERY)
    timeline = replace(timeline, net_load_kw=np.full(len(prices), 30.0))
    return Days(timeline.select(0, 18), timeline.select(18, 20), timeline.select(20, 24))


@pytest.mark.parametrize("agent", BUDGETS)
def test_it_learns_to_store_cheap_power_for_dear_hours(agent, tmp_path):
    days = toy_days()
    small = {"num_envs": 32, "augment": 0, "validations": 1, "device": "cpu", "context": "price"}
    settings = resolve(
        "workplace", agent, small | {"slot_minutes": 60, "battery": BATTERY} | BUDGETS[agent]
    )
    run = fit(settings, days, {}, tmp_path)
    judge = Judge(days.test)
    result = judge(
        schedule_of(run.checkpoint.actor, days.test, settings.task, run.manifest.scaling)
    )
    assert run.manifest.actor.kind != "model"  # its layers are all there is
    assert result.battery_saving > 0.5 * judge.optimal.battery_saving > 0


def site_with_all_parts():
    site = WIRING | TAPER | {"battery": BATTERY, "demand_charge_per_kw": 5}
    return real_timeline(0, days=2, per_day=12, **site)


@pytest.mark.parametrize("agent", ["dqn", "per-vehicle", "gradient"])
def test_the_controller_gives_its_schedule(agent, tmp_path):
    timeline = site_with_all_parts()
    run = open_run(untrained_run(tmp_path / "run", timeline, agent, forecast=False))
    day = timeline.select(0, 1)
    schedule = schedule_of(
        run.checkpoint.actor, day, run.manifest.settings.task, run.manifest.scaling
    )
    assert schedule.battery_kwh.any()
    assert_gives(schedule, evcs_torch.load(tmp_path / "run"), day)


def test_a_policy_can_move_between_sites_with_and_without_the_parts(tmp_path):
    whole = site_with_all_parts()
    bare = whole.at_site(
        battery=None, fuses=(), circuits=(), phases={}, tail_kw=None, tail_per_hour=None
    )
    for number, (trained_on, billed_on) in enumerate([(whole, bare), (bare, whole)]):
        run = open_run(untrained_run(tmp_path / str(number), trained_on))
        settings, scaling = run.manifest.settings, run.manifest.scaling
        schedule = schedule_of(run.checkpoint.actor, billed_on, settings.task, scaling)
        assert schedule.energy_kwh.sum() > 100 and not np.any(schedule.battery_kwh)
