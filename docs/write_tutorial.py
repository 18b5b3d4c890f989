"""Run the tutorial, and write its real output and pictures into the manual.

Usage: python docs/write_tutorial.py

Each `text` block of the page gets what the example before it printed. Afterwards, read the page to
see that its sentences still fit. `images/tutorial-tensorboard.png` is a screenshot, and is not
written here.
"""

import contextlib
import io
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

PAGE = Path(__file__).with_name("tutorial.md")
BLOCK = re.compile(r"^```(python|bash|text)\n(.*?)^```$", re.DOTALL | re.MULTILINE)


def run_examples(page: str, folder: Path) -> tuple[list[str], dict[str, Any]]:
    """Run a page's examples in `folder`. Return what each printed, and the Python variables."""
    printed: list[str] = []
    names: dict[str, Any] = {}
    with contextlib.chdir(folder):
        for language, code in BLOCK.findall(page):
            if language == "python":
                with contextlib.redirect_stdout(io.StringIO()) as output:
                    exec(compile(code, PAGE.name, "exec"), names)
                printed.append(output.getvalue())
            elif language == "bash":
                printed.append(run_shell(code))
    return [text.strip("\n") + "\n" for text in printed], names


def run_shell(code: str) -> str:
    """Run shell commands with this Python's `evcs`, and return their standard output."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    variables = os.environ | {"PATH": path, "COLUMNS": "100"}
    command = ["bash", "-ec", code]
    return subprocess.run(
        command, env=variables, stdout=subprocess.PIPE, text=True, check=True
    ).stdout


def shown_output(page: str) -> list[str]:
    """Return the output that a page shows, with one entry for each example."""
    return [text for language, text in BLOCK.findall(page) if language == "text"]


def with_output(page: str, printed: list[str]) -> str:
    """Return a page with its `text` blocks replaced by `printed`."""
    texts = iter(printed)
    return BLOCK.sub(
        lambda block: f"```text\n{next(texts)}```" if block[1] == "text" else block[0], page
    )


def main() -> None:
    page = PAGE.read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder:
        printed, _ = run_examples(page, Path(folder))
        for picture in Path(folder).glob("tutorial-*.png"):
            (PAGE.parent / "images" / picture.name).write_bytes(picture.read_bytes())
    PAGE.write_text(with_output(page, printed), encoding="utf-8")


if __name__ == "__main__":
    main()
