"""Fitting vehicles' wishes into their circuits by a price on each, with gradients.

Serving vehicles in an order fills one phase and leaves the others idle. Here each full circuit
gets a price instead, and a vehicle charges as far as its score is above the prices that it pays.
"""

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

_PRICE_ROUNDS = 24
_SCALING_ROUNDS = 3
_MOST_GROWTH = 2.0  # in one of those. Without a bound, a tiny wish would have a huge gradient
_FIRST_WORTH = 3.0  # added to every score, so that at first only throughput counts
_WORTH_RANGE = 5.0  # to either side. The rounds could not raise a price much further
_STEP = 2.0  # of a price, for each factor of e by which its circuit is overloaded
_JUST_INSIDE = 1 - 1e-5  # so that the simulator has nothing to cut
_TINY = 1e-6


def within_circuits(weights: Tensor, limits_kw: Tensor, wish_kw: Tensor, score: Tensor) -> Tensor:
    """(num_envs, ports) kW, up to each wish and within every limit.

    `weights` is (num_envs, circuits, ports), and `limits_kw` is (num_envs, circuits).
    """
    shares, worth = (
        weights / (limits_kw[..., None] * _JUST_INSIDE).clamp(min=_TINY),
        _FIRST_WORTH + _WORTH_RANGE * torch.tanh(score),
    )

    def load(kw: Tensor) -> Tensor:
        return (kw[:, None] @ shares.mT)[:, 0]

    def taken(price: Tensor) -> Tensor:
        paid = (price[:, None] @ weights)[:, 0]
        return wish_kw * (logsigmoid(worth - paid) - logsigmoid(worth)).exp()

    with torch.no_grad():
        price, is_on = torch.zeros_like(limits_kw), (weights > 0).to(weights.dtype)
        # A vehicle on many circuits feels all their prices move, so each moves by less.
        step = _STEP / (weights * weights.sum(1, keepdim=True)).amax(2).clamp(min=_TINY)
        for _ in range(_PRICE_ROUNDS):
            price = (price + step * load(taken(price)).clamp(min=_TINY).log()).clamp(min=0)

    # Scaling each vehicle by its fullest circuit takes off any overload, and uses what is left.
    kw = taken(price)
    for _ in range(_SCALING_ROUNDS):
        fullest = (load(kw)[..., None] * is_on).max(1).values
        kw = (kw / fullest.clamp(min=1 / _MOST_GROWTH)).minimum(wish_kw)
    return kw
