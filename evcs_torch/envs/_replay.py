"""Running a policy over a whole calendar."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from evcs_torch.data._schedule import Schedule
from evcs_torch.data._timeline import Timeline
from evcs_torch.envs._batch import Backend, Batch, Outcome
from evcs_torch.envs._frames import first_stack, pushed
from evcs_torch.envs._scaling import Scaling
from evcs_torch.envs._task import Task
from evcs_torch.envs._vehicles import Vehicles
from evcs_torch.sim._episodes import replay_episodes
from evcs_torch.sim._state import END, START, STAY, UNITS_PER_KWH, Rules, State

Policy = Callable[[Tensor, Vehicles], Tensor]  # from an observation and its vehicles to an action
Decide = Callable[[Tensor, State, Rules], Tensor]  # the same for a baseline, which may know more
# After every slot, a replay calls this function with the share of its work that is done.
WATCHER = ContextVar[Callable[[float], None]]("watcher", default=lambda share: None)
_KEEPS_OFFERS = ContextVar("keeps_offers", default=False)


@contextmanager
def keeping_offers() -> Iterator[None]:
    """Make replays within this context fill in `Schedule.offered_kwh`, which takes time."""
    token = _KEEPS_OFFERS.set(True)
    try:
        yield
    finally:
        _KEEPS_OFFERS.reset(token)


@contextmanager
def one_of(number: int, count: int) -> Iterator[None]:
    """Report the replays inside as part `number`, from 0, of `count` equal parts of the work."""
    whole = WATCHER.get()
    token = WATCHER.set(lambda share: whole((number + share) / count))
    try:
        yield
    finally:
        WATCHER.reset(token)


@dataclass(frozen=True)
class WithMemory:
    """A policy that remembers earlier slots, and a function that clears the rows of a mask."""

    policy: Policy
    forget: Callable[[np.ndarray], None]

    def __call__(self, obs: Tensor, vehicles: Vehicles) -> Tensor:
        return self.policy(obs, vehicles)


class Replay:
    """Gives the schedule that a policy would have produced, slot after slot with no gap.

    A row of the batch is one stretch of the calendar. All start together, and since the longest
    come first, those that are over drop off the end.
    """

    def __init__(
        self,
        timeline: Timeline,
        task: Task,
        scaling: Scaling,
        backend: Backend = "auto",
        in_one: bool = False,
        episodes: np.ndarray | None = None,
        ports: int = 1,
        keeps_reward: bool = False,
    ) -> None:
        episodes = replay_episodes(timeline, in_one) if episodes is None else episodes
        task = task if keeps_reward else task.built_in("reward")
        if timeline.site.max_short_share:  # it changes only rewards, which a replay has no use for
            timeline = timeline.at_site(max_short_share=None)
        self._slots = episodes[:, END] - episodes[:, START]
        place = len(episodes), "cpu", backend
        self.batch = Batch(timeline, task, scaling, *place, episodes, ports, is_replay=True)

    def __call__(self, policy: Policy) -> Schedule:
        def decide(obs: Tensor, state: State, rules: Rules) -> Tensor:
            if isinstance(policy, WithMemory):
                policy.forget(self._begins_an_episode(state.slot.numpy()))
            return policy(obs, self.batch.vehicles)

        return self.with_state(decide)

    def _stacked(self, shown: Tensor | None, obs: Tensor) -> Tensor:
        """`obs` with any frames that the task stacks behind it, taken from the last one `shown`."""
        if self.batch.task.frames == 1:
            return obs
        if shown is None:
            return first_stack(obs, self.batch.task.frames)
        begins = self._begins_an_episode(self.batch.state.slot.numpy())
        return pushed(shown[: len(obs)], obs, torch.from_numpy(~begins))

    def _begins_an_episode(self, slot: np.ndarray) -> np.ndarray:
        """Whether a memory is due to be cleared, as it would be at a training episode's start."""
        timeline = self.batch.timeline
        day = timeline.day_of_slot[slot]
        first_day = timeline.day_of_slot[self.batch.episodes[: len(slot), START]]
        is_due = (day - first_day) % self.batch.task.episode_days == 0
        return is_due & (slot == timeline.day_start[day])

    @torch.no_grad()
    def with_state(self, decide: Decide, note: Callable[[Outcome], None] | None = None) -> Schedule:
        """Play `decide`. After each slot, `note` is given what came of it."""
        batch, stretches = self.batch, torch.arange(len(self._slots))
        batch.start(stretches + 1, stretches)
        obs, entries, watcher = batch.observe(), [], WATCHER.get()
        battery_kwh = np.zeros(len(batch.timeline.times)) if batch.rules.battery else None
        offers, keeps_offers = [], _KEEPS_OFFERS.get() and not batch.rules.exact
        played, slots, shown = 0, int(self._slots.sum()), None
        for running in np.searchsorted(-self._slots, -np.arange(self._slots[0])).tolist():
            if running < len(obs):
                batch.adopt(batch.state.take(slice(running)))
                obs = obs[:running]
            state = batch.state
            slot, stay = state.slot.numpy().copy(), state.vehicles.numpy()[:, STAY].copy()
            shown = self._stacked(shown, obs)
            action = decide(shown, state, batch.rules)
            offered = batch.offered(state, action) if keeps_offers else None
            outcome = batch.advance(action, record=True)
            obs, flow, _, energy, _ = outcome
            if note:
                note(outcome)
            charged = energy.numpy().nonzero()
            entries.append((slot[charged[0]], stay[charged], energy.numpy()[charged]))
            if offered is not None:
                offers.append(offered.numpy()[charged])
            if battery_kwh is not None and flow.battery is not None:
                battery_kwh[slot] = flow.battery.numpy() / UNITS_PER_KWH
            played += running
            watcher(played / slots)
        slot, stay, units = map(np.concatenate, zip(*entries, strict=True))
        order = np.lexsort((stay, slot))
        stay, energy_kwh = stay[order].astype(np.int64), units[order] / UNITS_PER_KWH
        offered_kwh = np.concatenate(offers)[order] / UNITS_PER_KWH if offers else None
        return Schedule(slot[order], stay, energy_kwh, battery_kwh, offered_kwh)
