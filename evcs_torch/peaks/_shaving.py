"""Peak targets for a site with a battery. They lie above the lowest peaks it could lately reach.

How far a battery can lower a peak depends on the shape of the load: it cuts a short peak by far
more than a long one. Margins above that level therefore carry over from one season or year to
another.
"""

from typing import Literal

import numpy as np
import pandas as pd
from pydantic import Field

from evcs_torch._schema import Section
from evcs_torch.data._forecast._load import outlook_of, slots_per_point
from evcs_torch.data._site import Site
from evcs_torch.data._timeline import Timeline
from evcs_torch.peaks._calendar import Calendar, calendar_of
from evcs_torch.peaks._margins import FIRST_RESERVE, HIGHEST_RESERVE, pace_of
from evcs_torch.peaks._past_days import PastDays
from evcs_torch.peaks._trial import NO_DOUBTS, NO_PACE, descend
from evcs_torch.sim._state import Spending

_RECENT_DAYS, _RECENT_QUANTILE = 14, 0.75
_SEARCH_STEP = 1 / 32  # of the vehicles' highest power or, if that is more, the battery's
_RESERVE_SCALE = 4  # the search counts so much of `Shaving.reserve` as that power


class Shaving(Section):
    kind: Literal["shaving"] = "shaving"
    margins_kw: tuple[float, ...]  # (charges,)
    # A higher peak serves fewer days as the month runs out. So each target moves by this much,
    # times the logarithm of the share of the month that is left.
    fall_kw: float = Field(0.0, ge=0)
    # The battery keeps the charge that the building would need at a load so far above its forecast.
    load_margin_kw: float = Field(0.0, ge=0)
    rations: bool = True  # see `rationed`. It costs more where peaks are brief and sudden
    # This one is for the vehicles' deadlines, as in `Margins`, and is not the battery's.
    reserve: float = Field(FIRST_RESERVE, ge=-1, le=HIGHEST_RESERVE)

    @property
    def charges(self) -> int:
        return len(self.margins_kw)

    def kw(
        self,
        site: Site,
        times: pd.DatetimeIndex,
        net_load_kw: np.ndarray,
        slots: np.ndarray | slice,
    ) -> np.ndarray:
        """Return the peak targets in kW, as (slots, charges)."""
        calendar = calendar_of(times)
        level_kw = recent_level_kw(site, calendar, net_load_kw)
        # Until a whole day is known, the present load stands in.
        level_kw = np.where(np.isnan(level_kw), net_load_kw[:, None], level_kw)
        return self.above(level_kw, calendar)[slots]

    def above(self, level_kw: np.ndarray, calendar: Calendar) -> np.ndarray:
        """Return the peak targets as (slots, charges), given the `recent_level_kw`."""
        # The logarithm is about -1 on average, so the margins are those of an average day.
        by_day_kw = self.fall_kw * (1 + np.log(calendar.days_left / calendar.month_days))
        return level_kw + self.margins_kw + by_day_kw[calendar.day, None]

    def spending(self, site: Site) -> Spending:
        """The terms on which the battery spends its charge."""
        return Spending(
            load_margin=self.load_margin_kw * site.slot_hours,
            point_slots=float(slots_per_point(site)),
            rations=self.rations,
        )


