"""A limit on a station's power that is learned, and handing it out with gradients."""

from typing import Self

import torch
from pydantic import Field, model_validator
from torch import Tensor, nn

from evcs_torch._schema import Section
from evcs_torch.agents._own_units import OwnUnits, OwnUnitsSpec
from evcs_torch.sim._allocation import allocate, score_priority

_OF_A_CHARGE = ("counts", "peak_kw", "recent_high_kw", "recent_mean_kw")
_NO_LIMIT_KW = 1e9
_ROUNDING_KW = 1e-3  # kept free, so that rounding never raises a peak
_FIRST_OFFSET = 0.75  # a target below the month's peak has no gradient, so it starts high
_TINY = 1e-9


def limit_features(charges: int) -> list[str]:
    """The names of the features that the limit is set from, in the order in which it reads them."""
    each = [f"charge_{n}_{name}" for name in _OF_A_CHARGE for n in range(1, charges + 1)]
    return ["net_load_kw", "month_left", *each]


class LimitSpec(Section):
    charges: int = Field(ge=1, le=101)
    usual_kw: float = Field(gt=0)  # of the whole station, which is the unit of the offsets
    features: OwnUnitsSpec

    @model_validator(mode="after")
    def _has_its_features(self) -> Self:
        if len(self.features.columns) != len(limit_features(self.charges)):
            raise ValueError("its features do not fit its demand charges")
        return self


class LearnedLimit(nn.Module):
    """Keeps the site under each billed peak: the month's so far or, if higher, a peak target.

    A target is a learned offset from a learned blend of the building's recent highest and mean
    loads. It falls as the month runs out, since a higher peak then serves fewer days.
    """

    def __init__(self, spec: LimitSpec) -> None:
        super().__init__()
        self.spec, self.features = spec, OwnUnits(spec.features)
        self.offset = nn.Parameter(torch.zeros(spec.charges))
        self.blend = nn.Parameter(torch.zeros(spec.charges))
        self.fall = nn.Parameter(torch.zeros(spec.charges))

    def forward(self, obs: Tensor) -> Tensor:
        """(num_envs,) the most that the vehicles are to draw, in kW."""
        features = self.features(obs)
        net_load_kw, month_left = features[:, :1], features[:, 1:2]
        counts, peak_kw, high_kw, mean_kw = features[:, 2:].split(self.spec.charges, 1)
        offset = _FIRST_OFFSET + self.offset + self.fall * month_left.clamp(min=1 / 32).log() / 4
        base_kw = high_kw + (0.5 + self.blend) * (mean_kw - high_kw)
        room_kw = peak_kw.maximum(base_kw + offset * self.spec.usual_kw) - net_load_kw
        return room_kw.where(counts > 0.5, _NO_LIMIT_KW).amin(1)


def within_limit(
    limit_kw: Tensor, forced: Tensor, least: Tensor, wish: Tensor, score: Tensor
) -> Tensor:
    """Serve the highest scores first, up to `limit_kw`. The others are (num_envs, ports), in kW.

    An order has no gradient. So the gradient is that of a soft order, in which each vehicle gets a
    share of its wish that grows with its lead over the last one served.
    """
    limit_kw = limit_kw.clamp(max=_NO_LIMIT_KW) - _ROUNDING_KW
    with torch.no_grad():
        given = allocate(forced, wish, score_priority(score), wish, limit_kw)
        given = given * (given >= least - _TINY)
    if not (wish.requires_grad or limit_kw.requires_grad):
        return given

    with torch.no_grad():
        is_refused = given < wish - _TINY
        last_score = score.where(is_refused, -_NO_LIMIT_KW).amax(1, keepdim=True)
    served = torch.sigmoid(score - last_score)
    soft = torch.lerp(forced, wish, served)
    # What one vehicle gains, those near the end of the queue give up.
    nearness = ((wish - forced) * served * (1 - served)).detach()
    nearness = nearness / nearness.sum(1, keepdim=True).clamp(min=_TINY)
    soft = soft + nearness * (limit_kw - soft.sum(1))[:, None]
    return with_gradient_of(soft, given)


def with_gradient_of(smooth: Tensor, value: Tensor) -> Tensor:
    """`value`, through which gradients pass as if it were `smooth`."""
    return value.detach() + (smooth - smooth.detach()) if smooth.requires_grad else value
