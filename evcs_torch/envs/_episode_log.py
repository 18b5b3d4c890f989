"""The infos that SB3 expects of each step, with a finished episode's as `Monitor` writes them."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np

FIGURES = ("cost", "power_kw", "unmet_kwh")
CONSTRAINT_COST = "constraint_cost"  # `cost`, which safe-RL libraries use, is the money here


class EpisodeLog:
    """Fills infos only where an episode ends, since thousands of dicts take longer than a step.

    Args:
        every_step: Those of `FIGURES` that every info is to hold all the same.
    """

    def __init__(self, num_envs: int, every_step: tuple[str, ...] = ()) -> None:
        self._every_step, self._created, self._steps = every_step, time.time(), 0
        self._first_step, self._day = np.zeros((2, num_envs), int)
        self._sums = np.zeros((3, num_envs))  # the reward, the cost and the unmet energy so far
        self._peak_kw = np.zeros(num_envs, np.float32)
        self._ended_count, self._ended_sums = 0, np.zeros(2)

    def begin(self, day: np.ndarray, stations: np.ndarray | slice = slice(None)) -> None:
        self._first_step[stations], self._day[stations] = self._steps, day[stations]
        self._sums[:, stations], self._peak_kw[stations] = 0, 0

    def infos(
        self, reward: np.ndarray, done: np.ndarray, info: dict[str, np.ndarray]
    ) -> list[dict[str, Any]]:
        """Take in a step, as arrays. Call `begin` for the stations that are done."""
        figures = {name: info[name] for name in FIGURES}
        self._steps += 1
        for total, value in zip(
            self._sums, (reward, figures["cost"], figures["unmet_kwh"]), strict=True
        ):
            total += value
        np.maximum(self._peak_kw, figures["power_kw"], out=self._peak_kw)
        infos: list[dict[str, Any]] = [{} for _ in range(len(done))]
        for name in self._every_step:
            for each, value in zip(infos, figures[name].tolist(), strict=True):
                each[name] = value
        if len(ended := done.nonzero()[0]):
            final_obs = info["final_obs"][ended]
            for station, last in zip(
                ended.tolist(), self._last(ended, figures, final_obs), strict=True
            ):
                infos[station] = last
            self._ended_count += len(ended)
            self._ended_sums += self._sums[:2, ended].sum(1)
        if CONSTRAINT_COST in info:
            for each, value in zip(infos, info[CONSTRAINT_COST].tolist(), strict=True):
                each[CONSTRAINT_COST] = value
        return infos

    def take_means(self) -> dict[str, float]:
        """Return means over all episodes that ended since the last call. SB3 keeps only 100."""
        count, sums = self._ended_count, self._ended_sums
        self._ended_count, self._ended_sums = 0, np.zeros(2)
        return {"ep_rew_mean": sums[0] / count, "ep_cost_mean": sums[1] / count} if count else {}

    def _last(
        self, ended: np.ndarray, figures: dict[str, np.ndarray], final_obs: np.ndarray
    ) -> Iterator[dict[str, Any]]:
        seconds = time.time() - self._created
        columns = (self._steps - self._first_step, self._day, self._peak_kw, *self._sums)
        rows = zip(
            final_obs,
            *(each[ended].tolist() for each in (*columns, *figures.values())),
            strict=True,
        )
        for last_obs, length, day, peak_kw, reward, bill, missing, cost, power_kw, unmet in rows:
            yield {
                "terminal_observation": last_obs,
                "TimeLimit.truncated": False,
                "episode": {"r": reward, "l": length, "t": seconds, "cost": bill},
                "day": day,
                "cost": cost,
                "power_kw": power_kw,
                "unmet_kwh": unmet,
                "episode_cost": bill,
                "episode_peak_kw": peak_kw,
                "episode_unmet_kwh": missing,
            }
