"""The learned rival of the paper's counts: one small network on each vehicle, summed over them.

A sum does not depend on the order of its terms, so neither does the policy (Deep Sets).
"""

from collections.abc import Sequence

import torch
from gymnasium import spaces
from pydantic import Field
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from torch import Tensor, nn

from evcs_torch._schema import Section
from evcs_torch.envs._representations import SET_COLUMNS

# What counts as much for a vehicle's hours of demand, hours of laxity and kW. On an inverse
# hyperbolic sine, the last hours of laxity are told apart as finely as by the paper's groups.
_KNEES, _CENTRES = (0.5, 0.5, 3.0), (1.5, 2.0, 1.5)


class PoolSpec(Section):
    before: int = Field(ge=0, le=10**7)  # features ahead of the vehicles' in an observation
    ports: int = Field(ge=1, le=10_000)
    after: int = Field(ge=0, le=10**7)
    width: int = Field(ge=1, le=10**7)

    @property
    def inputs(self) -> int:
        return self.before + len(SET_COLUMNS) * self.ports + self.after


class SetPool(nn.Module):
    """An observation, with the list of vehicles replaced by `width` sums over it."""

    knees: Tensor
    centres: Tensor

    def __init__(self, spec: PoolSpec) -> None:
        super().__init__()
        self.spec, self.outputs = spec, spec.before + spec.width + spec.after
        self.each = nn.Sequential(nn.Linear(len(_KNEES), spec.width), nn.Tanh())
        self.register_buffer("knees", torch.tensor(_KNEES))
        self.register_buffer("centres", torch.tensor(_CENTRES))

    def forward(self, obs: Tensor, rows: Tensor | None = None) -> Tensor:
        """`rows` is (stations, SET_COLUMNS, any ports), in place of the observation's own."""
        spec = self.spec
        before, listed, after = obs.split(
            [spec.before, len(SET_COLUMNS) * spec.ports, spec.after], 1
        )
        rows = listed.unflatten(1, (len(SET_COLUMNS), spec.ports)) if rows is None else rows
        present, vehicles = rows[:, 0] > 0, rows[:, 1:].transpose(1, 2)
        if obs.device.type == "cpu" and not torch.compiler.is_compiling():
            # Most ports are empty. Leaving them out would make a GPU wait for the host.
            station, port = present.nonzero(as_tuple=True)
            sums = obs.new_zeros(len(obs), spec.width)
            sums = sums.index_add(0, station, self._describe(vehicles[station, port]))
        else:
            sums = (self._describe(vehicles) * present[..., None]).sum(1)
        return torch.cat([before, sums * (4 / spec.ports), after], 1)  # a quarter full is usual

    def _describe(self, vehicles: Tensor) -> Tensor:
        return self.each(torch.asinh(vehicles / self.knees) - self.centres)


class SetExtractor(BaseFeaturesExtractor):
    """A Stable-Baselines3 (SB3) features extractor for the representation `set`.

    It applies one small layer to each vehicle and sums the results, so the order of the vehicles
    does not matter (the method is known as Deep Sets). Recipes use it automatically. With plain
    SB3, name it as `features_extractor_class` in `policy_kwargs`, and give `feature_names` in
    `features_extractor_kwargs`.

    Args:
        observation_space: The observation space of one station. SB3 supplies it.
        feature_names: The environment's `feature_names`.
        width: The number of units in the layer, and so the number of sums.
    """

    def __init__(
        self, observation_space: spaces.Space, feature_names: Sequence[str], width: int = 16
    ) -> None:
        listed = [column for column, name in enumerate(feature_names) if name.startswith("set_")]
        if not listed:
            raise ValueError("SetExtractor needs an environment with representation='set'.")
        after, ports = len(feature_names) - 1 - listed[-1], len(listed) // len(SET_COLUMNS)
        pool = SetPool(PoolSpec(before=listed[0], ports=ports, after=after, width=width))
        super().__init__(observation_space, pool.outputs)
        self.pool = pool

    def forward(self, observations: Tensor) -> Tensor:
        """Replace the list of vehicles in each observation by the sums over those vehicles.

        Args:
            observations: A tensor of shape `(batch, features)`.

        Returns:
            A tensor of shape `(batch, features_dim)`. It has the `width` sums in place of the
                vehicles' features, and the other features unchanged.
        """
        return self.pool(observations)
