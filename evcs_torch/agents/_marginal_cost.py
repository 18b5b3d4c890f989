"""The derivative of the simulator: what a little more need would have cost each vehicle.

Think of a twin of a vehicle, with one slot more need (or less). In every slot the policy closes
some share of the gap between the two, at that slot's price; the rest of the gap is carried on.
So the marginal cost is a weighted mean of later prices, found in one pass backwards through time.
"""

from typing import NamedTuple

import torch
from torch import Tensor


class Trace(NamedTuple):
    """A batch of episodes. The first four are (slots, stays), the others (slots, stations)."""

    closing_more: Tensor  # the share of its gap that the twin with more need closes
    closing_less: Tensor  # and the twin with less
    charged: Tensor  # where its energy lay between its own lower (0) and upper (1) bounds
    refused: Tensor  # the energy that it asked for and the cap withheld
    price: Tensor
    overloaded: Tensor  # whether the cap was below what the deadlines needed


def cost_of_waiting(
    trace: Trace, station: Tensor, unmet_price: float, own_price: Tensor | None = None
) -> Tensor:
    """(slots, stays): what putting energy off to later cost, less its price at the time.

    While the cap binds, energy for one vehicle is taken from another, so its price is what
    waiting costs the vehicles that were refused. An `own_price` of (slots, stations) is taken off
    in place of that.
    """
    more = less = torch.full_like(trace.charged[0], unmet_price)
    result, capped = torch.empty_like(trace.charged), bool(trace.refused.any())
    for slot in reversed(range(len(result))):
        price = trace.price[slot]
        if capped:
            refused, zeros = trace.refused[slot], torch.zeros_like(price)
            amount = zeros.index_add(0, station, refused)
            worth = zeros.index_add(0, station, refused * less) / amount.clamp(min=1e-9)
            price = torch.where(amount > 0, price.maximum(worth), price)
            price = price.masked_fill(trace.overloaded[slot], unmet_price)
        paid = (price if own_price is None else own_price[slot])[station]
        price = price[station]
        # A vehicle that charged is compared with its twin that did not, and the other way round.
        result[slot] = torch.lerp(less, more, trace.charged[slot]) - paid
        more = torch.lerp(more, price, trace.closing_more[slot])
        less = torch.lerp(less, price, trace.closing_less[slot])
    return result


def peak_shares(total: Tensor, start_peak: Tensor, softness: float) -> Tensor:
    """Return each slot's share of the responsibility for the month's peak, (slots, stations)."""
    return torch.softmax(torch.cat([start_peak[None], total]) / softness, 0)[1:]
