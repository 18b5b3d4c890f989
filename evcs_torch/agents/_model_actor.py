"""Any SB3 model as a policy, and as the actor of a run whose network is more than plain layers."""

from typing import Any, Literal

import numpy as np
import torch
from pydantic import Field
from stable_baselines3.common.base_class import BaseAlgorithm
from torch import Tensor

from evcs_torch._errors import InputError
from evcs_torch._schema import Section
from evcs_torch.agents._actor import Actor
from evcs_torch.envs._replay import Policy, WithMemory
from evcs_torch.envs._vehicles import Vehicles

_EXAMPLE_OBS, _EXAMPLE_ACTION, _POLICY = "example_obs", "example_action", "policy."
_TOLERANCE = 1e-3
_MOST_DISAGREEING = 0.02  # nearly equal values of two levels can swap


class Predictor:
    """The deterministic action of anything with SB3's `predict`, through one replay."""

    def __init__(self, model: Any) -> None:
        self._model = model
        self._memory: tuple[np.ndarray, ...] | None = None

    def __call__(self, obs: Tensor, vehicles: Vehicles | None = None) -> Tensor:
        # The stations of a replay that are done drop off the end.
        memory = self._memory and tuple(part[:, : len(obs)] for part in self._memory)
        action, self._memory = self._model.predict(obs.numpy(), memory, deterministic=True)
        return torch.from_numpy(np.asarray(action))

    def forget(self, rows: np.ndarray) -> None:
        for part in self._memory or ():
            part[:, rows.nonzero()[0]] = 0


def predicted(model: BaseAlgorithm, obs: Tensor) -> Tensor:
    """Without disturbing a model that is being trained."""
    was_training = model.policy.training
    with torch.random.fork_rng(devices=[]):
        action = Predictor(model)(obs)
    if was_training:
        model.policy.set_training_mode(True)
    return action


def acts_alike(one: Tensor, other: Tensor) -> bool:
    if one.shape != other.shape:
        return False
    close = torch.isclose(one.double(), other.double(), _TOLERANCE, _TOLERANCE, equal_nan=True)
    return bool((~close).double().mean() <= _MOST_DISAGREEING)


class ModelSpec(Section):
    kind: Literal["model"] = "model"
    inputs: int = Field(ge=1)
    parameters: int = Field(ge=0)  # all of them, any critic's too
    memory: bool = False


class ModelActor(Actor):
    """A policy's `state_dict`, and some of its actions. Only the recipe's code can run it.

    Attributes:
        model: One built from that recipe, whose policy takes these weights when it is used.
    """

    model: BaseAlgorithm | None = None

    def __init__(self, spec: ModelSpec) -> None:
        super().__init__()
        self.spec = spec
        self._tensors: dict[str, Tensor] = {}

    @classmethod
    def of(cls, trained: BaseAlgorithm, example_obs: Tensor, blank: BaseAlgorithm) -> "ModelActor":
        policy, weights = trained.policy, trained.policy.state_dict()
        parameters = sum(each.numel() for each in policy.parameters())
        memory = hasattr(policy, "lstm_actor")
        actor = cls(ModelSpec(inputs=example_obs.shape[1], parameters=parameters, memory=memory))
        tensors = {_POLICY + name: each.detach().cpu().clone() for name, each in weights.items()}
        actor.restore(
            tensors | {_EXAMPLE_OBS: example_obs, _EXAMPLE_ACTION: predicted(trained, example_obs)}
        )
        actor.model = blank
        return actor

    def ready(self) -> Policy:
        assert self.model is not None
        weights = {
            name.removeprefix(_POLICY): each
            for name, each in self._tensors.items()
            if name.startswith(_POLICY)
        }
        try:
            self.model.policy.load_state_dict(weights)
            action = predicted(self.model, self._tensors[_EXAMPLE_OBS])
        except RuntimeError as error:
            reason = " ".join(str(error).split())
            raise InputError(f"The weights do not fit the network's code: {reason:.300}") from None
        if not acts_alike(action, self._tensors[_EXAMPLE_ACTION]):
            raise InputError(
                "The network does not act as it did in training. Its code has changed, or it "
                "depends on something that is neither a parameter nor a buffer."
            )
        predictor = Predictor(self.model)
        return WithMemory(predictor, predictor.forget) if self.spec.memory else predictor

    def tensors(self) -> dict[str, Tensor]:
        return self._tensors

    def restore(self, tensors: dict[str, Tensor]) -> None:
        if tensors[_EXAMPLE_OBS].shape != (len(tensors[_EXAMPLE_ACTION]), self.spec.inputs):
            raise ValueError("its example observations are not those of its features")
        self._tensors = tensors

    def parameter_count(self) -> int:
        return self.spec.parameters
