"""One reader for the price exports, charging logs, meters and counts that users bring.

`files` unpacks a file into sheets, `tables` recognises their columns by meaning, and `time` reads
their clocks. `sessions` builds its tidy table on those, and `prices` and `meters` on `series` too.
"""

from evcs_torch.reading._counts import read_counts
from evcs_torch.reading.files._writing import write_meter, write_prices, write_sessions
from evcs_torch.reading.meters._read import read_meter
from evcs_torch.reading.prices._read import read_prices
from evcs_torch.reading.sessions._read import read_sessions

__all__ = [
    "read_counts",
    "read_meter",
    "read_prices",
    "read_sessions",
    "write_meter",
    "write_prices",
    "write_sessions",
]
