"""The network that starts as a planner, and what a finished run says of the baselines."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from stations import env_of, timeline_of

import evcs_torch
from evcs_torch import LookAhead
from evcs_torch.agents._marginal_cost import Trace, cost_of_waiting
from evcs_torch.baselines._judge import Judge
from evcs_torch.envs._replay import Replay
from evcs_torch.envs._sb3 import StationVecEnv

TASK = {"action": "per-vehicle", "context": "rich", "forecast": True}


def model_on(timeline, num_envs=1, **task):
    return LookAhead(None, StationVecEnv(env_of(timeline, num_envs, **TASK | task)), seed=0)


@pytest.mark.parametrize("normalize", [True, False])
def test_untrained_it_takes_the_cheapest_hours_of_a_tariff(normalize):
    prices = [90, 60, 80, 20, 70, 40]
    tariff = [
        {"price_per_mwh": p, "start_hour": h, "end_hour": h + 1} for h, p in enumerate(prices)
    ]
    timeline = timeline_of(
        [(0, 6, 16, 8), (0, 3, 8, 8)], slot_minutes=60, market_share=0, tariff=tariff
    )
    model = model_on(timeline, normalize=normalize)
    env = model.env.tensor_env
    schedule = Replay(timeline, env.task, env.scaling)(model.policy.ready())
    assert list(zip(*schedule[:3], strict=True)) == [(1, 1, 8), (3, 0, 8), (5, 0, 8)]
    assert Judge(timeline)(schedule).captured == pytest.approx(1)


def test_it_learns_not_to_wait_for_drivers_who_leave_before_they_said():
    tariff = [{"price_per_mwh": 100}, {"price_per_mwh": -30, "start_hour": 12}]
    site = {"drivers": "stated", "enforce_floor": False, "unmet_penalty_per_kwh": 1.0}
    timeline = timeline_of([(8, 11, 8, 8)], slot_minutes=60, market_share=0, tariff=tariff, **site)
    stays = timeline.stays._replace(stated_slots=np.array([9.0]), stated_kwh=np.array([8.0]))
    timeline = replace(timeline, stays=stays)
    model = model_on(timeline, 8)
    env = model.env.tensor_env

    def unmet_kwh():
        return Judge(timeline)(
            Replay(timeline, env.task, env.scaling)(model.policy.ready())
        ).unmet_kwh

    assert unmet_kwh() == 8
    model.learn(4000)
    assert unmet_kwh() == 0


def test_its_budget_counts_only_the_steps_that_it_learns_from():
    model = model_on(timeline_of([(0, 4, 2, 8), (100, 280, 2, 8)], days=3), 30).learn(1)
    env = model.env.tensor_env
    assert env.longest_episode_slots == 184
    assert 96 * 30 < model.num_timesteps < 184 * 30 and (model.num_timesteps - 96 * 30) % 88 == 0


def test_with_its_own_price_a_gain_leaves_out_what_the_cap_adds_now():
    # The first vehicle is refused at 10 and pays 90 later; the second could wait for 50.
    closing = torch.tensor([[0.0, 0], [0, 1], [1, 0]])
    refused, price = torch.tensor([[1.0, 0], [0, 0], [0, 0]]), torch.tensor([[10.0], [50], [90]])
    trace = Trace(
        closing, closing, torch.zeros(3, 2), refused, price, torch.zeros(3, 1, dtype=bool)
    )
    assert cost_of_waiting(trace, torch.zeros(2, dtype=int), 1000, price)[0].tolist() == [80, 40]


@pytest.mark.parametrize(
    ("agent", "tariff", "better"),
    [
        ("linear", {"start_hour": 13}, ["immediate", "planner"]),
        ("linear", {"end_hour": 12}, ["planner"]),
        ("per-vehicle", {"start_hour": 13}, []),
    ],
)
def test_a_finished_run_names_the_baselines_that_beat_it(tmp_path, capsys, agent, tariff, better):
    log = tmp_path / "log.csv"
    rows = [f"2024-01-{day:02}T10:00Z,2024-01-{day:02}T16:00Z,13.2" for day in range(1, 21)]
    log.write_text("\n".join(["arrival,departure,energy_kwh", *rows]))
    site = {"market_share": 0, "tariff": [{"price_per_mwh": 50}, {"price_per_mwh": 99, **tariff}]}
    untrained = {"steps": 1, "learning_rate": 1e-9, "num_envs": 8, "validations": 1, "augment": 0}
    evcs_torch.train("workplace", agent, out=tmp_path / "run", sessions=log, **site, **untrained)
    notes = [line for line in capsys.readouterr().err.splitlines() if "is worse than" in line]
    assert [note.split("`")[1] for note in notes] == better
