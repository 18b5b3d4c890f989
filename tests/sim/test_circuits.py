"""Circuits: their settings, their rows, the allocation under them, and what policies see."""

import numpy as np
import pandas as pd
import pytest
import torch
from stations import WIRING, env_of, line_amps, random_timeline, timeline_of

import evcs_torch
from evcs_torch import InputError
from evcs_torch._config import validate
from evcs_torch.baselines._judge import Judge
from evcs_torch.baselines._rules import BASELINES
from evcs_torch.data._site import Site

DELTA = {"L1-L2": ["a", "b"], "L2-L3": ["c", "d"], "L3-L1": ["e", "f"]}
PAIR = [
    {"name": "pair", "limit_kw": 10, "chargers": ["a", "b"]},
    {"limit_kw": 99, "chargers": ["c"]},
]


def in_turn(weights, limits_kw, wishes_kw):
    """The plain loop: each takes what its circuits have left."""
    left_kw, given_kw = limits_kw.copy(), []
    for own, wish_kw in zip(weights.T, wishes_kw, strict=True):
        given_kw.append(min([wish_kw, *(left_kw[own > 0] / own[own > 0])]))
        left_kw = left_kw - own * given_kw[-1]
    return np.array(given_kw)


@pytest.mark.parametrize("wiring", [WIRING, {"phases": DELTA, "fuses": [{"amps": 80}]}])
def test_each_in_turn_takes_what_its_circuits_have_left(wiring):
    timeline = random_timeline(0, per_day=40, enforce_floor=False, **wiring)
    env, cut = env_of(timeline, 3, "tensor", action="per-vehicle"), 0
    env.reset(seed=0)
    for action in torch.rand(60, 3, env.ports, 2, generator=torch.Generator().manual_seed(0)):
        before = env.vehicles
        wishes_kw = torch.minimum((action[..., 0] + 1) / 2 * before.max_kw, before.most_kw)
        given_kw = env.step(action, details=True)[4]["step"].vehicle_kw
        for station, order in enumerate(action[..., 1].argsort(descending=True)):
            weights = before.circuit_weights[station][:, order].double().numpy()
            limits_kw = before.circuit_limits_kw[station].double().numpy()
            expected = in_turn(weights, limits_kw, wishes_kw[station, order].numpy())
            np.testing.assert_allclose(given_kw[station, order], expected, atol=1e-3)
        cut += int((given_kw < wishes_kw - 0.1).sum())
    assert cut > 100


def test_a_policy_sees_how_loaded_each_vehicles_circuits_are():
    stays = [(0, 8, 4, 8), (0, 8, 6, 7), (0, 8, 10, 6)]
    env = env_of(timeline_of(stays, circuits=PAIR), 1, "tensor", representation="vehicles")
    seen = dict(zip(env.feature_names, env.reset(seed=0)[0][0].tolist(), strict=True))
    assert env.vehicles.circuit_load[0, :4].tolist() == pytest.approx([1.5, 1.5, 6 / 99, 0])
    assert env.vehicles.circuit_need[0, :3].tolist() == pytest.approx([0.5, 0.5, 5 / 99])
    assert seen["circuit_load_max"] == seen["circuit_load_1"] == 1.5
    assert seen["circuit_need_mean"] == pytest.approx((1 + 5 / 99) / 3)


def test_a_total_spans_what_the_circuits_carry_and_what_is_due_goes_first():
    stays = [(0, 8, 4, 8), (0, 1, 1, 8), (0, 8, 10, 6)]
    env = env_of(timeline_of(stays, circuits=PAIR), 1, "tensor", priority="first-come")
    env.reset(seed=0)
    kw = env.vehicles.power_kw(torch.tensor([-1.0, 0, 1]).view(3, 1, 1))[:, 0, :3]
    assert kw.tolist() == [[0, 4, 0], [6, 4, 0], [6, 4, 6]]


def test_the_floor_gets_what_a_policys_own_wishes_leave():
    env = env_of(
        timeline_of([(0, 8, 4, 8), (0, 1, 2, 8)], circuits=PAIR), 1, "tensor", action="per-vehicle"
    )
    env.reset(seed=0)
    actions = torch.full((2, 1, env.ports, 2), -1.0)
    actions[1, 0, 0, 0] = 0.5
    assert env.vehicles.power_kw(actions)[:, 0, :2].tolist() == [[0, 8], [6, 4]]


def test_the_rows_of_a_fuse_are_safe_and_give_up_little():
    site = Site(phases=DELTA, fuses=[{"amps": 63}])
    kw = np.random.default_rng(0).uniform(0, 20, (500, 6)) * np.tril(np.ones((500, 6)))
    by_rows = (kw @ site.wiring.weights[:, :-1].T / site.wiring.limit_kw).max(1)
    truly = line_amps(site, list("abcdef"), kw).max(1) / 63
    assert (by_rows >= truly - 1e-12).all() and (by_rows < truly / 0.965).all()


