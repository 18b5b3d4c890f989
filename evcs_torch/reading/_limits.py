"""How much the readers accept. Each limit is checked before the work that it guards."""

import numpy as np

from evcs_torch._errors import InputError

MAX_FILE_BYTES = 2**30
MAX_UNPACKED_BYTES = 2 * 2**30  # of all the files of one call together
MAX_JSON_BYTES = 2**29  # parsed JSON takes several times its size
MAX_XML_BYTES = 2**27  # and parsed XML more still
MAX_FILES = 20_000
MAX_NESTING = 3  # archives within archives
MAX_COLUMNS = 5_000
MAX_CELLS = 200_000_000  # of one Parquet file
MAX_WORKSHEET_CELLS = 50_000_000
MAX_YEARS = 30
MAX_INTERVALS = 6_000_000
MAX_STAYS = 5_000_000
MAX_VEHICLES_AT_ONCE = 100_000
LONGEST_STAY = np.timedelta64(366, "D")


def refuse_above(limit: float, amount: float, what: str, advice: str) -> None:
    """Stop with a message if `amount` is past `limit`; `what` has a `{}` for the amount."""
    if amount > limit:
        raise InputError(
            f"{what.replace('{}', f'{amount:,.0f}')}, and the limit is {limit:,.0f}. {advice}"
        )
