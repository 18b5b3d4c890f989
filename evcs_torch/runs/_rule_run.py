"""Fitting a baseline to the training days, for a run folder."""

import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from evcs_torch._config import full_key, setting_keys
from evcs_torch._errors import InputError
from evcs_torch.agents._recipe import Agent
from evcs_torch.agents._rule_actor import PLANNERS, RULES, Rule, fitted_rule, sets_each_vehicle
from evcs_torch.baselines._bill import bill
from evcs_torch.baselines._hand_tuned._threshold import require_charges
from evcs_torch.baselines._judge import Judge
from evcs_torch.data._forecast._stored import fit_price_model
from evcs_torch.envs._observer import Observer
from evcs_torch.envs._scaling import fit_scaling
from evcs_torch.envs._station import SITE_TABLES, Days, Station, load_station
from evcs_torch.envs._task import Task
from evcs_torch.runs._policy import schedule_of
from evcs_torch.runs._run import Checkpoint, Manifest, Progress, Validation, package_versions
from evcs_torch.runs._settings import Recipe, Settings

_ALGORITHM = "rule"


def resolve_rule(env: str | Path | Station, rule: Rule, overrides: Mapping[str, Any]) -> Settings:
    """`env` may be a station that is already loaded, as a stored run's is."""
    known, changes = [*setting_keys(Recipe), *setting_keys(Station)], {}
    for key, value in overrides.items():
        full = full_key(key, known)
        table = full.partition(".")[0]
        if table == "train" or full == "agent.steps":  # a script may give these to every agent
            continue
        if table in ("agent", "task") and full != "task.priority":
            name = full.rpartition(".")[2]
            raise InputError(f"'{rule}' observes and learns nothing, so it has no {name}.")
        changes[full] = value
    return rule_settings(load_station(env, changes), rule)


def rule_settings(station: Station, rule: Rule) -> Settings:
    if rule == "threshold":
        require_charges(station.site)
    task = Task(representation="totals", priority=station.task.priority)
    if sets_each_vehicle(rule):
        holds_peaks = rule in PLANNERS and bool(station.site.charges)
        task = Task(representation="totals", action="per-vehicle", hold_peaks=holds_peaks)
    tables = {name: getattr(station, name) for name in (*SITE_TABLES, "description")}
    return Settings(**tables, task=task, agent=Agent(name=rule, algorithm=_ALGORITHM))


def rule_of(settings: Settings) -> Rule | None:
    is_rule = settings.agent.algorithm == _ALGORITHM
    return next((each for each in RULES if is_rule and each == settings.agent.name), None)


def fit_rule_run(
    settings: Settings, rule: Rule, days: Days, data_sha256: dict[str, tuple[str, ...]]
) -> tuple[Manifest, Checkpoint]:
    """Fitted on `days.train` and billed on `days.validation`, as a learner is."""
    started, site, task = time.perf_counter(), settings.site, settings.task
    scaling = fit_scaling(days.train, task)
    if rule in PLANNERS and site.market_share:
        scaling = scaling.model_copy(update={"price_model": days.train.once(fit_price_model)})
    actor, judge = fitted_rule(rule, days.train), days.validation.once(Judge)
    result = bill(days.validation, schedule_of(actor, days.validation, task, scaling))
    seconds, figures = time.perf_counter() - started, judge.summary(result)
    validation = Validation(
        steps=0,
        seconds=seconds,
        **figures,
        loss=figures["net_cost"],
        episode_reward=None,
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
