"""Where a policy was trained: all that is needed to show it other days in the same way.

A run's `run.json` holds it. So does an environment's observation space, as JSON text, and that
space passes through SB3's wrappers into a model and its `.zip` file.
"""

import json
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal

from pydantic import ConfigDict, Field

from evcs_torch._code import bind, name_of
from evcs_torch._config import read_text, validate
from evcs_torch._errors import InputError
from evcs_torch._protect import MANIFEST
from evcs_torch._schema import Section
from evcs_torch.envs._fingerprints import Fingerprints, changed_function
from evcs_torch.envs._scaling import Scaling
from evcs_torch.envs._station import Station
from evcs_torch.envs._task import BUILT_IN, OBSERVED, Task

RUN_FORMAT = 9  # earlier formats lack some keys, whose defaults give their behaviour
_FIRST_TO_ASK_OF_NET_METERS = 9
ATTRIBUTE = "evcs_torch_origin"
Part = Literal["all", "train", "validation", "test"]


class _StationOf(Station):
    model_config = ConfigDict(extra="ignore")  # a run's settings hold its recipe too


class Origin(Section):
    model_config = ConfigDict(extra="ignore")

    format: int = Field(RUN_FORMAT, ge=1, le=RUN_FORMAT)  # that of a run with the same keys
    settings: _StationOf
    scaling: Scaling
    fingerprints: Fingerprints = Field(default_factory=dict)
    days: Part = "train"
    ports: int = Field(1, ge=1, le=20_000)

    def task_for(self, changes: Mapping[str, Any], trust: bool, *fixed: str) -> Task:
        """Its task with the user's `changes`, of which none may alter what is observed or `fixed`.

        The functions that it names must be among the changes, or already imported, or trusted.
        """
        trained = self.settings.task
        task = validate(Task, dict(trained) | dict(changes))
        for key in (*OBSERVED, *fixed):
            # Functions are told apart below, by what they return.
            both_own = key in task.own_code and key in trained.own_code
            if not both_own and getattr(task, key) != getattr(trained, key):
                raise cannot_change(key, getattr(trained, key))
        if trust:
            task = task.model_copy(
                update={key: bind(task.own_code[key], key) for key in task.own_code}
            )
        # Another rule or reward may be tried, but not under the name of the one that was trained.
        others = [
            key for key in BUILT_IN if name_of(getattr(task, key)) != name_of(getattr(trained, key))
        ]
        same = task.built_in(*(key for key in others if key not in OBSERVED))
        if problem := changed_function(same, self.scaling, self.fingerprints):
            raise InputError(f"The policy cannot be used: {problem}.")
        return task


def migrated(stored: Any) -> Any:
    """Add to the tables of an earlier format what the present defaults would not give.

    Up to format 8, a load beside a solar file was always taken as the building's own.
    """
    with suppress(LookupError, TypeError, AttributeError):  # validation names what is damaged
        if stored["format"] < _FIRST_TO_ASK_OF_NET_METERS:
            settings = stored["settings"]
            for place in (settings, *settings.get("mix", {}).get("stations", ())):
                named = {key.removeprefix("test_") for key, value in place["data"].items() if value}
                if "load" in named and named & {"solar", "dataset"}:
                    place["data"]["load_meter"] = "gross"
    return stored


def cannot_change(key: str, value: Any) -> InputError:
    return InputError(f"The policy was trained with {key} = {value!r}, which cannot change.")


def origin_of(source: Any) -> Origin:
    """Return the origin of a run folder, an environment of ours, or an SB3 model trained on one."""
    if isinstance(source, str | Path):
        path = Path(source).expanduser() / MANIFEST
        if not path.is_file():
            raise InputError(f"There is no run in {source} to take the scaling from.")
        return _parsed(read_text(path), path)
    if origin := carried_origin(source):
        return origin
    raise InputError(
        f"There is no scaling to take from this {type(source).__name__}. Give a run folder, or an "
        "environment of evcs-torch under no wrapper that changes its observations."
    )


def carried_origin(source: Any) -> Origin | None:
    """Return the origin of an environment or a model, with any functions that it still holds."""
    space = getattr(source, "single_observation_space", None)
    space = getattr(source, "observation_space", None) if space is None else space
    if not hasattr(space, ATTRIBUTE):
        return None
    origin = _parsed(getattr(space, ATTRIBUTE), f"The {type(source).__name__}'s origin")
    live = _live_task(source) if origin.settings.task.own_code else None
    if live is None:
        return origin
    return origin.model_copy(update={"settings": origin.settings.model_copy(update={"task": live})})


def _parsed(text: str, source: object) -> Origin:
    try:
        return validate(Origin, migrated(json.loads(text)))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{source} is damaged, or from a newer evcs-torch: {error}") from None


def _live_task(source: Any) -> Task | None:
    env = source.get_env() if hasattr(source, "get_env") else source
    with suppress(AttributeError):  # a model or a VecNormalize may have been loaded without one
        return getattr(env, "unwrapped", env).task
    with suppress(AttributeError):
        return env.get_attr("task")[0]
    return None
