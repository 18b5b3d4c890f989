"""What the learners that work on whole batches of episodes share: SB3's outer loop."""

import time
import warnings
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.type_aliases import MaybeCallback
from torch import Tensor

from evcs_torch.agents._player import CHUNK_SLOTS, Played, Player
from evcs_torch.envs._episode_log import EpisodeLog
from evcs_torch.envs._sb3 import StationVecEnv
from evcs_torch.envs._tensor_env import StationEnv
from evcs_torch.sim._device import repeatable, to_host


class _StoppedError(Exception):
    """A callback returned False."""


class Slot(NamedTuple):
    """One step of a rollout."""

    obs: Tensor  # that the action was taken on
    played: Played
    playing: Tensor  # (num_envs,) whether the station was still in its first episode


class EpisodicAlgorithm(BaseAlgorithm):
    """The base class of the algorithms that learn from whole batches of episodes.

    Each update plays one episode at every station, on the environment's device. All random numbers
    of an update follow from the seed and the update's number. A run that is restored from its
    weights and its optimiser therefore continues exactly as it would have.

    Attributes:
        action_form: The action form that the algorithm needs, or `None` if it can use several.
        counts_every_step: Whether every simulated step counts towards `total_timesteps`. If false,
            only the steps of each station's first episode count, which are the ones that it learns
            from.
        learns_from_rewards: Whether it learns from the rewards that a callback can edit.
    """

    action_form: str | None = None
    counts_every_step = True
    learns_from_rewards = True
    _log: EpisodeLog | None = None  # while there is a callback that may read each step
    _player: Player | None = None

    def __init__(
        self, policy: Any, env: Any, _init_setup_model: bool = True, **kwargs: Any
    ) -> None:
        if env is not None and kwargs.get("device", "auto") == "auto":
            kwargs["device"] = tensor_env_of(env).device
        super().__init__(policy, env, support_multi_env=True, **kwargs)
        self._entropy = int(np.random.default_rng().integers(2**62))
        if _init_setup_model:
            self._setup_lr_schedule()
            self.set_random_seed(self.seed)
            self._setup_model()

    @classmethod
    def action_for(cls, policy: str) -> str | None:
        """Return the action form that a policy needs, or `None` if it can use several.

        Args:
            policy: The name of the policy.
        """
        return cls.action_form

    def _iterate(self, env: StationEnv, random: torch.Generator, callback: BaseCallback) -> None:
        """Call `_play` once, and update the policy."""
        raise NotImplementedError

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_episode_means", "_log", "_player"]

    def bytes_per_step(self) -> int:
        """Estimate the bytes that an update keeps for each step of each station."""
        return 16 * len(tensor_env_of(self.env).feature_names)

    def learn(
        self,
        total_timesteps: int,
        callback: MaybeCallback = None,
        log_interval: int | None = 1,
        tb_log_name: str | None = None,
        reset_num_timesteps: bool = True,
        progress_bar: bool = False,
    ) -> Self:
        """Train the policy.

        Args:
            total_timesteps: The number of steps to train for. One step is one slot at one station.
                Training ends after a whole update, so it may take more steps than this.
            callback: An SB3 callback, or a list of them. It sees each step as NumPy arrays in
                `new_obs`, `actions`, `rewards`, `dones` and `infos`, which makes a GPU wait for the
                CPU. `Reinforce` and `FeatureQ` learn from any change that it makes to `rewards` in
                place. If it returns `False`, training stops.
            log_interval: The number of updates between two entries of the log, or `None` for no
                entries.
            tb_log_name: The name of the run in TensorBoard. The default is the name of the class.
            reset_num_timesteps: Whether to count the steps from 0 again. Pass `False` to continue
                an earlier call's count and learning rate schedule.
            progress_bar: Whether to show SB3's progress bar.

        Returns:
            The model itself.
        """
        self._log = EpisodeLog(self.n_envs) if reads_steps(callback) else None
        total_timesteps, callback = self._setup_learn(
            total_timesteps,
            callback,
            reset_num_timesteps,
            tb_log_name or type(self).__name__,
            progress_bar,
        )
        env = tensor_env_of(self.env)
        if env.device.type != self.device.type:
            raise ValueError(f"The policy is on {self.device} and the stations on {env.device}.")
        callback.on_training_start(locals(), globals())
        try:
            while self.num_timesteps < total_timesteps:
                callback.on_rollout_start()
                self._update_current_progress_remaining(self.num_timesteps, total_timesteps)
                entropy = self._entropy if self.seed is None else self.seed
                seed = np.random.default_rng([entropy, self._n_updates]).integers(2**62)
                with repeatable():
                    self._iterate(env, torch.Generator(env.device).manual_seed(int(seed)), callback)
                self._n_updates += 1
                for name, mean in self._episode_means.items():
                    self.logger.record(f"rollout/{name}", mean.item())
                if log_interval and self._n_updates % log_interval == 0:
                    self.dump_logs()
        except _StoppedError:
            pass
        callback.on_training_end()
        return self

    def dump_logs(self) -> None:
        """Write the speed in steps per second, the number of updates and other logged figures."""
        seconds = max((time.time_ns() - self.start_time) / 1e9, 1e-9)
        steps = self.num_timesteps - self._num_timesteps_at_start
        self.logger.record("time/fps", int(steps / seconds))
        self.logger.record("train/n_updates", self._n_updates)
        self.logger.dump(self.num_timesteps)

    def _new_player(self, env: StationEnv) -> Player:
        raise NotImplementedError

    def _play(
        self,
        env: StationEnv,
        seed: int,
        callback: BaseCallback,
        draw: Callable[[], Any] = lambda: None,
        repeat: int = 1,
    ) -> Iterator[Slot]:
        """Step until the longest episode is over, without waiting for the device."""
        if self._player is None or self._player.env is not env:
            self._player = self._new_player(env)
        obs, drawn = env.reset(seed=seed, options={"repeats": repeat})
        playing = torch.ones(env.num_envs, dtype=torch.bool, device=env.device)
        reward, cost = torch.zeros(2, env.num_envs, device=env.device)
        if self._log:
            self._log.begin(drawn["day"].numpy())
        slots = int(drawn["slots"].max())
        steps = self._player.play(obs, slots + -slots % CHUNK_SLOTS, draw, not self._log)
        for slot, played in enumerate(islice(steps, slots)):
            reward.addcmul_(played.reward.detach(), playing)
            cost.addcmul_(played.info["cost"], playing)
            learned_from = int((drawn["slots"] > slot).sum())
            self.num_timesteps += env.num_envs if self.counts_every_step else learned_from
            if not (self._show(callback, played, playing) if self._log else callback.on_step()):
                raise _StoppedError
            yield Slot(obs, played, playing)
            obs, playing = played.obs, playing & ~played.terminated
        callback.on_rollout_end()
        self._episode_means = {"ep_rew_mean": reward.mean(), "ep_cost_mean": cost.mean()}

    def _show(self, callback: BaseCallback, played: Played, playing: Tensor) -> bool:
        """Give a callback the step as NumPy arrays. What it edits in `rewards` is learned from."""
        assert self._log is not None
        shown = {
            "new_obs": played.obs,
            "actions": played.action,
            "rewards": played.reward.detach(),
            "dones": played.terminated & playing,
        }
        info = to_host(shown | played.info)
        arrays = {name: info[name].copy() for name in shown}
        infos = self._log.infos(arrays["rewards"], arrays["dones"], info)
        self._update_info_buffer(infos, arrays["dones"])
        callback.update_locals(arrays | {"infos": infos, "env": self.env})
        goes_on = callback.on_step()
        rewards = torch.from_numpy(arrays["rewards"]).to(played.reward.device)
        if self.learns_from_rewards:
            played.reward.copy_(rewards)
        elif not torch.equal(rewards, played.reward):
            warnings.warn(
                f"{type(self).__name__} learns from what each decision cost, so a callback's edit "
                "of the rewards changes nothing.",
                stacklevel=2,
            )
        return goes_on


def reads_steps(callback: MaybeCallback) -> bool:
    """Steps reach a callback as NumPy arrays, which makes a GPU wait for the host."""
    return callback is not None and getattr(callback, "reads_steps", True)


def tensor_env_of(env: Any) -> StationEnv:
    if not isinstance(env, StationVecEnv):
        raise TypeError(
            f"This algorithm steps the simulator's tensors directly, so it needs the unwrapped "
            f"result of evcs_torch.make_sb3(), not a {type(env).__name__}."
        )
    return env.tensor_env
