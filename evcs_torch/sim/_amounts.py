"""Arithmetic on amounts of energy, which are integers or, for gradients, floats.

These are the only functions of a step that depend on the type. On integers they round, so that
every result is exact. On floats they do not, since rounding has no gradient.

A float that becomes an integer must have the same last digit on every device. Compiled for a GPU, a
float32 division is approximate, and a product is not rounded before a sum. A division by a plain
number becomes a product there even when it is not compiled. `quotient`, `product` and `settled`
guard against those, and `.ci/check-gpu` finds any place that lacks one.
"""

from typing import Any

import torch
from torch import Tensor

HALF_UNIT = 0.5  # a float amount below this would have been rounded to nothing
_HUGE = 1e37
_SETTLED_STEPS = 2.0**16  # in one unit


def at_least(value: Any, low: Any) -> Any:
    """Hold a tensor or an array above a bound, which may be a number."""
    return value.clip(low, None)


def at_most(value: Any, high: Any) -> Any:
    """Hold a tensor or an array under a bound, which may be a number."""
    return value.clip(None, high)


def quotient(value: Tensor, by: Tensor | float) -> Tensor:
    """A finite `value` over `by`, rounded as IEEE 754 says on every device."""
    if not isinstance(by, Tensor):
        by = value.detach().clamp(by, by)  # a tensor that the compiler cannot see to be constant
    if not torch.compiler.is_compiling() or value.dtype == torch.float64:
        return value / by
    # Rounding twice does no harm, since float64 has over twice the digits of float32.
    return (_kept(value.float()).double() / _kept(by.float()).double()).float()


def product(value: Tensor, by: Tensor | float) -> Tensor:
    """`value` times `by`, rounded before any sum that follows."""
    return _kept(value * by)


def _kept(value: Tensor) -> Tensor:
    """Return the same value through an operation that no compiler merges with its neighbours."""
    return value.clamp(max=_HUGE) if torch.compiler.is_compiling() else value


def settled(value: Tensor, like: Tensor) -> Tensor:
    """Drop the last digits of a float64 that is to become an integer, as `like` may be.

    Exact integers and halves then round alike on every device.
    """
    if like.is_floating_point():
        return value
    return (value * _SETTLED_STEPS).round() / _SETTLED_STEPS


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
