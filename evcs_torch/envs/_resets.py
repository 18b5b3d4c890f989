"""From the seed and the options of a reset to each station's next episode."""

import operator
from collections.abc import Mapping, Sequence
from datetime import date
from typing import Any

import numpy as np
import pandas as pd
import torch

from evcs_torch._errors import InputError
from evcs_torch.envs._batch import Batch
from evcs_torch.sim._random import RANDOM_MODULUS, next_random
from evcs_torch.sim._state import END, START

Seed = int | Sequence[int | None] | None
CHOOSING_OPTIONS = ("day", "station")  # of a reset; without them, the episode is drawn by chance


class Resets:
    """Works on the host, so that a seeded reset never waits for the device.

    Attributes:
        days: (episodes,) the first day of each, as a number such as 20240305.
        slots: (episodes,) the length of each.
    """

    def __init__(self, batch: Batch) -> None:
        self._batch, episodes = batch, batch.episodes
        self._station, first_slot = batch.calendar.station, batch.calendar.first_slot
        start = episodes[:, START] - first_slot[self._station]
        self.days = np.concatenate(
            [
                day_numbers(timeline.times[start[self._station == number]])
                for number, timeline in enumerate(batch.timelines)
            ]
        )
        self.slots = episodes[:, END] - episodes[:, START]

    def __call__(self, seed: Seed, options: Mapping[str, Any] | None) -> np.ndarray:
        """Reset the batch, and return the episode that each station is then in.

        Options that it does not know are ignored, as they are throughout Gymnasium.
        """
        batch, options = self._batch, options or {}
        mask = reset_mask(options, batch.num_envs)
        random = self._generator_states(seed, options.get("repeats", 1))
        episode = next_random(random) % len(self.days)
        if options.get("station") is not None:
            episode = self._at_stations(options["station"], next_random(random), episode)
        if options.get("day") is not None:
            episode = self._chosen(options["day"], episode, options.get("station"))
        randoms, episodes = (torch.from_numpy(each).to(batch.device) for each in (random, episode))
        if mask.all() or not batch.started:
            batch.start(randoms, episodes)
            return episode
        batch.start(randoms, episodes, only=torch.from_numpy(mask).to(batch.device))
        return batch.state.episode.cpu().numpy().copy()

    def _generator_states(self, seed: Any, repeats: int) -> np.ndarray:
        batch = self._batch
        if operator.index(repeats) < 1:
            raise InputError(f"repeats must be 1 or more, not {repeats}.")
        group = np.arange(batch.num_envs) // repeats
        if seed is not None and not np.ndim(seed):
            return _mix(_unsigned([seed]) + group.astype(np.uint64))
        if batch.started:
            random = batch.state.random.cpu().numpy().copy()
        else:
            random = _mix(np.random.default_rng().integers(2**62, size=len(group), dtype=np.uint64))
        if seed is not None:
            seeds = self._for_each("seed", seed)
            given = [station for station, each in enumerate(seeds) if each is not None]
            random[given] = _mix(_unsigned([seeds[station] for station in given]))
        return random[group * repeats]

    def _at_stations(self, station: Any, random: np.ndarray, drawn: np.ndarray) -> np.ndarray:
        episode, counts = drawn.copy(), np.bincount(self._station)
        for row, each in enumerate(self._for_each("station", station)):
            if each is None:
                continue
            if each not in range(len(counts)):
                raise InputError(
                    f"There is no station {each!r}. env.stations lists them, numbered from 0 to "
                    f"{len(counts) - 1}."
                )
            episode[row] = counts[: int(each)].sum() + random[row] % counts[int(each)]
        return episode

    def _chosen(self, day: Any, drawn: np.ndarray, station: Any) -> np.ndarray:
        """The episode of each row's day, at its chosen station or else at one that has the day."""
        episode, by_day = drawn.copy(), dict[int | None, dict[int, int]]()
        for number, (own, place) in enumerate(zip(self.days.tolist(), self._station, strict=True)):
            by_day.setdefault(own, {}).setdefault(place, number)
        stations = self._for_each("station", station)
        for row, each in enumerate(self._for_each("day", day)):
            if each is None:
                continue
            found, place = by_day.get(_day_number(each), {}), self._station[drawn[row]]
            if found and place not in found and stations[row] is None:
                place = list(found)[drawn[row] % len(found)]
            if place not in found:
                is_chosen = stations[row] is not None
                known = self.days[self._station == place] if is_chosen else self.days
                raise InputError(
                    f"No episode starts on the day {each!r}{f' at station {place}' * is_chosen}. "
                    "A day is a date, text such as '2024-03-05' or a number such as 20240305. "
                    f"env.days lists the days that you can choose, from {known.min()} to "
                    f"{known.max()}."
                )
            episode[row] = found[place]
        return episode

    def _for_each(self, name: str, value: Any) -> list[Any]:
        num_envs = self._batch.num_envs
        if isinstance(value, torch.Tensor | np.ndarray | np.generic):
            value = value.tolist()
        if isinstance(value, str) or not isinstance(value, Sequence):
            return [value] * num_envs
        if len(value) != num_envs:
            raise InputError(f"Give one {name}, or one for each of the {num_envs:,} stations.")
        return list(value)


def reset_mask(options: Mapping[str, Any] | None, num_envs: int) -> np.ndarray:
    """(num_envs,) which stations are to be reset."""
    given = (options or {}).get("reset_mask")
    mask = np.ones(num_envs, bool) if given is None else torch.as_tensor(given).cpu().numpy()
    if mask.shape != (num_envs,) or mask.dtype != bool:
        raise InputError(f"reset_mask must hold a bool for each of the {num_envs:,} stations.")
    return mask


def episode_choice(options: Mapping[str, Any] | None) -> dict[str, Any]:
    """Those of a reset's options that choose its episode, if they are given."""
    given = options or {}
    return {name: given[name] for name in CHOOSING_OPTIONS if given.get(name) is not None}


def day_numbers(times: pd.DatetimeIndex) -> np.ndarray:
    """The day of each time, as a number such as 20240305."""
    return np.array(10_000 * times.year + 100 * times.month + times.day, np.int64)


def _day_number(day: Any) -> int | None:
    text = f"{day:%Y%m%d}" if isinstance(day, date) else str(day).strip().replace("-", "")
    return int(text) if text.isascii() and text.isdigit() else None


def _unsigned(seeds: list[Any]) -> np.ndarray:
    return np.array([operator.index(seed) % 2**63 for seed in seeds], np.uint64)


def _mix(seeds: np.ndarray) -> np.ndarray:
    """Turn consecutive seeds into unrelated generator states, with SplitMix64's finaliser."""
    seeds = seeds + np.uint64(0x9E3779B97F4A7C15)
    seeds = (seeds ^ seeds >> 30) * np.uint64(0xBF58476D1CE4E5B9)
    seeds = (seeds ^ seeds >> 27) * np.uint64(0x94D049BB133111EB)
    return ((seeds ^ seeds >> 31) % (RANDOM_MODULUS - 1) + 1).astype(np.int64)
