"""`max_short_share`, for learners and for fitted rules."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from regulars import garage, regulars_log
from stations import env_of, real_timeline, timeline_of
from studies import in_this_process
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import evcs_torch
from evcs_torch.baselines._constant import play_constant
from evcs_torch.baselines._promise import Multiplier, Rehearsal, least_multiplier
from evcs_torch.data._site import Site
from evcs_torch.envs._sb3 import StationVecEnv
from evcs_torch.envs._scaling import fit_scaling
from evcs_torch.envs._task import Task
from evcs_torch.runs._run import Progress, Validation, open_run
from evcs_torch.runs._settings import resolve

QUIET = {"device": "cpu", "progress": False}
HOURLY = "slot_minutes = 60"
LINEAR = {"steps": 60_000, "num_envs": 32, "validations": 4, **QUIET}


@pytest.fixture
def tempting(tmp_path):
    """A kWh missed costs less than one bought by day, so it pays to leave the larks short."""
    path = garage(tmp_path, site=HOURLY)
    path.write_text(path.read_text().replace("per_kwh = 0.6", "per_kwh = 0.2"))
    return path


def test_the_multiplier_rises_above_the_aim_and_falls_below_it():
    raised = Multiplier().moved(0.03, 0.015, steps=1)
    assert raised.value == pytest.approx(2 ** (0.25 + 0.8) - 1)
    at_the_aim = raised.moved(0.015, 0.015, steps=2)
    assert at_the_aim.value == pytest.approx(2**0.25 - 1)
    assert at_the_aim.moved(0, 0.015, steps=3).value == 0


def test_a_rule_gets_about_the_least_multiplier_that_is_enough():
    site = Site(max_short_share=0.02)
    assert least_multiplier(lambda multiplier: 0.01, site) == 0
    assert 10 <= 1 + least_multiplier(lambda multiplier: 0.15 / (1 + multiplier), site) < 10.3
    assert least_multiplier(lambda multiplier: 0.5, site) == 255


def test_a_checkpoint_that_keeps_the_promise_beats_a_cheaper_one_that_does_not():
    def validation(loss, excess):
        figures = dict.fromkeys(("steps", "seconds", "cost", "captured", "unmet_kwh"), 0)
        return Validation(
            **figures, episode_reward=0, weights={}, loss=loss, excess_short_share=excess
        )

    history = [validation(1, 0.02), validation(2, 0.01), validation(4, 0), validation(3, 0)]
    assert [Progress(history=history[:end]).kept.loss for end in (2, 4)] == [2, 3]


@pytest.mark.parametrize(
    ("agent", "settings"),
    [
        ("linear", LINEAR),
        (
            "ppo",
            LINEAR
            | {"steps": 30_000, "ent_coef": 0.02, "n_steps": 24, "batch_size": 256, "augment": 0},
        ),
        (
            "gradient",
            QUIET
            | {
                "steps": 2000,
                "num_envs": 4,
                "learning_rate": 0.1,
                "validations": 1,
                "habits": True,
            },
        ),
        ("timer", {}),
    ],
)
def test_a_promise_keeps_it_from_leaving_drivers_short(tempting, tmp_path, agent, settings):
    out = evcs_torch.train(tempting, agent, out=tmp_path / "run", max_short_share=0.05, **settings)
    assert evcs_torch.history(out).short_share.iloc[-1] <= 0.05
    if agent == "timer":
        assert evcs_torch.history(out).multiplier.item() > 0
        assert evcs_torch.evaluate("timer", tempting).short_share > 0.2
        return
    logged = EventAccumulator(str(out / "tensorboard")).Reload()
    shares, multipliers = (
        logged.Scalars(f"promise/{name}") for name in ("short_share", "multiplier")
    )
    assert max(each.value for each in shares) > 0.05 and any(each.value for each in multipliers)


def test_a_resumed_run_moves_its_multiplier_as_one_that_never_stopped(tempting, tmp_path):
    settings = LINEAR | {"steps": 12_000, "max_short_share": 0.01, "habits": True}
    whole = evcs_torch.train(tempting, "linear", out=tmp_path / "whole", **settings)

    def stop(locals_, globals_):
        return locals_["self"].num_timesteps < 7000

    parts = evcs_torch.train(tempting, "linear", out=tmp_path / "parts", callback=stop, **settings)
    stopped = open_run(parts).checkpoint.progress
    assert stopped.status == "training" and stopped.multiplier.steps > 0
    evcs_torch.train(out=parts, resume=True, progress=False)
    one, other = (open_run(each).checkpoint.progress.multiplier for each in (whole, parts))
    assert math.isclose(one.value, other.value, rel_tol=0.3)


def test_a_promise_that_cannot_be_kept_is_said_to_be_broken(tmp_path, capsys):
    station = garage(tmp_path, site="cap_kw = 2\nmax_short_share = 0.02\n" + HOURLY)
    out = evcs_torch.train(station, "linear", out=tmp_path / "run", **LINEAR | {"steps": 1000})
    assert "The promise is broken on the run's validation days" in capsys.readouterr().err
    notes = " ".join(evcs_torch.evaluate(out).notes)
    assert "broken on the run's validation days" in notes and "broken on these days" in notes


def test_the_timer_gives_the_larks_their_energy_and_the_owls_the_night(tmp_path):
    """With 6 kWh at once, the owls' other 18 cost 0.1 each in place of 0.3."""
    log = regulars_log().assign(energy_kwh=lambda log: log.driver.str.startswith("owl") * 18 + 6)
    log = pd.concat([log, log[log.energy_kwh == 6].assign(driver="", energy_kwh=5.9)])
    result = evcs_torch.evaluate("timer", garage(tmp_path, log))
    owl_nights = (result.schedule().groupby("id").kw.sum() > 4 * 20).sum()
    assert result.unmet_kwh == 0
    assert result.cost - result.optimal_cost == pytest.approx(owl_nights * 6 * 0.2)


