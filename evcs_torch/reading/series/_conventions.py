"""What a kind of series implies without saying it, and how messages speak of it."""

from typing import NamedTuple


class Conventions(NamedTuple):
    noun: str = "price"  # one value of the series
    time_flag: str = "--time-column"
    stamps_flag: str = "--stamps"
    zone_flag: str = "--price-timezone"
    # How to go on when there is a value for the hour that the clocks skip.
    padding_advice: str = (
        "give --skipped-hour drop. If hours 1 to 23 are the day's hours and hour 24 is blank, "
        "give --skipped-hour shift"
    )
    pads_with_zeros: bool = False  # zeros in that hour can stand for no value
    at_site: bool = False  # measured at the site, so `--timezone` is its local zone

    # What a known publisher does. `Market` explains these.
    publisher: str = ""
    zone: str | None = None
    date_order: str | None = None
    stamps: str = "start"
    repeated_hour: int | None = None
    skipped_hour: int = 3
