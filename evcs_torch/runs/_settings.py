"""All the settings of a run: a recipe, then a station file, then the user's own changes."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, Literal

from pydantic import Field

from evcs_torch._code import bind, name_of
from evcs_torch._config import bundled, find_toml, merge, nest, read_toml, setting_keys, validate
from evcs_torch._errors import InputError
from evcs_torch._schema import Section
from evcs_torch.agents._recipe import (
    Agent,
    hyperparameter_keys,
    model_keywords,
    required_action,
)
from evcs_torch.agents._recipe_code import map_code
from evcs_torch.data._source import without_answers
from evcs_torch.envs._station import Station, anchored, station_tables, with_changes
from evcs_torch.envs._task import Task

_FIRST_EDITION = "agents/edition-1"
_COPIES_UNDER_CIRCUITS = 8  # the default of `augment` there


class Training(Section):
    """Where training runs, how often it is validated, and which policy is kept."""

    seed: int = Field(0, ge=0, lt=2**32)
    """The seed of training. The same seed gives the same result on the same machine with the same
    number of threads.
    """
    device: str = "auto"
    """The device to train on: `auto`, `cpu`, `cuda` or `cuda:N`. See
    [GPUs](../performance.md#gpus).
    """
    backend: str = "auto"
    """The code that steps the simulator: `auto`, `fused`, `tensor`, `compiled` or `cuda-graphs`, as
    for [`make`](python.md#make).
    """
    threads: int = Field(1, ge=1, le=1024)
    """The number of CPU threads. It is a fixed number because the rounding of a sum depends on how
    it is split among threads.
    """
    validations: int = Field(20, ge=1, le=10_000)
    """How many times during training the policy is evaluated on the validation days."""
    keep: Literal["best", "last"] = "best"
    """Which of the validated policies the run keeps. Choose `last` if the validation days are in
    another season than the test days.
    """


class Recipe(Section):
    """An agent's file."""

    agent: Agent
    train: Training = Training()
    task: Task = Task()


class Settings(Station):
    agent: Agent
    train: Training = Training()


def recipe_file(
    env: str | Path,
    agent: str | Path,
    variants: Sequence[Mapping[str, Any]],
    stored: Iterable[Settings],
) -> Path:
    """A built-in recipe is taken in its first edition if a `stored` run was begun with that.

    `variants` are the sets of overrides with which it is to be run.
    """
    present = find_toml(agent, "agents", "agent")
    first_edition = bundled(_FIRST_EDITION).get(agent) if isinstance(agent, str) else None
    begun = [_recipe_of(each) for each in stored]
    if first_edition and begun:
        for path in (present, first_edition):
            with suppress(InputError):  # the overrides may suit only one edition
                if any(_recipe_of(resolve(env, path, each)) in begun for each in variants):
                    return path
    return present


def _recipe_of(settings: Settings) -> dict[str, Any]:
    """What the runs of one agent in a study have in common."""
    axes = ("task.representation", "task.priority")
    keys = comparable(settings).items()
    return {k: v for k, v in keys if k.startswith(("agent.", "task.")) and k not in axes}


def resolve(env: str | Path, agent: str | Path, overrides: Mapping[str, Any]) -> Settings:
    path = find_toml(agent, "agents", "agent")
    recipe = read_toml(path)
    validate(Recipe, recipe, path)
    recipe = merge({"agent": {"name": path.stem}}, with_imports(recipe, path.parent))
    station = station_tables(env)
    settings = change(merge(recipe, station), overrides)

    def is_chosen(key: str, *files: Mapping[str, Any]) -> bool:
        in_a_file = any(
            key in tables.get(name, {}) for tables in files for name in ("agent", "task")
        )
        return in_a_file or any(each.endswith(key) for each in overrides)

    site, task = settings.site, settings.task
    # A recipe's `rich` asks for all that there is to see, and a site with a building has more.
    has_more = settings.has_building or (task.recent_load and site.charges)
    if task.context == "rich" and has_more and not is_chosen("context", station):
        task = task.model_copy(update={"context": "site"})
    # With no lower bound, a fraction of the upper bound cannot express "charge only the vehicles
    # that are believed unable to wait".
    needs_a_level = task.habits and site.drivers != "exact" and not site.enforce_floor
    if task.action == "fraction" and needs_a_level and not is_chosen("action", recipe, station):
        task = task.model_copy(update={"action": "laxity-level"})
    # A day's episode cannot show a learned limit how seldom a battery may run out in a month.
    if site.battery and task.recent_load and not is_chosen("hold_peaks", recipe, station):
        task = task.model_copy(update={"hold_peaks": True})
    if not site.charges:
        task = task.built_in("hold_peaks")
    learner = settings.agent
    if site.has_circuits and not is_chosen("augment", recipe):
        learner = learner.model_copy(update={"augment": _COPIES_UNDER_CIRCUITS})
    return settings.model_copy(update={"task": task, "agent": learner})


def with_imports(tables: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Do as `anchored` does, and import the agent's classes too. Use it only on trusted tables."""
    tables = anchored(tables, folder)
    if isinstance(tables.get("agent"), Mapping):
        tables["agent"] = map_code(tables["agent"], partial(bind, folder=folder))
    return tables


def change(tables: Mapping[str, Any], overrides: Mapping[str, Any]) -> Settings:
    """Apply `overrides`, and give the algorithm the action form that it needs."""
    # The algorithm and the policy decide which other names are valid.
    choice = {key: overrides[key] for key in overrides if key.endswith(("algorithm", "policy"))}
    own = [*setting_keys(Recipe), *setting_keys(Station)]
    agent = validate(Agent, merge(tables, with_imports(nest(choice, own), Path()))["agent"])
    keywords = hyperparameter_keys(agent)
    changes = nest(overrides, own + [f"agent.hyperparameters.{key}" for key in keywords])
    settings = validate(Settings, with_changes(tables, with_imports(changes, Path())))
    model_keywords(settings.agent)  # so that a slip is found before any data is read

    action, asked = required_action(agent), settings.task.action
    if action and changes.get("task", {}).get("action", action) != action:
        raise InputError(f"{agent.algorithm} needs the action form '{action}', not '{asked}'.")
    if asked == "per-vehicle" != action:
        raise InputError(
            "Only the per-vehicle agent, and gradient with its own policy, can be trained with "
            "per-vehicle actions."
        )
    if action == "per-vehicle" and settings.task.representation == "set":
        raise InputError(
            f"'{agent.name}' judges each vehicle itself, and has no use for the representation "
            "'set'. Give it another representation."
        )
    task = settings.task.model_copy(update={"action": action or asked})
    return settings.model_copy(update={"task": task})


def flatten(tables: Mapping[str, Any], depth: int = 9) -> dict[str, Any]:
    """Nested tables as dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in tables.items():
        if isinstance(value, Mapping) and value and depth > 1:
            flat |= {f"{key}.{inner}": each for inner, each in flatten(value, depth - 1).items()}
        else:
            flat[key] = value
    return flat


def comparable(settings: Settings) -> dict[str, Any]:
    """Return the settings by dotted key. The user's code goes by name, since its file may move."""
    tables = settings.model_dump(mode="json")
    tables["agent"] = map_code(tables["agent"], lambda reference, _: f"…:{name_of(reference)}")
    tables["task"] |= {key: f"…:{name_of(each)}" for key, each in settings.task.own_code.items()}
    for place in (tables, *tables["mix"]["stations"]):
        place["data"] = without_answers(place["data"])
    return flatten(tables)
