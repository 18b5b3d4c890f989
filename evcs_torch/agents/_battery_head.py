"""The part of a per-vehicle network that controls the site's battery, and how it is taught.

`PerVehicle` teaches it as it does a vehicle: by what a little more charge would have been worth.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from evcs_torch.data._site import Battery

_WIDTH = 16
_SHARPNESS = 4.0  # how quickly power goes from none to full as a wish grows
_FIRST_WISH = -0.25  # for both directions, so that it starts idle
_NEARLY = 0.01  # of its capacity, within which it counts as empty or full


class BatteryHead(nn.Module):
    """From an observation to two wishes: to charge, and to discharge."""

    def __init__(self, inputs: int, keeps_full: bool) -> None:
        """Under the peak limit, it `keeps_full` at first, and so shaves the peaks."""
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(inputs, _WIDTH), nn.SiLU(), nn.Linear(_WIDTH, 2))
        weights, biases = self.layers[-1].parameters()
        nn.init.zeros_(weights)
        nn.init.constant_(biases, _FIRST_WISH)
        nn.init.constant_(biases[:1], -_FIRST_WISH if keeps_full else _FIRST_WISH)

    def forward(self, obs: Tensor) -> Tensor:
        """(num_envs,) its number of an action."""
        charging, discharging = (_SHARPNESS * self.layers(obs)).clamp(0, 1).unbind(1)
        return charging - discharging

    def regret(self, obs: Tensor, gains: Tensor) -> Tensor:
        """Return a loss that is least if each wish is positive just where it gains on average.

        `gains` is (rows, 2).
        """
        return (gains.abs() * nn.functional.softplus(-self.layers(obs) * gains.sign())).mean()


def with_battery_row(action: Tensor, share: Tensor) -> Tensor:
    """Add the battery's `share` to a per-vehicle action."""
    row = torch.stack([share, torch.zeros_like(share)], 1).to(action.dtype)
    return torch.cat([action, row[:, None]], 1)


class BatteryTrace(NamedTuple):
    """A batch of episodes. Each is (slots, stations), with prices per MWh."""

    price: Tensor  # with the slot's part of any demand charge
    charge: Tensor  # from 0 to 1, before the slot
    playing: Tensor


def battery_gains(trace: BatteryTrace, battery: Battery, last_worth: float) -> Tensor:
    """(slots, stations, 2): what one more MWh at the meter, taken or given, would have saved.

    More charge is carried along until the battery is next full, where it spares buying, or empty,
    where it could have been given out. What is left at the end is worth `last_worth`.
    """
    buying = trace.price / battery.efficiency
    selling = (trace.price - 1000 * battery.wear_per_kwh) * battery.efficiency
    worth, worths = torch.full_like(trace.price[0], last_worth), torch.empty_like(trace.price)
    for slot in reversed(range(len(worths))):
        worths[slot] = worth = worth.where(trace.playing[slot], last_worth)
        is_empty, is_full = trace.charge[slot] < _NEARLY, trace.charge[slot] > 1 - _NEARLY
        worth = torch.where(is_empty, worth.maximum(selling[slot]), worth)
        worth = torch.where(is_full, worth.minimum(buying[slot]), worth)
    gains = (worths - buying) * battery.efficiency, (selling - worths) / battery.efficiency
    return torch.stack(gains, 2) * trace.playing[..., None]
