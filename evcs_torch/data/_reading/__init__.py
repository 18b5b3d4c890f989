"""One reader for the price exports, charging logs and counts that users bring.

A file is unpacked (`_containers`), cut into tables of text (`_tables`), its columns are
recognised by meaning (`_vocabulary`), and their cells become numbers and instants.
"""

from evcs_torch.data._reading._counts import read_counts
from evcs_torch.data._reading._prices import read_prices
from evcs_torch.data._reading._sessions import read_sessions
from evcs_torch.data._reading._writing import write_prices, write_sessions

__all__ = ["read_counts", "read_prices", "read_sessions", "write_prices", "write_sessions"]
