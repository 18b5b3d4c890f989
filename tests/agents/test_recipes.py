"""Every recipe learns a toy task, and no policy but the optimum knows the future."""

from dataclasses import replace

import numpy as np
import pytest
from stations import random_timeline, timeline_of

from evcs_torch._config import bundled
from evcs_torch.baselines._judge import Judge
from evcs_torch.baselines._rules import BASELINES
from evcs_torch.envs._replay import Replay
from evcs_torch.envs._station import Days
from evcs_torch.runs._settings import resolve
from evcs_torch.runs._train import fit

OFF_POLICY = {"steps": 16_000, "learning_starts": 2000, "batch_size": 128, "train_freq": 1}
TOY_BUDGETS = {
    "linear": {"steps": 100_000},
    "mlp": {"steps": 100_000},
    "ppo-linear": {"steps": 60_000, "n_steps": 32, "batch_size": 256},
    "ppo": {"steps": 40_000, "n_steps": 32, "batch_size": 256},
    "tensor-ppo": {"steps": 40_000, "n_steps": 32, "batch_size": 256},
    "a2c": {"steps": 40_000},
    "sac": OFF_POLICY,
    "td3": OFF_POLICY,
    "dqn": OFF_POLICY | {"target_update_interval": 1000},
    "tqc": OFF_POLICY,
    "feature-q": {"steps": 20_000},
    "feature-q-binary": {"steps": 20_000},
    "gradient": {"steps": 12_000, "num_envs": 8, "learning_rate": 0.2},
    "per-vehicle": {"steps": 12_000, "minibatches": 16},
}


def toy_days():
    """Prices jump at random between 10 and 90: the lesson is to charge when they are low."""
    prices = np.random.default_rng(0).choice([10, 90], 12 * 96)
    stays = [(slot, slot + 12, 4, 8) for slot in range(12 * 96) if slot % 96 < 84 and slot % 2]
    timeline = timeline_of(stays, prices, days=12)
    return Days(timeline.select(0, 8), timeline.select(8, 10), timeline.select(10, 12))


def trained(agent, days, folder, **overrides):
    small = {"num_envs": 32, "augment": 0, "validations": 2, "device": "cpu"}
    settings = resolve("workplace", agent, small | overrides)
    run = fit(settings, days, {}, folder)
    actor, scaling = run.checkpoint.actor, run.manifest.scaling
    return lambda timeline: Replay(timeline, settings.task, scaling)(actor.ready())


@pytest.mark.parametrize("agent", bundled("agents"))
def test_it_learns_to_charge_when_power_is_cheap(agent, tmp_path):
    days = toy_days()
    policy = trained(agent, days, tmp_path, context="price", **TOY_BUDGETS[agent])
    result = Judge(days.test)(policy(days.test))
    # A policy that is blind to the price gets about 0. Binary features tie most levels.
    assert result.captured > (0.3 if agent == "feature-q-binary" else 0.6)
    assert result.unmet_kwh == 0


@pytest.mark.parametrize("agent", ["linear", "ppo", "dqn"])
def test_it_learns_that_through_the_set_network_too(agent, tmp_path):
    days = toy_days()
    policy = trained(
        agent, days, tmp_path, context="price", representation="set", **TOY_BUDGETS[agent]
    )
    assert Judge(days.test)(policy(days.test)).captured > 0.6


def untrained(agent):
    return (
        {"steps": 1, "learning_starts": 0}
        if "learning_starts" in TOY_BUDGETS[agent]
        else {"steps": 1}
    )


@pytest.mark.parametrize("policy", [*BASELINES, *bundled("agents")])
def test_the_future_changes_no_earlier_decision_except_the_optimums(policy, tmp_path):
    site = {"cap_kw": 60.0, "demand_charge_per_kw": 0.5, "price_delay_slots": 1}
    timeline, now = random_timeline(0, days=5, **site), 3 * 96 + 40
    if policy in BASELINES:
        history = random_timeline(2, **site)

        def schedule_of(days):
            return BASELINES[policy](
                days, "least-laxity", history if policy == "threshold" else None
            )
    else:
        past = Days(timeline.select(0, 2), timeline.select(2, 3), None)
        known = site if policy == "gradient" else {}  # its features follow from the demand charge
        schedule_of = trained(policy, past, tmp_path, **untrained(policy), **known)
    other = random_timeline(1, days=5, per_day=45, **site)
    stays = [
        timeline.stays.take(timeline.stays.arrival < now),
        other.stays.take(other.stays.arrival >= now),
    ]
    changed = replace(
        timeline,
        market_price=np.append(timeline.market_price[:now], other.market_price[now:] * -3),
        stays=type(timeline.stays).joined(stays),
    )
    before, after = (
        {
            (slot, stay): round(kwh, 6)
            for slot, stay, kwh in zip(*schedule_of(days)[:3], strict=True)
            if slot < now
        }
        for days in (timeline, changed)
    )
    assert len(before) > 100
    assert (before == after) == (policy not in ("optimal", "optimal-totals"))


@pytest.mark.parametrize(
    ("algorithm", "lines", "action"),
    [
        ("sb3_contrib.QRDQN", "", "levels"),
        ("sb3_contrib.TRPO", "n_steps = 8", "fraction"),
        ("sb3_contrib.MaskablePPO", "n_steps = 8", "levels"),
        (
            "sb3_contrib.RecurrentPPO",
            "n_steps = 16\npolicy_kwargs.lstm_hidden_size = 8",
            "fraction",
        ),
        ("sb3_contrib.CrossQ", "policy_kwargs.net_arch = [16]", "fraction"),
        ("sb3_contrib.ARS", "n_delta = 2", "fraction"),
        ("stable_baselines3.DDPG", 'policy_kwargs.activation_fn = "ELU"', "fraction"),
        ("stable_baselines3.SAC", "use_sde = true", "fraction"),
    ],
)
def test_any_algorithm_runs_from_a_file(algorithm, lines, action, tmp_path):
    policy = "MlpLstmPolicy" if "Recurrent" in algorithm else "MlpPolicy"
    recipe = tmp_path / "mine.toml"
    recipe.write_text(
        f'[agent]\nalgorithm = "{algorithm}"\npolicy = "{policy}"\nsteps = 160\n'
        f"[agent.hyperparameters]\n{lines}"
    )
    days = toy_days()
    assert resolve("workplace", recipe, {}).task.action == action
    schedule = trained(recipe, days, tmp_path / "run", num_envs=8)(days.test)
    assert schedule.energy_kwh.sum() == pytest.approx(days.test.stays.energy_kwh.sum())
