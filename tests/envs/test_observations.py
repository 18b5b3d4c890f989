from dataclasses import replace

import numpy as np
import pytest
import torch
from stations import env_of, random_timeline, timeline_of

from evcs_torch import InputError, make
from evcs_torch.data._augment import augment
from evcs_torch.envs._context import HISTORY_DAYS

# (demand, parking) in slots: (2, 2), (1, 2), (2.5, 4), (1, 31).
STAYS = [(0, 2, 4, 8), (0, 2, 1, 4), (0, 4, 5, 8), (0, 31, 2, 8)]


def features(timeline, slot=0, **task):
    env = env_of(timeline, normalize=False, episode_days=len(timeline.used), **task)
    if slot:
        return dict(zip(env.feature_names, env._batch.context[slot].tolist(), strict=False))
    return dict(zip(env.feature_names, env.reset(seed=0)[0][0].tolist(), strict=True))


@pytest.mark.parametrize(
    ("task", "expected"),
    [
        ({}, {"laxity_0": 1, "laxity_1": 2, "laxity_12_up": 1}),
        ({"max_laxity": 1}, {"laxity_0": 1, "laxity_1_up": 3}),
        ({"laxity_edges": (1, 30)}, {"laxity_0_1": 3, "laxity_2_30": 1}),
        ({"laxity_edges": (1, 30), "max_laxity": 9}, {"laxity_0_1": 3, "laxity_2_up": 1}),
        ({"representation": "totals"}, {"floor_kw": 8, "ceiling_kw": 28}),
        (
            {"representation": "laxity-demand", "max_demand": 3},
            {
                "laxity_0_demand_2": 1,
                "laxity_1_demand_1": 1,
                "laxity_1_demand_3_up": 1,
                "laxity_12_up_demand_1": 1,
            },
        ),
        (
            {"representation": "vehicles"},
            {f"demand_{i}": demand for i, demand in enumerate((2, 1, 2.5, 1))}
            | {f"parking_{i}": parking for i, parking in enumerate((2, 2, 4, 31))},
        ),
    ],
)
def test_representations_by_hand(task, expected):
    seen = features(timeline_of(STAYS, [37]), **task)
    assert {k: v for k, v in seen.items() if v} == pytest.approx({"price": 37} | expected)


def test_the_paper_station_has_its_14_variables_and_96_slots():
    env = make("paper", 4, device="cpu")
    assert env.feature_names == ("price", *(f"laxity_{i}" for i in range(12)), "laxity_12_up")
    env.reset(seed=0)
    ends = [slot for slot in range(192) if env.step(torch.zeros(4, 1))[2].all()]
    assert ends == [95, 191]


def test_price_history_delay_and_tariff_by_hand():
    tariff = [{"price_per_mwh": 100, "start_hour": 1, "end_hour": 2}]
    timeline = timeline_of(STAYS, np.arange(96), price_delay_slots=2, tariff=tariff)
    seen = features(timeline, slot=4, price_history=1)
    assert (seen["price"], seen["price_lag_1"]) == (102, 1)  # a tariff is never late


def test_rich_features_by_hand():
    prices = np.tile(np.where(np.arange(96) < 28, 20.0, 80.0), 16)  # dear from 07:00
    prices[15 * 96 + 24] = 50
    timeline = timeline_of(STAYS, prices, days=16)
    scale = env_of(timeline)._batch.scaling.price_per_mwh
    low, middle, high = np.arcsinh(np.array([20, 50, 80]) / scale)
    seen = features(timeline, slot=15 * 96 + 24, context="rich")  # 06:00 on a Tuesday
    expected = {
        "clock_sin_1": 1,
        "clock_cos_2": -1,
        "weekend": 0,
        "price_vs_1h": middle - low,
        "price_vs_usual_by_sin_1": middle - low,
        "price_vs_24h": middle - (28 * low + 68 * high) / 96,
        "yesterday_rise_0_1h": (high - low) / 4,
        "usual_rise_1_2h": high - low,
        "spiky_rise_6_10h": high - low,
    }
    assert {name: seen[name] for name in expected} == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("delay", [0, 3])
