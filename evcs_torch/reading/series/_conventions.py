"""What a kind of series implies without saying it, and how messages speak of it."""

from dataclasses import dataclass, field


@dataclass(frozen=True, kw_only=True)
class Conventions:
    noun: str = "price"  # one value of the series
    time_flag: str = "--time-column"
    stamps_flag: str = "--stamps"
    zone_flag: str = "--price-timezone"
    # How to go on when there is a value for the hour that the clocks skip.
    padding_advice: str = (
        "give --skipped-hour drop. If hours 1 to 23 are the day's hours and hour 24 is blank, "
        "give --skipped-hour shift"
    )
    repeats: str = "give --repeated-prices first, last or mean"  # for two values at one time
    pads_with_zeros: bool = False  # zeros in that hour can stand for no value
    at_site: bool = False  # measured at the site, so `--timezone` is its local zone

    # What a known publisher does.
    name: str = field(default="", kw_only=False)
    zone: str | None = field(default=None, kw_only=False)
    date_order: str | None = field(default=None, kw_only=False)
    stamps: str = "start"  # what a bare timestamp marks: "start", "end", or "end below an hour"
    repeated_hour: int | None = None  # the number it gives to autumn's extra hour
    skipped_hour: int = 3  # the number of the hour that spring lacks
