"""The public view, and users' representations, priority rules and rewards in an environment."""

import pickle

import ideas
import numpy as np
import pytest
import torch
from stations import env_of, random_timeline, timeline_of

import evcs_torch
from evcs_torch import InputError, make
from evcs_torch.sim._allocation import rank_priority

BACKENDS = pytest.mark.parametrize("backend", ["fused", "tensor"])
SMALL = {"device": "cpu", "generator.days": 20}
TWO_CARS = [(0, 8, 3, 8), (0, 4, 10, 10)]
BUSY = random_timeline(0, per_day=80, cap_kw=90.0, demand_charge_per_kw=2.0)


def play(env, steps=110):
    random = torch.Generator().manual_seed(0)
    env.reset(seed=0)
    return [env.step(torch.rand(env.num_envs, 1, generator=random) * 2 - 1) for _ in range(steps)]


@BACKENDS
def test_the_view_by_hand_and_as_it_was_before_later_steps(backend):
    env = env_of(timeline_of(TWO_CARS), 2, backend)
    env.reset(seed=0)
    before = env.vehicles
    before.energy_kwh.zero_(), before.slots_left.zero_()
    env.step(torch.ones(2, 1))
    expected = {
        "present": [True, True, False],
        "energy_kwh": [3, 10, 0],
        "hours_left": [2, 1, 0],
        "laxity_hours": [2 - 3 / 8, 0, 0],
        "max_kw": [8, 10, 0],
        "slots_left": [8, 4, 0],
        "laxity_slots": [6.5, 0, 0],
        "demand_slots": [1.5, 4, 0],
    }
    assert isinstance(before, evcs_torch.Vehicles)
    for name, values in expected.items():
        assert getattr(before, name).shape == (2, env.ports)
        assert getattr(before, name)[0, :3].tolist() == values, name
    assert (before.floor_kw[0], before.ceiling_kw[0]) == (10, 18)
    tried = before.power_kw(torch.tensor([[-1.0, -1], [0, 0]]))
    assert tried[:, 0, :2].tolist() == [[0, 10], [4, 10]]
    assert env.vehicles.energy_kwh[0, :2].tolist() == [1, 7.5]
    with pytest.raises(AttributeError):
        before.present = None


@BACKENDS
def test_a_steps_figures_by_hand(backend):
    timeline = timeline_of([(0, 2, 2, 8), (1, 2, 1, 4)], [30, 70], demand_charge_per_kw=31.0)
    env = env_of(timeline, 1, backend)
    env.reset(seed=0)
    first, second = (env.step(torch.zeros(1, 1), details=True)[4]["step"] for _ in range(2))
    figures = ("price_per_mwh", "power_kw", "peak_kw", "peak_price_per_kw", "cost")
    assert [getattr(first, name).item() for name in figures] == pytest.approx([30, 4, 0, 1, 4.03])
    assert [getattr(second, name).item() for name in figures] == pytest.approx([70, 8, 4, 1, 4.14])
    assert second.vehicle_kw[0, :2].tolist() == pytest.approx([4, 4])
    assert (second.arrived[0, :3].tolist(), second.stay[0, :2].tolist()) == ([0, 1, 0], [0, 1])
    assert first.vehicles.energy_kwh[0, 0] == 2


@BACKENDS
@pytest.mark.parametrize(
    ("own", "built_in"),
    [
        ({"priority": ideas.earliest}, {"priority": "earliest-deadline"}),
        ({"priority": lambda v: v.laxity_hours / v.present}, {"priority": "least-laxity"}),
        ({"reward": lambda step: step.saving}, {"reward": "saving"}),
        (
            {"representation": lambda v: torch.stack([v.floor_kw, v.ceiling_kw], 1)},
            {"representation": "totals"},
        ),
    ],
)
def test_a_built_in_written_by_a_user_gives_the_same_run(backend, own, built_in):
    common = {"normalize": False, "scale_reward": True}
    mine, theirs = (play(env_of(BUSY, 4, backend, **common, **task)) for task in (own, built_in))
    torch.testing.assert_close(mine, theirs)


def test_any_python_works_on_a_compiled_backend_and_in_the_pure_step():
    own = {"representation": ideas.through_numpy, "priority": ideas.largest, "reward": ideas.smooth}
    kernel = env_of(BUSY, 4, **own)
    torch.testing.assert_close(play(env_of(BUSY, 4, "cuda-graphs", **own)), play(kernel))
    _, *pure = kernel.transition(kernel.state, torch.zeros(4, 1))
    torch.testing.assert_close(pure, list(kernel.step(torch.zeros(4, 1))[:3]))


def test_functions_of_tensors_are_traced_into_a_users_rollout():
    own = {"representation": ideas.urgency, "priority": ideas.largest, "reward": ideas.smooth}
    env, action = env_of(BUSY, 4, "tensor", **own), torch.zeros(4, 1)
    play(env, 40)
    traced = torch.compile(lambda s: env.transition(s, action)[1:], fullgraph=True, backend="eager")
    torch.testing.assert_close(traced(env.state), env.step(action)[:3])


