"""A picture of a station's day: its price, and the power that it drew."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from evcs_torch.data._timeline import Timeline
from evcs_torch.sim._state import END, START, State

RENDER_FPS = 12
_INCHES, _DPI = (8, 4.8), 80  # multiples of 16 pixels, as video encoders like
_STYLES: tuple[dict[str, Any], ...] = (
    {"color": "#0072b2", "linewidth": 2},
    {"color": "#999"},
    {"color": "black", "ls": ":"},
)


def draw_day(timeline: Timeline, slots: range, power_kw: Mapping[str, np.ndarray]) -> np.ndarray:
    """(height, width, 3) uint8. The first of `power_kw` is the policy's, and may stop short."""
    # Here, since matplotlib takes a while to import and most runs of an environment draw nothing.
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    figure = Figure(_INCHES, _DPI)
    above, below = figure.subplots(2, sharex=True, height_ratios=(1, 2))
    figure.subplots_adjust(left=0.1, right=0.98, top=0.93, bottom=0.1, hspace=0.1)
    hours, price = np.arange(len(slots) + 1) * timeline.site.slot_hours, timeline.price[slots]
    played = len(next(iter(power_kw.values())))
    above.stairs(price, hours, baseline=None, color="#ccc")
    above.stairs(price[:played], hours[: played + 1], baseline=None, color="black")
    above.set(title=f"{timeline.times[slots[0]]:%A %Y-%m-%d}", ylabel="price per MWh")
    for (name, values), style in zip(power_kw.items(), _STYLES, strict=False):
        below.stairs(values, hours[: len(values) + 1], label=name, **style)
    if timeline.site.cap_kw:
        below.axhline(timeline.site.cap_kw, color="#d55e00", ls="--", label="cap")
    load_kw = timeline.base_kw[slots][:played]
    if timeline.net_load_kw is not None:
        below.stairs(load_kw, hours[: played + 1], baseline=None, color="#009e73", label="net load")
    drawn_kw = np.concatenate([[0, timeline.site.cap_kw or 1], load_kw, *power_kw.values()])
    below.set(xlabel="hours from midnight", xlim=(0, hours[-1]))
    below.set(ylabel="kW", ylim=(1.1 * drawn_kw.min(), drawn_kw.max() + 0.2 * np.ptp(drawn_kw)))
    below.legend(loc="upper center", ncols=5, frameon=False)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3].copy()


class Diary:
    """Each station's power so far. An episode that has ended stays until the next has a slot."""

    def __init__(self, timeline: Timeline, episodes: np.ndarray, num_envs: int) -> None:
        self._timeline, self._episodes = timeline, episodes
        longest = int((episodes[:, END] - episodes[:, START]).max())
        self._kw = np.zeros((num_envs, 3, longest), np.float32)  # drawn, the ceiling and the floor
        self._episode, self._played = np.zeros((2, num_envs), np.int64)

    def turn_to(self, state: State, stations: np.ndarray) -> None:
        """Show `stations` as they are in `state`."""
        episode, slot = (each.cpu().numpy()[stations] for each in (state.episode, state.slot))
        self._episode[stations] = episode
        self._played[stations] = slot - self._episodes[episode, START]

    def add(self, *kw: Tensor) -> None:
        """Note the next slot of what is shown: the power drawn, the ceiling and the floor."""
        self._kw[np.arange(len(self._kw)), :, self._played] = torch.stack(kw, 1).cpu().numpy()
        self._played += 1

    def draw(self, station: int) -> np.ndarray:
        episode = self._episodes[self._episode[station]]
        rows = self._kw[station, :, : self._played[station]]
        power_kw = dict(zip(("power", "ceiling", "floor"), rows, strict=True))
        return draw_day(self._timeline, range(episode[START], episode[END]), power_kw)
