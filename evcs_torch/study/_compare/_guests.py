"""Ready-made policies that the user adds to a study. Every command evaluates them again."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from evcs_torch._config import setting_keys
from evcs_torch.baselines._judge import Judge
from evcs_torch.envs._origin import cannot_change
from evcs_torch.envs._station import Station, load_station
from evcs_torch.envs._task import Task
from evcs_torch.runs._baselines import BASELINE_NAMES
from evcs_torch.runs._own_policy import OwnPolicy
from evcs_torch.study._compare._axes import Variant
from evcs_torch.study._compare._cells import refuse_twins
from evcs_torch.study._compare._entries import has_setting
from evcs_torch.study._compare._results import Result, result_of
from evcs_torch.study._compare._sites import StudySite


class Entrant(NamedTuple):
    policy: OwnPolicy
    task: Task


class Guest(NamedTuple):
    name: str
    task: Task
    site: Variant
    result: Result
    notes: tuple[str, ...]


def baselines_among(policies: Any) -> tuple[list[str], Any]:
    """The names of baselines in a list of `policies`, and the rest of it."""
    if isinstance(policies, Mapping):
        return [], policies
    listed = policies if isinstance(policies, list | tuple) else [policies]
    named = [each for each in listed if isinstance(each, str) and each in BASELINE_NAMES]
    return named, [each for each in listed if not (isinstance(each, str) and each in named)]


def entrants(policies: Any, env: str | Path, settings: Mapping[str, Any]) -> dict[str, Entrant]:
    """From a list, or a dict by name. A function sees what `evaluate` would show it."""
    if isinstance(policies, Mapping):
        pairs = [(str(name), OwnPolicy(policy)) for name, policy in policies.items()]
    else:
        pairs = [(policy.name, policy) for policy in map(OwnPolicy, policies)]
    if not pairs:
        return {}
    refuse_twins([name for name, _ in pairs], "policy")
    keys = list(setting_keys(Station))
    station = load_station(env, {key: settings[key] for key in settings if has_setting(keys, key)})
    return {name: Entrant(policy, policy.task(station.task, {})) for name, policy in pairs}


def bill_guest(name: str, entrant: Entrant, variant: Variant, site: StudySite) -> Guest:
    policy, task = entrant
    if policy.origin and policy.origin.settings.site.slot_minutes != site.test.site.slot_minutes:
        raise cannot_change("slot_minutes", policy.origin.settings.site.slot_minutes)
    schedule, notes = policy.schedule(site.test, task, site.days.train)
    result = result_of(site.test.once(Judge), schedule, notes=notes)
    saw_all = policy.origin and policy.origin.days == "all"
    note = (
        f"'{name}' was trained on all the days of its station. If the test days are among them, "
        "its result is too optimistic."
    )
    return Guest(name, task, variant, result, (note,) if saw_all else ())
