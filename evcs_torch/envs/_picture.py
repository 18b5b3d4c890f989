"""A picture of a station's day: its price, the power that it drew, and what its parts did."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from evcs_torch.data._timeline import Timeline
from evcs_torch.envs._calendar import Calendar
from evcs_torch.envs._step_figures import Step
from evcs_torch.sim._state import END, START, State

RENDER_FPS = 12
_LEAST_KW = 1e-3
_INCHES, _DPI = (8, 4.8), 80  # multiples of 16 pixels, as video encoders like
_STYLES: tuple[dict[str, Any], ...] = (
    {"color": "#0072b2", "linewidth": 2},
    {"color": "#999"},
    {"color": "black", "ls": ":"},
)


def draw_day(
    timeline: Timeline,
    slots: range,
    power_kw: Mapping[str, np.ndarray],
    battery_kw: np.ndarray,
    circuit_share: np.ndarray,
) -> np.ndarray:
    """(height, width, 3) uint8. The first of `power_kw` is the policy's, and may stop short.

    So may the policy's `battery_kw`, and the share of its limit that its fullest circuit carried.
    Each is drawn only if the site has that part.
    """
    # Here, since matplotlib takes a while to import and most runs of an environment draw nothing.
    from matplotlib.figure import Figure

    figure = Figure(_INCHES, _DPI)
    heights = (1, 2, 0.8) if timeline.site.has_circuits else (1, 2)
    strips = figure.subplots(len(heights), sharex=True, height_ratios=heights)
    above, below = strips[:2]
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
    if timeline.site.battery:
        below.stairs(battery_kw, hours[: played + 1], fill=True, color="#e69f0080", label="battery")
    if timeline.site.has_circuits:
        strips[2].stairs(100 * circuit_share, hours[: played + 1], fill=True, color="#cc79a7")
        strips[2].set(ylabel="fullest\ncircuit, %", ylim=(0, 110))
    others_kw = [0, timeline.site.cap_kw or 1], load_kw, battery_kw
    drawn_kw = np.concatenate([*others_kw, *power_kw.values()])
    strips[-1].set(xlabel="hours from midnight", xlim=(0, hours[-1]))
    below.set(ylabel="kW", ylim=(1.1 * drawn_kw.min(), drawn_kw.max() + 0.2 * np.ptp(drawn_kw)))
    below.legend(loc="upper center", ncols=6, frameon=False, columnspacing=1, handlelength=1.5)
    return pixels_of(figure)


def pixels_of(figure: Any) -> np.ndarray:
    """(height, width, 3) uint8: a figure of matplotlib as a picture."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3].copy()


def fullest_circuit(step: Step) -> Tensor:
    """(num_envs,) the largest share of its limit that any circuit carried in a slot."""
    vehicles = step.vehicles
    load_kw = (vehicles.circuit_weights * step.vehicle_kw[:, None]).sum(2)
    shares = load_kw / vehicles.circuit_limits_kw.clamp(min=_LEAST_KW)
    return torch.nn.functional.pad(shares, (0, 1)).amax(1)


class Diary:
    """Each station's power so far.

    An ended episode is kept until the next one has played a slot.
    """

    def __init__(self, timelines: Sequence[Timeline], calendar: Calendar, num_envs: int) -> None:
        self._timelines, self._calendar = timelines, calendar
        self._episodes = episodes = calendar.episodes
        longest = int((episodes[:, END] - episodes[:, START]).max())
        self._kw = np.zeros((num_envs, 5, longest), np.float32)  # as `add` takes them
        self._episode, self._played = np.zeros((2, num_envs), np.int64)

    def turn_to(self, state: State, stations: np.ndarray) -> None:
        """Show `stations` as they are in `state`."""
        episode, slot = (each.cpu().numpy()[stations] for each in (state.episode, state.slot))
        self._episode[stations] = episode
        self._played[stations] = slot - self._episodes[episode, START]

    def add(self, *kw: Tensor) -> None:
        """Record a slot's power, its upper and lower bounds, battery power and fullest circuit."""
        self._kw[np.arange(len(self._kw)), :, self._played] = torch.stack(kw, 1).cpu().numpy()
        self._played += 1

    def draw(self, station: int) -> np.ndarray:
        episode = self._episodes[self._episode[station]]
        *rows, battery_kw, circuit_share = self._kw[station, :, : self._played[station]]
        power_kw = dict(zip(("power", "upper bound", "lower bound"), rows, strict=True))
        place = self._calendar.station[self._episode[station]]
        slots = range(*(episode[[START, END]] - self._calendar.first_slot[place]))
        return draw_day(self._timelines[place], slots, power_kw, battery_kw, circuit_share)
