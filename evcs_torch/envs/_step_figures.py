"""What one slot brought about, for rewards and for learners that look back on it."""

from torch import Tensor

from evcs_torch.envs._vehicles import Moment, Vehicles
from evcs_torch.sim._state import SLOTS_LEFT, UNITS_PER_KWH, Flow, Rules, World
from evcs_torch.sim._step import peak_cost, saving


class Step:
    """A read-only view of the slot that has just been played.

    It is hindsight, which may reward a policy but must not be shown to one. Each tensor is
    `(num_envs,)` float32 unless it says otherwise. Prices are those that rewards are counted in,
    so with `tame_spikes` they are tamed.
    """

    __slots__ = ("_before", "_energy", "_flow", "_rules", "_world")

    def __init__(
        self, world: World, rules: Rules, before: Moment, energy: Tensor, flow: Flow
    ) -> None:
        self._world, self._rules, self._before = world, rules, before
        self._energy, self._flow = energy, flow

    @property
    def cost(self) -> Tensor:
        """The slot's bill, with its part of any demand charge."""
        return self._flow.cost.clone()

    @property
    def saving(self) -> Tensor:
        """The built-in `saving` reward, before any scaling."""
        parts = self._world, self._rules, self._before.state, self._energy
        return (saving(*parts) - peak_cost(self._world, parts[2], self._energy.sum(1))).float()

    @property
    def power_kw(self) -> Tensor:
        """What the station drew."""
        return self._flow.power_kw.clone()

    @property
    def unmet_kwh(self) -> Tensor:
        """What the vehicles that have just left still needed."""
        return self._flow.unmet_kwh.clone()

    @property
    def terminated(self) -> Tensor:
        """bool: whether that ended the episode."""
        return self._flow.terminated.clone()

    @property
    def price_per_mwh(self) -> Tensor:
        """What the site paid for energy, whatever the price delay."""
        return (self._world.price[self._before.state.slot] * (1000 * UNITS_PER_KWH)).float()

    @property
    def peak_kw(self) -> Tensor:
        """The month's peak before this slot. It is 0 without a demand charge."""
        return self._before.state.peak * self._rules.kw_per_unit

    @property
    def peak_price_per_kw(self) -> Tensor:
        """What the episode pays for each kW by which it raises that."""
        return (self._world.peak_price[self._before.state.slot] / self._rules.kw_per_unit).float()

    @property
    def vehicles(self) -> Vehicles:
        """The vehicles as the policy saw them, before the slot."""
        return Vehicles(self._before)

    @property
    def vehicle_kw(self) -> Tensor:
        """`(num_envs, ports)`: what each of those drew."""
        return self._energy * self._rules.kw_per_unit

    @property
    def arrived(self) -> Tensor:
        """`(num_envs, ports)` bool: which of them had only just plugged in."""
        state = self._before.state
        whole_stay = self._world.stays[state.stay, SLOTS_LEFT]
        return (whole_stay == state.slots_left) & (state.need > 0)

    @property
    def stay(self) -> Tensor:
        """`(num_envs, ports)` int32: each vehicle's own number. They count up by arrival."""
        return self._before.state.stay.clone()
