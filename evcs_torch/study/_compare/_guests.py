"""Policies that the user brings to a study ready-made. They are billed anew by every command."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from evcs_torch._config import setting_keys
from evcs_torch.baselines._judge import Judge
from evcs_torch.envs._origin import cannot_change
from evcs_torch.envs._station import Days, Station, load_station
from evcs_torch.envs._task import Task
from evcs_torch.runs._own_policy import OwnPolicy
from evcs_torch.study._compare._cells import has_setting, refuse_twins
from evcs_torch.study._compare._results import Result, result_of


class Entrant(NamedTuple):
    policy: OwnPolicy
    task: Task


class Guest(NamedTuple):
    name: str
    task: Task
    result: Result
    notes: tuple[str, ...]


def entrants(policies: Any, env: str | Path, settings: Mapping[str, Any]) -> dict[str, Entrant]:
    """From a list, or a dict by name. A function sees what `evaluate` would show it."""
    if isinstance(policies, Mapping):
        pairs = [(str(name), OwnPolicy(policy)) for name, policy in policies.items()]
    else:
        listed = policies if isinstance(policies, list | tuple) else [policies]
        pairs = [(policy.name, policy) for policy in map(OwnPolicy, listed)]
    if not pairs:
        return {}
    refuse_twins([name for name, _ in pairs], "policy")
    keys = list(setting_keys(Station))
    station = load_station(env, {key: settings[key] for key in settings if has_setting(keys, key)})
    for _, policy in pairs:
        if policy.origin and policy.origin.settings.site.slot_minutes != station.site.slot_minutes:
            raise cannot_change("slot_minutes", policy.origin.settings.site.slot_minutes)
    return {name: Entrant(policy, policy.task(station.task, {})) for name, policy in pairs}


def bill_guest(name: str, entrant: Entrant, days: Days, judge: Judge) -> Guest:
    policy, task = entrant
    result = result_of(judge, policy.schedule(judge.timeline, task, days.train))
    saw_all = policy.origin and policy.origin.days == "all"
    note = (
        f"'{name}' was trained on all the days of its station. If the test days are among them, "
        "it is flattered."
    )
    return Guest(name, task, result, (note,) if saw_all else ())
