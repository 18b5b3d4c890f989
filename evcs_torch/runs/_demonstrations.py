"""What a policy does, as the observations, actions and rewards that a learner would have had."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from gymnasium import spaces
from torch import Tensor

from evcs_torch.baselines._imitation import Imitator
from evcs_torch.baselines._judge import Evaluation, Judge
from evcs_torch.data._schedule import Schedule
from evcs_torch.data._timeline import Timeline
from evcs_torch.envs._batch import Outcome
from evcs_torch.envs._frames import pushed
from evcs_torch.envs._make import make
from evcs_torch.envs._origin import Part, carried_origin
from evcs_torch.envs._replay import Replay, keeping_offers
from evcs_torch.envs._resets import day_numbers
from evcs_torch.envs._station import Mix
from evcs_torch.envs._task import with_code
from evcs_torch.envs._tensor_env import StationEnv
from evcs_torch.runs._evaluate import Played, play
from evcs_torch.runs._minari import minari_dataset
from evcs_torch.sim._episodes import whole_day_episodes
from evcs_torch.sim._state import START, Rules, State


@dataclass(frozen=True, eq=False)
class Demonstrations:
    """The steps that a policy took, in order of time, as CPU tensors with a row for each step.

    Build it with `demonstrations`. `len()` gives the number of steps. To evaluate a policy that has
    learned from it, pass the whole object to `evaluate` as `scaling`.

    Attributes:
        observations: `(steps, features)`: The observations, as the environment shows them.
        actions: `(steps, ...)`: The actions, each in `action_space`.
        rewards: `(steps,)`: The reward of each step.
        next_observations: `(steps, features)`: The observation after each step. Where `terminated`
            is true, it is the episode's last observation.
        terminated: `(steps,)`: Whether the step ends its episode.
        free: `(steps,)`: Whether the action could change anything. It cannot where the lower and
            upper bounds of the total power meet, so clone only the free steps.
        outside: `(steps,)`: Whether the teacher's total power lay outside those bounds.
        day: `(steps,)`: The day on which the episode began, as in 20240305.
        feature_names: The name of each column of an observation.
        observation_space: The Gymnasium space of one station's observation.
        action_space: The Gymnasium space of one station's action.
    """

    observations: Tensor
    actions: Tensor
    rewards: Tensor
    next_observations: Tensor
    terminated: Tensor
    free: Tensor
    outside: Tensor
    day: Tensor
    feature_names: tuple[str, ...] = field(repr=False)
    observation_space: spaces.Space = field(repr=False)
    action_space: spaces.Space = field(repr=False)
    _teacher: str = field(repr=False)
    _timeline: Timeline = field(repr=False)
    _schedule: Schedule = field(repr=False)

    def __len__(self) -> int:
        return len(self.rewards)

    @cached_property
    def evaluation(self) -> Evaluation:
        """The `Evaluation` of the recorded actions, which is what a perfect imitation would
        reach.
        """
        return self._timeline.once(Judge)(self._schedule)

    def to_minari(self, dataset_id: str) -> Any:
        """Store the steps as a Minari dataset, and return that dataset.

        It needs the extra `minari`. The dataset's `recover_environment()` makes the station again.
        That imports any function of yours that the task names, so call it only on a dataset that
        you trust.

        Args:
            dataset_id: The id, such as `workplace/optimal-v0`. An existing dataset is never
                replaced.
        """
        origin = carried_origin(self)
        assert origin is not None
        names = "observations", "actions", "rewards", "next_observations", "terminated", "free"
        steps = {name: getattr(self, name).numpy() for name in names}
        own_spaces = self.observation_space, self.action_space
        return minari_dataset(dataset_id, steps, origin, *own_spaces, self._teacher)


def demonstrations(
    policy: Any,
    env: str | Path | None = None,
    *,
    days: Part = "train",
    trust: bool = False,
    **settings: Any,
) -> Demonstrations:
    """Record what a policy does, for behaviour cloning or offline reinforcement learning.

    The policy, which is the teacher, first plays the days. Its schedule is then followed as closely
    as possible in the task that `settings` give. So the learner may see and choose other things
    than its teacher did. A rule that needs fitting is fitted to the training days.

    Args:
        policy: Anything that `evaluate` takes, such as `optimal`, `planner` or a run folder.
        env: A station's name or file. The default is a trained policy's own station and task, or
            else `workplace`.
        days: The days to play: `train`, `validation`, `test` or `all`.
        trust: Whether to import the Python code that a run names.
        **settings: Any setting of a station file, as for `make`. The settings of the task, such as
            `representation`, `context`, `action` and `reward`, are the learner's. They may differ
            from a trained policy's own.

    Returns:
        The recorded steps, as `Demonstrations`.
    """
    with keeping_offers():
        played = play(policy, env, days, None, trust, {}, settings, as_teacher=True)
    task = played.station.task
    if trust:
        task = task.model_copy(update=with_code(task.own_code, Path()))
    station: Any = played.station.model_copy(update={"task": task, "mix": Mix()})
    return _record(played, make(station, 1, device="cpu", days=days))


def _record(played: Played, env: StationEnv) -> Demonstrations:
    """Follow the schedule, and keep each step as `env` would have shown it."""
    timeline, task = played.timeline, env.task
    episodes = whole_day_episodes(timeline)
    options: dict[str, Any] = {"episodes": episodes, "ports": env.ports, "keeps_reward": True}
    replay = Replay(timeline, task, env.scaling, **options)
    imitator, slots = Imitator(played.schedule, replay.batch), list[dict[str, Tensor]]()

    def decide(obs: Tensor, state: State, rules: Rules) -> Tensor:
        action, is_outside = imitator.choose(obs, state, rules)
        is_free = (state.ceiling > state.floor) | bool(rules.battery)
        place = {"slot": state.slot.clone(), "episode": state.episode.clone()}
        slots.append(place | {"obs": obs, "action": action, "free": is_free, "outside": is_outside})
        return action

    def note(outcome: Outcome) -> None:
        step, ended = slots[-1], outcome.flow.terminated
        step["reward"], step["terminated"] = outcome.flow.reward, ended
        step["last_obs"] = pushed(step["obs"], outcome.final_obs, ended)

    schedule = replay.with_state(decide, note)
    order = torch.cat([step["slot"] for step in slots]).argsort()
    steps = {name: torch.cat([step[name] for step in slots])[order] for name in slots[0]}
    following = steps["obs"].roll(-1, 0)
    first_days = torch.from_numpy(day_numbers(timeline.times[episodes[:, START]]))
    return Demonstrations(
        observations=steps["obs"],
        actions=steps["action"],
        rewards=steps["reward"],
        next_observations=steps["last_obs"].where(steps["terminated"][:, None], following),
        terminated=steps["terminated"],
        free=steps["free"],
        outside=steps["outside"],
        day=first_days[steps["episode"]],
        feature_names=env.feature_names,
        observation_space=env.single_observation_space,
        action_space=env.single_action_space,
        _teacher=played.name,
        _timeline=timeline,
        _schedule=schedule,
    )
