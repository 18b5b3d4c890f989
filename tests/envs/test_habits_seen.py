"""What habits and a promise add to an environment."""

import gymnasium
import numpy as np
import pytest
import torch
from regulars import garage
from stations import env_of, random_timeline, timeline_of

import evcs_torch
from evcs_torch.envs import _vehicles

IDLE = torch.tensor([[-1.0]])


def at_seven(folder, **settings):
    """The vehicles at 19:00 on a late day, before any has charged."""
    env = evcs_torch.make(garage(folder), 1, device="cpu", **settings)
    env.reset(options={"day": "2024-03-21"})
    for _ in range(19 * 4 - 1):
        env.step(IDLE)
    return env.vehicles


def test_the_chances_follow_each_drivers_habits(tmp_path, monkeypatch):
    vehicles = at_seven(tmp_path, habits=True)
    present, hours = vehicles.present, torch.tensor([0.0, 4, 20])[:, None, None]
    leaving = vehicles.chance_of_leaving(hours)
    at_once, soon, by_tomorrow = leaving[:, present]
    assert present.sum() == 4 and not leaving[:, ~present].any() and not at_once.any()
    assert (soon > 0.8).sum() == (soon < 0.2).sum() == 2 and (by_tomorrow > 0.99).all()
    assert ((soon < 0.2) == (vehicles.laxity_hours[present] > 5)).all()
    assert (vehicles.chance_of_needing(3)[present] > 0.99).all()
    assert (vehicles.chance_of_needing(10)[present] < 0.01).all()
    assert (vehicles.known_stays[present] > 5).all()
    monkeypatch.setattr(_vehicles, "skips_empty_ports", lambda tensor: False)  # as on a GPU
    torch.testing.assert_close(vehicles.chance_of_leaving(hours), leaving)


def test_without_habits_the_chances_are_those_of_the_beliefs():
    env = env_of(timeline_of([(0, 8, 3, 8)]))
    env.reset(seed=0)
    vehicles = env.vehicles
    assert [vehicles.chance_of_leaving(hours).sum() for hours in (1.9, 2)] == [0, 1]
    assert [vehicles.chance_of_needing(kwh).sum() for kwh in (2.9, 3)] == [1, 0]
    assert not vehicles.known_stays.any()


@pytest.mark.parametrize("backend", ["fused", "tensor"])
@pytest.mark.parametrize(("action", "kw"), [(-1, 8), (-0.5, 8 + 8 / 3), (0, 16), (1, 24)])
def test_a_laxity_level_serves_those_below_it(backend, action, kw):
    """The laxities are 0, 6 and 40 slots, and the levels 1, 6 1/3, 17 and no limit."""
    stays = [(0, 2, 4, 8), (0, 8, 4, 8), (0, 42, 4, 8)]
    env = env_of(timeline_of(stays, enforce_floor=False), 1, backend, action="laxity-level")
    env.reset(seed=0)
    assert env.step_numpy([[action]])[4]["power_kw"] == pytest.approx([kw], abs=1e-3)


SITE = {"enforce_floor": False, "unmet_penalty_per_kwh": 1, "max_short_share": 0.02}


@pytest.mark.parametrize("backend", ["fused", "tensor"])
@pytest.mark.parametrize("drivers", ["exact", "unknown"])
def test_a_promise_counts_the_drivers_left_short_and_charges_for_them(backend, drivers):
    """Each gets 2 kWh, so the first lacks half, and the second under a tenth."""
    days = timeline_of([(0, 2, 4, 8), (0, 2, 2.1, 8)], drivers=drivers, **SITE)
    env, rewards = env_of(days, 1, backend), []
    for multiplier in (0, 3):
        env.multiplier = multiplier
        env.reset(seed=0)
        assert env.step(-IDLE)[4]["constraint_cost"] == 0
        _, reward, _, _, info = env.step(IDLE)
        rewards.append(reward.item())
        assert info["constraint_cost"] == 1
    missing = np.array([0.5, 0.1 / 2.1])
    smooth_count = (2 / 3 * (1 - np.exp(-4 * missing)) + missing / 3).sum()
    assert rewards == pytest.approx([-2.1, -2.1 - 3 * 3.05 * smooth_count])


def test_there_is_no_multiplier_without_a_promise():
    env = env_of(random_timeline(0))
    env.reset(seed=0)
    assert "constraint_cost" not in env.step(IDLE)[4]
    with pytest.raises(evcs_torch.InputError, match="max_short_share"):
        env.multiplier = 1


def test_every_adapter_gives_the_constraints_cost(tmp_path):
    """Nobody is charged, so all four drivers of a day leave short."""
    settings = {"env": garage(tmp_path), "max_short_share": 0.02, "device": "cpu"}
    single = gymnasium.make("evcs_torch/Station-v0", **settings)
    vector = gymnasium.make_vec("evcs_torch/Station-v0", 1, **settings)
    sb3 = evcs_torch.make_sb3(num_envs=1, **settings)
    single.reset(seed=0), vector.reset(seed=0), sb3.seed(0), sb3.reset()
    short, idle, has_ended = np.zeros(3), IDLE.numpy(), False
    while not has_ended:
        _, _, has_ended, _, info = single.step(idle[0])
        infos = info, vector.step(idle)[4], sb3.step(idle)[3][0]
        short += [np.sum(each["constraint_cost"]) for each in infos]
    assert short.tolist() == [4, 4, 4]
