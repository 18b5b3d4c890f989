"""Episodes for training, and the gapless replay for evaluation."""

from copy import deepcopy

import numpy as np
import pytest
import torch
from stations import WIRING, env_of, random_timeline, real_timeline, timeline_of

from evcs_torch import make
from evcs_torch.baselines._bill import bill
from evcs_torch.data._augment import augment
from evcs_torch.envs._replay import Replay

BACKENDS = pytest.mark.parametrize("backend", ["fused", "tensor"])


def first_episodes(env, action):
    """The length and the kWh of each station's first episode."""
    env.reset(seed=0)
    playing, slots, kwh = torch.ones(env.num_envs, dtype=bool), 0, 0
    while playing.any():
        _, _, terminated, truncated, info = env.step(torch.full((env.num_envs, 1), action))
        slots, kwh = slots + playing.int(), kwh + playing * info["power_kw"] / 4
        playing &= ~terminated
        assert not truncated.any()
    return set(zip(slots.tolist(), kwh.double().round(decimals=3).tolist(), strict=True))


@BACKENDS
def test_an_overnight_stay_keeps_its_deadline_and_the_next_day_stays_out(backend):
    timeline = timeline_of([(80, 130, 10, 8), (100, 110, 3, 8)], days=2)
    assert first_episodes(env_of(timeline, 16, backend), -1.0) == {(130, 10), (96, 3)}
    assert first_episodes(env_of(timeline, 2, backend, episode_days=2), -1.0) == {(192, 13)}


@BACKENDS
@pytest.mark.parametrize(("day", "slots"), [("2024-03-10", 92), ("2024-11-03", 100)])
def test_days_on_which_the_clocks_change(backend, day, slots):
    timeline = timeline_of([(slots - 4, slots, 4, 8)], start=day, zone="America/Chicago")
    assert first_episodes(env_of(timeline, 2, backend), -1.0) == {(slots, 4)}


@pytest.mark.parametrize("station", ["paper", "workplace", "residential"])
def test_every_station_keeps_the_contract(station):
    def run(seed):
        env = make(station, 32, device="cpu", **{"generator.days": 30})
        action = torch.linspace(-1, 1, 32)[:, None]
        obs, _ = env.reset(seed=seed)
        steps = [env.step(action) for _ in range(200)]
        assert obs.shape == (32, len(env.feature_names))
        assert torch.equal(action, torch.linspace(-1, 1, 32)[:, None])
        assert not any(step[4]["unmet_kwh"].any() for step in steps)
        assert any(step[2].any() for step in steps)
        return torch.stack([step[0] for step in steps])

    state = torch.get_rng_state()
    assert torch.equal(run(1), run(1))
    assert not torch.equal(run(1), run(2))
    assert torch.equal(state, torch.get_rng_state())


@BACKENDS
def test_a_deep_copy_goes_on_alike_and_alone(backend):
    env = env_of(random_timeline(0, per_day=100), 4, backend)
    env.reset(seed=0)
    env.step(torch.zeros(4, 1))
    twin = deepcopy(env)
    one, other = ([each.step(torch.zeros(4, 1)) for _ in range(60)] for each in (env, twin))
    torch.testing.assert_close(one, other)
    assert torch.equal(env._batch.state.vehicles, twin._batch.state.vehicles)


def test_days_are_drawn_evenly():
    env = env_of(random_timeline(0, days=7), 7000)
    for seed in (0, None):
        env.reset(seed=seed)
        assert np.bincount(env._batch.state.episode) == pytest.approx([1000] * 7, abs=120)


def test_actions_of_the_wrong_shape_are_refused():
    env = env_of(random_timeline(0), 4)
    with pytest.raises(RuntimeError, match="reset"):
        env.step(torch.zeros(4, 1))
    env.reset()
    with pytest.raises(ValueError, match=r"\(4, 1\), not \(3, 1\)"):
        env.step(torch.zeros(3, 1))


@BACKENDS
@pytest.mark.parametrize("site", [{}, {"cap_kw": 25.0}, {"demand_charge_per_kw": 4.0}])
def test_replaying_stretches_side_by_side_equals_one_pass_through_the_calendar(backend, site):
    timeline = random_timeline(5, days=33, per_day=8, longest=25, start="2024-02-01", **site)
    env = env_of(timeline, 1, episode_days=33, context="rich")

    def policy(obs, *_):
        return (obs[:, -1] - obs[:, 0]).clamp(-1, 1)

    replay = Replay(timeline, env.task, env.scaling, backend)
    result = bill(timeline, replay(policy))
    obs, power_kw, cost = env.reset(seed=0)[0], [], 0
    for _ in range(33 * 96):
        obs, _, _, _, info = env.step(policy(obs))
        power_kw.append(info["power_kw"].item())
        cost += info["cost"].item()
    assert len(replay._slots) > 1
    assert result.power_kw == pytest.approx(power_kw, abs=1e-3)
    assert result.cost == pytest.approx(cost, rel=1e-5)


@pytest.mark.parametrize(("site", "hours"), [({}, 1), (WIRING, 12)])
def test_augmented_prices_move_further_under_circuits(site, hours):
    timeline = real_timeline(0, days=4, **site)
    timeline.market_price[:] = np.arange(len(timeline.times)) == 150
    spikes = augment(timeline, 3, seed=0).market_price.reshape(4, -1).argmax(1)
    assert sorted(spikes[1:] - 150) == [-4 * hours, 0, 4 * hours]


def test_augmented_days_draw_on_no_price_or_stay_after_the_training_days():
    timeline = random_timeline(0, days=12)
    timeline.market_price[8 * 96 :] = 1e9
    train = timeline.select(0, 8)
    varied = augment(train, 4, seed=0)
    assert varied.used.sum() == 5 * 8
    assert varied.price[varied.used[varied.day_of_slot]].max() < 1e3
    assert varied.used[varied.day_of_slot[varied.stays.departure - 1]].all()
    assert set(varied.stays.id) == set(train.stays.id)
    assert (np.diff(varied.stays.arrival) >= 0).all()
    assert len({tuple(day) for day in varied.price.reshape(-1, 96)[varied.used]}) == 5 * 8
