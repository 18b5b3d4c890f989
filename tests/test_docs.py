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

import evcs_torch
from evcs_torch._config import bundled, setting_keys
from evcs_torch.cli._main import build_parser
from evcs_torch.runs._settings import Settings

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
MANUAL = "\n".join(page.read_text(encoding="utf-8") for page in PAGES)


def blocks(page, *languages):
    found = re.findall(r"^```(\w*)\n(.*?)^```$", page.read_text(encoding="utf-8"), re.S | re.M)
    return [(language, code) for language, code in found if language in languages]


def pages_with(*languages):
    return pytest.mark.parametrize(
        "page", [page for page in PAGES if blocks(page, *languages)], ids=lambda page: page.name
    )


@pages_with("bash", "python")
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
        assert callable(build_parser().parse_args(shlex.split(command, comments=True)).run)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)$", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


def test_every_public_name_setting_and_recipe_is_in_the_manual():
    settings = [key.rpartition(".")[2] for key in setting_keys(Settings)]
    names = [*evcs_torch.__all__, *settings, *bundled("agents"), *bundled("envs")]
    assert [n for n in names if n not in MANUAL and f"--{n.replace('_', '-')}" not in MANUAL] == []


def test_every_module_is_private():
    modules = (ROOT / "evcs_torch").rglob("*.py")
    assert [path for path in modules if not path.name.startswith("_")] == []
    assert [name for name in dir(evcs_torch) if name[0] != "_"] == sorted(evcs_torch.__all__)


def test_the_reference_lists_every_public_name_and_member():
    reference = (ROOT / "docs" / "reference" / "python.md").read_text(encoding="utf-8")
    env = evcs_torch.make(num_envs=1, **{"generator.days": 5})
    members = [*dir(env), *dir(evcs_torch.Vehicles), *dir(evcs_torch.Step)]
    names = [*evcs_torch.__all__, *(name for name in members if name[0] != "_")]
    assert [name for name in names if not re.search(rf"`{name}[`(]", reference)] == []
