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
    """Poisson arrivals that share a distribution of stays and requests."""

    name: str = Field(default="vehicle", min_length=1)
    arrivals_per_hour: Hourly = (1.0,)
    # A fleet: exactly so many come on a day, at hours in proportion to `arrivals_per_hour`.
    per_day: int | None = Field(default=None, ge=1, le=10_000)
    weekday_scale: tuple[Amount, ...] = Field(default=(1.0,) * 7, min_length=7, max_length=7)
    energy_kwh: Quantiles = (2.0, 20.0)
    stay_hours: Quantiles | None = None
    laxity_hours: Quantiles | None = None  # instead: the stay is the charging time plus this
    correlation: float = Field(
        default=0.0, ge=-1, le=1
    )  # between the normal scores of energy and hours
    max_kw: Annotated[tuple[Rate, ...], BeforeValidator(_listed)] = ()  # equally likely rates
    tail_kw: TailKw | None = None  # with the next, a taper in place of the site's
    tail_per_hour: TailPerHour | None = None

    @model_validator(mode="after")
    def _one_length(self) -> Self:
        if self.stay_hours and self.laxity_hours:
            raise ValueError("give stay_hours or laxity_hours, not both")
        if (self.tail_kw is None) != (self.tail_per_hour is None):
            raise ValueError("a taper needs both tail_kw and tail_per_hour")
        return self


class Swing(Section):
    """A part of the price's random movement, which fades and may also come round again."""

    share: float = Field(gt=0, le=1e6)  # of the variance, relative to the other swings
    half_life_hours: float = Field(ge=0.01)
    period_hours: float | None = Field(default=None, ge=0.01)


class PriceModel(Section):
    """A Gaussian score with a daily shape and memory, mapped to prices by `levels_per_mwh`."""

    interval_minutes: PartOfAnHour = 60
    # The prices at evenly spaced scores from -4 to 4: the ends hold the negatives and the spikes.
    levels_per_mwh: Annotated[
        tuple[Signed, ...], BeforeValidator(_listed), AfterValidator(_ascending)
    ] = (-20.0, 10.0, 30.0, 90.0, 1000.0)
    hourly_mean: Annotated[
        tuple[Signed, ...], BeforeValidator(_listed), AfterValidator(_hourly)
    ] = (0.0,)
    hourly_spread: Hourly = (1.0,)
    swings: tuple[Swing, ...] = (
        Swing(share=0.4, half_life_hours=2),
        Swing(share=0.3, half_life_hours=72),
        Swing(share=0.3, half_life_hours=240, period_hours=24),
    )
    day_ahead: bool = False  # also publish a forecast that knows the slow swings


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
    """How far what drivers say is from what they do. The defaults are fitted to JPL's car park."""

    # The true departure less the stated one, and the energy asked for over the energy taken.
    late_hours: Annotated[
        tuple[Signed, ...], BeforeValidator(_listed), AfterValidator(_ascending)
    ] = _LATE_HOURS
    request_ratio: Quantiles = _REQUEST_RATIO
    missing_share: float = Field(default=0.03, ge=0, le=1)


class LoadModel(Section):
    """A building: a shape for working days and one for weekends, and swings about them."""

    weekday_kw: Hourly
    weekend_kw: Hourly | None = None  # by default as on weekdays
    spread: float = Field(default=0.1, ge=0, le=1)  # the standard deviation of its logarithm
    swings: tuple[Swing, ...] = (
        Swing(share=0.4, half_life_hours=2),
        Swing(share=0.6, half_life_hours=120),
    )


class SolarModel(Section):
    """An array under a clear sky that follows the sun, and clouds."""

    peak_kw: Amount  # with the sun overhead
    latitude: float = Field(default=35.0, ge=-90, le=90)
    noon_hour: float = Field(default=12.0, ge=0, le=24)  # in local standard time
    clearness: Quantiles = (0.2, 0.8, 0.95, 1.0)  # the share of the clear sky's power that comes
    swings: tuple[Swing, ...] = (
        Swing(share=0.5, half_life_hours=2),
        Swing(share=0.5, half_life_hours=24),
    )


class GeneratorSettings(Section):
    """`start`, `days` and `timezone` apply when neither stays nor prices come from files."""

    days: int = Field(default=365, ge=1, le=MAX_DAYS)
    seed: int = Field(default=0, ge=0)
    start: date = Field(default=date(2024, 1, 1), ge=date(1900, 1, 1), le=date(2200, 1, 1))
    timezone: str = "UTC"
    end_by_midnight: bool = False
    busyness: Quantiles = (1.0,)  # a factor on all of a day's arrivals, drawn for each day
    regulars: int = Field(default=0, ge=0, le=10_000)  # drivers to share the stays; 0 names none
    # The chance that a stay goes to the driver whose usual stay is most like it.
    regularity: float = Field(default=0.8, ge=0, le=1)
    prices: PriceModel = PriceModel()
    vehicles: tuple[VehicleClass, ...] = Field(
        default=(VehicleClass(),), min_length=1, max_length=100
    )

    statements: StatementModel = StatementModel()  # for `stated` drivers whose log has none
    load: LoadModel | None = None
    solar: SolarModel | None = None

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
        """For stays, prices, statements, load and solar, so that changing one leaves the rest."""
        return np.random.default_rng(self.seed).spawn(5)
