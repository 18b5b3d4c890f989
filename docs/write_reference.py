"""Write the generated parts of the reference pages from the code. `make reference` runs this.

A page is written by hand, except between `<!-- generated: NAME -->` and `<!-- end -->`. There,
NAME says what to describe: a public name, a table of settings, or the commands.
"""

import argparse
import re
import sys
from pathlib import Path

from generate import commands, python, settings

FOLDER = Path(__file__).parent / "reference"
WRITERS = {
    "commands.md": commands.describe,
    "python.md": python.describe,
    "settings.md": settings.describe,
}
BLOCK = re.compile(r"^<!-- generated: ([^\n]+) -->\n.*?^<!-- end -->$", re.S | re.M)
HOW_TO_MEND = "Run `make reference`, and commit the result."


def committed(page: str) -> str:
    return (FOLDER / page).read_text(encoding="utf-8")


def up_to_date(page: str) -> str:
    """Return the page with each of its generated parts written anew."""

    def block(found: re.Match[str]) -> str:
        return f"<!-- generated: {found[1]} -->\n\n{WRITERS[page](found[1])}\n\n<!-- end -->"

    return BLOCK.sub(block, committed(page))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true", help="Fail if a page is out of date.")
    check = parser.parse_args().check
    stale = {page: text for page in WRITERS if (text := up_to_date(page)) != committed(page)}
    if check and stale:
        sys.exit(f"Out of date in docs/reference: {', '.join(stale)}. {HOW_TO_MEND}")
    for page, text in stale.items():
        (FOLDER / page).write_text(text, encoding="utf-8", newline="\n")
        print(f"Wrote docs/reference/{page}.")


if __name__ == "__main__":
    main()
