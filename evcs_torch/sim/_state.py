"""The tensors that describe a batch of stations, and the constants that they run on.

Energy is an integer count of hundredths of a watt-hour, and laxity an integer count of ticks.
Sums are then exact in any order, so the whole-slot model is exact and every device agrees. For
gradients, the amounts that are int32 or int64 below are float64, in the same units.
"""

from typing import NamedTuple

from torch import Tensor
from torch.nn.functional import pad

UNITS_PER_KWH = 100_000
TICK_BITS = 12
TICKS_PER_SLOT = 1 << TICK_BITS

PACE_UNIT = 1 << 14  # a factor of one, on the energy that is due

# The rows of `State.vehicles`, and the columns of `World.stays`.
NEED, RATE, SLOTS_LEFT, STAY = range(4)
# The extended model has two more. There, the need and the slots left are beliefs, which follow from
# these two.
DELIVERED, ELAPSED = 4, 5
REAL_ROWS = 6
# With circuits or a taper there are three more: the vehicle's column of `Circuits.weights`, and the
# offset and the decay of its `Taper`.
WIRING, TAPER_OFFSET, TAPER_DECAY = 6, 7, 8
PART_ROWS = 9
DECAY_UNIT = 1 << 24
CIRCUIT_WEIGHT_UNIT = 30_000  # a weight of one; thirds and thousandths of it are whole
# The columns of `State.battery`. The last three hold for one slot. They are what the vehicles and
# the battery may draw together, the most that it gives to keep them to that, and the lowest flow
# that an action can ask for.
CHARGE, BATTERY_RATE, SHARED_ROOM, MOST_GIVEN, LOWEST_FLOW = range(5)
BATTERY_COLUMNS = 5
# The columns of `World.episodes`.
START, ARRIVALS_END, END, HIGHEST_START_PEAK = range(4)


def look_up(table: Tensor, rows: Tensor) -> Tensor:
    """`table[rows]`, without making int64 of the rows."""
    return table.index_select(0, rows.flatten()).view(rows.shape)


class State(NamedTuple):
    """A batch of stations at the start of a slot, once its arrivals have plugged in.

    The vehicles that still need energy come first, in order of arrival; zeros pad the rest. It
    holds no true need or departure that the site has not been told. `floor` and `ceiling` are the
    lower and upper bounds of the station's total energy in this slot.
    """

    vehicles: Tensor  # (num_envs, 4, 6 or 9, ports) int32; a rate is the most energy in a slot
    laxity: Tensor  # (num_envs, ports) int32, ticks
    forced: Tensor  # (num_envs, ports) int32, what each must take now to meet its deadline
    count: Tensor  # type: ignore[assignment]  # (num_envs,) int64, as are the rest
    floor: Tensor
    ceiling: Tensor
    peak: Tensor  # the most energy that the vehicles took in one slot this month
    slot: Tensor
    episode: Tensor
    random: Tensor
    # Only in the extended model:
    peaks: Tensor  # (num_envs, charges), the month's highest net import under each demand charge
    # The part of the upper bound that raises none of those peaks. If the peak limit is on, this is
    # that whole limit.
    room: Tensor
    circuit_limits: Tensor  # (num_envs, circuits), what each has left for the vehicles in this slot
    battery: Tensor  # (num_envs, 5), or (num_envs, 0) with no battery

    @property
    def need(self) -> Tensor:
        return self.vehicles[:, NEED]

    @property
    def rate(self) -> Tensor:
        return self.vehicles[:, RATE]

    @property
    def slots_left(self) -> Tensor:
        return self.vehicles[:, SLOTS_LEFT].int()

    @property
    def stay(self) -> Tensor:
        return self.vehicles[:, STAY].int()

    @property
    def charge(self) -> Tensor:
        return self.battery[:, CHARGE]

    @property
    def is_real(self) -> bool:
        """Whether it has the rows of the extended model."""
        return self.vehicles.shape[1] >= REAL_ROWS

    def clone(self) -> "State":
        """A copy that the kernel's later steps leave alone."""
        return State(*(tensor.clone() for tensor in self))

    def detach(self) -> "State":
        """The same state, with no gradients to earlier slots."""
        return State(*(tensor.detach() for tensor in self))

    def take(self, stations: Tensor | slice) -> "State":
        """Keep only some of the stations."""
        return State(*(tensor[stations] for tensor in self))

    def with_ports(self, ports: int) -> "State":
        """With empty ports added, or with the latest arrivals left out."""
        more = ports - self.laxity.shape[1]
        if not more:
            return self
        by_port = [pad(each, (0, more)) for each in (self.vehicles, self.laxity, self.forced)]
        return State(*[*by_port, *self[3:]])


