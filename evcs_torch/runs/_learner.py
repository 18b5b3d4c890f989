"""What training goes on from: a model's networks, optimizers and counters.

SB3 has no public way to reach some of these, so this module alone may use its private names.
"""

from copy import deepcopy
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.save_util import recursive_getattr
from stable_baselines3.common.type_aliases import TrainFreq, TrainFrequencyUnit

from evcs_torch.runs._run import Checkpoint


def updates_of(model: BaseAlgorithm) -> int:
    return model._n_updates


def learner_state(model: BaseAlgorithm) -> dict[str, Any]:
    """The networks, the optimizers and such lone tensors as SAC's entropy coefficient."""
    lone = {name: recursive_getattr(model, name) for name in model._get_torch_save_params()[1]}
    return {"parameters": model.get_parameters(), "variables": lone}


def restore_learner(model: BaseAlgorithm, checkpoint: Checkpoint) -> None:
    state, progress = checkpoint.learner, checkpoint.progress
    # The model says which attributes there are, never the file.
    modules, lone = model._get_torch_save_params()
    model.set_parameters({name: state["parameters"][name] for name in modules})
    with torch.no_grad():
        for name in lone:
            if state["variables"][name] is not None:
                recursive_getattr(model, name).copy_(state["variables"][name])
    model.num_timesteps, model._n_updates = progress.steps, progress.updates


def lost_steps(model: BaseAlgorithm) -> int:
    """Return how many steps a restored model's replay buffer held. Checkpoints omit them."""
    if not isinstance(model, OffPolicyAlgorithm):
        return 0
    return min(model.num_timesteps, model.buffer_size) // model.n_envs * model.n_envs


def refill_replay_buffer(model: BaseAlgorithm, steps_left: int) -> None:
    """Play the lost steps again with the restored policy, exploring as it did at that point."""
    if not (lost := lost_steps(model)):
        return
    assert isinstance(model, OffPolicyAlgorithm) and model.env and model.replay_buffer
    _, no_callback = model._setup_learn(steps_left, reset_num_timesteps=False)
    networks: Any = deepcopy(model.get_parameters())  # DQN updates its target as it plays
    model.num_timesteps -= lost
    model.collect_rollouts(
        model.env,
        no_callback,
        TrainFreq(lost // model.n_envs, TrainFrequencyUnit.STEP),
        model.replay_buffer,
        model.action_noise,
        model.learning_starts,
    )
    model.set_parameters(networks)


def was_normalised(model: Any, never_negative: list[int]) -> bool:
    """Whether a model, perhaps loaded without its environment, has trained under `VecNormalize`.

    An on-policy model keeps a raw observation only then. An off-policy one always does, but what it
    saw last gives it away: a count that was below its mean has become negative.
    """
    if not isinstance(model, BaseAlgorithm) or model._last_original_obs is None:
        return False
    if not isinstance(model, OffPolicyAlgorithm):
        return True
    seen = model._last_obs
    return isinstance(seen, np.ndarray) and bool((seen[:, never_negative] < 0).any())
