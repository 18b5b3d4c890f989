"""The tensors that describe a batch of stations, and the constants that they run on.

Energy is an integer count of hundredths of a watt-hour, and laxity an integer count of ticks.
Sums are then exact in any order, so the whole-slot model is exact and every device agrees.
"""

from typing import NamedTuple

from torch import Tensor
from torch.nn.functional import pad

UNITS_PER_KWH = 100_000
TICK_BITS = 12
TICKS_PER_SLOT = 1 << TICK_BITS

# The rows of `State.vehicles`, and the columns of `World.stays`.
NEED, RATE, SLOTS_LEFT, STAY = range(4)
# The columns of `World.episodes`.
START, ARRIVALS_END, END, HIGHEST_START_PEAK = range(4)

# Each station draws its episodes from a Park-Miller generator of its own.
RANDOM_MULTIPLIER, RANDOM_MODULUS = 48_271, 2**31 - 1


class State(NamedTuple):
    """A batch of stations at the start of a slot, once its arrivals have plugged in.

    The vehicles that still need energy come first, in order of arrival; zeros pad the rest.
    """

    vehicles: Tensor  # (num_envs, 4, ports) int32; a rate is the most energy in one slot
    laxity: Tensor  # (num_envs, ports) int32, ticks
    forced: Tensor  # (num_envs, ports) int32, what each must take now to meet its deadline
    count: Tensor  # type: ignore[assignment]  # (num_envs,) int64, as are the rest
    floor: Tensor
    ceiling: Tensor
    peak: Tensor  # the most energy in one slot this month
    slot: Tensor
    episode: Tensor
    random: Tensor

    @property
    def need(self) -> Tensor:
        return self.vehicles[:, NEED]

    @property
    def rate(self) -> Tensor:
        return self.vehicles[:, RATE]

    @property
    def slots_left(self) -> Tensor:
        return self.vehicles[:, SLOTS_LEFT]

    @property
    def stay(self) -> Tensor:
        return self.vehicles[:, STAY]

    def clone(self) -> "State":
        return State(*(tensor.clone() for tensor in self))

    def take(self, stations: Tensor | slice) -> "State":
        return State(*(tensor[stations] for tensor in self))

    def with_ports(self, ports: int) -> "State":
        """With empty ports added, or with the latest arrivals left out."""
        more = ports - self.laxity.shape[1]
        if not more:
            return self
        return State(*(pad(each, (0, more)) if each.ndim > 1 else each for each in self))


class World(NamedTuple):
    """The calendar that every station in a batch draws its episodes from."""

    stays: Tensor  # (stays + 1, 4) int32, by arrival; the last row is padding
    first_stay: Tensor  # (slots + 2,) int64: slot t brings stays first_stay[t]:first_stay[t + 1]
    episodes: Tensor  # (episodes, 4) int64
    price: Tensor  # (slots,) float64, per unit of energy
    price_sum: Tensor  # (slots + 1,) float64, of the slots before
    peak_price: Tensor  # (slots,) float64, per unit by which the month's peak rises
    month_start: Tensor  # (slots + 1,) bool


class Rules(NamedTuple):
    """The scalars that shape a step. Energies are per slot."""

    cap: int = 0  # 0 for none
    future_cap: int = 0  # what the floor expects the waiting vehicles to get in later slots
    look_ahead_slots: int = 1
    enforce_floor: bool = True
    quantum: int = 1  # totals are multiples of it: one vehicle's rate in the whole-slot model
    # An action times `action_scale`, plus `action_offset`, is a share of the way from the floor
    # to the ceiling or, with `raw_total`, an energy.
    action_scale: float = 0.5
    action_offset: float = 0.5
    raw_total: bool = False
    track_peak: bool = False
    unmet_price: float = 0.0
    reward_saving: bool = False
    reward_scale: float = 1.0
    kw_per_unit: float = 4 / UNITS_PER_KWH


class Flow(NamedTuple):
    """What one slot brought about. Each is (num_envs,), and float32 but for the last."""

    reward: Tensor
    cost: Tensor
    power_kw: Tensor
    unmet_kwh: Tensor
    terminated: Tensor
