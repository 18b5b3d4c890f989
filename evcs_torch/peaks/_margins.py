"""Peak targets for a site with deadlines: fitted margins above the building's usual load."""

from typing import Literal

import numpy as np
import pandas as pd
from pydantic import Field

from evcs_torch._schema import Section
from evcs_torch.data._site import Site
from evcs_torch.data._timeline import Timeline
from evcs_torch.peaks._past_days import PastDays
from evcs_torch.peaks._trial import Lending, descend

_USUAL_DAYS, _USUAL_QUANTILE = 14, 0.75  # high enough to leave out the hours of sunshine
_RESERVE_HOURS = 8
FIRST_RESERVE, HIGHEST_RESERVE = 0.25, 4


class Margins(Section):
    kind: Literal["margins"] = "margins"
    margins_kw: tuple[float, ...]  # (charges,)
    # Deadlines lift the limit to the steady power that meets them. Energy that is due
    # `_RESERVE_HOURS` ahead counts so much more, since others will arrive by then.
    reserve: float = Field(ge=-1, le=HIGHEST_RESERVE)
    lending: Lending | None = None  # only in runs of format 6, which have no `Shaving`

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
        return usual_load_kw(site, net_load_kw)[slots] + self.margins_kw


def fit_margins(timeline: Timeline) -> Margins:
    """Find the margins and the reserve that cost least when vehicles charge at once under them."""
    site, past = timeline.site, PastDays(timeline)
    usual_kw = usual_load_kw(site, timeline.base_kw)

    def cost(margins_kw: np.ndarray, reserve: float = FIRST_RESERVE) -> float:
        return past.net_cost(usual_kw + margins_kw, pace=pace_of(site, reserve))

    first_kw = past.best_margins_kw(cost)

    def moved(by: np.ndarray) -> tuple[np.ndarray, float]:
        reserve = np.clip(FIRST_RESERVE + 2 * by[1], -1, HIGHEST_RESERVE)
        return first_kw + by[0] * past.highest_kw, reserve

    margins_kw, reserve = moved(descend(lambda by: cost(*moved(by)), np.zeros(2), 1 / 16))
    return Margins(margins_kw=margins_kw.tolist(), reserve=reserve)


def pace_of(site: Site, reserve: float) -> np.ndarray:
    """The `pace` of `Trial.play` for this reserve."""
    return np.array([reserve, reserve_slots(site)])


def reserve_slots(site: Site) -> int:
    """The slots over which the reserve builds up."""
    return _RESERVE_HOURS * site.slots_per_day // 24


def usual_load_kw(site: Site, net_load_kw: np.ndarray, days: int = _USUAL_DAYS) -> np.ndarray:
    """(slots, 1). A load that has not yet moved stands in for missing readings, and is left out."""
    has_moved = np.maximum.accumulate(net_load_kw != net_load_kw[0])
    weeks = pd.Series(net_load_kw).where(has_moved).rolling(days * site.slots_per_day, 1)
    return np.where(has_moved, weeks.quantile(_USUAL_QUANTILE), net_load_kw)[:, None]