def test_three_times_63_amps_is_a_row_for_each_phase():
    wiring = Site(phases={"L1": [1, 2], "L1-L2-L3": [3]}, fuses=[{"amps": 63}]).wiring
    assert wiring.limit_kw.tolist() == [14.49] * 3 and list(wiring.chargers) == ["1", "2", "3"]
    np.testing.assert_allclose(wiring.weights[:, :3], [[1, 1, 1 / 3], [0, 0, 1 / 3], [0, 0, 1 / 3]])
    assert wiring.left_kw(np.array([30.0, -30, 60]))[:, 0] == pytest.approx([4.49, 14.49, 0])


def test_a_circuit_that_another_implies_is_left_out():
    wider = {"name": "wider", "limit_kw": 20, "chargers": ["a", "b"]}
    assert Site(circuits=[wider, *PAIR, PAIR[0]]).wiring.names == ("pair", "circuit 3")


@pytest.mark.parametrize(
    ("site", "message"),
    [
        ({"fuses": [{"amps": 63}]}, "phases and fuses go together"),
        ({"phases": {"L1": ["a"]}}, "phases and fuses go together"),
        ({"phases": {"L4": ["a"]}, "fuses": [{"amps": 63}]}, "'L1', 'L2'"),
        ({"phases": {"L1": ["a"], "L2": ["a"]}, "fuses": [{"amps": 63}]}, "'a' is on L1 and on L2"),
        ({"phases": {"L1": ["a"]}, "fuses": [{"amps": 9, "chargers": ["b"]}]}, "'b' is behind"),
        ({"phases": {"L1": ["a"]}, "fuses": [{"amps": 63}], "circuits": PAIR}, "'b' is behind"),
        ({"circuits": [{"limit_kw": 5, "chargers": {"a": -1}}]}, "greater than or equal to 0"),
        ({"circuits": [{"limit_kw": 5, "chargers": []}]}, "at least 1"),
    ],
)
def test_wiring_that_cannot_be_right_is_refused(site, message):
    with pytest.raises(InputError, match=message):
        validate(Site, site)


def billed(tmp_path, chargers, **settings):
    """Stays of 20 kWh that all last from 08:00 to 12:00."""
    times = {"arrival": "2024-03-04T08:00Z", "departure": "2024-03-04T12:00Z"}
    table = pd.DataFrame(times | {"energy_kwh": 20, "charger": chargers})
    table.to_csv(tmp_path / "log.csv", index_label="id")
    site = {"sessions": tmp_path / "log.csv", "circuits": PAIR, "max_kw": 8} | settings
    return evcs_torch.evaluate("immediate", **site)


def test_a_stay_with_no_charger_takes_a_free_one_or_is_turned_away(tmp_path):
    result = billed(tmp_path, ["a", "c", "", ""])
    assert result.turned_away == 1
    first_slot = result.schedule().groupby("time").kw.sum().iloc[0]
    assert first_slot == 10 + 8  # so the third is on b
    assert billed(tmp_path, ["a", "c", "", ""], ports=4).turned_away == 0


def test_a_charger_that_the_site_does_not_list_is_named(tmp_path):
    assert any(
        "'x'" in note and "no circuit" in note for note in billed(tmp_path, ["a", "x"]).notes
    )
    with pytest.raises(InputError, match="Use the same names"):
        billed(tmp_path, ["A", "B"])
    with pytest.raises(InputError, match="main fuse carries every charger"):
        billed(tmp_path, ["a", "x"], circuits=[], phases=DELTA, fuses=[{"amps": 63}])


def test_limits_that_make_the_optimum_dearer_still_rank_policies():
    # Two need 24 kWh in two hours, of which their circuit carries 20. The third can wait for 10.
    stays = [(0, 8, 12, 8), (0, 8, 12, 8), (0, 12, 8, 8)]
    timeline = timeline_of(stays, [50] * 8 + [10] * 4, circuits=PAIR, unmet_penalty_per_kwh=1)
    judge = Judge(timeline)
    at_once, latest = (
        judge(BASELINES[name](timeline, "least-laxity", None)) for name in ("immediate", "latest")
    )
    assert at_once.immediate_cost == pytest.approx(32 * 0.05)
    assert at_once.reference_net_cost == pytest.approx(28 * 0.05 + 4)
    assert at_once.optimal_net_cost == pytest.approx(20 * 0.05 + 8 * 0.01 + 4)
    assert at_once.net_captured == 0 and latest.net_captured < 0
    assert any("within the limits" in note for note in at_once.notes)


def test_the_network_benchmark(reference_data):
    folder = reference_data / "network"
    files = {name: folder / "test" / f"{name}.csv" for name in ("sessions", "prices")}
    result = evcs_torch.evaluate("immediate", folder / "station.toml", **files)
    assert result.optimal_net_cost == pytest.approx(3578.23, abs=0.01)
    assert result.net_cost < 4950
