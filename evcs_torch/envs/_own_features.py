"""A user's representation: naming and scaling its features on the training days, and using it."""

import warnings
from collections.abc import Iterator
from typing import Annotated, Self

import numpy as np
import torch
from gymnasium.wrappers.utils import RunningMeanStd
from pydantic import Field, model_validator
from torch import Tensor

from evcs_torch._schema import Section
from evcs_torch.data._drivers import UsualStays, expected_habits
from evcs_torch.data._timeline import Timeline
from evcs_torch.envs._actions import Controls
from evcs_torch.envs._habits import habit_tables
from evcs_torch.envs._own_functions import OwnFunction
from evcs_torch.envs._task import Task
from evcs_torch.envs._vehicles import Vehicles
from evcs_torch.sim import _step
from evcs_torch.sim._episodes import training_episodes
from evcs_torch.sim._state import END, START, Rules, State, World
from evcs_torch.sim._world import PORT_MULTIPLE, build_world, port_count

_SAMPLE_DAYS = 256
_SAMPLES_A_DAY = 7  # of the slots, on which the function's behaviour is checked
_LONGEST_DAYS = 3  # of a sampled episode; few vehicles are left after that


class OwnScaling(Section):
    names: tuple[str, ...]
    mean: tuple[float, ...]
    std: tuple[Annotated[float, Field(gt=0)], ...]
    # Set if empty ports change the features, which then always come from just so many ports.
    ports: int | None = Field(None, ge=1, le=10_000 + PORT_MULTIPLE)

    @model_validator(mode="after")
    def _one_of_each(self) -> Self:
        if not len(self.names) == len(self.mean) == len(self.std):
            raise ValueError("must have a mean and a std for each name")
        return self


def own_features(function: OwnFunction, vehicles: Vehicles, names: tuple[str, ...]) -> Tensor:
    """(num_envs, features), in their own units."""
    table = torch.cat(list(function.features(vehicles).values()), 1)
    if table.shape[1] != len(names):
        raise function.fault(f"returned {table.shape[1]:,} features, and before {len(names):,}")
    return table


def fit_own_scaling(timeline: Timeline, task: Task, usual: UsualStays) -> OwnScaling:
    """Fit the scaling to the training days, played at every pace from latest to immediate."""
    function = OwnFunction("representation", task.representation)
    site, episodes, price = timeline.site, training_episodes(timeline, days=1), timeline.price
    real = usual if timeline.is_real else None
    world, rules = build_world(timeline, episodes, price, 0 * price, torch.device("cpu"), real)
    rules = rules._replace(track_peak=bool(site.charges))
    habits = habit_tables(expected_habits(timeline, usual), world.stays.device)
    controls = Controls(site, Task(), rules, world.stays, habits)

    def blocks(state: State) -> dict[str, Tensor]:
        return function.features(Vehicles(controls.moment(state)))

    names, moments, samples = None, None, []
    for slot, state in enumerate(_played(timeline, world, rules)):
        names = names or _names(blocks(state))
        moments = moments or RunningMeanStd(epsilon=0, shape=(len(names),))
        moments.update(
            own_features(function, Vehicles(controls.moment(state)), names).double().numpy()
        )
        if slot % max(1, site.slots_per_day // _SAMPLES_A_DAY) == 0:
            samples.append(state)
    assert names and moments
    mean, std = moments.mean, np.sqrt(moments.var)

    def agree(whole: State, other: State, rows: Tensor | slice = slice(None)) -> bool:
        expected, found = (torch.cat(list(blocks(each).values()), 1) for each in (whole, other))
        same_shape = found.shape == expected[rows].shape
        return same_shape and np.allclose(found, expected[rows], 1e-4, 1e-4 * std)

    fullest = [state.count.argmax()[None] for state in samples]
    if not all(
        agree(state, state.take(row), row) for state, row in zip(samples, fullest, strict=True)
    ):
        problem = (
            "is random, keeps a memory or mixes the stations of a batch, so it will not give the "
            "same features in evaluation and at a live station"
        )
        warnings.warn(str(function.fault(problem)), stacklevel=2)
    ports = samples[0].laxity.shape[1]
    ignores_padding = all(
        agree(state, state.with_ports(ports + PORT_MULTIPLE)) for state in samples
    )
    return OwnScaling(
        names=names,
        mean=mean.tolist(),
        std=np.where(std > 1e-6 * np.abs(mean) + 1e-12, std, 1.0).tolist(),
        ports=None if ignores_padding else ports,
    )


def _names(blocks: dict[str, Tensor]) -> tuple[str, ...]:
    names = []
    for name, block in blocks.items():
        columns = block.shape[1]
        names += [name] if columns == 1 else [f"{name}_{column}" for column in range(columns)]
    return tuple(names)


def _played(timeline: Timeline, world: World, rules: Rules) -> Iterator[State]:
    """The states of a sample of episodes, slot by slot, without those that are over."""
    episodes = world.episodes.numpy()
    chosen = np.linspace(0, len(episodes) - 1, _SAMPLE_DAYS).round().astype(np.int64)
    slots = torch.from_numpy(episodes[chosen, END] - episodes[chosen, START])
    ports, station = port_count(int(timeline.plugged_in().max())), torch.arange(_SAMPLE_DAYS)
    state = _step.init(world, rules, ports, station + 1, torch.from_numpy(chosen))
    pace = station % 9 / 4 - 1
    for slot in range(min(int(slots.max()), _LONGEST_DAYS * timeline.site.slots_per_day)):
        yield state.take(slots > slot)
        state, _, _ = _step.step(world, rules, state, pace, state.laxity)
