"""An agent's recipe, and the SB3 model that it describes."""

import inspect
from itertools import pairwise
from typing import Annotated, Any, Literal

import numpy as np
import torch
from pydantic import Field, JsonValue
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.utils import LinearSchedule

from evcs_torch._code import bind, failure, target_of
from evcs_torch._errors import InputError, unknown_name
from evcs_torch._schema import MayHoldCode, Section
from evcs_torch.agents._actor import ACTIVATIONS
from evcs_torch.agents._episodic import EpisodicAlgorithm
from evcs_torch.agents._hyperparameters import check_range, checked, keyword_types, numbers_in
from evcs_torch.agents._linear import LinearGaussianPolicy
from evcs_torch.agents._recipe_code import code_in, is_trusted, map_code, names_code
from evcs_torch.agents._set import SetExtractor
from evcs_torch.envs._sb3 import StationVecEnv
from evcs_torch.sim._device import require_memory

MAX_LAYERS = 1000  # counting activations
_DISCRETE_ONLY = ("DQN", "QRDQN", "MaskablePPO")
_WIDTHS = ("_arch", "_width", "_hidden_size", "n_quantiles")  # how such keywords' names end
_BYTES_PER_WEIGHT = 64  # with its gradient and moments, in an actor, critics and their copies


class Agent(Section):
    """Which algorithm learns, which kind of policy it trains, and for how long."""

    name: str = ""
    """The agent's name in reports. By default it is the name of the recipe's file."""
    description: str = ""
    """A line of text that says what the agent is."""
    algorithm: Annotated[str, MayHoldCode]
    """The algorithm's class, as an import path such as `stable_baselines3.PPO` or as
    `ideas.py:Mine`. An algorithm of the library SBX is refused, because a run cannot store JAX's
    weights. Train it on `make_sb3`, and give the model to `evaluate`."""
    policy: Annotated[str, MayHoldCode] = "MlpPolicy"
    """The kind of policy. Give one of the algorithm's own names for a policy,
    `LinearGaussianPolicy`, or the import path of a class."""
    steps: int = Field(1_000_000, ge=1, le=10**15)
    """The number of steps to train for, summed over all stations."""
    num_envs: int = Field(64, ge=1, le=10**12)
    """The number of stations that are simulated at once."""
    learning_rate_decay: Literal["none", "linear"] = "none"
    """With `linear`, the learning rate falls steadily from `learning_rate` to 0 during training."""
    augment: int = Field(0, ge=0, le=64)
    """The number of varied copies of the training days to train on too. In a copy, each day's stays
    meet another day's prices. Those prices are scaled up or down by a factor of up to 2, and moved
    in time by up to an hour. At a site with circuits the default is 8, and prices move by up to 12
    hours, so that a learner also meets falling prices in the rush hour."""
    hyperparameters: Annotated[dict[str, JsonValue], MayHoldCode] = Field(default_factory=dict)
    """The keyword arguments of the algorithm's class, such as `learning_rate`. Give `action_noise`
    as a standard deviation, and the `activation_fn` in `policy_kwargs` as a name."""


def algorithm_class(path: str) -> type[BaseAlgorithm]:
    algorithm = bind(path, "algorithm").target if is_trusted(path) else target_of(path, "algorithm")
    if not (isinstance(algorithm, type) and issubclass(algorithm, BaseAlgorithm)):
        raise InputError(f"'{path}' is not a Stable-Baselines3 algorithm.")
    if any(base.__module__.partition(".")[0] == "sbx" for base in algorithm.__mro__):
        raise InputError(
            f"'{path}' is an algorithm of SBX, which keeps its weights in JAX. A run stores only "
            "PyTorch's weights, so a recipe cannot use it. Train it on evcs_torch.make_sb3(), and "
            "give the model to evcs_torch.evaluate(), or to compare() as one of its policies."
        )
    return algorithm


def required_action(agent: Agent) -> str | None:
    """The only action form that the agent can use, if there is only one."""
    algorithm = algorithm_class(agent.algorithm)
    if any(base.__name__ in _DISCRETE_ONLY for base in algorithm.__mro__):
        return "levels"
    if issubclass(algorithm, EpisodicAlgorithm):
        return algorithm.action_for(agent.policy)
    return getattr(algorithm, "action_form", None)


def hyperparameter_keys(agent: Agent) -> list[str]:
    """The algorithm's keywords, and its policy's as `policy_kwargs.name`."""
    algorithm = algorithm_class(agent.algorithm)
    keys, policy = list(keyword_types(algorithm)), _policy_class(agent, algorithm)
    if policy and issubclass(policy, BasePolicy) and "policy_kwargs" in keys:
        keys += [f"policy_kwargs.{name}" for name in keyword_types(policy)]
    return keys


def _policy_class(agent: Agent, algorithm: type[BaseAlgorithm]) -> Any:
    if names_code("policy", agent.policy):
        policy = target_of(agent.policy, "policy")
        if not (isinstance(policy, type) and issubclass(policy, BasePolicy)):
            raise InputError(f"'{agent.policy}' is not a Stable-Baselines3 policy class.")
        return policy
    known = algorithm.policy_aliases | {"LinearGaussianPolicy": LinearGaussianPolicy}
    if algorithm.policy_aliases and agent.policy not in known:
        raise unknown_name("policy", agent.policy, known)
    return known.get(agent.policy)


