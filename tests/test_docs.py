"""The manual's examples run, its commands parse, and its links and names are real."""

import json
import os
import re
import shlex
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from generate.markdown import anchor as anchor_of

import evcs_torch
from evcs_torch._config import bundled, setting_keys
from evcs_torch.cli._main import build_parser
from evcs_torch.runs._settings import Settings

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *ROOT.glob("CONTRIBUTING.md"), *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, *languages):
    found = re.findall(r"^```(\w*)\n(.*?)^```$", page.read_text(encoding="utf-8"), re.S | re.M)
    return [(language, code) for language, code in found if language in languages]


def pages_with(*languages, but=None):
    pages = [page for page in PAGES if blocks(page, *languages) and page.name != but]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@pages_with("bash", "python", but="tutorial.md")  # test_tutorial.py runs that one
def test_examples_run_in_order_from_an_empty_folder(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    with socket.create_server(("127.0.0.1", 0)) as free:
        names, port = {}, str(free.getsockname()[1])
    for language, code in blocks(page, "bash", "python"):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        else:
            if "curl" in code and not shutil.which("curl"):
                pytest.skip("needs curl")
            code = re.sub(r"(?<=--port )8000|(?<=127.0.0.1:)8000", port, code)
            result = subprocess.run(["bash", "-ec", code], capture_output=True, text=True)
            assert result.returncode == 0, result.stderr
    for _, text in blocks(page, "json"):
        shown = json.loads(text)
        assert shown and shown == {name: names["answer"][name] for name in shown}


@pages_with("console")
def test_commands_that_take_long_or_need_files_at_least_parse(page):
    text = "".join(code for _, code in blocks(page, "console")).replace("\\\n", " ")
    shared = (ROOT / "docs" / "results.md").read_text(encoding="utf-8").replace("\\\n", " ")
    variables = dict(re.findall(r'^\$ (\w+)="(.*)"$', shared + text, re.M))
    for command in re.findall(r"^\$ evcs ([^<\n]*)", text, re.M):
        command = re.sub(r"\$(\w+)", lambda match: variables[match[1]], command)
        words = shlex.split(command, comments=True)
        if "--help" in words:
            with pytest.raises(SystemExit, match=r"^0$"):
                build_parser().parse_args(words)
        else:
            assert callable(build_parser().parse_args(words).run)


def anchors(page):
    """As GitHub makes them. A line that starts with # in a block of code is no heading."""
    prose = re.sub(r"^```.*?^```$", "", page.read_text("utf-8"), flags=re.S | re.M)
    return [anchor_of(title) for title in re.findall(r"^#+ (.*)$", prose, re.M)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_no_two_headings_of_a_page_share_an_anchor(page):
    """GitHub and MkDocs would number the second in different ways."""
    found = anchors(page)
    assert [anchor for anchor in set(found) if found.count(anchor) > 1] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            assert anchor in anchors(target), f"{path}#{anchor}"


def keys_by_table(page):
    """The keys in the first column of each Markdown table, by the TOML table of its heading."""
    keys, table = set(), ""
    for line in page.splitlines():
        if line.startswith("#"):
            named = re.fullmatch(r"#+ `\[+([\w.]+)\]+`", line)
            table = f"{named[1]}." if named else ""
        elif row := re.match(r"\| `(\w+)` \|", line):
            keys.add(table + row[1])
    return keys


def test_every_setting_has_a_row_under_its_own_table():
    page = (ROOT / "docs" / "reference" / "settings.md").read_text(encoding="utf-8")
    assert set(setting_keys(Settings)) - keys_by_table(page) == set()
    # Other tables have a `name` too, and those must not stand in for this one.
    before, heading, after = page.partition("### `[agent]`")
    damaged = before + heading + after.replace("| `name` |", "| |", 1)
    assert set(setting_keys(Settings)) - keys_by_table(damaged) == {"agent.name"}


@pytest.mark.parametrize(("folder", "page"), [("agents", "policies.md"), ("envs", "settings.md")])
def test_every_bundled_recipe_and_station_has_a_row(folder, page):
    text = (ROOT / "docs" / "reference" / page).read_text(encoding="utf-8")
    first_cells = " ".join(re.findall(r"^\| ([^|]*) \|", text, re.M))
    assert [name for name in bundled(folder) if f"`{name}`" not in first_cells] == []


def test_every_module_is_private():
    modules = (ROOT / "evcs_torch").rglob("*.py")
    assert [path for path in modules if not path.name.startswith("_")] == []
    assert [name for name in dir(evcs_torch) if name[0] != "_"] == sorted(evcs_torch.__all__)
