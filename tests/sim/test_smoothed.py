"""Smoothed least laxity first."""

import numpy as np
import pytest
import torch
from live_site import NOW, car
from stations import env_of, random_timeline, timeline_of
from tiny_runs import main, train_command

import evcs_torch
from evcs_torch import InputError
from evcs_torch.baselines._bill import bill
from evcs_torch.baselines._constant import play_constant
from evcs_torch.envs._replay import Replay
from evcs_torch.envs._scaling import fit_scaling
from evcs_torch.envs._task import Task

SMOOTHED = {"priority": "smoothed-laxity"}


def by_bisection(laxity, rate_kw, most_kw, total_kw):
    def shares(level):
        return np.minimum(rate_kw * np.clip(level - laxity + 1, 0, 1), most_kw)

    low, high = laxity.min() - 2, laxity.max() + 2
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (middle, high) if shares(middle).sum() < total_kw else (low, middle)
    return shares(high)


def test_vehicles_of_nearly_equal_laxity_share_the_power():
    """Laxities of 2, 2.5 and 5 slots. The level 1.75 gives them 3/4, 1/4 and none of 8 kW."""
    timeline = timeline_of([(0, 6, 8, 8), (0, 6, 7, 8), (0, 6, 2, 8)])
    env = env_of(timeline, backend="auto", **SMOOTHED)
    env.reset(seed=0)
    step = env.step(torch.tensor([[-1 / 3]]), details=True)[-1]["step"]
    assert step.vehicle_kw[0, :3].tolist() == pytest.approx([6, 2, 0], abs=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_it_agrees_with_a_search_for_the_level(seed):
    env = env_of(random_timeline(seed, per_day=60), 4, "auto", **SMOOTHED)
    env.reset(seed=seed)
    random, shared = torch.Generator().manual_seed(seed), 0
    for _ in range(90):
        share = torch.rand(4, generator=random)
        step = env.step(2 * share[:, None] - 1, details=True)[-1]["step"]
        seen = step.vehicles
        total_kw = seen.floor_kw + share * (seen.ceiling_kw - seen.floor_kw)
        torch.testing.assert_close(step.power_kw, total_kw, atol=1e-3, rtol=1e-5)
        most_kw = torch.minimum(seen.max_kw, 4 * seen.energy_kwh)
        for station, here in enumerate(seen.present):
            if here.any():
                columns = (
                    each[station, here].double().numpy()
                    for each in (seen.laxity_slots, seen.max_kw, most_kw)
                )
                expected = by_bisection(*columns, float(total_kw[station]))
                np.testing.assert_allclose(step.vehicle_kw[station, here], expected, atol=0.02)
                shared += (
                    (expected > 0.1) & (expected < most_kw[station, here].numpy() - 0.1)
                ).sum() > 1
    assert shared > 20


@pytest.mark.parametrize("cap_kw", [None, 40])
def test_it_pauses_less_and_keeps_the_limits(cap_kw):
    timeline, bills = random_timeline(0, per_day=40, cap_kw=cap_kw), {}
    for rule in ("least-laxity", "smoothed-laxity"):
        task = Task(priority=rule)
        bills[rule] = bill(
            timeline, play_constant(Replay(timeline, task, fit_scaling(timeline, task)), 0)
        )
    smoothed = bills["smoothed-laxity"]
    assert smoothed.pauses_per_stay < bills["least-laxity"].pauses_per_stay / 2
    assert smoothed.peak_kw == pytest.approx(cap_kw) if cap_kw else smoothed.unmet_kwh == 0


def test_it_runs_on_the_tensor_path():
    assert env_of(random_timeline(0), backend="auto", **SMOOTHED).backend == "tensor"
    with pytest.raises(InputError, match="fused kernel does not have the rule 'smoothed-laxity'"):
        env_of(random_timeline(0), **SMOOTHED)


@pytest.mark.parametrize("station", ["paper", "campus"])
def test_chargers_that_cannot_give_a_small_share_are_refused(station):
    with pytest.raises(InputError, match="needs chargers that take any power"):
        evcs_torch.make(station, 1, **SMOOTHED, **{"generator.days": 10})


def test_training_says_so_and_the_controller_follows_the_rule(tmp_path, capsys):
    assert main(train_command(tmp_path, "linear", "priority=smoothed-laxity", "steps=3000")) == 0
    assert "trains on cpu (tensor), since the CPU kernel" in capsys.readouterr().err
    alike = [car(name, energy_kwh=20, leaves="13:30") for name in "AB"]
    kw = evcs_torch.load(tmp_path).dispatch(NOW, 30, alike, cap_kw=6)["kw"]
    assert kw == pytest.approx({"A": 3, "B": 3}, abs=1e-3)
