"""What a site is like: its clock, its chargers, its grid connection, its parts and its bill."""

from functools import lru_cache
from typing import Annotated, Literal, Self

import numpy as np
import pandas as pd
from pydantic import AfterValidator, Field, model_validator

from evcs_torch._schema import Section
from evcs_torch.data._circuits import (
    MAX_CIRCUITS,
    MAX_FUSES,
    Chargers,
    Circuit,
    Fuse,
    Phase,
    Wiring,
    check_wiring,
    wiring_of,
)
from evcs_torch.data._taper import Taper, taper_of
from evcs_torch.data._tariff import Clock, DemandCharge, Holidays, TariffPeriod, Unbilled, clock_of
from evcs_torch.reading._tidy import TAIL_KW_RANGE, TAIL_PER_HOUR_RANGE


def _divides_an_hour(minutes: int) -> int:
    if 60 % minutes:
        raise ValueError("must divide an hour, as 5, 15, 30 and 60 do")
    return minutes


def _nobody_for_zero(share: float) -> float:
    return max(share, NOBODY)


NOBODY = 1e-9  # stands for a promise of 0, since the search for a multiplier works on logarithms
Promise = Annotated[float, Field(ge=0, lt=1), AfterValidator(_nobody_for_zero)]
PartOfAnHour = Annotated[int, Field(ge=1, le=60), AfterValidator(_divides_an_hour)]  # in minutes


TailKw = Annotated[float, Field(ge=TAIL_KW_RANGE[0], le=TAIL_KW_RANGE[1])]
TailPerHour = Annotated[float, Field(ge=TAIL_PER_HOUR_RANGE[0], le=TAIL_PER_HOUR_RANGE[1])]


class Battery(Section):
    """A stationary [battery](parts.md#the-battery) behind the site's meter."""

    capacity_kwh: float = Field(ge=0.1, le=1e6)
    """The energy that the battery can store, in kWh."""
    max_kw: float = Field(ge=0.1, le=1e6)
    """The highest power at which it charges or discharges, in kW, measured at the meter."""
    efficiency: float = Field(0.95, ge=0.1, le=1)
    """The share of the energy that is left after charging, and again after discharging."""
    wear_per_kwh: float = Field(0.0, ge=0)
    """The cost of wear for each kWh that the battery gives out."""