class ShavingTrial:
    """Evaluates a `Shaving` on the used days of a calendar, with vehicles that charge at once."""

    def __init__(self, history: Timeline, paced: bool) -> None:
        """With `paced`, any deadlines lift the limit as they do under `hold_peaks`."""
        self._site = site = history.site
        self._paced = paced and site.enforce_floor
        self._past = PastDays(history, outlook_of(site, history.times, history.base_kw))
        self._calendar = calendar_of(history.times)
        # The first day takes the level of the next, or the margins would be fitted to that one day.
        level_kw = pd.DataFrame(recent_level_kw(site, self._calendar, history.base_kw)).bfill()
        self._level_kw = np.where(level_kw.isna(), history.base_kw[:, None], level_kw)
        # Charges that differ only in their season share a margin, since each has few months.
        hours = np.stack([charge.all_year.holds(self._calendar.week) for charge in site.charges])
        self._group = np.unique(hours, axis=0, return_inverse=True)[1].ravel()
        self._scale_kw = max(self._past.highest_kw, site.battery.max_kw if site.battery else 0)

    def net_cost(self, shaving: Shaving, doubts: np.ndarray = NO_DOUBTS) -> float:
        """Return the whole site's net cost. `doubts` are those of `slack`."""
        aims_kw = shaving.above(self._level_kw, self._calendar)
        pace = pace_of(self._site, shaving.reserve) if self._paced else NO_PACE
        return self._past.net_cost(aims_kw, doubts, pace, shaving.spending(self._site))

    def best(self) -> Shaving:
        """Search for the cheapest: first for the margins alone, and then for all together."""
        first = min(map(self._with_best_margins, (True, False)), key=self.net_cost)

        def moved(by: np.ndarray) -> Shaving:
            *margins_kw, fall_kw, load_margin_kw = by[:-1] * self._scale_kw
            reserve = FIRST_RESERVE + _RESERVE_SCALE * by[-1] * self._paced
            return Shaving(
                margins_kw=(first.margins_kw + np.array(margins_kw)[self._group]).tolist(),
                fall_kw=max(fall_kw, 0),
                load_margin_kw=max(load_margin_kw, 0),
                rations=first.rations,
                reserve=np.clip(reserve, -1, HIGHEST_RESERVE),
            )

        start = np.zeros(len(set(self._group)) + 3)
        return moved(descend(lambda by: self.net_cost(moved(by)), start, _SEARCH_STEP))

    def _with_best_margins(self, rations: bool) -> Shaving:
        def with_margins(margins_kw: np.ndarray) -> Shaving:
            return Shaving(margins_kw=margins_kw[self._group].tolist(), rations=rations)

        def cost(margins_kw: np.ndarray) -> float:
            return self.net_cost(with_margins(margins_kw))

        return with_margins(self._past.best_margins_kw(cost, self._group, self._scale_kw))


def fit_shaving(timeline: Timeline) -> Shaving:
    """Find the peak targets that cost least when vehicles charge at once under them."""
    return ShavingTrial(timeline, paced=True).best()


def recent_level_kw(site: Site, calendar: Calendar, net_load_kw: np.ndarray) -> np.ndarray:
    """(slots, charges) the upper quartile of `_held_kw` over the days before each slot's own.

    A day with a flat load is left out, since that stands in for missing readings. With no day to
    go by, the result is NaN.
    """
    first_kw = net_load_kw[np.searchsorted(calendar.day, calendar.day)]
    is_known, columns = np.bincount(calendar.day, net_load_kw != first_kw) > 0, []
    for charge in site.charges:
        watched_kw = np.where(charge.all_year.holds(calendar.clock), net_load_kw, -np.inf)
        held_kw = _held_kw(site, calendar.day, watched_kw)
        days = pd.Series(held_kw).where(is_known & np.isfinite(held_kw))
        level_kw = days.rolling(_RECENT_DAYS, 1).quantile(_RECENT_QUANTILE).shift()
        columns.append(level_kw.to_numpy()[calendar.day])
    return np.stack(columns, 1)


def _held_kw(site: Site, day: np.ndarray, load_kw: np.ndarray) -> np.ndarray:
    """(days,) the lowest peak to which a full battery could have cut each day's load."""
    clock = np.arange(len(day)) - np.searchsorted(day, day)
    by_day_kw = np.full((day[-1] + 1, clock.max() + 1), -np.inf)
    by_day_kw[day, clock] = load_kw
    highest_first_kw = -np.sort(-by_day_kw, 1)
    if (battery := site.battery) is None:
        return highest_first_kw[:, 0]
    # To level any number of the highest slots, the battery must give all that lies above the level.
    given_kw = battery.capacity_kwh * battery.efficiency / site.slot_hours
    levels_kw = (highest_first_kw.cumsum(1) - given_kw) / np.arange(1, by_day_kw.shape[1] + 1)
    return np.maximum(levels_kw.max(1), highest_first_kw[:, 0] - battery.max_kw)
