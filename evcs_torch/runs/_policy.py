"""A stored run's policy, ready to act. Any code that it needs is given again, or trusted."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from evcs_torch._code import bind
from evcs_torch._errors import InputError
from evcs_torch.agents._actor import Actor
from evcs_torch.agents._keeper import blank_model
from evcs_torch.agents._model_actor import ModelActor
from evcs_torch.agents._recipe_code import code_in, map_code
from evcs_torch.agents._rule_actor import BATTERY_RULES, RuleActor
from evcs_torch.baselines._surroundings import surroundings_of
from evcs_torch.data._schedule import Schedule
from evcs_torch.data._timeline import Timeline, without_battery
from evcs_torch.envs._origin import Origin
from evcs_torch.envs._replay import Replay
from evcs_torch.envs._scaling import Scaling
from evcs_torch.envs._task import Task
from evcs_torch.runs._run import Run


class RunPolicy(NamedTuple):
    task: Task
    actor: Actor


def origin_of_run(run: Run) -> Origin:
    manifest = run.manifest
    settings = dict(manifest.settings)
    return Origin(settings=settings, scaling=manifest.scaling, fingerprints=manifest.fingerprints)


def take_classes(run: Run, settings: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Split `settings` into those that supply a class of the run's recipe, and the rest."""
    named, classes, rest = code_in(run.manifest.settings.agent.model_dump()), {}, {}
    for key, value in settings.items():
        name = key.rpartition(".")[2]
        if name in named:
            classes[name] = bind(value, name)
        else:
            rest[key] = value
    return classes, rest


def run_policy(
    run: Run, task_changes: Mapping[str, Any], classes: Mapping[str, Any], trust: bool
) -> RunPolicy:
    """Return the run's task and actor. Only the priority rule may change. No reward is needed."""
    manifest, actor = run.manifest, run.checkpoint.actor
    fixed = [key for key in Task.model_fields if key not in ("priority", "reward")]
    try:
        task = origin_of_run(run).task_for({**task_changes, "reward": "cost"}, trust, *fixed)
        if isinstance(actor, ModelActor):

            def given(reference: str, key: str) -> Any:
                return classes.get(key) or (bind(reference, key) if trust else reference)

            agent = manifest.settings.agent
            agent = agent.model_copy(update=map_code(dict(agent), given))
            actor.model = blank_model(agent, manifest.settings.site, task, manifest.scaling)
            actor.ready()
    except InputError as error:
        raise InputError(f"Cannot use the run in {run.folder}. {error}") from error.__cause__
    return RunPolicy(task, actor)


def schedule_of(actor: Actor, timeline: Timeline, task: Task, scaling: Scaling) -> Schedule:
    """What a run's policy does on these days."""
    if not isinstance(actor, RuleActor):
        return Replay(timeline, task, scaling)(actor.ready())
    actor.spec.check_fits(timeline.site, scaling)
    if actor.spec.rule not in BATTERY_RULES:
        timeline = without_battery(timeline)
    decide = actor.within(surroundings_of(timeline, scaling.usual_stays, scaling.aims), scaling)
    return Replay(timeline, task, scaling).with_state(decide)
