"""What one slot brought about, for rewards and for learners that look back on it."""

import torch
from torch import Tensor

from evcs_torch.data._site_bill import NOTABLY_SHORT
from evcs_torch.envs._vehicles import Moment, Vehicles
from evcs_torch.sim._amounts import reaches, station_sum
from evcs_torch.sim._connection import extra_cost
from evcs_torch.sim._state import UNITS_PER_KWH, Flow, Rules, World
from evcs_torch.sim._step import battery_cost_and_loss, saving
from evcs_torch.sim._vehicles import missing_share, true_stays


class Step:
    """A read-only view of what happened in the slot that has just been played.

    It holds hindsight. You may use it to reward a policy, but you must not show it to one. Each
    tensor is float32 with the shape `(num_envs,)`, unless its description says otherwise. Its
    prices are those of the rewards, so `tame_spikes` applies to them.
    """

    __slots__ = ("_before", "_energy", "_flow", "_rules", "_world")

    def __init__(
        self, world: World, rules: Rules, before: Moment, energy: Tensor, flow: Flow
    ) -> None:
        self._world, self._rules, self._before = world, rules, before
        self._energy, self._flow = energy, flow

    @property
    def cost(self) -> Tensor:
        """What the slot added to the bill, including its part of any demand charge."""
        return self._flow.cost.clone()

    @property
    def saving(self) -> Tensor:
        """The built-in reward `saving`, before any scaling."""
        world, rules, state = self._world, self._rules, self._before.state
        saved = saving(world, rules, state, self._energy) - extra_cost(world, state, self._drawn)
        if self._flow.battery is not None:
            saved = saved - battery_cost_and_loss(world, rules, state, self._flow.battery)[1]
        return saved.float()

    @property
    def power_kw(self) -> Tensor:
        """The total power that the vehicles drew, in kW."""
        return self._flow.power_kw.clone()

    @property
    def battery_kw(self) -> Tensor:
        """The power of the site's battery, in kW. It is negative while the battery discharges.

        It is 0 at a site without a battery.
        """
        flow = self._flow
        return torch.zeros_like(flow.power_kw) if flow.battery is None else self._kw(flow.battery)

    @property
    def unmet_kwh(self) -> Tensor:
        """The energy that the vehicles which have just left still needed, in kWh."""
        return self._flow.unmet_kwh.clone()

    @property
    def short_drivers(self) -> Tensor:
        """The number of vehicles that have just left with over 10% of their energy missing."""
        missing = missing_share(self._world, self._before.state, self._energy)
        return (missing > NOTABLY_SHORT).sum(1).float()

    @property
    def terminated(self) -> Tensor:
        """Whether the slot ended the episode, as a bool."""
        return self._flow.terminated.clone()

    @property
    def price_per_mwh(self) -> Tensor:
        """The price of the last kWh, per MWh, whatever the price delay.

        While the site exports, it is the export price.
        """
        site, slot = self._world.site, self._before.state.slot
        price = self._world.price[slot]
        if site is not None:
            price = price - site.export_loss[slot] * (self.import_kw < 0)
        return (price * (1000 * UNITS_PER_KWH)).float()

    @property
    def import_kw(self) -> Tensor:
        """The whole site's net import, in kW: vehicles, battery and building, less solar power."""
        site, total = self._world.site, self._drawn
        net_load = 0 if site is None else site.net_load[self._before.state.slot]
        return self._kw(total + net_load)

    @property
    def peak_kw(self) -> Tensor:
        """`(num_envs, charges)`: The month's peak under each demand charge before this slot, in kW.

        Under `hold_peaks` it is never below the peak target.
        """
        state, site = self._before.state, self._world.site
        if site is None:
            return self._kw(self._by_charge(state.peak))
        return self._kw(state.peaks.maximum(site.aim[state.slot]))

    @property
    def peak_price_per_kw(self) -> Tensor:
        """`(num_envs, charges)`: What the episode pays per kW for raising each peak.

        It is 0 outside the period of that charge.
        """
        world, slot = self._world, self._before.state.slot
        price = (
            self._by_charge(world.peak_price[slot])
            if world.site is None
            else world.site.charge_price[slot]
        )
        return (price / self._rules.kw_per_unit).float()

    @property
    def vehicles(self) -> Vehicles:
        """The `Vehicles` as the policy saw them, before the slot."""
        return Vehicles(self._before)

    @property
    def vehicle_kw(self) -> Tensor:
        """`(num_envs, ports)`: The power that each of those vehicles drew, in kW."""
        return self._kw(self._energy)

    @property
    def arrived(self) -> Tensor:
        """`(num_envs, ports)`: Whether each vehicle had only just plugged in, as a bool."""
        return self.vehicles.present & (self.vehicles.hours_since_arrival == 0)

    @property
    def filled(self) -> Tensor:
        """`(num_envs, ports)`: Whether each vehicle became full, as a bool."""
        need, _ = true_stays(self._world, self._before.state)
        return (need > 0) & reaches(self._energy, need)

    @property
    def stay(self) -> Tensor:
        """`(num_envs, ports)`: The number of each stay, as int32. They count up by arrival."""
        return self._before.state.stay.clone()

    @property
    def _drawn(self) -> Tensor:
        total = station_sum(self._energy)
        return total if self._flow.battery is None else total + self._flow.battery

    def _kw(self, energy: Tensor) -> Tensor:
        return (energy * self._rules.kw_per_unit).float()

    def _by_charge(self, values: Tensor) -> Tensor:
        """Add the axis of demand charges, of which the basic model has one or none."""
        return values[:, None][:, : int(self._rules.track_peak)]
