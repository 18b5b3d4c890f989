"""What an owner tells us and asks, beyond a station's settings."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from evcs_torch._config import flag_of
from evcs_torch._schema import Section

Kind = Literal["office", "homes", "depot", "public"]
_Price = Annotated[float, Field(ge=0, le=1e12)] | None
_Sizes = Annotated[tuple[Annotated[float, Field(ge=1, le=1e6)], ...], Field(max_length=10)]
_Counts = Annotated[tuple[Annotated[int, Field(ge=1, le=10_000)], ...], Field(max_length=10)]
_FLEET = ("vehicles", "daily_km", "hours", "kwh_per_km", "workdays")


class Questions(Section):
    """Each field is a flag of `evcs advise`, which docs/advise.md explains."""

    name: str | None = Field(None, max_length=200)
    tariff: tuple[Path, ...] = Field((), max_length=10)

    kind: Kind | None = None
    chargers: int | None = Field(None, ge=1, le=2000)
    vehicles: int | None = Field(None, ge=1, le=2000)
    daily_km: float = Field(120, gt=0, le=2000)
    hours: str = "18-6"
    kwh_per_km: float = Field(0.25, gt=0, le=5)
    workdays: int = Field(5, ge=1, le=7)

    carbon: tuple[Path, ...] = ()
    carbon_column: str | None = None
    carbon_price: float = Field(0.0, ge=0, le=1e9)

    battery_cost: _Price = None
    battery_sizes: _Sizes = ()
    charger_cost: _Price = None
    charger_sizes: _Counts = ()
    connection_cost: _Price = None
    connection_sizes: _Sizes = ()
    years: int = Field(10, ge=1, le=100)
    discount_rate: float = Field(0.06, ge=0, lt=1)

    @property
    def planned_kind(self) -> Kind | None:
        """Any figure of a fleet makes it a depot."""
        return self.kind or ("depot" if self.model_fields_set & {*_FLEET} else None)

    @model_validator(mode="after")
    def _are_whole(self) -> Self:
        needs = {f"{part}_sizes": f"{part}_cost" for part in ("battery", "charger", "connection")}
        for name, needed in (needs | {"carbon_price": "carbon", "carbon_column": "carbon"}).items():
            if getattr(self, name) and getattr(self, needed) in (None, ()):
                raise ValueError(f"{flag_of(name)} needs {flag_of(needed)}")
        of_a_fleet = sorted(self.model_fields_set & {*_FLEET})
        if of_a_fleet and self.planned_kind != "depot":
            flag = flag_of(of_a_fleet[0])
            raise ValueError(f"{flag} describes a fleet, so it needs --kind depot")
        if self.planned_kind and not (self.chargers or self.vehicles):
            raise ValueError(
                "a planned site needs a size: give --chargers, or a fleet's --vehicles"
            )
        return self
