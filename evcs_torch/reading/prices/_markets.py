"""What each publisher's files imply without saying it. To add a market, add a row."""

import re
from dataclasses import dataclass
from functools import partial

from evcs_torch._errors import unknown_name
from evcs_torch.reading.series._conventions import Conventions
from evcs_torch.reading.tables._sheet import Sheet
from evcs_torch.reading.tables._units import CENTS_PER_KWH, PER_MWH, Unit
from evcs_torch.reading.tables._vocabulary import key


@dataclass(frozen=True)
class Market(Conventions):
    # Patterns, with spaces between them, that must all occur in the `key` of the title or of some
    # column name, or, in a file with no header, of some cell of text.
    signs: str = ""
    unit: Unit | None = PER_MWH
    price_column: str | None = None  # a pattern, where the name does not say "price"


UNKNOWN = Market(unit=None)
_CENTRAL, _EASTERN, _PACIFIC = "America/Chicago", "America/New_York", "America/Los_Angeles"
_CAISO = "^oprdt$|^xmldataitem$|^loadaggregatepoint$"
_ISO_NE = "^locationalmarginalprice|^(da|rt)lmp$ ^locationid$|^hrend$"
_AEMO = "^settlementdate$ ^rrp|^scheduleddemand"
_SMARD = "(original|calculated|berechnete)(resolution|auflosung)|luxembo?urgmwh"
_BRITISH_REGION = "^[a-p]$ (england|scotland|wales|midlands|^london|^yorkshire)$"
_octopus = partial(Market, "Octopus", "Europe/London", "dmy", unit=CENTS_PER_KWH)
MARKETS = (
    Market("ERCOT", _CENTRAL, "mdy", "^settlementpoint|^busname$ ^delivery|^sced"),
    Market("CAISO", _PACIFIC, "mdy", _CAISO, price_column="^(mw|value|prc)$", repeated_hour=25),
    Market("NYISO", _EASTERN, "mdy", "lbmp", stamps="end below an hour"),
    Market("PJM", _EASTERN, "mdy", "^datetime(beginning|ending)(utc|ept)$ lmp"),
    Market("MISO", "Etc/GMT+5", "mdy", "^node$ ^type$ ^value$ ^hourlyvalue$"),
    Market("MISO", "Etc/GMT+5", "mdy", "^mkthourest$", price_column="^lmp$"),
    Market("ISO-NE", _EASTERN, "mdy", _ISO_NE, skipped_hour=2),
    Market("SPP", _CENTRAL, "mdy", "^gmtintervalend$"),
    Market("AEMO", "Australia/Brisbane", "dmy", _AEMO, price_column="^rrp$", stamps="end"),
    Market("ENTSO-E", None, "dmy", "^mtu(cet|eet|wet|utc)"),
    Market("Nord Pool", "Europe/Oslo", "dmy", "^deliverystartcet|elspotprices|deliverydatecet"),
    Market("SMARD", "Europe/Berlin", "dmy", _SMARD),
    Market("Energinet", "Europe/Copenhagen", "dmy", "^(hour|time)dk$"),
    Market("aWATTar", "Europe/Berlin", "dmy", "^marketprice$ ^starttimestamp$"),
    _octopus("^value(inc|exc)vat$", price_column="vat$"),
    _octopus(_BRITISH_REGION),
    Market("OMIE", "Europe/Madrid", "dmy", "^marginalpdbc|^omie"),
    Market("Elexon", "Europe/London", "dmy", "^settlementdate$ ^settlementperiod$"),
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
        if all(any(re.search(sign, text) for text in names) for sign in market.signs.split()):
            return market
    return UNKNOWN
