"""Which of a study's settings go to which agent, at each point of its axes."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from evcs_torch._axes import Axis, combinations, shown
from evcs_torch._config import full_key, setting_keys
from evcs_torch._errors import InputError
from evcs_torch.agents._recipe import hyperparameter_keys, required_action
from evcs_torch.envs._station import SITE_TABLES, Station
from evcs_torch.runs._settings import Recipe, Settings, recipe_file, resolve
from evcs_torch.study._compare._axes import Choice, Variant, variant_name

_OWN_KEYS = [*setting_keys(Recipe), *setting_keys(Station)]


class Entry(NamedTuple):
    """An agent at one point of the axes."""

    agent: str | Path
    recipe: Path
    changes: dict[str, Any]
    variant: Variant
    site: Variant


class _Share(NamedTuple):
    changes: dict[str, Any]
    choices: tuple[Choice, ...]


def entries(
    env: str | Path,
    agents: Sequence[str | Path],
    settings: Mapping[str, Any],
    axes: Sequence[Axis],
    flags: Mapping[str, str],
    stored: Sequence[Settings],
) -> list[Entry]:
    """An agent that lacks an axis's setting has one entry for all its values.

    `flags` names the flag of each setting that the study gives a run itself.
    """
    keys = [key for axis in axes for key in axis.keys]
    _refuse_repeats(keys, list(settings), _OWN_KEYS)
    points = [_share_out(env, agents, settings, point, flags) for point in combinations(axes)]
    found = []
    for agent, shares in zip(agents, zip(*points, strict=True), strict=True):
        distinct = {share.choices: share for share in shares}.values()
        recipe = recipe_file(env, agent, [share.changes for share in distinct], stored)
        found += [_entry(env, agent, recipe, share) for share in distinct]
    return found


def _entry(env: str | Path, agent: str | Path, recipe: Path, share: _Share) -> Entry:
    """Make an entry. Its name leaves out choices that change nothing, so axes can be added."""
    resolved = resolve(env, recipe, share.changes)

    def matters(choice: Choice) -> bool:
        others = {key: value for key, value in share.changes.items() if key != choice.key}
        try:
            return resolve(env, recipe, others) != resolved
        except InputError:
            return True

    telling = list(filter(matters, share.choices))

    def variant(choices: Sequence[Choice]) -> Variant:
        named = {_short(each.setting): each.value for each in choices if each in telling}
        return Variant(variant_name(named), tuple(choices))

    of_site = [each for each in share.choices if each.setting.partition(".")[0] in SITE_TABLES]
    return Entry(agent, recipe, share.changes, variant(share.choices), variant(of_site))


def _short(setting: str) -> str:
    """Without its tables, unless that would be another setting."""
    name = setting.rpartition(".")[2]
    return name if full_key(name, [*_OWN_KEYS, setting]) == setting else setting


def _share_out(
    env: str | Path,
    agents: Sequence[str | Path],
    fixed: Mapping[str, Any],
    varied: Mapping[str, Any],
    flags: Mapping[str, str],
) -> list[_Share]:
    """For each agent, those of the settings that it has."""
    settings = {**fixed, **varied}
    keys = [_keys_of(env, agent, settings) for agent in agents]
    known = [key for own in keys for key in own] + _OWN_KEYS
    _refuse_repeats(list(varied), list(fixed), known)
    shares: list[dict[str, Any]] = [{} for _ in agents]
    for key, value in settings.items():
        if (full := full_key(key, known)) in flags:
            raise InputError(f"A study sets {full} for each run. Give --{flags[full]} instead.")
        takers = [share for share, own in zip(shares, keys, strict=True) if has_setting(own, key)]
        for share in takers or shares:
            share[key] = value
    choices = [Choice(key, full_key(key, known), shown(value)) for key, value in varied.items()]
    return [_Share(share, tuple(c for c in choices if c.key in share)) for share in shares]


def _keys_of(env: str | Path, name: str | Path, settings: Mapping[str, Any]) -> list[str]:
    choice = {key: settings[key] for key in settings if key.endswith(("algorithm", "policy"))}
    agent = resolve(env, name, choice).agent
    keys = _OWN_KEYS + [f"agent.hyperparameters.{key}" for key in hyperparameter_keys(agent)]
    if required_action(agent):
        return [key for key in keys if key != "task.action"]
    return keys


def _refuse_repeats(varied: Sequence[str], fixed: Sequence[str], known: list[str]) -> None:
    def full(key: str) -> str:
        return full_key(key, known) if has_setting(known, key) else key

    settings, taken = list(map(full, varied)), set(map(full, fixed))
    for setting in settings:
        if settings.count(setting) > 1:
            raise InputError(f"{setting} is varied twice. Give all its values in one --vary.")
        if setting in taken:
            raise InputError(f"{setting} is both set and varied. Leave one of them out.")


def has_setting(keys: list[str], key: str) -> bool:
    try:
        return bool(full_key(key, keys))
    except InputError:
        return False
