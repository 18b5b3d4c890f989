"""The work that is timed. Each function returns a callable that does it and counts its steps."""

from collections.abc import Callable

import gymnasium
import numpy as np
import pandas as pd
import torch
from torch import Tensor

from evcs_torch.agents._linear import LinearGaussianPolicy
from evcs_torch.agents._reinforce import Reinforce
from evcs_torch.data._site import Site
from evcs_torch.data._timeline import Stays, Timeline
from evcs_torch.envs._batch import Batch
from evcs_torch.envs._sb3 import StationVecEnv
from evcs_torch.envs._tensor_env import StationEnv

Work = Callable[[], int]
DAY_SLOTS = 96


def plain_eager(num_envs: int, device: torch.device, ports: int = 64) -> Work:
    """Return the baseline: plain least laxity first, with no prices, rewards or resets.

    Every port always holds a vehicle of 1 to 11 slots' demand and 0 to 12 slots' laxity.
    """
    rng = np.random.default_rng(0)
    first_demand, first_laxity = (
        torch.tensor(rng.integers(low, high, (num_envs, ports)), dtype=torch.int32, device=device)
        for low, high in ((1, 12), (0, 13))
    )
    total = torch.tensor(rng.integers(ports, size=(num_envs, 1)), device=device)

    def one_day() -> int:
        demand, laxity = first_demand, first_laxity
        for _ in range(DAY_SLOTS):
            order = (laxity * 16 - demand).argsort(dim=1, stable=True)
            in_turn = (demand > 0).gather(1, order).cumsum(1) <= total
            charged = torch.empty_like(in_turn).scatter_(1, order, in_turn) | (laxity == 0)
            demand, laxity = demand - charged.int(), laxity - (~charged).int()
            gone = demand == 0
            demand, laxity = first_demand.where(gone, demand), first_laxity.where(gone, laxity)
            counts = torch.zeros(num_envs, 13, device=device)
            counts.scatter_add_(1, laxity.long(), (demand > 0).float())
        return DAY_SLOTS * num_envs

    return one_day


def stepping(batch: Batch) -> Work:
    """`env.step` with random actions: observations, rewards and resets included."""
    env = StationEnv(batch)
    actions = _random_actions(batch).to(env.device).unbind()
    env.reset(seed=0)

    def one_day() -> int:
        for action in actions:
            env.step(action)
        return DAY_SLOTS * env.num_envs

    return one_day


def stepping_through_sb3(batch: Batch) -> Work:
    vec_env, actions = StationVecEnv(StationEnv(batch)), _random_actions(batch).numpy()
    vec_env.seed(0)
    vec_env.reset()

    def one_day() -> int:
        for action in actions:
            vec_env.step(action)
        return DAY_SLOTS * batch.num_envs

    return one_day


def stepping_through_gymnasium() -> Work:
    """One generated station, under the wrappers that `gymnasium.make` adds."""
    env = gymnasium.make("evcs_torch/Station-v0")
    actions = np.random.default_rng(0).uniform(-1, 1, (10 * DAY_SLOTS, 1)).astype(np.float32)
    env.reset(seed=0)

    def ten_days() -> int:
        for action in actions:
            if env.step(action)[2]:
                env.reset()
        return len(actions)

    return ten_days


def reinforcing(batch: Batch) -> Work:
    """Whole iterations of the linear policy's REINFORCE: reset, rollout and update."""
    model = Reinforce(LinearGaussianPolicy, StationVecEnv(StationEnv(batch)), seed=0)

    def one_iteration() -> int:
        before = model.num_timesteps
        model.learn(1, reset_num_timesteps=False)
        return model.num_timesteps - before

    return one_iteration


def full_station(ports: int, days: int = 32) -> Timeline:
    """Each port's next vehicle arrives as the last leaves, and needs most of its stay."""
    rng, slots = np.random.default_rng(0), days * DAY_SLOTS
    ends = rng.integers(8, 49, (ports, days, DAY_SLOTS // 8)).cumsum(2).clip(max=DAY_SLOTS)
    starts = np.concatenate([np.zeros((ports, days, 1), int), ends[..., :-1]], 2)
    real, midnight = ends > starts, np.arange(days)[:, None] * DAY_SLOTS
    arrival, departure = (starts + midnight)[real], (ends + midnight)[real]
    demand = np.ceil((departure - arrival) * rng.uniform(0.5, 0.9, len(arrival)))
    stays = Stays(arrival.astype(str), arrival, departure, demand * 1.65, np.full(len(demand), 6.6))
    times = pd.date_range("2024-01-01", periods=slots, freq="15min", tz="UTC")
    none = np.zeros(days)
    by_arrival, price = stays.take(arrival.argsort(kind="stable")), rng.lognormal(3, 0.5, slots)
    return Timeline(Site(), times, price, None, by_arrival, np.ones(days, bool), none, none, none)


def _random_actions(batch: Batch) -> Tensor:
    random = torch.Generator().manual_seed(0)
    return torch.rand(DAY_SLOTS, batch.num_envs, 1, generator=random) * 2 - 1
