"""The `[generator]` table of a station file."""

from datetime import date
from typing import Annotated, Any, Self
from zoneinfo import ZoneInfo

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from evcs_torch._schema import Section
from evcs_torch.data._site import PartOfAnHour, TailKw, TailPerHour
from evcs_torch.reading._calendar import MAX_DAYS


def _listed(value: Any) -> Any:
    return (value,) if isinstance(value, int | float) else value


def _ascending(values: tuple[float, ...]) -> tuple[float, ...]:
    if not values or list(values) != sorted(values):
        raise ValueError("must be a number, or numbers in ascending order")
    return values


def _hourly(values: tuple[float, ...]) -> tuple[float, ...]:
    if len(values) not in (1, 24):
        raise ValueError("must be one number, or 24: one for each hour from midnight")
    return values


Amount = Annotated[float, Field(ge=0, le=1e6)]
Signed = Annotated[float, Field(ge=-1e9, le=1e9)]
Rate = Annotated[float, Field(ge=0.1, le=5000)]
# Evenly spaced quantiles from the least value to the greatest: two make a uniform distribution.
Quantiles = Annotated[tuple[Amount, ...], BeforeValidator(_listed), AfterValidator(_ascending)]
Hourly = Annotated[tuple[Amount, ...], BeforeValidator(_listed), AfterValidator(_hourly)]


class VehicleClass(Section):
    """A class of vehicles shares one distribution of stays and requests.

    Its vehicles arrive as a Poisson process, unless `per_day` makes it a fleet.
    """

    name: str = Field(default="vehicle", min_length=1)
    """The name of the class, with which the id of each of its stays begins."""
    arrivals_per_hour: Hourly = (1.0,)
    """The mean number of arrivals per hour, as an hourly value."""
    per_day: int | None = Field(default=None, ge=1, le=10_000)
    """Makes the class a fleet. Exactly this many vehicles, times `weekday_scale`, come on each day,
    at hours in proportion to `arrivals_per_hour`.
    """
    weekday_scale: tuple[Amount, ...] = Field(default=(1.0,) * 7, min_length=7, max_length=7)
    """Seven factors on the number of arrivals, one for each day from Monday."""
    energy_kwh: Quantiles = (2.0, 20.0)
    """The distribution of the energy that a vehicle needs, in kWh."""
    stay_hours: Quantiles | None = None
    """The distribution of the length of a stay, in hours. Give this or `laxity_hours`, but not
    both.
    """
    laxity_hours: Quantiles | None = None
    """The distribution of the laxity on arrival, in hours. A stay then lasts for its charging time
    plus this. If neither this nor `stay_hours` is given, it is `[0, 8]`.
    """
    correlation: float = Field(default=0.0, ge=-1, le=1)
    """The correlation between a stay's energy and its hours, after each is transformed to a normal
    distribution.
    """
    max_kw: Annotated[tuple[Rate, ...], BeforeValidator(_listed)] = ()
    """One top rate or a list of equally likely ones, in kW. By default it is the site's
    `max_kw`.
    """
    tail_kw: TailKw | None = None
    """The class's own `tail_kw`, in kW, in place of the site's. It needs `tail_per_hour` too."""
    tail_per_hour: TailPerHour | None = None
    """The class's own `tail_per_hour`, in kW per kWh, in place of the site's."""

    @model_validator(mode="after")
    def _one_length(self) -> Self:
        if self.stay_hours and self.laxity_hours:
            raise ValueError("give stay_hours or laxity_hours, not both")
        if (self.tail_kw is None) != (self.tail_per_hour is None):
            raise ValueError("a taper needs both tail_kw and tail_per_hour")
        return self


class Swing(Section):
    """A swing is one component of the random noise in prices, load or solar power.

    Its autocorrelation fades with time, and may also repeat with a period.
    """

    share: float = Field(gt=0, le=1e6)
    """The swing's share of the variance, relative to the shares of the other swings."""
    half_life_hours: float = Field(ge=0.01)
    """The time in which its autocorrelation falls by half, in hours."""
    period_hours: float | None = Field(default=None, ge=0.01)
    """The period with which it repeats, in hours. By default it does not repeat."""


class PriceModel(Section):
    """Generated prices come from a Gaussian score, `hourly_mean + hourly_spread * noise`.

    `levels_per_mwh` then maps each score to a price.
    """

    interval_minutes: PartOfAnHour = 60
    """The time for which each price holds, in minutes. It must divide an hour."""
    levels_per_mwh: Annotated[
        tuple[Signed, ...], BeforeValidator(_listed), AfterValidator(_ascending)
    ] = (-20.0, 10.0, 30.0, 90.0, 1000.0)
    """The prices per MWh at evenly spaced scores from -4 to 4, in ascending order. The two ends
    give the negative prices and the spikes.
    """
    hourly_mean: Annotated[
        tuple[Signed, ...], BeforeValidator(_listed), AfterValidator(_hourly)
    ] = (0.0,)
    """The mean of the score, as an hourly value."""
    hourly_spread: Hourly = (1.0,)
    """The standard deviation of the score, as an hourly value."""
    swings: tuple[Swing, ...] = (
        Swing(share=0.4, half_life_hours=2),
        Swing(share=0.3, half_life_hours=72),
        Swing(share=0.3, half_life_hours=240, period_hours=24),
    )
    """The components of the noise."""
    day_ahead: bool = False
    """Also generate day-ahead prices. They are a forecast that knows the slow swings, which are
    those with a half-life of 12 hours or more.
    """


