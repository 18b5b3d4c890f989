"""The cells of a study: one run each, with every setting resolved before any of them starts."""

import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from evcs_torch._config import nest, setting_keys
from evcs_torch._errors import InputError
from evcs_torch.agents._recipe import algorithm_class, hyperparameter_keys, required_action
from evcs_torch.envs._station import Station
from evcs_torch.envs._task import Task, label, with_code
from evcs_torch.runs._settings import Recipe, Settings, flatten, resolve

DEFAULT_PRIORITY = Task().priority
_MAX_CELLS = 100_000
_OWN_KEYS = [*setting_keys(Recipe), *setting_keys(Station)]
_AXES = {"task.representation": "representations", "train.seed": "seeds", "train.device": "device"}


class Cell(NamedTuple):
    name: str  # of its run folder
    settings: Settings


class Baseline(NamedTuple):
    name: str  # of its file
    policy: str
    priority: str  # empty for those that share out the power themselves


Job = Cell | Baseline


def grid(
    env: str | Path,
    agents: Sequence[str | Path],
    representations: Sequence[Any],
    priorities: Sequence[Any],
    seeds: int,
    settings: Mapping[str, Any],
    stored: Sequence[Settings] = (),
) -> list[Cell]:
    """Agents x representations x priorities x seeds. With no priorities, each agent's own."""
    if not (agents and representations):
        raise InputError("A study needs at least one agent and one representation.")
    check_seeds(seeds, len(agents) * len(representations) * max(len(priorities), 1))
    axes = _AXES | ({"task.priority": "priorities"} if priorities else {})
    representations, priorities = (
        _named(representations, "representation"),
        _named(priorities, "priority"),
    )
    rules = [{"task.priority": rule} for rule in priorities] or [{}]
    cells, sources = [], dict[str, str | Path]()
    for agent, own in zip(agents, _share_out(env, agents, settings, axes), strict=True):
        for representation, rule in product(representations, rules):
            changes = own | rule | {"task.representation": representation}
            resolved = resolve(env, agent, changes, stored)
            stem = file_stem(resolved.agent.name) or "agent"
            if sources.setdefault(stem.casefold(), agent) != agent:
                raise InputError(
                    f"The agents {sources[stem.casefold()]} and {agent} would both be called "
                    f"'{stem}'. Give one of them another `name` in its [agent] table."
                )
            name = _with_priority(
                f"{stem}_{file_stem(label(representation))}", resolved.task.priority
            )
            cells += seeded(name, resolved, seeds)
    return cells


def _named(choices: Sequence[Any], setting: str) -> list[Any]:
    """With any functions imported, and each known by a name that no other has."""
    bound = [with_code({setting: choice}, Path())[setting] for choice in choices]
    refuse_twins([label(each) for each in bound if isinstance(each, str)], setting)
    return bound


def refuse_twins(names: Sequence[str], kind: str) -> None:
    stems = [file_stem(name).casefold() for name in names]
    for name, stem in zip(names, stems, strict=True):
        if stems.count(stem) > 1:
            raise InputError(
                f"More than one {kind} would be called '{name}'. Give each a name of its own."
            )


def file_stem(name: str) -> str:
    return re.sub(r"[^\w.-]+", "-", name).strip(".-")[:60]


def check_seeds(seeds: int, cells_per_seed: int) -> None:
    if not isinstance(seeds, int) or seeds < 1:
        raise InputError(f"seeds is how many to run, so it must be 1 or more, not {seeds!r}.")
    if seeds * cells_per_seed > _MAX_CELLS:
        raise InputError(f"{seeds:,} seeds make more than {_MAX_CELLS:,} runs. Give fewer.")


def seeded(name: str, settings: Settings, seeds: int) -> list[Cell]:
    return [Cell(f"{name}_seed{seed}", with_training(settings, seed=seed)) for seed in range(seeds)]


def with_training(settings: Settings, **changes: Any) -> Settings:
    return settings.model_copy(update={"train": settings.train.model_copy(update=changes)})


def baselines_of(cells: Sequence[Cell]) -> list[Baseline]:
    priorities = (cell.settings.task.priority for cell in cells)
    return baselines_for(priorities, bool(cells[0].settings.site.charges))


def baselines_for(priorities: Iterable[str], has_peaks: bool) -> list[Baseline]:
    """The rule matters to `immediate` and `latest` under a cap, so they follow the study's."""
    ruled = product(("immediate", "latest"), {label(rule): rule for rule in priorities}.values())
    return [
        *(Baseline(_with_priority(policy, rule), policy, rule) for policy, rule in ruled),
        *(
            Baseline(policy, policy, "")
            for policy in ["threshold"] * has_peaks + ["planner", "optimal"]
        ),
    ]


def _with_priority(name: str, priority: str) -> str:
    """A name does not depend on which other rules are studied, so that more can be added."""
    return name if priority == DEFAULT_PRIORITY else f"{name}_{file_stem(label(priority))}"


def _share_out(
    env: str | Path,
    agents: Sequence[str | Path],
    settings: Mapping[str, Any],
    axes: Mapping[str, str],
) -> list[dict[str, Any]]:
    """For each agent, those of `settings` that it has."""
    choice = {key: settings[key] for key in settings if key.endswith(("algorithm", "policy"))}
    keys = []
    for agent in (resolve(env, each, choice).agent for each in agents):
        own = _OWN_KEYS + [f"agent.hyperparameters.{key}" for key in hyperparameter_keys(agent)]
        if required_action(algorithm_class(agent.algorithm)):
            own = [key for key in own if key != "task.action"]
        keys.append(own)
    known = [key for own in keys for key in own] + _OWN_KEYS
    shares: list[dict[str, Any]] = [{} for _ in agents]
    for key, value in settings.items():
        (full,) = flatten(nest({key: None}, known))
        if full in axes:
            name = axes[full]
            raise InputError(f"A study sets {full} for each run. Give --{name} instead.")
        takers = [share for share, own in zip(shares, keys, strict=True) if has_setting(own, key)]
        for share in takers or shares:
            share[key] = value
    return shares


def has_setting(keys: list[str], key: str) -> bool:
    try:
        return bool(nest({key: None}, keys))
    except InputError:
        return False
