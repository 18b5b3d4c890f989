"""What each publisher's files imply without saying it. To add a market, add a row."""

import re
from typing import NamedTuple

from evcs_torch._errors import unknown_name
from evcs_torch.reading.series._conventions import Conventions
from evcs_torch.reading.tables._sheet import Sheet
from evcs_torch.reading.tables._units import CENTS_PER_KWH, PER_MWH, Unit
from evcs_torch.reading.tables._vocabulary import key


class Market(NamedTuple):
    name: str
    # Patterns that must all occur in the `key` of the title or of some column name, or, in a file
    # with no header, of some cell of text.
    signs: tuple[str, ...]
    zone: str | None
    date_order: str | None
    # What a bare timestamp marks: "start", "end", or "end below an hour".
    stamps: str = "start"
    unit: Unit | None = PER_MWH
    price_column: str | None = None  # a pattern, where the name does not say "price"
    repeated_hour: int | None = None  # the number it gives to autumn's extra hour
    skipped_hour: int = 3  # the number of the hour that spring lacks

    @property
    def conventions(self) -> Conventions:
        return Conventions(
            publisher=self.name,
            zone=self.zone,
            date_order=self.date_order,
            stamps=self.stamps,
            repeated_hour=self.repeated_hour,
            skipped_hour=self.skipped_hour,
        )


UNKNOWN = Market("", (), None, None, unit=None)
MARKETS = (
    Market("ERCOT", ("^settlementpoint|^busname$", "^delivery|^sced"), "America/Chicago", "mdy"),
    Market(
        "CAISO",
        ("^oprdt$|^xmldataitem$|^loadaggregatepoint$",),
        "America/Los_Angeles",
        "mdy",
        price_column="^(mw|value|prc)$",
        repeated_hour=25,
    ),
    Market("NYISO", ("lbmp",), "America/New_York", "mdy", "end below an hour"),
    Market("PJM", ("^datetime(beginning|ending)(utc|ept)$", "lmp"), "America/New_York", "mdy"),
    Market("MISO", ("^node$", "^type$", "^value$", "^hourlyvalue$"), "Etc/GMT+5", "mdy"),
    Market(
        "ISO-NE",
        ("^locationalmarginalprice|^(da|rt)lmp$", "^locationid$|^hrend$"),
        "America/New_York",
        "mdy",
        skipped_hour=2,
    ),
    Market("SPP", ("^gmtintervalend$",), "America/Chicago", "mdy"),
    Market(
        "AEMO",
        ("^settlementdate$", "^rrp|^scheduleddemand"),
        "Australia/Brisbane",
        "dmy",
        "end",
        price_column="^rrp$",
    ),
    Market("ENTSO-E", ("^mtu(cet|eet|wet|utc)",), None, "dmy"),
    Market("Nord Pool", ("^deliverystartcet|elspotprices|deliverydatecet",), "Europe/Oslo", "dmy"),
    Market(
        "SMARD",
        ("(original|calculated|berechnete)(resolution|auflosung)|luxembo?urgmwh",),
        "Europe/Berlin",
        "dmy",
    ),
    Market("Energinet", ("^(hour|time)dk$",), "Europe/Copenhagen", "dmy"),
    Market("aWATTar", ("^marketprice$", "^starttimestamp$"), "Europe/Berlin", "dmy"),
    Market(
        "Octopus",
        ("^value(inc|exc)vat$",),
        "Europe/London",
        "dmy",
        unit=CENTS_PER_KWH,
        price_column="vat$",
    ),
    Market(
        "Octopus",
        ("^[a-p]$", "(england|scotland|wales|midlands|^london|^yorkshire)$"),  # a region, twice
        "Europe/London",
        "dmy",
        unit=CENTS_PER_KWH,
    ),
    Market("OMIE", ("^marginalpdbc|^omie",), "Europe/Madrid", "dmy"),
    Market("Elexon", ("^settlementdate$", "^settlementperiod$"), "Europe/London", "dmy"),
)

# Rows that are not the price that a buyer pays, as (column, cell) patterns over their `key`.
# They are left out unless `--node` names them.
SIDE_ROWS = (
    ("", "^(mcc|mce|mcl|mlc|mec|mghg)$"),  # CAISO, MISO: the parts of an LMP
    ("", "^lmp(cong|ene|loss|ghg)prc$"),
    ("^settlementpointtype$", "^lz(dc)?ew$"),  # ERCOT: load zones again, weighted by energy
    ("^rowiscurrent$", "^false$"),  # PJM: superseded versions
    ("^intervention$", "^1$"),  # AEMO: physical runs
)
_UNSETTLED = "forecast|predispatch|predict|provisional|prelim|estimate|indicative|prognos|vorlaufig"
# Rows whose price is not final, likewise.
UNSETTLED_ROWS = (
    ("", f"^({_UNSETTLED})"),
    (_UNSETTLED, "^(true|yes|y|1)$"),
    ("^(is)?(final|settled|actual|verified)$", "^(false|no|n|0)$"),
)


def find_market(sheet: Sheet, name: str | None) -> Market:
    """The market that `--market` names, or else the one whose signs the sheet shows."""
    if name is not None:
        for market in MARKETS:
            if key(market.name) == key(name):
                return market
        raise unknown_name("--market", name.lower(), sorted({m.name.lower() for m in MARKETS}))
    names = [key(text) for text in (*sheet.table.column_names, sheet.title)]
    if not sheet.has_header:
        names += [key(cell) for column in sheet.holding("text") for cell in column.sample]
    for market in MARKETS:
        if all(any(re.search(sign, text) for text in names) for sign in market.signs):
            return market
    return UNKNOWN
