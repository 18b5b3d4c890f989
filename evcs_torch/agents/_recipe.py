"""An agent's recipe, and the SB3 model that it describes."""

import inspect
from importlib import import_module
from typing import Any, Literal

import numpy as np
import torch
from pydantic import Field, JsonValue
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.utils import LinearSchedule

from evcs_torch._errors import InputError, unknown_name
from evcs_torch._schema import Section
from evcs_torch.agents._actor import ACTIVATIONS
from evcs_torch.agents._episodic import EpisodicAlgorithm
from evcs_torch.agents._extract import check_storable
from evcs_torch.agents._linear import LinearGaussianPolicy
from evcs_torch.envs._sb3 import StationVecEnv
from evcs_torch.sim._device import require_memory

TRUSTED_PACKAGES = ("evcs_torch", "stable_baselines3", "sb3_contrib")
_DISCRETE_ONLY = ("DQN", "QRDQN", "MaskablePPO")
_NOT_HYPERPARAMETERS = {"self", "policy", "env", "seed", "device", "tensorboard_log", "verbose"}
_NOT_HYPERPARAMETERS |= {"observation_space", "action_space", "lr_schedule"}


class Agent(Section):
    """The `[agent]` table of a recipe."""

    name: str = ""  # the recipe file's, unless it is given
    description: str = ""
    algorithm: str  # an import path, such as stable_baselines3.PPO
    policy: str = "MlpPolicy"
    steps: int = Field(1_000_000, ge=1)  # station-steps, over all stations
    num_envs: int = Field(64, ge=1)
    learning_rate_decay: Literal["none", "linear"] = "none"
    augment: int = Field(0, ge=0, le=64)  # varied copies of the training prices
    hyperparameters: dict[str, JsonValue] = Field(default_factory=dict)


def algorithm_class(path: str) -> type[BaseAlgorithm]:
    """Import the algorithm that a user's own recipe names. A stored run must pass `is_trusted`."""
    module_name, _, name = path.replace(":", ".").rpartition(".")
    try:
        module = import_module(module_name)
    except (ImportError, ValueError, TypeError) as error:
        hint = " Install it with: pip install sb3-contrib" if "sb3_contrib" in path else ""
        raise InputError(f"Cannot import the algorithm '{path}': {error}.{hint}") from None
    if not hasattr(module, name):
        raise unknown_name("algorithm", path, (f"{module_name}.{each}" for each in dir(module)))
    algorithm = getattr(module, name)
    if not (isinstance(algorithm, type) and issubclass(algorithm, BaseAlgorithm)):
        raise InputError(f"'{path}' is not a Stable-Baselines3 algorithm.")
    return algorithm


def is_trusted(path: str) -> bool:
    """Whether importing `path` can run only this package's code or SB3's."""
    return path.replace(":", ".").rpartition(".")[0] in TRUSTED_PACKAGES


def required_action(algorithm: type[BaseAlgorithm]) -> str | None:
    """The only action form that `algorithm` can use, if there is only one."""
    if any(base.__name__ in _DISCRETE_ONLY for base in algorithm.__mro__):
        return "levels"
    return getattr(algorithm, "action_form", None)


def hyperparameter_keys(agent: Agent) -> list[str]:
    """The algorithm's keywords, and its policy's as `policy_kwargs.name`."""
    algorithm = algorithm_class(agent.algorithm)
    keys = _keyword_names(algorithm)
    if "policy_kwargs" in keys:
        keys += [
            f"policy_kwargs.{name}" for name in _keyword_names(_policy_class(agent, algorithm))
        ]
    return keys


def _policy_class(agent: Agent, algorithm: type[BaseAlgorithm]) -> Any:
    known = algorithm.policy_aliases | {"LinearGaussianPolicy": LinearGaussianPolicy}
    if algorithm.policy_aliases and agent.policy not in known:
        raise unknown_name("policy", agent.policy, known)
    return known.get(agent.policy)


def _keyword_names(kind: type) -> list[str]:
    """The keywords of a constructor, and of those that it hands `**kwargs` on to."""
    names: list[str] = []
    for base in kind.__mro__:
        parameters = inspect.signature(base.__init__).parameters.values()  # type: ignore[misc]
        names += [p.name for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
        if all(parameter.kind != parameter.VAR_KEYWORD for parameter in parameters):
            break
    return [name for name in names if name not in _NOT_HYPERPARAMETERS and name[0] != "_"]


def build_model(agent: Agent, env: StationVecEnv, seed: int) -> BaseAlgorithm:
    algorithm, device = algorithm_class(agent.algorithm), env.tensor_env.device
    keywords = _keywords(agent)
    defaults = inspect.signature(algorithm).parameters
    chosen = {name: parameter.default for name, parameter in defaults.items()} | keywords
    policy = _policy_class(agent, algorithm)
    try:
        kept = chosen.get("buffer_size", 0) + chosen.get("n_steps", 0) * env.num_envs
        remedy = "Lower num_envs, n_steps or buffer_size."
        size = kept * (8 * len(env.feature_names) + 32)
        require_memory(size, torch.device("cpu"), f"A buffer of {kept:,} steps", remedy)
        model = algorithm(policy, env, seed=seed, device=device, **keywords)
    except InputError:
        raise
    except (TypeError, ValueError, AssertionError) as error:
        raise InputError(
            f"{agent.algorithm} refuses the settings of '{agent.name}': {error}"
        ) from None
    if isinstance(model, EpisodicAlgorithm):
        steps = int(env.tensor_env._episode_slots.max()) * env.num_envs
        size = steps * model._bytes_per_step()
        require_memory(size, device, f"A rollout of {steps:,} steps", "Lower num_envs.")
    check_storable(model.policy)
    return model


def _keywords(agent: Agent) -> dict[str, Any]:
    """Turn what TOML can say into what SB3 takes."""
    keywords: dict[str, Any] = dict(agent.hyperparameters)
    if isinstance(keywords.get("train_freq"), list):
        keywords["train_freq"] = tuple(keywords["train_freq"])
    if isinstance(keywords.get("action_noise"), int | float):
        sigma = np.full(1, keywords["action_noise"])
        keywords["action_noise"] = NormalActionNoise(np.zeros(1), sigma)
    policy_kwargs = keywords.get("policy_kwargs")
    if isinstance(policy_kwargs, dict):
        keywords["policy_kwargs"] = policy_kwargs = dict(policy_kwargs)
        if "activation_fn" in policy_kwargs:
            name = str(policy_kwargs["activation_fn"])
            if name not in ACTIVATIONS:
                raise unknown_name("activation_fn", name, ACTIVATIONS)
            policy_kwargs["activation_fn"] = ACTIVATIONS[name]
    if agent.learning_rate_decay == "linear":
        first = keywords.get("learning_rate")
        if not isinstance(first, int | float):
            raise InputError("learning_rate_decay needs a learning_rate that is a number.")
        keywords["learning_rate"] = LinearSchedule(first, 0.0, 1.0)
    return keywords