@pytest.mark.parametrize("promise", [None, 0.02])
def test_the_planner_saves_only_with_habits(tmp_path, promise):
    station, settings = garage(tmp_path, regulars_log(60), HOURLY), {"max_short_share": promise}
    plain, knowing = (
        evcs_torch.evaluate("planner", station, habits=h, **settings) for h in (False, True)
    )
    assert knowing.short_share == 0 and knowing.net_captured > plain.net_captured + 0.3


def test_a_rule_under_a_promise_needs_earlier_days(tmp_path):
    with pytest.raises(evcs_torch.InputError, match="--train-sessions"):
        evcs_torch.evaluate("planner", garage(tmp_path), days="all", max_short_share=0.02)


def test_habits_with_no_floor_take_a_laxity_level_unless_the_user_chooses():
    def form(**settings):
        return resolve("homes", "ppo", settings).task.action

    assert form(habits=True) == "laxity-level"
    assert form() == form(habits=True, action="fraction") == "fraction"
    assert form(habits=True, enforce_floor=True) == "fraction"


def test_a_study_under_a_promise_has_honest_rivals_and_stores_no_driver(tmp_path):
    out, settings = tmp_path / "study", {"habits": True, "max_short_share": 0.02, "steps": 2000}
    with in_this_process():
        evcs_torch.compare(
            garage(tmp_path, site=HOURLY), "linear", "laxity", 1, out=out, **LINEAR | settings
        )
    baselines = pd.read_csv(out / "baselines.csv").set_index("name")
    rivals = baselines.loc[["timer", "planner-habits", "constant-level-habits"]]
    assert (rivals.status == "finished").all() and (rivals.short_share <= 0.02).all()
    assert not any(b"owl-" in path.read_bytes() for path in out.rglob("*") if path.is_file())


def test_a_rehearsal_invents_no_short_driver_out_of_a_long_stay():
    days = timeline_of([(40, 400, 10, 8), (50, 60, 4, 8)], days=5, drivers="stated")
    stated = {"stated_slots": np.array([360.0, 10]), "stated_kwh": np.array([10.0, 4])}
    rehearsal, task = Rehearsal(replace(days, stays=days.stays._replace(**stated)), None), Task()
    stays = rehearsal.timeline.stays
    assert stays.departure.tolist() == [192, 60] and stays.stated_slots.tolist() == [152, 10]
    latest = play_constant(rehearsal.replay(task, fit_scaling(days, task)), -1)
    assert latest.energy_kwh.sum() == pytest.approx(14) and rehearsal.short_share(latest) == 0


def test_the_multiplier_reaches_the_learner_that_ignores_rewards():
    weights = []
    for multiplier in (0, 50):
        days = real_timeline(0, drivers="stated", enforce_floor=False, max_short_share=0.02)
        env = env_of(days, 4, action="per-vehicle")
        env.multiplier = multiplier
        model = evcs_torch.LookAhead(None, StationVecEnv(env), minibatches=2, seed=0).learn(1)
        weights.append(model.policy.vehicle[-1].weight)
    assert env.relaxed().multiplier == 50 and not weights[0].equal(weights[1])


def test_latest_goes_by_habits_when_asked(tmp_path):
    station, settings = garage(tmp_path, regulars_log(40)), {"enforce_floor": True}
    plain, knowing = (
        evcs_torch.evaluate("latest", station, habits=h, **settings) for h in (False, True)
    )
    assert plain.short_share > 0.2 and knowing.short_share == 0