class SiteTables(NamedTuple):
    """What the extended model adds to the calendar. Tables by slot have one extra row."""

    truth: Tensor  # (stays + 1, 2) int32: each stay's true need, and its true number of slots
    net_load: Tensor  # int64: the building's, less the solar power
    cap: Tensor  # int64: what is left for the vehicles
    export_loss: Tensor  # float64, per unit: the price of buying, less that of selling
    in_charge: Tensor  # (slots + 1, charges) bool
    charge_price: Tensor  # the same, float64: per unit by which its peak rises; 0 out of its period
    base_peak: Tensor  # the same, int64: the building's own peak this month, before the slot
    in_month: Tensor  # the same, bool: whether the charge is billed in that month
    aim: Tensor  # the same, int64: the peak targets, which are 0 unless the peak limit is on
    circuit_limits: Tensor | None = None  # (slots + 1, circuits) int64, less the building's load
    # Only with a battery, and int64:
    spare: Tensor | None = None  # what the connection has left beside the building
    battery_rate: Tensor | None = None  # 0 in the slots that are not evaluated
    # Only if it looks ahead, the forecast at some points of the coming hours:
    coming_load: Tensor | None = None  # (slots + 1, points) int64, the net load of a slot
    coming_in_charge: Tensor | None = None  # (slots + 1, points, charges) bool


class World(NamedTuple):
    """The calendar that every station in a batch draws its episodes from."""

    stays: Tensor  # (stays + 1, 4, 6 or 9) int32, as told on arrival; the last row is padding
    first_stay: Tensor  # (slots + 2,) int64: slot t brings stays first_stay[t]:first_stay[t + 1]
    episodes: Tensor  # (episodes, 4) int64
    price: Tensor  # (slots,) float64, per unit of energy
    price_sum: Tensor  # (slots + 1,) float64, of the slots before
    split_price_sum: Tensor  # (2, slots + 1) float32: that, rounded, and what the rounding lost
    peak_price: Tensor  # (slots,) float64, per unit by which the month's peak rises
    month_start: Tensor  # (slots + 1,) bool
    site: SiteTables | None = None


class Circuits(NamedTuple):
    """The constants of a site's circuits. Weights are float64, in `CIRCUIT_WEIGHT_UNIT`."""

    weights: Tensor  # (circuits, columns): a column for each charger or, at a live site, vehicle
    site_share: Tensor  # (circuits,) the weight of the battery
    rounds: int  # that an allocation takes


class Spending(NamedTuple):
    """How a battery spends its charge under the peak limit."""

    reserve: float = 0.0  # that it keeps for the building, unless it looks ahead
    lent_share: float = 1.0  # of the charge above the reserve, that vehicles may borrow in a slot
    lasting: float = 1.0  # it gives no more than it could keep up for so many slots
    # One that looks ahead keeps what the building would need at this much above the forecast.
    load_margin: float = 0.0
    point_slots: float = 1.0  # for which each point of that forecast stands
    rations: bool = False  # whether it holds back when its charge will not cover that forecast


class Storage(NamedTuple):
    """The constants of a site's battery."""

    capacity: int
    efficiency: float
    wear_price: float  # per unit that it gives out
    charge_price: float = 0.0  # what rewards count a unit of its charge to be worth
    spending: Spending = Spending()


class Rules(NamedTuple):
    """The constants that shape a step. Energies are per slot."""

    cap: int = 0  # 0 for none; in the extended model, the highest cap of any slot
    future_cap: int = 0  # what the lower bound expects the vehicles to get in later slots
    look_ahead_slots: int = 1
    enforce_floor: bool = True
    quantum: int = 1  # totals are multiples of it: one vehicle's rate in the whole-slot model
    # An action times `action_scale`, plus `action_offset`, is a share of the way from the lower to
    # the upper bound or, with `raw_total`, an energy.
    action_scale: float = 0.5
    action_offset: float = 0.5
    raw_total: bool = False
    track_peak: bool = False
    unmet_price: float = 0.0
    reward_saving: bool = False
    reward_scale: float = 1.0
    kw_per_unit: float = 4 / UNITS_PER_KWH
    # Only in the extended model:
    future_share: float = 1.0  # of the present slot's cap, in place of `future_cap`
    least: int = 0  # a vehicle takes nothing or this much, unless it needs or can take less
    pausing: bool = True
    exact: bool = True  # whether the stays are as they were told
    # Whether the peak limit is on, which lowers the upper bound. Deadlines raise that limit to the
    # steady power that meets them. For that, energy that is due later counts `pace_growth` more for
    # each slot, for up to `pace_slots` slots.
    holds_peaks: bool = False
    pace_growth: int = 0  # of `PACE_UNIT`
    pace_slots: int = 0
    smoothed: bool = False  # whether a total is handed out by smoothed least laxity first
    is_replay: bool = False  # then a battery starts empty, and no episode follows the first
    circuits: Circuits | None = None
    battery: Storage | None = None
    tapers: bool = False

    @property
    def vehicle_rows(self) -> int:
        """How many rows `State.vehicles` has in the extended model."""
        return PART_ROWS if self.circuits or self.tapers else REAL_ROWS


class Flow(NamedTuple):
    """The results of one slot. Each is (num_envs,). Those before `terminated` are float32."""

    reward: Tensor
    cost: Tensor
    power_kw: Tensor
    unmet_kwh: Tensor
    terminated: Tensor
    battery: Tensor | None = None  # its flow, in units of energy
