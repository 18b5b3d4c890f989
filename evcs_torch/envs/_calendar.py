"""All the tables that a batch steps on: one station's, or those of several laid end to end."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from evcs_torch._errors import InputError
from evcs_torch.data._drivers import expected_habits
from evcs_torch.data._timeline import Timeline
from evcs_torch.envs._habits import HabitTables, habit_tables
from evcs_torch.envs._observer import Observer
from evcs_torch.envs._rewards import charge_share, reward_price
from evcs_torch.envs._scaling import Scaling
from evcs_torch.envs._task import Task
from evcs_torch.peaks._hold import aim_table, outlook_tables
from evcs_torch.sim._device import constant
from evcs_torch.sim._episodes import training_episodes
from evcs_torch.sim._state import END, STAY, Rules, SiteTables, World
from evcs_torch.sim._world import build_world, highest_cap


class Calendar(NamedTuple):
    """The days of one or more stations. Slots, stays and episodes are numbered across them all."""

    world: World
    rules: Rules
    context: Tensor  # (slots + 1, features) what a policy sees of each slot
    habits: HabitTables | None
    episodes: np.ndarray  # as `World.episodes`
    station: np.ndarray  # (episodes,) which station each is at
    first_slot: np.ndarray  # (stations,) where the slots of each begin


def build_calendar(
    timelines: Sequence[Timeline],
    task: Task,
    scaling: Scaling,
    device: torch.device,
    episodes: np.ndarray | None = None,
) -> Calendar:
    """Put the days of some stations on `device`. `episodes` replace those of training."""
    if len({timeline.taper is None for timeline in timelines}) > 1:
        raise InputError("In one batch, either all stations have a taper or none has.")
    # Only the extended model has a cap for each slot, and so for each station.
    is_real = len({highest_cap(each.site) for each in timelines}) > 1
    is_real |= any(scaling.is_real(each.site, task, each.is_real) for each in timelines)
    parts = [_of_one(each, task, scaling, device, is_real, episodes) for each in timelines]
    return _joined(parts, timelines, device) if parts[1:] else parts[0]


def _of_one(
    timeline: Timeline,
    task: Task,
    scaling: Scaling,
    device: torch.device,
    is_real: bool,
    episodes: np.ndarray | None,
) -> Calendar:
    site, aims = timeline.site, scaling.aims
    if episodes is None:
        episodes = training_episodes(timeline, task.episode_days, bool(aims))
    prices = reward_price(timeline, task, scaling), charge_share(timeline, task)
    usual = scaling.usual_stays if is_real else None
    aim = aim_table(site, aims, timeline.times, timeline.base_kw)
    outlook = outlook_tables(site, aims, timeline.times, timeline.base_kw)
    world, rules = build_world(timeline, episodes, *prices, device, usual, aim, outlook)

    series = timeline.market_price, timeline.day_ahead, timeline.net_load_kw
    is_played = timeline.is_billed()
    is_seen = is_played | np.roll(is_played, 1)  # an episode's last observation is one later
    context = Observer(site, task, scaling).context(timeline.times, *series, is_seen)
    habits = habit_tables(expected_habits(timeline, scaling.usual_stays), device)
    at_first = np.zeros(len(episodes), int), np.zeros(1, int)
    return Calendar(world, rules, constant(context, device), habits, episodes, *at_first)


def _joined(
    parts: Sequence[Calendar], timelines: Sequence[Timeline], device: torch.device
) -> Calendar:
    """Join calendars end to end. Each has one extra slot, for what follows its last slot."""
    worlds = [part.world for part in parts]
    first_slot = np.cumsum([0, *(len(part.context) for part in parts)])[:-1]
    first_stay = np.cumsum([0, *(len(each.stays.id) for each in timelines)]).tolist()

    def end_to_end(tables: Sequence[Tensor], dim: int = 0) -> Tensor:
        return constant(torch.cat(list(tables), dim), device)

    def by_stay(tables: Sequence[Tensor]) -> Tensor:
        """Of the rows of padding, only the last stays."""
        return end_to_end([*(table[:-1] for table in tables), tables[-1][-1:]])

    def by_slot(name: str, more_slots: int = 0) -> Tensor:
        return end_to_end([pad(getattr(world, name), (0, more_slots)) for world in worlds])

    episodes = [part.episodes.copy() for part in parts]
    for own, slots_before in zip(episodes, first_slot, strict=True):
        own[:, : END + 1] += slots_before
    stays = by_stay([world.stays for world in worlds])
    stays[:-1, STAY] = torch.arange(first_stay[-1], device=device)
    arrivals = [world.first_stay + first_stay[number] for number, world in enumerate(worlds)]
    site = None
    if worlds[0].site is not None:
        truths, *of_slots = zip(*(world.site or () for world in worlds), strict=True)
        others = [None if tables[0] is None else end_to_end(tables) for tables in of_slots]
        site = SiteTables._make([by_stay(truths), *others])
    world = World(
        stays=stays,
        first_stay=by_stay(arrivals),
        episodes=constant(np.concatenate(episodes).astype(np.int64), device),
        price=by_slot("price", 1),
        price_sum=by_slot("price_sum"),  # only differences within a station are ever taken
        split_price_sum=end_to_end([world.split_price_sum for world in worlds], dim=1),
        peak_price=by_slot("peak_price", 1),
        month_start=by_slot("month_start"),
        site=site,
    )
    habits = [part.habits for part in parts if part.habits]
    return Calendar(
        world,
        _widest_rules(parts, timelines),
        end_to_end([part.context for part in parts]),
        HabitTables._make(map(end_to_end, zip(*habits, strict=True))) if habits else None,
        np.concatenate(episodes),
        np.repeat(np.arange(len(parts)), list(map(len, episodes))),
        first_slot,
    )


def _widest_rules(parts: Sequence[Calendar], timelines: Sequence[Timeline]) -> Rules:
    """Return the first station's rules, with room for the highest cap and longest stay of any."""
    rules = parts[0].rules._replace(
        look_ahead_slots=max(part.rules.look_ahead_slots for part in parts)
    )
    if not any(part.rules.cap for part in parts):
        return rules
    return rules._replace(cap=max(highest_cap(each.site) for each in timelines))
