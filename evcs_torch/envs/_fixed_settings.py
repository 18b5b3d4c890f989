"""Saying so when a setting is assigned to an environment, where it would do nothing."""

import warnings
from typing import Any

from evcs_torch._config import setting_keys
from evcs_torch.envs._station import Station

_SETTINGS = {key.rpartition(".")[2] for key in setting_keys(Station)}


class FixedSettings:
    """Warns when a setting is assigned. Programs may keep notes this way, so it is no error."""

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in _SETTINGS:
            super().__setattr__(name, value)
            return
        warnings.warn(
            f"Setting {name} on an environment does not change its stations. Make a new one with "
            f"{name}={value!r:.40}, and with scaling=this_one to keep the observations' scale.",
            stacklevel=2,
        )
        vars(self)[name] = value
