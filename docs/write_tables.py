"""Write the manual's tables from the figures that `evcs rerun` has stored.

Usage: python docs/write_tables.py [FIGURES.json ...]

In a page, a table lies between `<!-- evcs rerun NAME -->` and `<!-- end -->`. Its labels come from
the template `evcs_torch/study/_rerun/tables/NAME.md`, so reword them there and run this script.
If you give the `figures.json` files of some reruns, their studies first replace the stored ones.
"""

import re
import sys
from pathlib import Path

from evcs_torch._output import write_atomically
from evcs_torch.study._rerun._figures import STORED, read_figures, write_figures
from evcs_torch.study._rerun._tables import MISSING, as_markdown

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
TABLE = re.compile(r"(<!-- evcs rerun (\S+) -->\n).*?(<!-- end -->)", re.DOTALL)


def store(path: Path) -> None:
    """Take the studies of a rerun into the figures that the package carries."""
    new = read_figures(path)
    studies = read_figures(STORED[new["form"]])["studies"] | new["studies"]
    write_figures(STORED[new["form"]], new["form"], dict(sorted(studies.items())))


def with_tables(page: str) -> str:
    """Return the text of a page, with each of its tables written from the stored figures."""
    studies = read_figures(STORED["full"])["studies"]

    def written(match: re.Match[str]) -> str:
        table = as_markdown(match[2], studies)
        if MISSING in table:
            sys.exit(f"Figures are missing. First store those of `evcs rerun {match[2]}`.")
        return f"{match[1]}\n{table}\n\n{match[3]}"

    return TABLE.sub(written, page)


if __name__ == "__main__":
    for argument in sys.argv[1:]:
        store(Path(argument))
    for path in PAGES:
        text = path.read_text(encoding="utf-8")
        if (rewritten := with_tables(text)) != text:
            write_atomically(path, rewritten)
            print(f"Rewrote {path.relative_to(ROOT)}.")
