"""The base of every group of settings."""

from collections.abc import Callable
from typing import Any

from pydantic import BaseModel, ConfigDict, WrapValidator


class Section(BaseModel):
    """A table of settings. It is immutable, and refuses unknown keys, NaN and infinity."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


def _keep_code(value: Any, check: Callable[[Any], Any]) -> Any:
    check(value)
    return value


# For values that may hold a `Code`, which validation would otherwise turn into plain text.
MayHoldCode = WrapValidator(_keep_code)
