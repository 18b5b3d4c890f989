"""The paper's worked examples and equations, and the counterexamples to its propositions."""

from itertools import combinations_with_replacement, product

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from stations import env_of, random_timeline, timeline_of

from evcs_torch.sim._state import TICKS_PER_SLOT

BACKENDS = pytest.mark.parametrize("backend", ["fused", "tensor"])
ONE_SLOT = 165_000  # 6.6 kW for 15 minutes, in the simulator's units


def station(vehicles, backend="fused", num_envs=1, action="total", task=None, **site):
    """Vehicles are (demand, parking) in slots, all there from the start."""
    stays = [(0, parking, demand * 1.65, 6.6) for demand, parking in vehicles]
    timeline = timeline_of(stays, whole_slots=True, **site)
    env = env_of(timeline, num_envs, backend, action=action, normalize=False, **(task or {}))
    return env, env.reset(seed=0)[0]


@BACKENDS
@pytest.mark.parametrize("share", [0, 0.25, 0.5, 1])
def test_a_scaled_total_runs_from_none_to_the_usual_number_of_vehicles(backend, share):
    env, _ = station([(90, 96)] * 8, backend, action="scaled-total")
    power_kw = env.step(torch.tensor([[2.0 * share - 1]]))[4]["power_kw"]
    assert power_kw.item() == pytest.approx(share * 8 * 6.6)


def demands(env):
    """{stay: demand} of the vehicles still waiting."""
    count = int(env._batch.state.count)
    needs = (env._batch.state.need[0, :count] / ONE_SLOT).tolist()
    return dict(zip(env._batch.state.stay[0, :count].tolist(), needs, strict=True))


@BACKENDS
def test_table_1_llf_charges_both_vehicles(backend):
    env, _ = station([(3, 4), (2, 4)], backend)
    seen = []
    for total in (2, 1, 0, 2):
        laxity = (env._batch.state.laxity[0, :2] / TICKS_PER_SLOT).tolist()
        seen.append((demands(env), env._batch.state.slots_left[0, :2].tolist(), laxity))
        info = env.step(torch.tensor([[total]]))[4]
        assert info["power_kw"].item() == pytest.approx(total * 6.6)  # not one vehicle more
    assert seen == [
        ({0: 3, 1: 2}, [4, 4], [1, 2]),
        ({0: 2, 1: 1}, [3, 3], [1, 2]),
        ({0: 1, 1: 1}, [2, 2], [1, 1]),
        ({0: 1, 1: 1}, [1, 1], [0, 0]),
    ]
    assert demands(env) == {}
    assert info["unmet_kwh"].item() == 0


@BACKENDS
def test_table_2_another_order_leaves_the_first_vehicle_short(backend):
    env, _ = station([(3, 4), (2, 4)], backend, action="per-vehicle", enforce_floor=False)
    seen = []
    for charged in ([1, 1], [0, 1], [0, 0], [1, 1]):
        action = torch.zeros(1, 16, 2)
        action[0, :2, 0] = 2.0 * torch.tensor(charged) - 1
        info = env.step(action)[4]
        seen.append((demands(env), env._batch.state.laxity[0, 0].item() / TICKS_PER_SLOT))
    assert seen[:3] == [({0: 2, 1: 1}, 1), ({0: 2}, 0), ({0: 2}, -1)]
    assert info["unmet_kwh"].item() == pytest.approx(1.65)


@BACKENDS
@pytest.mark.parametrize(("enforce_floor", "unmet_kwh"), [(False, 1.65), (True, 0)])
def test_proposition_1_fails_and_the_floor_mends_it(backend, enforce_floor, unmet_kwh):
    # Charging the second vehicle and then both meets every deadline with these totals.
    env, _ = station([(1, 2), (2, 4)], backend, enforce_floor=enforce_floor)
    unmet = sum(env.step(torch.tensor([[total]]))[4]["unmet_kwh"].item() for total in (1, 2, 0, 0))
    assert unmet == pytest.approx(unmet_kwh)


@BACKENDS
def test_proposition_2_fails_and_counts_by_demand_mend_it(backend):
    def before_and_after(vehicle, representation):
        env, obs = station([vehicle], backend, task={"representation": representation})
        return obs[0, 1:].tolist(), env.step(torch.ones(1, 1))[0][0, 1:].tolist()

    short, long = before_and_after((1, 2), "laxity"), before_and_after((3, 4), "laxity")
    assert short[0] == long[0] == [0, 1] + [0] * 11
    assert (short[1], long[1]) == ([0] * 13, [0, 1] + [0] * 11)
    exact = [before_and_after(vehicle, "laxity-demand")[0] for vehicle in ((1, 2), (3, 4))]
    assert exact[0] != exact[1]


@BACKENDS
@given(seed=st.integers(0, 10_000))
def test_group_transition_equation(backend, seed):
    timeline = random_timeline(seed, days=1, per_day=150, longest=13, whole_slots=True)
    env = env_of(timeline, 1, backend, action="total", normalize=False)
    stays, rng = timeline.stays, np.random.default_rng(seed)
    laxity_on_arrival = stays.departure - stays.arrival - np.rint(stays.energy_kwh / 1.65)
    n = env.reset(seed=0)[0][0, 1:].numpy()
    for slot in range(1, 30):
        total = rng.integers(n[0], n.sum() + 1)
        a = np.minimum(n, np.maximum(total - (n.cumsum() - n), 0))  # the paper's min is a max
        x = np.bincount(laxity_on_arrival[stays.arrival == slot].astype(int), minlength=13)
        state = env._batch.state
        laxity = state.laxity[0].numpy() // TICKS_PER_SLOT
        longer = np.bincount(laxity[state.need[0] > ONE_SLOT], minlength=13)
        y = np.maximum(a - longer, 0)  # within a group, those on their last slot are charged last
        expected = a + np.append((n - a)[1:], 0) + x - y
        n = env.step(torch.tensor([[total]]))[0][0, 1:].numpy()
        assert n.tolist() == expected.tolist()


def test_no_sequence_of_totals_misses_a_deadline_at_any_station_of_three():
    vehicles = [(d, p) for p in range(1, 5) for d in range(1, p + 1)]
    totals = torch.tensor(list(product(range(4), repeat=4))).T[..., None]
    for three in combinations_with_replacement(vehicles, 3):
        env, _ = station(three, num_envs=totals.shape[1])
        bought_kwh = sum(env.step(total)[4]["power_kw"] / 4 for total in totals)
        assert torch.allclose(bought_kwh, torch.tensor(sum(d for d, _ in three) * 1.65))


@BACKENDS
def test_4_95_kwh_is_three_slots_not_four(backend):
    for whole_slots in (True, False):
        timeline = timeline_of([(0, 4, 4.95, 6.6)], whole_slots=whole_slots)
        env = env_of(timeline, 1, backend, normalize=False)
        assert env.reset(seed=0)[0][0, 1:3].tolist() == [0, 1]
        power = [env.step(-torch.ones(1, 1))[4]["power_kw"].item() for _ in range(5)]
        assert power == pytest.approx([0, 6.6, 6.6, 6.6, 0])
