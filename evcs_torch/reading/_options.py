"""What a user can tell the readers when a file does not say."""

from typing import Literal

from evcs_torch._schema import Section


class ReadOptions(Section):
    """One field for each reading flag. One set serves prices, a log and meters given together.

    So an option that all could use yields to what a file states itself: `timezone`,
    `date_order`, `decimal` and `encoding` apply only to a file that leaves them open.
    """

    timezone: str | None = None  # the site's; also the prices', if nothing else tells theirs
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    swapped_dates: Literal["repair", "keep"] | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None

    node: str | None = None
    market: str | None = None
    price_timezone: str | None = None
    price_unit: str | None = None
    stamps: Literal["start", "end"] | None = None
    skipped_hour: Literal["drop", "shift"] | None = None
    repeated_prices: Literal["first", "last", "mean"] | None = None
    time_column: str | None = None
    price_column: str | None = None

    site: str | None = None
    log_timezone: str | None = None
    energy_unit: str | None = None
    duration_unit: Literal["s", "min", "h"] | None = None
    arrival_column: str | None = None
    departure_column: str | None = None
    duration_column: str | None = None
    energy_column: str | None = None
    power_column: str | None = None
    driver_column: str | None = None
    charger_column: str | None = None
    stated_departure_column: str | None = None
    stated_energy_column: str | None = None

    value_column: str | None = None
    meter_time_column: str | None = None
    meter_unit: str | None = None
    meter_values: Literal["interval", "counter"] | None = None
    meter_stamps: Literal["start", "end"] | None = None
    meter_timezone: str | None = None
    meter_skipped_hour: Literal["drop"] | None = None
    load_meter: Literal["net", "gross"] | None = None
    year: int | None = None  # for a typical year, where nothing else gives the period
