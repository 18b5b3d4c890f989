"""Save an advice's plot of the bills. Usage: python docs/plot_advice.py REPORT OUT.svg"""

import base64
import re
import sys
from pathlib import Path

report, out = map(Path, sys.argv[1:])
first = re.search(
    r'<img src="[^,]+,([^"]+)" alt="For each month', report.read_text(encoding="utf-8")
)
out.write_bytes(base64.b64decode(first[1]))