def build_model(agent: Agent, env: StationVecEnv, seed: int | None) -> BaseAlgorithm:
    algorithm, device = algorithm_class(agent.algorithm), env.tensor_env.device
    keywords, policy = model_keywords(agent), _policy_class(agent, algorithm)
    if policy and "policy_kwargs" in keyword_types(algorithm):
        keywords = _with_extractor(keywords, env)
    defaults = inspect.signature(algorithm).parameters
    _require_room({name: each.default for name, each in defaults.items()} | keywords, env)
    try:
        model = algorithm(policy, env, seed=seed, device=device, **keywords)
    except InputError:
        raise
    except (TypeError, ValueError, AssertionError, LookupError, RuntimeError) as error:
        reason = failure(error) if code_in(agent.model_dump()) else " ".join(str(error).split())
        raise InputError(
            f"{agent.algorithm} refuses the settings of '{agent.name}': {reason}"
        ) from None
    if isinstance(model, EpisodicAlgorithm):
        steps = env.tensor_env.longest_episode_slots * env.num_envs
        units = sum(value for name, value in keywords.items() if name.endswith("_width"))
        # Such units may be computed for each vehicle, and kept with their gradients.
        unit_bytes = 16 * units * (env.tensor_env.scaling.vehicles + 1)
        size, remedy = steps * (model.bytes_per_step() + unit_bytes), "Lower num_envs or a width."
        require_memory(size, device, f"A rollout of {steps:,} steps", remedy)
    return model


def _with_extractor(keywords: dict[str, Any], env: StationVecEnv) -> dict[str, Any]:
    """`set` brings its own extractor, and any extractor that asks gets the features' names."""
    policy_kwargs = dict(keywords.get("policy_kwargs") or {})
    if env.task.representation == "set":
        policy_kwargs.setdefault("features_extractor_class", SetExtractor)
    extractor = policy_kwargs.get("features_extractor_class")
    if extractor is None or "feature_names" not in keyword_types(extractor):
        return keywords
    own = policy_kwargs.get("features_extractor_kwargs") or {}
    policy_kwargs["features_extractor_kwargs"] = {"feature_names": env.feature_names, **own}
    return keywords | {"policy_kwargs": policy_kwargs}


def _require_room(chosen: dict[str, Any], env: StationVecEnv) -> None:
    """Refuse a buffer, a network or a minibatch that would not fit, before SB3 allocates it."""

    def count(name: str) -> int:
        return chosen[name] if isinstance(chosen.get(name), int) else 0

    features, device = len(env.feature_names), env.tensor_env.device
    kept = count("buffer_size") or count("n_steps") * env.num_envs
    what, remedy = f"A buffer of {kept:,} steps", "Lower num_envs, n_steps or buffer_size."
    require_memory(kept * (8 * features + 32), torch.device("cpu"), what, remedy)

    policy_kwargs = chosen.get("policy_kwargs")
    named = chosen | (policy_kwargs if isinstance(policy_kwargs, dict) else {})
    sizes = {name: named[name] for name in named if name.endswith(_WIDTHS)}
    widths = [features, *numbers_in(sizes)]
    if len(widths) > MAX_LAYERS // 2:
        raise InputError(
            f"The networks have {len(widths):,} layers; the limit is {MAX_LAYERS // 2}."
        )
    weights = sum(a * b for a, b in pairwise(widths)) + 8 * sizes.get("lstm_hidden_size", 0) ** 2
    remedy = f"Lower {' or '.join(sizes) or 'the number of features'}."
    require_memory(weights * _BYTES_PER_WEIGHT, device, f"{weights:,.0f} weights", remedy)

    # A replay buffer is sampled with replacement; a rollout gives at most all its steps.
    rows = count("batch_size") if count("buffer_size") else min(count("batch_size") or kept, kept)
    what, remedy = f"A minibatch of {rows:,} steps", "Lower batch_size or n_steps."
    require_memory(rows * 16 * (sum(widths) + 64), device, what, remedy)


def model_keywords(agent: Agent) -> dict[str, Any]:
    """Turn what TOML can say into what SB3 takes, or say what is wrong with it."""
    algorithm = algorithm_class(agent.algorithm)
    keywords = map_code(agent.hyperparameters, target_of)
    if type(sigma := keywords.get("action_noise")) in (int, float):
        check_range("action_noise", sigma)
        keywords["action_noise"] = NormalActionNoise(np.zeros(1), np.full(1, sigma))
    known = [*hyperparameter_keys(agent), "train.seed", "train.device"]
    for name in keywords.keys() - known:
        if elsewhere := [key for key in known if key.endswith(f".{name}")]:
            raise InputError(f"Unknown hyperparameter '{name}'. Did you mean '{elsewhere[0]}'?")
    keywords = checked(keywords, algorithm)
    if isinstance(keywords.get("train_freq"), tuple) and keywords["train_freq"][1] == "episode":
        raise InputError(
            "train_freq must count steps and not episodes, because the stations' episodes do not "
            "end together."
        )
    if policy_kwargs := dict(keywords.get("policy_kwargs") or {}):
        if "activation_fn" in policy_kwargs and not callable(policy_kwargs["activation_fn"]):
            name = str(policy_kwargs["activation_fn"])
            if name not in ACTIVATIONS:
                raise unknown_name("activation_fn", name, ACTIVATIONS)
            policy_kwargs["activation_fn"] = ACTIVATIONS[name]
        policy = _policy_class(agent, algorithm)
        keywords["policy_kwargs"] = checked(policy_kwargs, policy) if policy else policy_kwargs
    if agent.learning_rate_decay == "linear":
        first = keywords.get("learning_rate")
        if not isinstance(first, int | float):
            raise InputError("learning_rate_decay needs a learning_rate that is a number.")
        keywords["learning_rate"] = LinearSchedule(first, 0.0, 1.0)
    return keywords
