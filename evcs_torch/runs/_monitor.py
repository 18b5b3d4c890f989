"""Watching a model train: logging, validating, keeping the best and writing checkpoints."""

import math
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Image

from evcs_torch.agents._keeper import Keeper
from evcs_torch.baselines._bill import Bill, bill, fullest_circuit
from evcs_torch.baselines._judge import Judge
from evcs_torch.baselines._promise import Rehearsal, forfeit, learners_aim, promised_figures
from evcs_torch.data._schedule import Schedule
from evcs_torch.envs._picture import draw_day
from evcs_torch.envs._replay import Replay
from evcs_torch.envs._rewards import reward_price, unmet_penalty_per_kwh
from evcs_torch.envs._sb3 import StationVecEnv
from evcs_torch.envs._station import Days
from evcs_torch.runs._learner import learner_state, updates_of
from evcs_torch.runs._run import Checkpoint, Manifest, Progress, Validation, write_checkpoint
from evcs_torch.runs._tensorboard import as_table, log_settings

_LOG_POINTS = 100
_REHEARSALS = 24
_CHECKPOINT_SECONDS = 60
_PICTURE_SECONDS = 60


class NotFiniteError(Exception):
    """The model's weights hold a NaN or an infinity."""


class Monitor(BaseCallback):
    """Acts between an update and the next rollout, when every algorithm's state is whole."""

    reads_steps = False  # so an on-device learner need not bring each to the host

    def __init__(
        self,
        folder: Path,
        manifest: Manifest,
        env: StationVecEnv,
        keeper: Keeper,
        days: Days,
        checkpoint: Checkpoint | None,
        report: Callable[[Progress], None],
        varied: Mapping[str, Any] | None,
    ) -> None:
        super().__init__()
        self._varied = varied
        self._folder, self._manifest, self._env, self._report = folder, manifest, env, report
        self._keeper, self._settings, scaling = keeper, manifest.settings, manifest.scaling
        validation_days = days.validation
        self._judge = validation_days.once(Judge)
        self._replay = Replay(validation_days, self._settings.task, scaling)
        tamed_price = reward_price(validation_days, self._settings.task, scaling)
        self._taming_per_kwh = (tamed_price - validation_days.price) / 1000
        self._penalty = unmet_penalty_per_kwh(self._settings.site, scaling)
        self._kept = checkpoint.actor if checkpoint else None
        progress = checkpoint.progress if checkpoint else Progress(keep=self._settings.train.keep)
        self._progress = progress
        self._saved_at = self._logged_at = time.perf_counter()
        self._started_at, self._logged_steps = self._saved_at - progress.seconds, progress.steps
        self._episode_reward: float | None = None
        self._drawn_at = self._saved_at
        self._aim = learners_aim(self._settings.site)
        if self._aim:
            self._rehearsal = Rehearsal(days.train, validation_days)
            self._rehearse = self._rehearsal.replay(self._settings.task, scaling)
            env.tensor_env.multiplier = progress.multiplier.value

    def _on_training_start(self) -> None:
        log_settings(self.logger, self._settings, self._varied)
        self._env.steps_taken, self._first_step = 0, self.model.num_timesteps

    def _on_step(self) -> bool:
        # An algorithm's own count can be wrong: ARS counts each step once for every station.
        if self._env.steps_taken:  # those that step the tensors directly leave it at 0
            self.model.num_timesteps = self._first_step + self._env.steps_taken
        return True

    def _on_rollout_start(self) -> None:
        history, steps = self._progress.history, self.model.num_timesteps
        if self._aim and self._passed(self._progress.multiplier.steps, _REHEARSALS):
            self._move_multiplier(self._aim)
        if not history or self._passed(history[-1].steps, self._settings.train.validations):
            self._validate()
            self._save("training")
        elif time.perf_counter() - self._saved_at > _CHECKPOINT_SECONDS:
            require_finite(self.model)
            self._keeper.actor()  # what is saved to resume from must be storable too
            self._save("training")
        elif self._passed(self._logged_steps, _LOG_POINTS):
            self._log()
            self._report(self._progress.model_copy(update={"steps": steps}))

    def _on_training_end(self) -> None:
        self._validate(is_last=True)
        # A callback may have stopped it early, and then it can be resumed.
        self._save(
            "finished" if self.model.num_timesteps >= self._settings.agent.steps else "training"
        )

    def _passed(self, since_steps: int, marks: int) -> bool:
        """Whether one of `marks` evenly spaced points of the budget lies since `since_steps`."""
        budget = self._settings.agent.steps
        return self.model.num_timesteps * marks // budget > since_steps * marks // budget

    def _move_multiplier(self, aim: float) -> None:
        require_finite(self.model)
        share = self._rehearsal.short_share(self._rehearse(self._keeper.actor().ready()))
        multiplier = self._progress.multiplier.moved(share, aim, self.model.num_timesteps)
        self._progress = self._progress.model_copy(update={"multiplier": multiplier})
        self._env.tensor_env.multiplier = multiplier.value
        self.logger.record("promise/short_share", share)
        self.logger.record("promise/multiplier", multiplier.value)

    def _validate(self, is_last: bool = False) -> None:
        require_finite(self.model)
        actor = self._keeper.actor()
        schedule = self._replay(actor.ready())
        result = bill(self._judge.timeline, schedule)
        figures = self._judge.summary(result)
        for name, value in (figures | {"peak_kw": result.peak_kw}).items():
            if value is not None:
                self.logger.record(f"validation/{name}", value)
        tamed = (schedule.energy_kwh * self._taming_per_kwh[schedule.slot]).sum()
        if schedule.battery_kwh is not None:
            tamed += schedule.battery_kwh @ self._taming_per_kwh
        if is_last or time.perf_counter() - self._drawn_at > _PICTURE_SECONDS:
            self.logger.record("validation/day", Image(self._picture(result, schedule), "HWC"))
            self._drawn_at = time.perf_counter()
        if weights := actor.named_weights(self._manifest.feature_names):
            self.logger.record("weights", as_table(weights, "feature"))
        self._log()
        loss = result.cost + tamed + self._penalty * result.unmet_kwh
        if self._aim:
            saving = self._judge.net_cost(self._judge.reference) - figures["net_cost"]
            short_share = max(result.short_share, self._progress.multiplier.short_share)
            loss += forfeit(saving, short_share, self._aim)
        multiplier = self._progress.multiplier.value
        validation = Validation(
            steps=self.model.num_timesteps,
            seconds=time.perf_counter() - self._started_at,
            **figures,
            **promised_figures(self._settings.site, result.short_share, multiplier),
            loss=loss,
            episode_reward=self._episode_reward,
            weights=weights,
        )
        history = (*self._progress.history, validation)
        self._progress = self._progress.model_copy(update={"history": history})
        if self._progress.kept is validation:
            self._kept = actor

    def _picture(self, own: Bill, schedule: Schedule) -> np.ndarray:
        """Draw the day with the median attainable saving, of those days that have any."""
        judge, timeline = self._judge, self._judge.timeline
        saving = judge.immediate.day_cost - judge.optimal.day_cost
        days = np.flatnonzero(saving > 0 if (saving > 0).any() else timeline.used)
        day = days[np.argsort(saving[days])[len(days) // 2]]
        slots = range(*timeline.day_start[day : day + 2])
        bills = {"policy": own, "on arrival": judge.immediate, "optimal": judge.optimal}
        power_kw = {name: each.power_kw[slots] for name, each in bills.items()}
        of_parts = own.battery_kw[slots], fullest_circuit(timeline, schedule)[slots]
        return draw_day(timeline, slots, power_kw, *of_parts)

    def _log(self) -> None:
        require_finite(self.model)
        logger, steps, now = self.logger, self.model.num_timesteps, time.perf_counter()
        for name, value in self._env.take_episode_means().items():
            logger.record(f"rollout/{name}", value)
        reward = logger.name_to_value.get("rollout/ep_rew_mean")
        if reward is not None and math.isfinite(reward):
            self._episode_reward = float(reward)
        if isinstance(log_std := getattr(self.model.policy, "log_std", None), torch.Tensor):
            logger.record("train/sigma", log_std.exp().mean().item())
        if steps > self._logged_steps and now > self._logged_at:
            logger.record("time/fps", (steps - self._logged_steps) / (now - self._logged_at))
        logger.dump(steps)
        self._logged_steps, self._logged_at = steps, now

    def _save(self, status: str) -> None:
        require_finite(self.model)
        assert self._kept is not None
        self._saved_at = time.perf_counter()
        self._progress = self._progress.model_copy(
            update={
                "status": status,
                "steps": self.model.num_timesteps,
                "updates": updates_of(self.model),
                "seconds": self._saved_at - self._started_at,
            }
        )
        learner = learner_state(self.model) if status == "training" else None
        write_checkpoint(self._folder, Checkpoint(self._progress, self._kept, learner))
        self._report(self._progress)


def require_finite(model: BaseAlgorithm) -> None:
    if not all(tensor.isfinite().all() for tensor in model.policy.state_dict().values()):
        raise NotFiniteError
