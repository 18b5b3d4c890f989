"""Save the picture of the monthly bills from a report of `evcs advise`, for docs/results.md.

Usage: python docs/plot_advice.py REPORT.html OUT.svg
"""

import base64
import re
import sys
from pathlib import Path

# The report embeds each picture in base64. This one is known by how its description begins.
BILLS = re.compile(r'<img src="[^,]+,([^"]+)" alt="For each month')


def main(report: str, out: str) -> None:
    """Copy the first picture of bills in the file `report` to the file `out`."""
    found = BILLS.search(Path(report).read_text(encoding="utf-8"))
    if not found:
        sys.exit(f"{report} has no picture of monthly bills. Give the report of `evcs advise`.")
    Path(out).write_bytes(base64.b64decode(found[1]))


if __name__ == "__main__":
    main(*sys.argv[1:])