def test_context_depends_on_the_known_and_recent_past_alone(delay):
    timeline = random_timeline(0, days=HISTORY_DAYS + 3, price_delay_slots=delay)
    timeline = replace(timeline, day_ahead=timeline.market_price + 5)
    env, now = env_of(timeline, context="rich", price_history=4), (HISTORY_DAYS + 1) * 96 + 55
    price, day_ahead = timeline.market_price.copy(), timeline.day_ahead.copy()
    price[now + 1 - delay :] = price[: now - HISTORY_DAYS * 96] = 999
    day_ahead[(HISTORY_DAYS + 2) * 96 :] = 999  # at 13:45 tomorrow's are not out
    changed = env._batch.observer.context(timeline.times, price, day_ahead, timeline.base_kw)
    torch.testing.assert_close(changed[now], env._batch.context[now])
    assert not torch.allclose(changed[now + 1], env._batch.context[now + 1])


def test_site_features_by_hand():
    charges = [{"per_kw": 9}, {"per_kw": 9, "start_hour": 7, "end_hour": 9}]
    timeline = timeline_of([(24, 60, 30, 8), (24, 60, 30, 8)], days=28, demand_charges=charges)
    timeline = replace(
        timeline, net_load_kw=np.r_[np.full(23, 50.0), 44, np.full(28 * 96 - 24, 40)]
    )
    env = env_of(timeline, context="site", normalize=False, episode_days=28)
    obs, _ = env.reset(seed=0)
    for _ in range(24 - int(env.state.slot)):
        obs, *_ = env.step(torch.ones(1, 1))
    seen = dict(zip(env.feature_names, obs[0].tolist(), strict=True))
    expected = {
        "net_load_kw": 40,
        "net_load_vs_last": -4,
        "net_load_vs_1h": -8.5,
        "charge_1_peak_kw": 50,
        "charge_2_peak_kw": 0,
        "charge_2_counts": 0,
        "charge_2_rise_0_1h": 0.25,
        "peak_room_kw": 10,
        "peak_room_share": 10 / 16,
    }
    assert {name: seen[name] for name in expected} == pytest.approx(expected)


def test_each_copy_of_an_augmented_calendar_sees_the_tariff_of_its_own_clock():
    tariff = [{"price_per_mwh": 90, "weekdays": [1], "start_hour": 9}]
    timeline = random_timeline(0, days=3, tariff=tariff)
    env = env_of(augment(timeline, 1, seed=0), context="rich")
    outlook = env._batch.context[:, env.feature_names.index("tariff_rise_1_2h")]
    assert outlook[:96].std() > 0
    torch.testing.assert_close(outlook[288:384], outlook[:96])


def test_the_transform_turns_raw_features_into_the_observation():
    timeline = random_timeline(0, per_day=200, demand_charge_per_kw=3)
    for representation in ("laxity", "vehicles", "totals"):
        task = {"context": "rich", "representation": representation}
        scaled, raw = env_of(timeline, 3, **task), env_of(timeline, 3, normalize=False, **task)
        obs, values = scaled.reset(seed=0)[0].numpy(), raw.reset(seed=0)[0].numpy()
        squash, shift, scale = scaled._batch.observer.transform
        values = np.where(squash > 0, np.arcsinh(values / np.where(squash > 0, squash, 1)), values)
        np.testing.assert_allclose((values - shift) * scale, obs, atol=1e-4)


def test_test_days_are_scaled_by_the_training_days():
    small = {"num_envs": 1, "device": "cpu", "generator.days": 40}
    train, test, whole = (make(days=days, **small) for days in ("train", "test", "all"))
    assert train._batch.scaling == test._batch.scaling != whole._batch.scaling
    assert train._batch.timeline.stays.departure.max() <= test._batch.timeline.stays.arrival.min()


def test_a_misspelt_choice_is_refused_with_the_nearest():
    with pytest.raises(InputError, match="Did you mean 'laxity-demand'"):
        make(representation="laxity_demand")