def test_ranks_keep_the_order_and_the_ties_of_any_scores():
    score = torch.tensor([[1e300, -np.inf, 1 + 1e-15, 1, 1]], dtype=torch.float64)
    assert rank_priority(score).tolist() == [[4, 0, 3, 1, 1]]
    env = env_of(BUSY, 2, priority=lambda vehicles: vehicles.max_kw < 7)
    assert sum(step[4]["power_kw"].sum() for step in play(env)) > 0


def test_features_are_named_and_scaled_by_the_training_days():
    train, test = (
        make(num_envs=1800, days=days, representation=ideas.urgency, **SMALL)
        for days in ("train", "test")
    )
    assert train.feature_names == ("price", "urgent", "kwh") and train.scaling == test.scaling
    assert make(representation=ideas.through_numpy, **SMALL).feature_names[1] == "through_numpy_0"
    train.reset(seed=0)
    steps = [train.step(torch.linspace(-1, 1, 9).repeat(200)) for _ in range(96)]
    seen = torch.cat([step[0] for step in steps])[:, 1:]
    assert seen.mean(0).abs().max() < 0.1 and (seen.std(0) - 1).abs().max() < 0.2
    own = train.scaling.own
    empty = (np.array([0, 5]) - own.mean) / own.std
    assert steps[-1][4]["final_obs"][0, 1:].tolist() == pytest.approx(empty, abs=1e-5)


def test_the_number_of_empty_ports_never_changes_a_feature():
    def share(vehicles):
        return vehicles.present.float().mean(1)

    def count(vehicles):
        return vehicles.present.sum(1)

    for function, expected in ((share, 3 / 16), (count, 3)):
        small = make(representation=function, normalize=False, ports=10, **SMALL)
        large = make(num_envs=64, scaling=small, arrival_scale=3, **SMALL)
        large.reset(seed=0)
        rows = [(large.step(-torch.ones(64))[0], large.vehicles.present.sum(1)) for _ in range(50)]
        obs, waiting = map(torch.cat, zip(*rows, strict=True))
        assert small.ports == 16 < waiting.max() and set(obs[waiting == 3, 1].tolist()) == {
            expected
        }
    assert torch.equal(obs[:, 1], waiting.float())  # and a count sees those beyond the 16 too


def test_a_function_that_mixes_stations_is_warned_of():
    with pytest.warns(UserWarning, match="'lambda' is random, keeps a memory or mixes"):
        env_of(BUSY, representation=lambda v: v.floor_kw - v.floor_kw.mean())


@pytest.mark.parametrize(
    ("setting", "result", "message"),
    [
        (
            "representation",
            lambda v: v.floor_kw.sum(),
            r"shape \(\), but must return \(num_envs, f",
        ),
        ("representation", lambda v: v.energy_kwh[..., None], "returned the shape"),
        ("representation", lambda v: v.energy_kwh.sum(1) / v.present.sum(1), "NaN .* can be empty"),
        ("representation", lambda v: None, "returned a NoneType, not a tensor"),
        ("representation", lambda v: {"price": v.floor_kw}, "has a feature called 'price'"),
        ("representation", lambda v: v.max_kw[:, : 1 + v.present.sum(1).max()], "and before"),
        ("representation", lambda v: v.soc, r"raised AttributeError.*test_own_functions.py, line"),
        ("priority", lambda v: v.floor_kw, r"must return \(num_envs, ports\)"),
        ("priority", lambda v: v.hours_left * np.nan, "returned a NaN for a vehicle"),
        ("reward", lambda step: step.vehicle_kw, r"must return \(num_envs,\)"),
        ("reward", lambda step: 1 / step.unmet_kwh, "a NaN or an infinity"),
        ("reward", lambda step: 1 / 0, "raised ZeroDivisionError"),
    ],
)
def test_a_fault_names_the_function(setting, result, message):
    def mine(argument):
        return result(argument)

    with pytest.raises(InputError, match=f"'mine' .*{message}"):
        play(env_of(BUSY, 2, **{setting: mine}))


def test_a_file_or_a_module_is_found_and_an_edit_is_noticed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "beside.py").write_text("NAME = 'a'")
    for key, name in (("beside.NAME", "a"), ("'b'", "b")):
        (tmp_path / "own.py").write_text(f"import beside\ndef f(v): return {{{key}: v.floor_kw}}")
        assert make(representation="own.py:f", **SMALL).feature_names[1] == name
    assert make(representation="own:f", **SMALL).feature_names[1] == "b"
    for reference, message in (
        ("own.py:g", "Did you mean '.*own.py:f'"),
        ("gone.py:f", "needs the file"),
        ("gone:f", "Cannot import the representation 'gone:f'"),
        ("own.py:beside", "is a module, not a function"),
    ):
        with pytest.raises(InputError, match=message):
            make(representation=reference, **SMALL)


def test_an_environment_with_a_lambda_is_pickled():
    env = env_of(BUSY, 2, representation=lambda vehicles: vehicles.max_kw.sum(1))
    torch.testing.assert_close(play(pickle.loads(pickle.dumps(env))), play(env))
