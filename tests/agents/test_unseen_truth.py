"""At a real site, no decision depends on a departure, a need or a load before it comes about."""

from dataclasses import replace

import numpy as np
import pytest
from stations import CHARGES, real_timeline
from tiny_runs import untrained_run

from evcs_torch.baselines._rules import BASELINES
from evcs_torch.envs._replay import Replay
from evcs_torch.runs._run import open_run

NOW = 3 * 96 + 50
LEARNERS = {
    "linear": {"representation": "laxity-demand"},
    "mlp": {"representation": "vehicles", "priority": "demand-ratio"},
    "dqn": {"representation": "set"},
    "feature-q": {},
    "per-vehicle": {},
}


def with_another_future(timeline, schedule):
    """Each stay that is still there leaves at once or later, and needs barely more or much more."""
    stays, rng = timeline.stays, np.random.default_rng(0)
    so_far = np.bincount(schedule.stay, schedule.energy_kwh * (schedule.slot < NOW), len(stays.id))
    is_there = stays.departure > NOW
    is_hungry = is_there & (so_far < stays.energy_kwh - 1e-3)
    later = np.maximum(stays.arrival, NOW) + rng.choice([1, 30], len(so_far))
    changed = stays._replace(
        departure=np.where(is_there, later.clip(max=len(timeline.times)), stays.departure),
        energy_kwh=np.where(
            is_hungry, so_far + rng.choice([0.01, 9], len(so_far)), stays.energy_kwh
        ),
    )
    assert (is_hungry & (stays.arrival < NOW)).sum() >= 2
    load_kw = timeline.net_load_kw + 70 * (np.arange(len(timeline.times)) >= NOW)
    return replace(timeline, stays=changed, net_load_kw=load_kw)


def until_now(schedule):
    rows = zip(*schedule[:3], strict=True)
    return {(slot, stay): round(kwh, 6) for slot, stay, kwh in rows if slot < NOW}


@pytest.mark.parametrize("drivers", ["stated", "unknown"])
@pytest.mark.parametrize("policy", [*BASELINES, *LEARNERS])
def test_another_truth_changes_no_earlier_decision_but_the_optimums(policy, drivers, tmp_path):
    site = {"drivers": drivers, "min_kw": 1.4, "connection_kw": 130, "demand_charges": CHARGES}
    site |= {"unmet_penalty_per_kwh": 1.0, "per_day": 40}
    timeline, history = (
        real_timeline(0, days=5, **site),
        real_timeline(1, start="2023-12-01", **site),
    )
    if policy in LEARNERS:
        run = open_run(untrained_run(tmp_path, history, policy, context="site", **LEARNERS[policy]))

    def schedule_of(days):
        if policy in BASELINES:
            return BASELINES[policy](days, "least-laxity", history)
        replay = Replay(days, run.manifest.settings.task, run.manifest.scaling)
        return replay(run.checkpoint.actor.ready())

    before = schedule_of(timeline)
    after = schedule_of(with_another_future(timeline, before))
    assert len(until_now(before)) > 100
    assert (until_now(before) == until_now(after)) == (policy not in ("optimal", "optimal-totals"))
