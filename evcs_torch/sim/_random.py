"""Each station's own random numbers, from a Park-Miller generator.

The functions serve tensors, arrays and the CPU kernel alike.
"""

from typing import Any

from numba.extending import register_jitable

RANDOM_BITS = 31
RANDOM_MULTIPLIER, RANDOM_MODULUS = 48_271, 2**RANDOM_BITS - 1


@register_jitable
def next_random(random: Any) -> Any:
    """The generator's next state, which is also its next number."""
    return random * RANDOM_MULTIPLIER % RANDOM_MODULUS


@register_jitable
def uniform_below(highest: Any, random: Any) -> Any:
    """A whole number from 0 up to `highest`, chosen by a state of the generator."""
    return highest * random >> RANDOM_BITS
