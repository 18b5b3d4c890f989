"""What training leaves behind: a deterministic policy that JSON and tensors describe in full."""

from collections.abc import Sequence
from copy import deepcopy
from typing import Annotated, Any, Literal

import numpy as np
import torch
from pydantic import Field
from torch import Tensor, nn

from evcs_torch._schema import Section
from evcs_torch.agents._set import PoolSpec, SetPool
from evcs_torch.envs._replay import Policy, WithMemory
from evcs_torch.envs._representations import set_rows
from evcs_torch.envs._vehicles import Vehicles

Size = Annotated[int, Field(ge=1, le=10**7)]
ACTIVATIONS: dict[str, type[nn.Module]] = {
    kind.__name__: kind
    for kind in (nn.Tanh, nn.ReLU, nn.LeakyReLU, nn.ELU, nn.GELU, nn.SiLU, nn.Mish, nn.Sigmoid)
}


class Actor(nn.Module):
    """`spec` says how to build it again, and `tensors` are its weights."""

    spec: Any

    def decide(self, obs: Tensor, vehicles: Vehicles) -> Tensor:
        """The action of each station."""
        raise NotImplementedError

    def ready(self) -> Policy:
        """For one replay or one controller. In float64, a decision does not depend on its batch."""
        return deepcopy(self).double().eval().decide

    def tensors(self) -> dict[str, Tensor]:
        return self.state_dict()

    def restore(self, tensors: dict[str, Tensor]) -> None:
        if any(tensor.dtype != torch.float32 for tensor in tensors.values()):
            raise ValueError("its weights are not float32")
        self.load_state_dict(tensors, assign=True)

    def named_weights(self, feature_names: Sequence[str]) -> dict[str, float]:
        """The weight of each feature and the bias, if that is all there is to the policy."""
        return {}

    def parameter_count(self) -> int:
        return sum(parameter.numel() for parameter in self.parameters())


class NetworkSpec(Section):
    kind: Literal["network"] = "network"
    inputs: Size
    layers: tuple[Size | str, ...]  # the width of a linear layer, or the name of an activation
    action_range: tuple[float, float] | None  # None when the best-valued level is chosen
    battery: bool = False  # whether a second output follows, from -1 to 1
    memory: tuple[Size, Size] | None = None  # the width and depth of an LSTM that comes first
    pool: PoolSpec | None = (
        None  # what sums up the vehicles of the `set` representation, before all
    )


class NetworkActor(Actor):
    """A stack of layers on the observation, as every SB3 policy's deterministic action is."""

    def __init__(self, spec: NetworkSpec) -> None:
        super().__init__()
        self.spec, self.layers, width = spec, nn.Sequential(), spec.inputs
        if spec.pool:
            self.pool = SetPool(spec.pool)
            width = self.pool.outputs
        if spec.memory:
            self.lstm, width = nn.LSTM(width, *spec.memory), spec.memory[0]
        for layer in spec.layers:
            if isinstance(layer, str):
                self.layers.append(ACTIVATIONS[layer]())
            else:
                self.layers.append(nn.Linear(width, layer))
                width = layer
        self._recalled: tuple[Tensor, Tensor] | None = None

    def forward(self, obs: Tensor) -> Tensor:
        """From the observation alone."""
        return self._act(self.pool(obs) if self.spec.pool else obs)

    def decide(self, obs: Tensor, vehicles: Vehicles) -> Tensor:
        obs = obs.to(next(self.parameters()).dtype)
        # From the view, which holds every vehicle though there be more than in training.
        return self._act(
            self.pool(obs, set_rows(vehicles).to(obs.dtype)) if self.spec.pool else obs
        )

    def ready(self) -> Policy:
        copy = deepcopy(self).double().eval()
        return WithMemory(copy.decide, copy.forget) if self.spec.memory else copy.decide

    def forget(self, rows: np.ndarray) -> None:
        for part in self._recalled or ():
            part[:, rows.nonzero()[0]] = 0

    def _act(self, features: Tensor) -> Tensor:
        output = self.layers(self._remember(features) if self.spec.memory else features)
        if self.spec.action_range is None:
            return output.argmax(1)
        total = output[:, :1].clamp(*self.spec.action_range)
        return torch.cat([total, output[:, 1:].clamp(-1, 1)], 1) if self.spec.battery else total

    def _remember(self, features: Tensor) -> Tensor:
        """Step the LSTM. In a replay, the stations that are done drop off the end."""
        memory = self._recalled and tuple(part[:, : len(features)] for part in self._recalled)
        output, self._recalled = self.lstm(features[None], memory)
        return output[0]

    def named_weights(self, feature_names: Sequence[str]) -> dict[str, float]:
        if self.spec.layers != (1 + self.spec.battery,) or self.spec.memory or self.spec.pool:
            return {}
        return linear_weights(self.layers, feature_names)


def linear_weights(layer: nn.Module, feature_names: Sequence[str]) -> dict[str, float]:
    """By the name of each feature, and then the `bias`. A battery's output has names of its own."""
    weights, *biases = map(torch.atleast_2d, layer.parameters())
    rows = torch.cat([weights, *(bias.T for bias in biases)], 1).tolist()
    return {
        prefix + name: weight
        for prefix, row in zip(("", "battery_from_"), rows, strict=False)
        for name, weight in zip([*feature_names, "bias"], row, strict=True)
    }
