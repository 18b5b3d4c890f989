"""What a site is like: its clock, its chargers, its grid connection and its bill."""

from typing import Annotated

from pydantic import AfterValidator, Field

from evcs_torch._schema import Section


def _divides_an_hour(minutes: int) -> int:
    if 60 % minutes:
        raise ValueError("must divide an hour, as 5, 15, 30 and 60 do")
    return minutes


PartOfAnHour = Annotated[int, Field(ge=1, le=60), AfterValidator(_divides_an_hour)]  # in minutes


class TariffPeriod(Section):
    """A time-of-use price that holds from `start_hour` up to `end_hour`, in local time.

    A period whose end is not after its start runs over midnight. Overlapping periods add up.
    """

    price_per_mwh: float
    start_hour: float = Field(0, ge=0, lt=24)
    end_hour: float = Field(24, ge=0, le=24)
    weekdays: tuple[Annotated[int, Field(ge=1, le=7)], ...] = tuple(range(1, 8))  # Monday is 1
    months: tuple[Annotated[int, Field(ge=1, le=12)], ...] = tuple(range(1, 13))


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
    market_share: float = Field(1.0, ge=0)  # how much of the market price the site pays
    tariff: tuple[TariffPeriod, ...] = ()
    demand_charge_per_kw: float = Field(0.0, ge=0)  # on each calendar month's peak
    price_delay_slots: int = Field(0, ge=0, le=288)
    day_ahead_hour: float = Field(14.0, ge=0, le=24)  # when tomorrow's prices are published

    @property
    def slot_hours(self) -> float:
        return self.slot_minutes / 60

    @property
    def slots_per_day(self) -> int:
        return 24 * 60 // self.slot_minutes
