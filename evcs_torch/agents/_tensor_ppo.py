"""SB3's PPO, with rollouts that stay on the device."""

from collections.abc import Iterator
from typing import Any

import torch
from gymnasium import spaces
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.type_aliases import MaybeCallback
from torch import Tensor

from evcs_torch.agents._episodic import reads_steps, tensor_env_of
from evcs_torch.agents._linear import action_layer, has_usual_layers
from evcs_torch.agents._player import Played, Player
from evcs_torch.agents._rollout_buffer import TensorRolloutBuffer
from evcs_torch.envs._vehicles import Vehicles
from evcs_torch.sim._device import repeatable

_TALLIED = ("ep_rew_mean", "ep_cost_mean", "ep_len_mean")


class TensorPPO(PPO):
    """The PPO of Stable-Baselines3 (SB3), with rollouts that stay on the environment's device.

    SB3's own PPO copies every step to NumPy, which is slow on a GPU. This class keeps the steps as
    tensors, and updates the policy just as PPO does.

    It takes the arguments of `stable_baselines3.PPO`, except `rollout_buffer_class`. Its `env` must
    be the result of `make_sb3`, with no wrapper around it. A callback gets the same local variables
    as in SB3's PPO, and any change that it makes to them in place is kept. A callback makes a GPU
    wait for the CPU at each step.
    """

    _is_read = False  # whether a callback may read each step
    _running: Tensor | None = None  # (3, num_envs): `_TALLIED`, of the episodes under way
    _player: Player | None = None
    _limits: tuple[Tensor, Tensor, tuple[int, ...]] | None = None  # and the shape, of a `Box`

    def _setup_model(self) -> None:
        if self.rollout_buffer_class not in (None, TensorRolloutBuffer):
            raise ValueError(
                "TensorPPO has a buffer of its own, and takes no rollout_buffer_class."
            )
        self.rollout_buffer_class = TensorRolloutBuffer  # type: ignore[assignment]
        super()._setup_model()
        if isinstance(space := self.action_space, spaces.Box):
            low, high = (
                torch.tensor(each.ravel()).to(self.device) for each in (space.low, space.high)
            )
            self._limits = low, high, space.shape

    def _maybe_recommend_cpu(self, mlp_class_name: str = "") -> None:
        """SB3's advice is for environments that step on the host."""

    def _excluded_save_params(self) -> list[str]:
        own = ["rollout_buffer_class", "_running", "_is_read", "_player", "_limits"]
        return [*super()._excluded_save_params(), *own]

    def _setup_learn(
        self, total_timesteps: int, callback: MaybeCallback = None, *args: Any, **kwargs: Any
    ) -> tuple[int, BaseCallback]:
        if reads_steps(callback) and not self._is_read:
            self._last_obs = None  # start new episodes, since the infos know nothing of these
        self._is_read = reads_steps(callback)
        return super()._setup_learn(total_timesteps, callback, *args, **kwargs)

    def train(self) -> None:
        """Run PPO's update. Sums are taken in a fixed order, so a seed gives the same result."""
        with repeatable():
            super().train()

    def collect_rollouts(
        self, env: Any, callback: BaseCallback, rollout_buffer: Any, n_rollout_steps: int
    ) -> bool:
        """Play one rollout and store it in the buffer. SB3's `learn` calls this.

        Args:
            env: The result of `make_sb3`.
            callback: The callback to call at each step.
            rollout_buffer: The model's own buffer.
            n_rollout_steps: It is ignored, because the buffer's length gives the number of steps.

        Returns:
            `False` if the callback stopped the rollout, and otherwise `True`.
        """
        self.policy.set_training_mode(False)
        callback.on_rollout_start()
        buffer: TensorRolloutBuffer = rollout_buffer
        buffer.observations[0] = torch.as_tensor(self._last_obs)
        costs, goes_on = self._play(env, callback, buffer)
        self._log_episodes(buffer, costs)
        self._last_obs = buffer.observations[len(costs)].cpu().numpy().copy()
        self._last_episode_starts = buffer.ended[len(costs) - 1].cpu().numpy().copy()
        if goes_on:
            buffer.appraise(self.policy, has_values=self._is_read)
            callback.update_locals({"rollout_buffer": buffer})
            callback.on_rollout_end()
        elif self._player and self._player.has_chunks:
            self._last_obs = None  # the stations are not where it stopped, so start new episodes
        return goes_on

    @torch.no_grad()
    def _play(
        self, env: Any, callback: BaseCallback, buffer: TensorRolloutBuffer
    ) -> tuple[Tensor, bool]:
        """The cost of each step that was played, and whether to go on."""
        stations, costs = tensor_env_of(env), torch.zeros_like(buffer.rewards)
        is_usual = has_usual_layers(self.policy) and not self.use_sde
        if self._player is None or self._player.env is not stations:
            self._player = Player(stations, self._act, is_traceable=is_usual)
        noises = self._noises(env.num_envs, len(costs), is_usual)
        first_obs, in_chunks = buffer.observations[0].clone(), not self._is_read
        steps = self._player.play(first_obs, len(costs), noises.__next__, in_chunks)
        for step, played in enumerate(steps):
            buffer.actions[step], costs[step] = played.kept, played.info["cost"]
            self.num_timesteps += env.num_envs
            if self._is_read:
                goes_on = self._show(env, callback, buffer, step, played)
            else:
                goes_on = callback.on_step()
            buffer.observations[step + 1], buffer.rewards[step] = played.obs, played.reward
            buffer.ended[step] = played.terminated
            if not goes_on:
                return costs[: step + 1], False
        return costs, True

    def _show(
        self,
        env: Any,
        callback: BaseCallback,
        buffer: TensorRolloutBuffer,
        step: int,
        played: Played,
    ) -> bool:
        """Give a callback the locals of stock PPO. As there, what it edits in place is kept."""
        values, log_probs = buffer.appraise_steps(self.policy, slice(step, step + 1))
        new_obs, rewards, dones, infos = env.on_host(
            played.obs, played.reward, played.terminated, played.info
        )
        self._update_info_buffer(infos, dones)
        space: Any = self.action_space
        actions = buffer.actions[step].cpu().numpy().astype(space.dtype).reshape(-1, *space.shape)
        callback.update_locals(
            {
                "self": self,
                "env": env,
                "rollout_buffer": buffer,
                "n_rollout_steps": len(buffer.rewards),
                "n_steps": step,
                "obs_tensor": buffer.observations[step],
                "actions": actions,
                "clipped_actions": played.action.cpu().numpy(),
                "values": values.view(-1, 1),
                "log_probs": log_probs.view(-1),
                "new_obs": new_obs,
                "rewards": rewards,
                "dones": dones,
                "infos": infos,
            }
        )
        goes_on = callback.on_step()
        kept = played.obs, played.reward, played.terminated, buffer.actions[step]
        for tensor, edited in zip(kept, (new_obs, rewards, dones, actions), strict=True):
            tensor.copy_(torch.tensor(edited).view_as(tensor))
        return goes_on

    def _noises(self, num_envs: int, steps: int, is_usual: bool) -> Iterator[Tensor | None]:
        """What is random in each step's actions; None where the policy draws it itself."""
        layer: Any = self.policy.action_net
        for step in range(steps):
            if self.use_sde and step % (max(self.sde_sample_freq, 0) or steps) == 0:
                self.policy.reset_noise(num_envs)
            if not is_usual:
                yield None
                continue
            noise = torch.empty(num_envs, len(layer.bias), device=self.device)
            if isinstance(self.action_space, spaces.Discrete):  # Gumbel's way to draw from logits
                yield noise.exponential_().log()
            else:
                yield noise.normal_()

    def _act(self, obs: Tensor, vehicles: Vehicles, noise: Tensor | None) -> tuple[Tensor, Tensor]:
        """PyTorch's distributions check their arguments, which makes a GPU wait for the host."""
        if noise is None:
            sampled = self.policy(obs)[0]
        elif self._limits is None:
            sampled = (action_layer(self.policy, obs) - noise).argmax(1)
        else:
            sampled = action_layer(self.policy, obs).addcmul(noise, self.policy.log_std.exp())
        sampled = sampled.view(len(obs), -1)
        return self._allowed(sampled), sampled

    def _allowed(self, action: Tensor) -> Tensor:
        if self._limits is None:
            return action.flatten()
        low, high, shape = self._limits
        if self.policy.squash_output:
            action = low + (action + 1) / 2 * (high - low)
        return action.clamp(low, high).view(-1, *shape)

    def _log_episodes(self, buffer: TensorRolloutBuffer, costs: Tensor) -> None:
        """The means over all episodes that ended in this rollout."""
        rewards, ended = buffer.rewards[: len(costs)], buffer.ended[: len(costs)]
        figures = torch.stack([rewards, costs, torch.ones_like(costs)])
        has_ended = ended.flip(0).cumsum(0).flip(0) > 0  # at this step or a later one
        is_begun = ~torch.as_tensor(self._last_episode_starts, device=costs.device)
        earlier = figures[:, 0] * 0 if self._running is None else self._running * is_begun
        finished = (figures * has_ended).sum(1) + earlier * has_ended[0]
        self._running = figures.sum(1) + earlier - finished
        if count := int(ended.sum()):
            for name, total in zip(_TALLIED, finished.sum(1).tolist(), strict=True):
                self.logger.record(f"rollout/{name}", total / count)
