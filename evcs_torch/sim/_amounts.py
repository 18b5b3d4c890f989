"""Arithmetic on amounts of energy, which are integers or, for gradients, floats.

These are the only functions of a step that ask which. On integers they round, so that every result
is exact. On floats they do not, since rounding has no gradient.
"""

from typing import Any

from torch import Tensor

HALF_UNIT = 0.5  # a float amount below this would have been rounded to nothing


def at_least(value: Any, low: Any) -> Any:
    """Hold a tensor or an array above a bound, which may be a number."""
    return value.clip(low, None)


def at_most(value: Any, high: Any) -> Any:
    """Hold a tensor or an array under a bound, which may be a number."""
    return value.clip(None, high)


def truncated(value: Tensor, like: Tensor) -> Tensor:
    """Give `value` the type of `like`. An integer drops the fraction."""
    return value.to(like.dtype)


def rounded(value: Tensor, like: Tensor) -> Tensor:
    """Give a `value` that is not negative the type of `like`. An integer is the nearest one."""
    return truncated(value if like.is_floating_point() else value + 0.5, like)


def nearest(value: Tensor, like: Tensor) -> Tensor:
    """As `rounded`, for a `value` of either sign."""
    return truncated(value if like.is_floating_point() else value.round(), like)


def rounded_up(value: Tensor, like: Tensor) -> Tensor:
    """Round `value` up if `like` holds integers. It keeps its type."""
    return value if like.is_floating_point() else value.ceil()


def divided(amount: Tensor, by: Tensor) -> Tensor:
    """Divide, and round integers down."""
    return amount / by if amount.is_floating_point() else amount // by


def down_to(amount: Tensor, quantum: int) -> Tensor:
    """Round down to a multiple of `quantum`. A quantum of 1 leaves a float as it is."""
    return amount if quantum == 1 else amount // quantum * quantum


def up_to(amount: Tensor, quantum: int) -> Tensor:
    """Round up to a multiple of `quantum`. A quantum of 1 leaves a float as it is."""
    return amount if quantum == 1 else down_to(amount + (quantum - 1), quantum)


def reaches(amount: Tensor, other: Tensor) -> Tensor:
    """Whether `amount` is at least `other`, whatever the last digits of floats are."""
    return amount > other - HALF_UNIT if amount.is_floating_point() else amount >= other


def running_sum(energy: Tensor) -> Tensor:
    """Add up along each row. The energies of one slot fit int32, which is faster than int64."""
    return energy.cumsum(1, dtype=energy.dtype)


def station_sum(energy: Tensor) -> Tensor:
    """(num_envs,) the sum over each station's vehicles."""
    return widened(energy.sum(1, dtype=energy.dtype))


def widened(amount: Tensor) -> Tensor:
    """Give one vehicle's amount the type of a whole station's: int64 or float64."""
    return amount if amount.is_floating_point() else amount.long()
