import pytest
import torch
from stable_baselines3.common.callbacks import CallbackList
from stations import env_of, random_timeline, timeline_of

from evcs_torch import PerVehicle
from evcs_torch.agents._feature_q import FeatureQActor, FeatureQSpec
from evcs_torch.agents._marginal_cost import Trace, cost_of_waiting, peak_shares
from evcs_torch.envs._sb3 import StationVecEnv


def model_on(timeline, num_envs=1):
    return PerVehicle(None, StationVecEnv(env_of(timeline, num_envs, action="per-vehicle")), seed=0)


def test_the_network_is_the_same_size_for_any_number_of_ports():
    small, large = (model_on(random_timeline(0, per_day=n)) for n in (5, 500))
    assert large.env.action_space.shape[0] > 5 * small.env.action_space.shape[0]
    assert small.policy.parameter_count() == large.policy.parameter_count() < 10_000


def test_gains_are_what_a_twin_that_chose_otherwise_would_have_paid():
    # Two slots of need in six, under a rule that charges when the price is below 35.
    prices = [60, 30, 50, 10, 70, 40]
    model = model_on(timeline_of([(0, 6, 4, 8)], prices))
    env = model.env.tensor_env
    threshold = (env._context[1, 0] + env._context[5, 0]) / 2
    model.policy.outlook = lambda obs: obs[:, 0]
    model.policy.judge = lambda price, v: ((threshold - price[v.station]).sign(), v.work)
    model._setup_learn(1)
    callback = CallbackList([])
    callback.init_callback(model)
    episodes = model._collect(env, 0, callback)
    assert (episodes.energy[:6, 0] / 1e5).tolist() == [0, 2, 0, 2, 0, 0]
    gain = model._choices(env, episodes).gain * env._scaling.price_per_mwh
    # Charging at 60 or 50 would spare the slot at 10; skipping 30 or 10 would force the one at 40.
    assert gain.tolist() == pytest.approx([10 - 60, 40 - 30, 10 - 50, 40 - 10], abs=1e-3)


def test_under_a_binding_cap_energy_costs_what_the_refused_vehicle_pays_later():
    # In slot 0, at 10, the first vehicle is refused; it charges at 90. The second can wait for 50.
    closing = torch.tensor([[0.0, 0], [0, 1], [1, 0]])
    refused = torch.tensor([[1.0, 0], [0, 0], [0, 0]])
    price, calm = torch.tensor([[10.0], [50], [90]]), torch.zeros(3, 1, dtype=bool)
    trace = Trace(closing, closing, torch.zeros(3, 2), refused, price, calm)
    station = torch.zeros(2, dtype=int)
    assert cost_of_waiting(trace, station, 1000)[0].tolist() == [0, -40]
    overloaded = trace._replace(overloaded=torch.tensor([[False], [True], [False]]))
    assert cost_of_waiting(overloaded, station, 1000)[0].tolist() == [0, 910]


def test_only_a_slot_that_raises_the_peak_is_blamed_for_it():
    total = torch.tensor([[1.0, 1], [9, 9], [9, 3]])
    shares = peak_shares(total, torch.tensor([4.0, 20]), softness=0.1)
    assert shares.T.flatten().tolist() == pytest.approx([0, 0.5, 0.5, 0, 0, 0], abs=1e-6)


def test_the_features_of_algorithm_qe_by_hand():
    # (demand, parking) = (1, 2) and (2, 5); the three levels charge none, the first, and both.
    timeline = timeline_of([(0, 2, 2, 8), (0, 5, 4, 8)], [30])
    env = env_of(timeline, action="levels", levels=3, normalize=False)
    actor = FeatureQActor(FeatureQSpec(levels=3, priority="least-laxity", binary=False))
    features = actor.features(env.reset(seed=0)[0], env._state, env._rules, torch.tensor([3.0]))
    expected = [
        [3, 0, -0.1 * 1 * 3, -(0.9 + 2 * 0.9**4)],
        [3, -30, 0, -2 * 0.9**4],
        [3, -60, 0, -(0.9**4)],
    ]
    torch.testing.assert_close(features[0], torch.tensor(expected))