# fmt: off
_LATE_HOURS = (
    -7.25, -4.25, -2.25, -1.25, -0.75, -0.25, 0, 0, 0.25, 0.25, 0.5,
    0.75, 1, 1.25, 1.5, 2, 2.5, 3.5, 4.5, 6, 8.75,
)
_REQUEST_RATIO = (
    0.63, 1, 1, 1.1, 1.19, 1.24, 1.31, 1.4, 1.46, 1.54, 1.62,
    1.72, 1.8, 1.95, 2.13, 2.36, 2.71, 3.07, 3.59, 4.85, 7.34,
)
# fmt: on


class StatementModel(Section):
    """How far drivers' statements are from what they then do.

    The defaults are fitted to JPL's car park.
    """

    late_hours: Annotated[
        tuple[Signed, ...], BeforeValidator(_listed), AfterValidator(_ascending)
    ] = _LATE_HOURS
    """The distribution of the true departure less the stated one, in hours."""
    request_ratio: Quantiles = _REQUEST_RATIO
    """The distribution of the energy that a driver asks for, divided by the energy taken."""
    missing_share: float = Field(default=0.03, ge=0, le=1)
    """The share of the stays for which the driver states nothing."""


class LoadModel(Section):
    """A building's load follows one daily shape on weekdays and one at weekends, with noise."""

    weekday_kw: Hourly
    """The mean load from Monday to Friday, in kW, as an hourly value."""
    weekend_kw: Hourly | None = None
    """The mean load at weekends, in kW, as an hourly value. By default it is as on weekdays."""
    spread: float = Field(default=0.1, ge=0, le=1)
    """The standard deviation of the logarithm of the load around that shape."""
    swings: tuple[Swing, ...] = (
        Swing(share=0.4, half_life_hours=2),
        Swing(share=0.6, half_life_hours=120),
    )
    """The components of the noise."""


class SolarModel(Section):
    """A solar array's power follows the height of the sun, and is reduced by random clouds."""

    peak_kw: Amount
    """The power under a clear sky with the sun overhead, in kW."""
    latitude: float = Field(default=35.0, ge=-90, le=90)
    """The site's latitude, in degrees north."""
    noon_hour: float = Field(default=12.0, ge=0, le=24)
    """The hour at which the sun is highest, in local standard time."""
    clearness: Quantiles = (0.2, 0.8, 0.95, 1.0)
    """The distribution of the share of the clear sky's power that the clouds let through."""
    swings: tuple[Swing, ...] = (
        Swing(share=0.5, half_life_hours=2),
        Swing(share=0.5, half_life_hours=24),
    )
    """The components of the noise in the clearness."""


class GeneratorSettings(Section):
    """The generator makes the stays, prices and other data that no file supplies.

    `start`, `days` and `timezone` apply only if no file gives the period.
    """

    days: int = Field(default=365, ge=1, le=MAX_DAYS)
    """The number of days to generate."""
    seed: int = Field(default=0, ge=0)
    """The seed of the generated data. It is separate from the seed of training."""
    start: date = Field(default=date(2024, 1, 1), ge=date(1900, 1, 1), le=date(2200, 1, 1))
    """The first day to generate."""
    timezone: str = "UTC"
    """The site's time zone, such as `America/Chicago`."""
    end_by_midnight: bool = False
    """Cut each stay short so that it ends by midnight."""
    busyness: Quantiles = (1.0,)
    """The distribution of a factor on all of a day's arrivals. It is drawn once for each day."""
    regulars: int = Field(default=0, ge=0, le=10_000)
    """The number of regular drivers who share the stays. At 0 the stays name no drivers."""
    regularity: float = Field(default=0.8, ge=0, le=1)
    """The chance that a stay goes to the free driver whose usual stay is most like it."""
    prices: PriceModel = PriceModel()
    """The model of the market prices."""
    vehicles: tuple[VehicleClass, ...] = Field(
        default=(VehicleClass(),), min_length=1, max_length=100
    )
    """The classes of vehicles. By default there is one class, with all its defaults."""

    statements: StatementModel = StatementModel()
    """The model of drivers' statements. It is used if `drivers` is `stated` and the stays have no
    statements.
    """
    load: LoadModel | None = None
    """The model of a building's load. Without it, no load is generated."""
    solar: SolarModel | None = None
    """The model of a solar array. Without it, no solar power is generated."""

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str) -> str:
        try:
            ZoneInfo(name)
        except (KeyError, ValueError, OSError):
            raise ValueError("must name a time zone, such as America/Chicago or UTC") from None
        return name

    @property
    def period(self) -> range:
        """The local days, counted from 1970."""
        first = (self.start - date(1970, 1, 1)).days
        return range(first, first + self.days)

    def streams(self) -> list[np.random.Generator]:
        """Return separate random streams for stays, prices, statements, load and solar."""
        return np.random.default_rng(self.seed).spawn(5)
