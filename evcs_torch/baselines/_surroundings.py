"""All that a stored rule may know besides the state, in a replay and at a live station alike."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from evcs_torch.data._drivers import UsualStays, as_told, expected_habits
from evcs_torch.data._habits._mixed import Habits
from evcs_torch.data._site import Site
from evcs_torch.data._timeline import Timeline
from evcs_torch.peaks._hold import Aims, aim_table


class Surroundings(NamedTuple):
    """What a rule may know. It must read no price or load later than the slot that it decides."""

    site: Site
    times: pd.DatetimeIndex
    market_price: np.ndarray  # (slots,)
    day_ahead: np.ndarray | None
    net_load_kw: np.ndarray
    told: np.ndarray  # (stays, 2): the slots and the kWh that each was believed to have on arrival
    decided: np.ndarray  # the slots in which there may be something to decide, in order
    aims: np.ndarray  # (decided, charges), as `aim_table` gives them
    habits: Habits | None = None  # of each stay, if beliefs come from habits


def surroundings_of(
    timeline: Timeline, usual: UsualStays, aims: Aims | None = None
) -> Surroundings:
    """Gather what a stored rule may know of a calendar."""
    decided = np.flatnonzero(timeline.plugged_in())
    if timeline.site.battery:
        decided = np.arange(np.flatnonzero(timeline.is_billed())[-1] + 1)
    return Surroundings(
        timeline.site,
        timeline.times,
        timeline.market_price,
        timeline.day_ahead,
        timeline.base_kw,
        np.stack(as_told(timeline, usual), 1),
        decided,
        aim_table(timeline.site, aims, timeline.times, timeline.base_kw, decided),
        expected_habits(timeline, usual),
    )