class Site(Section):
    """The site's chargers, its grid connection and its tariff, and what is known of its drivers."""

    slot_minutes: PartOfAnHour = 15
    """The length of a slot, which is one time step, in minutes. It must divide an hour."""
    max_kw: float = Field(6.6, ge=0.1, le=5000)
    """The highest power that a vehicle draws from the grid, in kW. It applies to each stay that has
    no rate of its own.
    """
    whole_slots: bool = False
    """Use the paper's model. All vehicles have the same rate, a charger is either on or off, and
    each request is rounded up to whole slots.
    """
    efficiency: float = Field(1.0, ge=0.1, le=1)
    """The share of the energy bought that reaches a vehicle's battery."""
    ports: int | None = Field(None, ge=1)
    """How many vehicles can be plugged in at once. A vehicle that finds every port taken is turned
    away. By default there is no limit.
    """
    cap_kw: float | None = Field(None, gt=0)
    """The cap: the most power that all chargers together may draw, in kW. By default there is
    none.
    """
    headroom: float = Field(0.3, ge=0, le=1)
    """The share of the cap that the lower bound of the total power keeps free in later slots, for
    vehicles that have not arrived yet.
    """
    enforce_floor: bool = True
    """Always deliver at least the [lower bound](model.md) of the total power, which is what must
    flow now for the vehicles to be full in time. "Floor" is the name of that bound in settings and
    attributes.
    """
    unmet_penalty_per_kwh: float | None = Field(None, ge=0)
    """The cost of each kWh that a driver does not get. It counts in [rewards](model.md#rewards) and
    in [the net cost](python.md#the-result-of-an-evaluation). By default it is worked out from the
    prices.
    """
    max_short_share: Promise | None = None
    """[A promise](drivers.md#the-promise) that at most this share of the drivers leave with over
    10% of their energy missing. It may be 0, which is stored as 1e-9. By default there is no
    promise.
    """
    market_share: float = Field(1.0, ge=0)
    """The share of the market price that the site pays. At 0 the site pays only its tariff, and
    needs no prices.
    """
    tariff: tuple[TariffPeriod, ...] = ()
    """The time-of-use prices of [the tariff](tariffs.md), which are paid on top of the market
    price.
    """
    demand_charge_per_kw: float = Field(0.0, ge=0)
    """A demand charge at all hours: the price of each kW of a calendar month's peak. It is added to
    any `demand_charges`.
    """
    price_delay_slots: int = Field(0, ge=0, le=288)
    """How many slots after the start of a slot a policy learns that slot's price. Bills always use
    the true price.
    """
    day_ahead_hour: float = Field(14.0, ge=0, le=24)
    """The local hour at which tomorrow's day-ahead prices are published. It is about 16 for Octopus
    Agile.
    """
    drivers: Literal["exact", "stated", "unknown"] = "exact"
    """What a policy knows of each stay's departure and energy. With `exact` it knows the truth,
    with `stated` it knows what the driver said, and with `unknown` it knows neither. See [the
    extended model](model.md#the-extended-model).
    """
    min_kw: float = Field(0.0, ge=0, le=5000)
    """The lowest power at which a charger works, in kW. A vehicle gets either nothing or at least
    this much, unless it needs less to finish. A current of 6 A at 230 V is 1.4 kW.
    """
    pausing: bool = True
    """Whether charging may stop and start again during a stay. If not, a vehicle that has started
    keeps at least `min_kw`.
    """
    connection_kw: float | None = Field(None, gt=0)
    """The most power that the whole site may import, in kW, including any building. By default
    there is no limit.
    """
    export_price_per_mwh: float = 0.0
    """What the site earns for each MWh that it exports."""
    demand_charges: tuple[DemandCharge, ...] = Field((), max_length=100)
    """The demand charges of [the tariff](tariffs.md), each with its own period."""
    holidays: Holidays = ()
    """The days that are billed as Sundays. Each is a date (`2025-04-18`), a day of every year
    (`"12-25"`), or the code of a country or a region (`"US"`, `"DE-BY"`).
    """
    unbilled: tuple[Unbilled, ...] = Field((), max_length=100)
    """The terms of the utility's tariff that [the bill leaves out](tariffs.md#what-is-left-out)."""
    currency: str | None = Field(None, max_length=20)
    """The name of the currency, which `evcs advise` prints beside sums of money. Nothing is
    converted.
    """
    tail_kw: TailKw | None = None
    """The rate of a vehicle that is just about to be full, in kW. Together with `tail_per_hour`, it
    sets the [taper](parts.md#taper) of each stay that has none of its own.
    """
    tail_per_hour: TailPerHour | None = None
    """How much higher the tapered rate is for each kWh that a vehicle still needs, in kW per kWh,
    which is per hour.
    """
    circuits: tuple[Circuit, ...] = Field((), max_length=MAX_CIRCUITS)
    """Limits on [weighted sums](parts.md#as-weighted-sums) of the chargers' power."""
    volts: float = Field(230.0, ge=50, le=1500)
    """The voltage between a line and neutral, in volts. It turns a fuse's current into power."""
    phases: dict[Phase, Chargers] = Field(default_factory=dict)
    """The list of chargers on each [phase](parts.md#from-phases-and-fuses). The keys are `L1`,
    `L2`, `L3`, `L1-L2`, `L2-L3`, `L3-L1` and `L1-L2-L3`. A site needs this if it has `fuses`, and
    only then.
    """
    fuses: tuple[Fuse, ...] = Field((), max_length=MAX_FUSES)
    """The site's three-phase fuses."""
    battery: Battery | None = None
    """The site's battery, if it has one. `--set battery.max_kw=50` changes one of its keys."""

    @model_validator(mode="after")
    def _pausing_has_a_minimum(self) -> Self:
        if not (self.pausing or self.min_kw or self.whole_slots):
            raise ValueError("pausing = false needs a min_kw for a vehicle to stay at, such as 1.4")
        return self

    @model_validator(mode="after")
    def _parts_are_whole(self) -> Self:
        if (self.tail_kw is None) != (self.tail_per_hour is None):
            raise ValueError("a taper needs both tail_kw and tail_per_hour, such as 0.9 and 1.6")
        if self.tail_kw and self.whole_slots:
            raise ValueError("whole_slots charges at one rate, so it cannot have a taper")
        check_wiring(self.circuits, self.fuses, self.phases)
        return self

    def __hash__(self) -> int:
        return hash(self.model_dump_json())  # the default cannot hash its tables of chargers

    @property
    def has_circuits(self) -> bool:
        return bool(self.circuits or self.fuses)

    @property
    def wiring(self) -> Wiring:
        """Its circuits and fuses as rows of weights."""
        return _wiring(self)

    @property
    def extra_parts(self) -> list[str]:
        """What it has that neither the CPU kernel nor the hand-tuned planners know."""
        parts = {"circuits": self.has_circuits, "battery": self.battery, "taper": self.tail_kw}
        return [name for name, has_it in parts.items() if has_it]

    def taper(
        self,
        max_kw: np.ndarray,
        tail_kw: np.ndarray | None = None,
        tail_per_hour: np.ndarray | None = None,
    ) -> Taper | None:
        """Return the taper of vehicles with these figures.

        The site's own figures replace any NaN.
        """

        def filled(own: np.ndarray | None, usual: float | None) -> np.ndarray:
            otherwise = np.full(len(max_kw), usual or np.nan)
            return otherwise if own is None else np.where(np.isnan(own), otherwise, own)

        if self.whole_slots:
            return None
        tails = filled(tail_kw, self.tail_kw), filled(tail_per_hour, self.tail_per_hour)
        return taper_of(max_kw, *tails, self.slot_hours)

    @property
    def charges(self) -> tuple[DemandCharge, ...]:
        """Every demand charge: `demand_charges`, then `demand_charge_per_kw`."""
        flat = self.demand_charge_per_kw
        return self.demand_charges + ((DemandCharge(per_kw=flat),) if flat else ())

    @property
    def is_real(self) -> bool:
        """Whether the site's settings call for the extended model."""
        chargers = self.min_kw or not self.pausing
        grid = self.connection_kw or self.demand_charges
        return bool(self.drivers != "exact" or chargers or grid or self.extra_parts)

    @property
    def is_capped(self) -> bool:
        return self.cap_kw is not None or self.connection_kw is not None

    @property
    def is_limited(self) -> bool:
        """Whether one vehicle's power can be at the cost of another's."""
        return self.is_capped or self.has_circuits

    def spare_kw(self, net_load_kw: np.ndarray) -> np.ndarray:
        """What the connection has left beside this load. Infinite without a limit."""
        return ((self.connection_kw or np.inf) - net_load_kw).clip(min=0)

    def chargers_cap_kw(self, net_load_kw: np.ndarray) -> np.ndarray:
        """The most that the vehicles may draw beside this load. Infinite without a limit."""
        cap_kw = self.spare_kw(net_load_kw).clip(max=np.inf if self.cap_kw is None else self.cap_kw)
        # In floating point, 19.8 / 6.6 and its like may fall just short of a whole number.
        return np.floor(cap_kw / self.max_kw + 1e-9) * self.max_kw if self.whole_slots else cap_kw

    @property
    def has_energy_tiers(self) -> bool:
        return any(period.tiers for period in self.tariff)

    @property
    def has_inexact_optimum(self) -> bool:
        """Whether its tariff has terms that no linear programme can state."""
        return self.has_energy_tiers or any(each.steps.rises.min() < 0 for each in self.charges)

    def at_least_free(self, aims_kw: np.ndarray) -> np.ndarray:
        """Raise (slots, charges) peak targets to any peak that costs nothing."""
        free_kw = np.array([charge.free_kw or -np.inf for charge in self.charges], aims_kw.dtype)
        return np.maximum(aims_kw, free_kw)

    def clock_of(self, times: pd.DatetimeIndex, month: np.ndarray | int | None = None) -> Clock:
        """Return these times as the site's tariff reads them, with holidays as Sundays."""
        return clock_of(times, month, self.holidays)

    def in_charges(
        self, times: pd.DatetimeIndex, month: np.ndarray | int | None = None
    ) -> np.ndarray:
        """(slots, charges) whether each of `times` counts towards each demand charge."""
        if not self.charges:
            return np.zeros((len(times), 0), bool)
        clock = self.clock_of(times, month)
        return np.stack([charge.holds(clock) for charge in self.charges], 1)

    @property
    def slot_hours(self) -> float:
        return self.slot_minutes / 60

    @property
    def slots_per_day(self) -> int:
        return 24 * 60 // self.slot_minutes


@lru_cache(maxsize=16)
def _wiring(site: Site) -> Wiring:
    return wiring_of(site.circuits, site.fuses, site.phases, site.volts)
