"""From an SB3 policy to an actor, so that a stored run needs neither pickle nor SB3's classes."""

from collections.abc import Iterator
from copy import deepcopy
from typing import Any

import torch
from gymnasium import spaces
from torch import Tensor, nn

from evcs_torch.agents._actor import ACTIVATIONS, Actor, NetworkActor, NetworkSpec
from evcs_torch.agents._set import SetPool

_Affine = tuple[Tensor, Tensor]  # a weight matrix and a bias


@torch.no_grad()
def actor_of(policy: Any) -> Actor:
    """A copy, on the CPU, of the layers that `policy` has if it is one of the usual kinds.

    Whether they are all that it does is for `Keeper` to find out.
    """
    if isinstance(policy, Actor):
        return deepcopy(policy).cpu()
    space, layers = policy.action_space, list(_deterministic_path(policy))
    lstm = getattr(policy, "lstm_actor", None)
    pool = next((each for each in policy.modules() if isinstance(each, SetPool)), None)
    spec = NetworkSpec(
        inputs=policy.observation_space.shape[0],
        layers=tuple(layer if isinstance(layer, str) else len(layer[1]) for layer in layers),
        action_range=(space.low.item(0), space.high.item(0)) if space.shape else None,
        battery=space.shape == (2,),
        memory=(lstm.hidden_size, lstm.num_layers) if lstm else None,
        pool=pool.spec if pool else None,
    )
    # Building layers draws random numbers, which must not disturb the training that goes on.
    with torch.random.fork_rng(devices=[]):
        actor = NetworkActor(spec)
    for module, layer in zip(actor.layers, layers, strict=True):
        if not isinstance(layer, str):
            module.load_state_dict({"weight": layer[0], "bias": layer[1]})
    if lstm:
        actor.lstm.load_state_dict(lstm.state_dict())
    if pool:
        actor.pool.load_state_dict(pool.state_dict())
    return actor


def _deterministic_path(policy: Any) -> Iterator[_Affine | str]:
    space = policy.action_space
    if hasattr(policy, "mlp_extractor"):  # PPO, A2C, TRPO, REINFORCE
        yield from _layers(policy.mlp_extractor.policy_net, policy.action_net)
        yield from ["Tanh"] * policy.squash_output
    elif hasattr(policy, "q_net"):  # DQN
        yield from _layers(policy.q_net.q_net)
    elif hasattr(policy, "quantile_net"):  # QR-DQN: a level's value is the mean of its quantiles
        *hidden, last = policy.quantile_net.quantile_net
        yield from _layers(*hidden)
        yield last.weight.unflatten(0, (-1, space.n)).mean(0), last.bias.view(-1, space.n).mean(0)
    elif hasattr(policy, "action_net"):  # ARS
        yield from _layers(policy.action_net)
    elif hasattr(policy.actor, "latent_pi"):  # SAC, TQC, CrossQ
        yield from _layers(policy.actor.latent_pi, policy.actor.mu, nn.Tanh())
    else:  # TD3, DDPG
        yield from _layers(policy.actor.mu)
    if isinstance(space, spaces.Box) and policy.squash_output and space.low.item(0) != -1:
        low, high = torch.tensor(space.low), torch.tensor(space.high)
        yield (high - low).diag() / 2, (high + low) / 2


def _layers(*modules: Any) -> Iterator[_Affine | str]:
    outputs = 0  # of the latest linear layer
    for module in modules:
        name = type(module).__name__
        if isinstance(module, nn.Sequential):
            yield from _layers(*module)
        elif isinstance(module, nn.Linear):
            outputs = module.out_features
            no_bias = module.weight.new_zeros(outputs)
            yield module.weight, no_bias if module.bias is None else module.bias
        elif name == "BatchRenorm1d":  # CrossQ's; outside training it is a fixed affine map
            gain = module.scale / (module.ra_var + module.eps).sqrt()
            yield gain.diag(), module.bias - gain * module.ra_mean
        elif name in ACTIVATIONS:
            yield name
        elif name == "Hardtanh":  # gSDE's bound on a mean
            yield from _bounded(module, outputs)
        else:
            raise TypeError(f"A {name} is not a plain layer.")


def _bounded(clip: nn.Hardtanh, count: int) -> Iterator[_Affine | str]:
    """Clipping each of `count` numbers is the difference of two ReLUs."""
    same, ends = torch.eye(count), torch.tensor([clip.min_val, clip.max_val])
    yield torch.cat([same, same]), -ends.repeat_interleave(count)
    yield "ReLU"
    yield torch.cat([same, -same], 1), ends[:1].repeat(count)
