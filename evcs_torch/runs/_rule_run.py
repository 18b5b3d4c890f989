"""Fitting a baseline to the training days, for a run folder."""

import time
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

from evcs_torch._config import full_key, setting_keys
from evcs_torch._errors import InputError
from evcs_torch.agents._recipe import Agent
from evcs_torch.agents._rule_actor import (
    FITTED_RULES,
    PLANNERS,
    RULES,
    Rule,
    RuleActor,
    fitted_rule,
    sets_each_vehicle,
)
from evcs_torch.baselines._bill import bill
from evcs_torch.baselines._hand_tuned._threshold import require_charges
from evcs_torch.baselines._judge import Judge
from evcs_torch.baselines._promise import Rehearsal, least_multiplier, promised_figures
from evcs_torch.baselines._surroundings import surroundings_of
from evcs_torch.baselines._timer import Timers
from evcs_torch.data._forecast._stored import fit_price_model
from evcs_torch.data._site import Site
from evcs_torch.data._site_bill import never_short_penalty, penalty_per_kwh
from evcs_torch.data._timeline import Timeline
from evcs_torch.envs._observer import Observer
from evcs_torch.envs._scaling import Scaling, fit_scaling
from evcs_torch.envs._station import SITE_TABLES, Days, Station, load_station
from evcs_torch.envs._task import Task
from evcs_torch.runs._policy import schedule_of
from evcs_torch.runs._run import Checkpoint, Manifest, Progress, Validation, package_versions
from evcs_torch.runs._settings import Recipe, Settings

_ALGORITHM = "rule"


def resolve_rule(env: str | Path | Station, rule: Rule, overrides: Mapping[str, Any]) -> Settings:
    """Return the settings of a rule's run. `env` may be a station that is already loaded."""
    known, changes = [*setting_keys(Recipe), *setting_keys(Station)], {}
    for key, value in overrides.items():
        full = full_key(key, known)
        table = full.partition(".")[0]
        if table == "train" or full == "agent.steps":  # a script may give these to every agent
            continue
        if table in ("agent", "task", "mix") and full not in ("task.priority", "task.habits"):
            name = full.rpartition(".")[2]
            raise InputError(
                f"The baseline '{rule}' observes and learns nothing, so it has no {name}. Leave "
                "that setting out."
            )
        changes[full] = value
    return rule_settings(load_station(env, changes), rule)


def rule_settings(station: Station, rule: Rule) -> Settings:
    task = rule_task(rule, station.site, station.task.priority, station.task.habits)
    tables = {name: getattr(station, name) for name in (*SITE_TABLES, "description")}
    return Settings(**tables, task=task, agent=Agent(name=rule, algorithm=_ALGORITHM))


def rule_task(rule: Rule, site: Site, priority: str, habits: bool) -> Task:
    """Return the task in which a rule acts. The timer and the threshold rule ignore `habits`."""
    if rule == "threshold":
        require_charges(site)
    if not sets_each_vehicle(rule):
        return Task(representation="totals", priority=priority, habits=habits)
    plans = rule in PLANNERS
    return Task(
        representation="totals",
        action="per-vehicle",
        hold_peaks=plans and bool(site.charges),
        habits=plans and habits,
    )


def fit_to_days(
    rule: Rule, task: Task, train: Timeline, validation: Timeline | None
) -> tuple[RuleActor, Scaling]:
    """Fit a rule to the training days. Under a promise, the validation days help to keep it."""
    promise = train.site.max_short_share if rule in FITTED_RULES else None
    plain = fit_scaling(train, task)
    rehearsal = Rehearsal(train, validation if promise else None)
    timers = Timers(rehearsal, task, plain) if rule == "timer" else None
    has_forecast = rule in PLANNERS and train.site.market_share
    price_model = {"price_model": train.once(fit_price_model)} if has_forecast else {}

    @cache
    def fitted(multiplier: float) -> tuple[RuleActor, Scaling]:
        if not multiplier:
            return fitted_rule(rule, train, timers), plain.model_copy(update=price_model)
        penalty = (1 + multiplier) * (penalty_per_kwh(train) or never_short_penalty(train))
        days = train.at_site(unmet_penalty_per_kwh=penalty)
        actor = fitted_rule(rule, days, timers)
        raised = {"multiplier": multiplier, "unmet_penalty_per_kwh": penalty}
        actor.spec = actor.spec.model_copy(update=raised)
        return actor, fit_scaling(days, task).model_copy(update=price_model)

    def short_share(multiplier: float) -> float:
        actor, scaling = fitted(multiplier)
        around = surroundings_of(rehearsal.timeline, scaling.usual_stays, scaling.aims)
        replay = rehearsal.replay(task, scaling)
        return rehearsal.short_share(replay.with_state(actor.within(around, scaling)))

    return fitted(least_multiplier(short_share, train.site) if promise else 0.0)


def rule_of(settings: Settings) -> Rule | None:
    is_rule = settings.agent.algorithm == _ALGORITHM
    return next((each for each in RULES if is_rule and each == settings.agent.name), None)


def fit_rule_run(
    settings: Settings, rule: Rule, days: Days, data_sha256: dict[str, tuple[str, ...]]
) -> tuple[Manifest, Checkpoint]:
    """Fit a rule on `days.train` and evaluate it on `days.validation`, as for a learner."""
    started, site, task = time.perf_counter(), settings.site, settings.task
    actor, scaling = fit_to_days(rule, task, days.train, days.validation)
    judge = days.validation.once(Judge)
    result = bill(days.validation, schedule_of(actor, days.validation, task, scaling))
    seconds, figures = time.perf_counter() - started, judge.summary(result)
    validation = Validation(
        steps=0,
        seconds=seconds,
        **figures,
        loss=figures["net_cost"],
        episode_reward=None,
        **promised_figures(site, result.short_share, actor.spec.multiplier),
        weights={},
    )
    manifest = Manifest(
        settings=settings,
        scaling=scaling,
        feature_names=Observer(site, task, scaling).names,
        actor=actor.spec,
        timezone=str(days.train.times.tz),
        versions=package_versions(),
        data_sha256=data_sha256,
        notes=days.train.notes,
    )
    progress = Progress(status="finished", seconds=seconds, history=(validation,))
    return manifest, Checkpoint(progress, actor)
