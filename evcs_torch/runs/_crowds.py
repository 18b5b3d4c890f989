"""Saying so when a policy meets more vehicles than its observation has room for."""

import numpy as np

from evcs_torch.agents._actor import Actor, NetworkActor
from evcs_torch.agents._model_actor import ModelActor
from evcs_torch.data._schedule import Schedule
from evcs_torch.data._timeline import Timeline
from evcs_torch.envs._task import Task

_ONE_BY_ONE = ("vehicles", "set")  # the representations with columns for each vehicle
_FULL_WITHIN_KWH = 1e-3


def reads_only_the_observation(actor: Actor) -> bool:
    """Whether the actor sees only the observation. Other actors see every vehicle."""
    return isinstance(actor, ModelActor) or (
        isinstance(actor, NetworkActor) and not actor.spec.pool
    )


def crowd_notes(timeline: Timeline, schedule: Schedule, task: Task, ports: int) -> tuple[str, ...]:
    """Return a note if more vehicles wait than the `ports` that the observation describes."""
    if task.representation not in _ONE_BY_ONE:
        return ()
    waiting = _waiting(timeline, schedule)
    if waiting.max() <= ports:
        return ()
    crowded_share = (waiting > ports).sum() / (waiting > 0).sum()
    return (
        f"The representation '{task.representation}' has room for {ports:,} vehicles, and up to "
        f"{waiting.max():,} wait at once. In {crowded_share:.1%} of the slots in which any wait, "
        "the policy does not see the latest arrivals. They still charge, but it may save less.",
    )


def _waiting(timeline: Timeline, schedule: Schedule) -> np.ndarray:
    """(slots,) how many vehicles still need energy. One waits until it is full, or leaves."""
    stays, size = timeline.stays, len(timeline.times) + 1
    taken_kwh = np.bincount(schedule.stay, schedule.energy_kwh, len(stays.id))
    is_filled = taken_kwh > stays.energy_kwh - _FULL_WITHIN_KWH
    last_charged = stays.arrival - 1
    np.maximum.at(last_charged, schedule.stay, schedule.slot)
    until = np.where(is_filled, last_charged + 1, stays.departure)
    change = np.bincount(stays.arrival, minlength=size) - np.bincount(until, minlength=size)
    return change.cumsum()[:-1]
