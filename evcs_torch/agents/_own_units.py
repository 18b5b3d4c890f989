"""Reading some features out of an observation in their own units, for a network that needs them."""

from collections.abc import Sequence
from typing import Annotated, Self

import torch
from pydantic import Field, model_validator
from torch import Tensor, nn

from evcs_torch._schema import Section
from evcs_torch.envs._observer import Observer


class OwnUnitsSpec(Section):
    columns: tuple[Annotated[int, Field(ge=0)], ...] = Field(max_length=10_000)
    shift: tuple[float, ...]
    scale: tuple[Annotated[float, Field(gt=0)], ...]

    @model_validator(mode="after")
    def _one_of_each(self) -> Self:
        if not len(self.columns) == len(self.shift) == len(self.scale):
            raise ValueError("must have a shift and a scale for each column")
        return self

    @classmethod
    def of(cls, observer: Observer, names: Sequence[str]) -> "OwnUnitsSpec":
        """For the features with these names. None may be a price, since those are squashed."""
        columns = [observer.names.index(name) for name in names]
        _, shift, scale = (each[columns].tolist() for each in observer.transform)
        return cls(columns=columns, shift=shift, scale=scale)


class OwnUnits(nn.Module):
    """From (num_envs, features) to (num_envs, columns)."""

    columns: Tensor
    shift: Tensor
    scale: Tensor

    def __init__(self, spec: OwnUnitsSpec) -> None:
        super().__init__()
        for name, values in spec:
            self.register_buffer(name, torch.tensor(values, dtype=torch.float32))

    def forward(self, obs: Tensor) -> Tensor:
        return obs[:, self.columns.long()] / self.scale + self.shift
