"""Checking a recipe's hyperparameters against the constructors that will take them.

SB3 checks few of them, and would fail in the middle of training or learn nothing.
"""

import inspect
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

from pydantic import ConfigDict, PydanticUserError, TypeAdapter, ValidationError

from evcs_torch._errors import InputError, unknown_name

_NOT_HYPERPARAMETERS = {"self", "policy", "env", "seed", "device", "tensorboard_log", "verbose"}
_NOT_HYPERPARAMETERS |= {"observation_space", "action_space", "lr_schedule"}
_ANY_CLASS = ConfigDict(arbitrary_types_allowed=True)
_NETWORKS = ("pi", "vf", "qf")

_HUGE = 1e12
# The range of every number in a value, by the keyword's name.
_RANGES: dict[str, tuple[float, float]] = {
    name: bounds
    for bounds, names in {
        (0, 1): "gamma gae_lambda tau exploration exploration_initial_eps exploration_final_eps",
        (1e-9, 1): "exploration_fraction",
        (0, 1e6): "learning_rate action_noise clip_range max_grad_norm weight_decay haste",
        (0, _HUGE): "learning_starts ent_coef vf_coef target_policy_noise target_noise_clip",
        (-1, _HUGE): "gradient_steps",
        (-50, 50): "log_std_init",
        (1, 1000): "n_critics n_lstm_layers",
        (1, _HUGE): "n_steps n_epochs batch_size buffer_size train_freq target_update_interval "
        "policy_delay minibatches n_quantiles net_arch critic_arch lstm_hidden_size",
    }.items()
    for name in names.split()
}


def keyword_types(kind: type) -> dict[str, Any]:
    """The keywords of a constructor, and of those that it hands `**kwargs` on to."""
    types: dict[str, Any] = {}
    for base in kind.__mro__:
        parameters = inspect.signature(base.__init__).parameters.values()  # type: ignore[misc]
        for each in parameters:
            is_named = each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL)
            if is_named and each.name not in _NOT_HYPERPARAMETERS and each.name[0] != "_":
                # A missing annotation, or one left as text, promises nothing.
                is_open = each.annotation is each.empty or isinstance(each.annotation, str)
                types.setdefault(each.name, Any if is_open else each.annotation)
        if all(parameter.kind != parameter.VAR_KEYWORD for parameter in parameters):
            break
    return types


def checked(keywords: Mapping[str, Any], kind: type) -> dict[str, Any]:
    """`keywords` as the constructor of `kind` wants them: 1e5 becomes a whole number."""
    types, result = keyword_types(kind), {}
    for name, value in keywords.items():
        if name not in types:
            raise unknown_name(f"{kind.__name__} hyperparameter", name, types)
        result[name] = _as_type(name, value, types[name])
        if name != "policy_kwargs":
            check_range(name, result[name])
        if name == "net_arch" and isinstance(value, dict):
            for network in value.keys() - _NETWORKS:
                raise unknown_name("network of net_arch", network, _NETWORKS)
    return result


def check_range(name: str, value: Any) -> None:
    low, high = _RANGES.get(name, (-_HUGE, _HUGE))
    if not all(low <= number <= high for number in numbers_in(value)):
        raise InputError(f"{name} = {value!r:.80}: must be from {low:g} to {high:g}.")


def numbers_in(value: Any) -> Iterator[Any]:
    if isinstance(value, dict | list | tuple):
        for each in value.values() if isinstance(value, dict) else value:
            yield from numbers_in(each)
    elif isinstance(value, int | float):
        yield value


def _as_type(name: str, value: Any, annotation: Any) -> Any:
    try:
        adapter = TypeAdapter(annotation, config=_ANY_CLASS)
        with suppress(ValidationError):
            return adapter.validate_python(value, strict=True)
        # Leniency is for 1e5 and for lists as tuples, not for true as 1 or "no" as false.
        return adapter.validate_python(value, strict=isinstance(value, bool | str))
    except PydanticUserError:  # a user's own algorithm may have any annotation
        return value
    except ValidationError as error:
        problem = error.errors()[0]["msg"].removeprefix("Input ")
        raise InputError(f"{name} = {value!r:.80}: {problem}.") from None
