"""Building the PettingZoo environment, without importing that extra before it is needed."""

from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from evcs_torch._errors import InputError
from evcs_torch.envs._make import make


def make_pettingzoo(env: str | Path | Sequence[str | Path] = "workplace", **settings: Any) -> Any:
    """Build one station as a PettingZoo `ParallelEnv`, with an agent for each charger.

    An agent sees its own vehicle and the station's observation, and chooses its vehicle's power. It
    needs the extra `pettingzoo`.

    Args:
        env: A station's name or file, or a list of them, as for `make`.
        **settings: Any other argument of `make` or setting of a station file, except `num_envs` and
            `action`.
    """
    if find_spec("pettingzoo") is None:
        raise InputError(
            "This environment needs the pettingzoo extra, which is not installed. In the "
            'project\'s folder, run: pip install ".[pettingzoo]"'
        )
    from evcs_torch.envs._pettingzoo import ChargersEnv

    if any(key.rpartition(".")[2] in ("action", "num_envs") for key in settings):
        raise InputError(
            "The PettingZoo environment is one station with an action for each charger. Leave "
            "out `action` and `num_envs`."
        )
    return ChargersEnv(make(env, 1, **{"device": "cpu", **settings}, action="per-vehicle"))
