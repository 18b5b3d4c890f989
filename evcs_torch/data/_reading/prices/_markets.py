"""What each publisher's files imply without saying it. To add a market, add a row."""

import re
from typing import NamedTuple

from evcs_torch._errors import unknown_name
from evcs_torch.data._reading.series._conventions import Conventions
from evcs_torch.data._reading.tables._sheet import Sheet
from evcs_torch.data._reading.tables._units import CENTS_PER_KWH, PER_MWH, Unit
from evcs_torch.data._reading.tables._vocabulary import key


class Market(NamedTuple):
    name: str
    # Patterns that must all occur in the `key` of the title or of some column name.
    signs: tuple[str, ...]
    zone: str | None
    date_order: str | None
    # What a bare timestamp marks: "start", "end", or "end below an hour".
    stamps: str = "start"
    unit: Unit | None = PER_MWH
    price_column: str | None = None  # a pattern, where the name does not say "price"
    repeated_hour: int | None = None  # the number it gives to autumn's extra hour

    @property
    def conventions(self) -> Conventions:
        return Conventions(
            publisher=self.name,
            zone=self.zone,
            date_order=self.date_order,
            stamps=self.stamps,
            repeated_hour=self.repeated_hour,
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
    ),
    Market(
        "AEMO",
        ("^settlementdate$", "^rrp"),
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


def find_market(sheet: Sheet, name: str | None) -> Market:
    """The market that `--market` names, or else the one whose signs the sheet shows."""
    if name is not None:
        for market in MARKETS:
            if key(market.name) == key(name):
                return market
        raise unknown_name("--market", name.lower(), [market.name.lower() for market in MARKETS])
    names = [key(text) for text in (*sheet.table.column_names, sheet.title)]
    for market in MARKETS:
        if all(any(re.search(sign, text) for text in names) for sign in market.signs):
            return market
    return UNKNOWN
