"""The generated pages are up to date, and the code describes everything that they must show."""

import dataclasses
import inspect
import re
import sys

import griffe
import pytest
import write_reference
from generate import commands, python, settings

import evcs_torch
from evcs_torch.baselines._judge import Evaluation
from evcs_torch.cli._main import build_parser

NAMES = [*evcs_torch.__all__, *python.RETURNED]
COMMANDS = list(commands.commands(build_parser()))
# How a setting's name ends, and the unit that its description must then give.
UNITS = {
    "_kw": "kW",
    "_kwh": "kWh",
    "_mwh": "MWh",
    "_minutes": "minutes",
    "_hours": "hours",
    "_slots": "slot",
    "amps": "amp(ere)?",
    "volts": "volts",
}


def is_sentences(text):
    """It starts with a capital or with code, has some words, and ends with a full stop."""
    return bool(re.fullmatch(r"[A-Z0-9`\[(]\S*(\s+\S+)+\.[\"')]?", (text or "").strip()))


def lacks_unit(name, text):
    name = name.replace("stamps", "times")  # which are no amps
    return any(
        name.endswith(end) and not re.search(rf"\b{u}s?\b", text) for end, u in UNITS.items()
    )


@pytest.mark.parametrize("page", write_reference.WRITERS)
def test_the_committed_page_is_up_to_date(page):
    is_fresh = write_reference.committed(page) == write_reference.up_to_date(page)
    assert is_fresh, f"docs/reference/{page} is out of date. {write_reference.HOW_TO_MEND}"


def test_the_check_fails_on_a_stale_page_and_leaves_it_alone(tmp_path, monkeypatch):
    stale = "By hand.\n\n<!-- generated: InputError -->\nOld.\n<!-- end -->\n"
    (tmp_path / "python.md").write_text(stale)
    monkeypatch.setattr(write_reference, "FOLDER", tmp_path)
    monkeypatch.setattr(write_reference, "WRITERS", {"python.md": python.describe})
    monkeypatch.setattr(sys, "argv", ["write_reference.py", "--check"])
    with pytest.raises(SystemExit, match=r"python\.md.*make reference"):
        write_reference.main()
    assert (tmp_path / "python.md").read_text() == stale
    monkeypatch.setattr(sys, "argv", ["write_reference.py"])
    write_reference.main()
    text = (tmp_path / "python.md").read_text()
    assert text.startswith("By hand.") and "ValueError" in text and "Old." not in text


def test_every_public_name_has_its_part_of_the_page():
    blocks = write_reference.BLOCK.findall(write_reference.committed("python.md"))
    assert sorted(blocks) == sorted(NAMES)


def check_docstrings(found):
    for each in [found, *(python.methods(found) if found.is_class else ())]:
        assert is_sentences(python.docstring(each).split("\n\n")[0]), each.path
        if each.is_class and python.is_built_by_users(each) and "__init__" not in each.members:
            assert each.bases[0].name in python.docstring(each)  # which describes its arguments
        elif each.is_function or python.is_built_by_users(each):
            described = python.entries(each, "parameters")
            assert sorted(described) == sorted(python.parameters(each)), each.path
            assert [n for n, text in described.items() if not is_sentences(text)] == [], each.path
            assert [n for n, text in described.items() if lacks_unit(n, text)] == [], each.path


@pytest.mark.parametrize("name", NAMES)
def test_a_public_name_and_its_methods_describe_each_argument(name):
    check_docstrings(python.find(name))


WELL_DESCRIBED = '''
class Site:
    """A site has chargers."""

    def limit(self, cap_kw):
        """Limit the power.

        Args:
            cap_kw: The most power, in kW.
        """
'''


@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        ('"""A site has chargers."""', ""),
        ("Limit the power.", "the limit"),
        ("self, cap_kw", "self, cap_kw, ports"),
        ("self, cap_kw", "self"),
        ("The most power, in kW.", "in kW"),
        (", in kW", ""),
        ("in kW", "in kWh"),
    ],
)
def test_the_check_of_docstrings_finds_each_kind_of_fault(right, wrong):
    with griffe.temporary_visited_module(WELL_DESCRIBED) as module:
        check_docstrings(module["Site"])
    damaged = WELL_DESCRIBED.replace(right, wrong)
    with griffe.temporary_visited_module(damaged) as module, pytest.raises(AssertionError):
        check_docstrings(module["Site"])


def members_at_run_time(name):
    if name == "StationEnv":
        return dir(evcs_torch.make(num_envs=1, **{"generator.days": 5}))
    found = Evaluation if name == "Evaluation" else getattr(evcs_torch, name)
    if dataclasses.is_dataclass(found):
        return [*dir(found), *(field.name for field in dataclasses.fields(found))]
    return [*dir(found), *re.findall(r"\bself\.(\w+)", inspect.getsource(found))]


@pytest.mark.parametrize(
    "name", ["StationEnv", "Evaluation", "Controller", "Vehicles", "Step", "Demonstrations"]
)
def test_every_member_of_a_returned_object_is_described(name):
    found = python.find(name)
    attributes = python.attributes(found)
    public = {member for member in members_at_run_time(name) if member[0] != "_"}
    assert public == {*attributes, *(method.name for method in python.methods(found))}
    assert [n for n, text in attributes.items() if not is_sentences(text)] == []
    assert [n for n, text in attributes.items() if lacks_unit(n, text)] == []


def test_every_setting_is_described_in_sentences_with_its_unit():
    texts = {
        f"{table.key}.{name}": settings.description(table.model, name)
        for table in settings.tables()
        for name in settings.keys_of(table)
    }
    assert [key for key, text in texts.items() if not is_sentences(text)] == []
    assert [key for key, text in texts.items() if lacks_unit(key, text)] == []


@pytest.mark.parametrize("command", COMMANDS, ids=lambda command: command.name)
def test_a_command_and_each_of_its_flags_have_help_in_sentences(command):
    assert is_sentences(command.summary)
    actions = [action for group in command.groups.values() for action in group]
    assert [action.dest for action in actions if not is_sentences(action.help)] == []
    assert command.parser.format_help()  # a stray % in a help text fails only here


def test_every_flag_is_on_the_page_of_commands():
    page = write_reference.committed("commands.md")
    flags = {flag for each in COMMANDS for flag in each.parser._option_string_actions}
    assert [flag for flag in flags - {"-h"} if not re.search(rf"{flag}[ `]", page)] == []


def test_the_page_of_commands_does_not_depend_on_the_terminal(monkeypatch):
    pages = set()
    for columns in ("40", "200"):
        monkeypatch.setenv("COLUMNS", columns)
        pages.add(write_reference.up_to_date("commands.md"))
    assert len(pages) == 1


@pytest.mark.parametrize("text", [None, "", "in kW", "The cap", "the cap, in kW.", "Yes."])
def test_a_fragment_does_not_pass_for_a_sentence(text):
    assert not is_sentences(text)
