"""What training leaves behind: a deterministic policy that JSON and tensors describe in full."""

from collections.abc import Sequence
from copy import deepcopy
from typing import Annotated, Any, Literal

import torch
from pydantic import Field
from torch import Tensor, nn

from evcs_torch._schema import Section
from evcs_torch.data._schedule import Schedule
from evcs_torch.envs._replay import Replay
from evcs_torch.sim._state import Rules, State

Size = Annotated[int, Field(ge=1, le=10**7)]
ACTIVATIONS: dict[str, type[nn.Module]] = {
    kind.__name__: kind
    for kind in (nn.Tanh, nn.ReLU, nn.LeakyReLU, nn.ELU, nn.GELU, nn.SiLU, nn.Mish, nn.Sigmoid)
}


class Actor(nn.Module):
    """`spec` says how to build it again; the weights are its `state_dict`."""

    spec: Any

    def decide(self, obs: Tensor, state: State, rules: Rules) -> Tensor:
        """The action of each station."""
        raise NotImplementedError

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
    memory: tuple[Size, Size] | None = None  # the width and depth of an LSTM that comes first


class NetworkActor(Actor):
    """A stack of layers on the observation, as every SB3 policy's deterministic action is."""

    def __init__(self, spec: NetworkSpec) -> None:
        super().__init__()
        self.spec, self.layers, width = spec, nn.Sequential(), spec.inputs
        if spec.memory:
            self.lstm, width = nn.LSTM(width, *spec.memory), spec.memory[0]
        for layer in spec.layers:
            if isinstance(layer, str):
                self.layers.append(ACTIVATIONS[layer]())
            else:
                self.layers.append(nn.Linear(width, layer))
                width = layer
        self._recalled: tuple[Tensor, Tensor, Tensor] | None = None

    def forward(self, obs: Tensor) -> Tensor:
        output = self.layers(obs)
        return output.clamp(*self.spec.action_range) if self.spec.action_range else output.argmax(1)

    def decide(self, obs: Tensor, state: State, rules: Rules) -> Tensor:
        obs = obs.to(next(self.parameters()).dtype)
        return self(self._remember(obs, state.slot) if self.spec.memory else obs)

    def _remember(self, obs: Tensor, slot: Tensor) -> Tensor:
        """Step the LSTM, from a blank for any station that is not where the last call left it."""
        memory = None
        if self._recalled and len(self._recalled[0]) >= len(slot):
            last_slot, hidden, cell = self._recalled
            goes_on = (last_slot[: len(slot)] + 1 == slot)[:, None]
            memory = hidden[:, : len(slot)] * goes_on, cell[:, : len(slot)] * goes_on
        output, (hidden, cell) = self.lstm(obs[None], memory)
        self._recalled = slot.clone(), hidden, cell
        return output[0]

    def named_weights(self, feature_names: Sequence[str]) -> dict[str, float]:
        if self.spec.layers != (1,) or self.spec.memory:
            return {}
        return linear_weights(self.layers, feature_names)


def linear_weights(layer: nn.Module, feature_names: Sequence[str]) -> dict[str, float]:
    values = torch.cat([parameter.flatten() for parameter in layer.parameters()])
    return dict(zip([*feature_names, "bias"], values.tolist(), strict=True))


def precise(actor: Actor) -> Actor:
    """A float64 copy, whose decisions do not depend on which stations share its batch."""
    return deepcopy(actor).double().eval()


def replay_actor(replay: Replay, actor: Actor) -> Schedule:
    return replay(precise(actor).decide)
