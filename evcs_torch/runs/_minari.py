"""Demonstrations as a Minari dataset, from which the environment can be recovered."""

import shutil
import warnings
from dataclasses import replace
from typing import Any

import gymnasium
import numpy as np

from evcs_torch._config import setting_keys
from evcs_torch._errors import InputError
from evcs_torch._version import __version__
from evcs_torch.envs._origin import Origin
from evcs_torch.envs._station import Station


def minari_dataset(
    dataset_id: str,
    steps: dict[str, np.ndarray],
    origin: Origin,
    observation_space: gymnasium.Space,
    action_space: gymnasium.Space,
    teacher: str,
) -> Any:
    """Store `steps`, which have the names of the fields of `Demonstrations`."""
    try:
        import minari
        from minari.dataset.minari_dataset import parse_dataset_id
        from minari.storage import get_dataset_path
    except ImportError:
        raise InputError(
            "A Minari dataset needs the minari extra, which is not installed. In the project's "
            'folder, run: pip install ".[minari]"'
        ) from None
    try:
        parse_dataset_id(dataset_id)
    except (ValueError, TypeError):
        raise InputError(f"{dataset_id!r} is not an id such as workplace/optimal-v0.") from None
    folder = get_dataset_path(dataset_id)
    if folder.exists():
        raise InputError(
            f"The Minari dataset {dataset_id} exists. Give another version, or delete it first "
            "with minari.delete_dataset()."
        )
    spec = replace(gymnasium.spec("evcs_torch/Station-v0"), kwargs=_keywords(origin))
    is_recoverable = _can_be_imported(origin.settings.task.own_code)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "`(author|author_email|code_permalink)` is set")
            warnings.filterwarnings("ignore", "`eval_env` is set|env_spec is None")
            return minari.create_dataset_from_buffers(
                dataset_id,
                _episodes(steps),
                env=spec if is_recoverable else None,
                eval_env=spec if is_recoverable else None,
                algorithm_name=teacher,
                description=f"'{teacher}' on the {origin.days} days, by evcs-torch {__version__}.",
                observation_space=observation_space,
                action_space=action_space,
            )
    except BaseException:
        shutil.rmtree(folder, ignore_errors=True)  # half a dataset would block the next try
        raise


def _can_be_imported(own_code: dict[str, str]) -> bool:
    """Whether another program could find the user's functions by their names. It warns if not."""
    for setting, reference in own_code.items():
        if "<" in reference or reference.startswith("__main__"):
            warnings.warn(
                f"The dataset cannot recover its environment, since the {setting} is a lambda or "
                "lies in a script. To allow that, move it to a file, and give it as ideas.py:name.",
                stacklevel=4,
            )
            return False
    return True


def _episodes(steps: dict[str, np.ndarray]) -> list[Any]:
    from minari.data_collector import EpisodeBuffer

    ends = np.flatnonzero(steps["terminated"]) + 1
    episodes = []
    for first, end in zip([0, *ends[:-1]], ends, strict=True):
        own = {name: values[first:end] for name, values in steps.items()}
        episode: dict[str, Any] = {
            "observations": np.concatenate([own["observations"], own["next_observations"][-1:]]),
            "actions": own["actions"],
            "rewards": own["rewards"],
            "terminations": own["terminated"],
            "truncations": np.zeros_like(own["terminated"]),
            "infos": {"free": np.append(own["free"], False)},  # one for each observation
        }
        episodes.append(EpisodeBuffer(**episode))
    return episodes


def _keywords(origin: Origin) -> dict[str, Any]:
    """Return every setting of the station, so that it can be made again with no station file."""
    keywords: dict[str, Any] = {"days": origin.days}
    tables = origin.settings.model_dump(mode="json")
    for key in setting_keys(Station):
        *names, last = key.split(".")
        table: Any = tables
        for name in names:
            table = table and table[name]
        if table is not None and names != ["mix"]:
            keywords[key] = table[last]
    return keywords
