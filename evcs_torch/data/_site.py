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
    """The `[site.battery]` table: a battery behind the site's meter."""

    capacity_kwh: float = Field(ge=0.1, le=1e6)
    max_kw: float = Field(ge=0.1, le=1e6)  # at the meter, in or out
    efficiency: float = Field(0.95, ge=0.1, le=1)  # each way
    wear_per_kwh: float = Field(0.0, ge=0)  # of what it gives out


class Site(Section):
    """The `[site]` table of a station file."""

    slot_minutes: PartOfAnHour = 15
    max_kw: float = Field(6.6, ge=0.1, le=5000)  # for stays that give no rate of their own
    whole_slots: bool = False  # the paper's model: one rate, whole-slot requests, on or off
    efficiency: float = Field(1.0, ge=0.1, le=1)  # energy into the battery per energy bought
    ports: int | None = Field(None, ge=1)  # an arrival that finds them all taken is turned away
    cap_kw: float | None = Field(None, gt=0)
    headroom: float = Field(0.3, ge=0, le=1)  # share of the future cap kept for new arrivals
    enforce_floor: bool = True
    unmet_penalty_per_kwh: float | None = Field(None, ge=0)  # by default, set from the prices
    max_short_share: Promise | None = None  # of drivers, left over a tenth short
    market_share: float = Field(1.0, ge=0)  # how much of the market price the site pays
    tariff: tuple[TariffPeriod, ...] = ()
    demand_charge_per_kw: float = Field(0.0, ge=0)  # on each calendar month's peak
    price_delay_slots: int = Field(0, ge=0, le=288)
    day_ahead_hour: float = Field(14.0, ge=0, le=24)  # when tomorrow's prices are published
    drivers: Literal["exact", "stated", "unknown"] = "exact"  # what policies know of each stay
    min_kw: float = Field(0.0, ge=0, le=5000)  # a vehicle gets nothing or this, except to finish
    pausing: bool = True
    connection_kw: float | None = Field(None, gt=0)  # the most that the whole site may import
    export_price_per_mwh: float = 0.0
    demand_charges: tuple[DemandCharge, ...] = Field((), max_length=100)
    holidays: Holidays = ()  # they are billed as Sundays
    unbilled: tuple[Unbilled, ...] = Field((), max_length=100)
    currency: str | None = Field(None, max_length=20)  # a label; nothing is converted
    tail_kw: TailKw | None = None  # with the next, the taper of stays that give none of their own
    tail_per_hour: TailPerHour | None = None
    circuits: tuple[Circuit, ...] = Field((), max_length=MAX_CIRCUITS)
    volts: float = Field(230.0, ge=50, le=1500)  # from a line to neutral
    phases: dict[Phase, Chargers] = Field(default_factory=dict)
    fuses: tuple[Fuse, ...] = Field((), max_length=MAX_FUSES)
    battery: Battery | None = None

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
        """That of vehicles with these figures. The site's own stand in for any that are NaN."""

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
        """Whether it has anything that the paper's station and its plain extensions have not."""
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
        """(slots, charges) aims for the peaks, raised to any peak that costs nothing."""
        free_kw = np.array([charge.free_kw or -np.inf for charge in self.charges], aims_kw.dtype)
        return np.maximum(aims_kw, free_kw)

    def clock_of(self, times: pd.DatetimeIndex, month: np.ndarray | int | None = None) -> Clock:
        """As its tariff reads them."""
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
