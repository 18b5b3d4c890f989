"""Describe the commands from the parser's own records, and not from the text that it prints.

The printed help depends on the width of the terminal and on the version of Python.
"""

# argparse has no public way to list the arguments of a parser.
# ruff: noqa: SLF001

import argparse
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from evcs_torch.cli._main import build_parser
from generate.markdown import anchor, in_words, paragraphs, table, wrapped


class Command(NamedTuple):
    name: str
    summary: str
    parser: argparse.ArgumentParser

    @property
    def groups(self) -> dict[str, list[argparse.Action]]:
        """The arguments by the title of their group. Those in no group have the title ''."""
        groups: dict[str, list[argparse.Action]] = {}
        for number, group in enumerate(self.parser._action_groups):
            title = str(group.title) if number >= 2 else ""  # argparse makes the first two
            for action in group._group_actions:
                if not isinstance(action, argparse._HelpAction | argparse._SubParsersAction):
                    groups.setdefault(title, []).append(action)
        return groups


def commands(parser: argparse.ArgumentParser, name: str = "evcs") -> Iterator[Command]:
    """Yield each command of `parser`, followed by its own subcommands."""
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            summaries = {each.dest: each.help for each in action._choices_actions}
            for word, inner in action.choices.items():
                yield Command(f"{name} {word}", summaries.get(word) or "", inner)
                yield from commands(inner, f"{name} {word}")


def help_as_markdown(action: argparse.Action) -> str:
    """Help is plain text. Outside backticks, mark flags as code, and escape `*` and `<`."""
    pieces = re.split(r"(`[^`]*`)", (action.help or "") % vars(action))
    for place in range(0, len(pieces), 2):
        plain = pieces[place].replace("*", r"\*").replace("<", "&lt;")
        pieces[place] = re.sub(r"(?<![\w-])--[a-z][a-z-]*", r"`\g<0>`", plain)
    return "".join(pieces)


def describe(part: str) -> str:
    """Describe the `overview`, the `commands`, or the flags that are `shared` by several."""
    every = list(commands(build_parser()))
    if part == "overview":
        rows = [(f"[`{each.name}`](#{anchor(each.name)})", each.summary) for each in every]
        return table(("Command", "What it does"), rows)
    uses = Counter(title for each in every for title in each.groups if title)
    shared: dict[str, dict[str, argparse.Action]] = {t: {} for t in uses if uses[t] > 1}
    for command in every:
        for title in shared:
            for action in command.groups.get(title, ()):
                shared[title].setdefault(action.option_strings[0], action)
    if part == "shared":
        return paragraphs(*(f"### Flags for {t}\n\n{_table(shared[t].values())}" for t in shared))
    return paragraphs(*(_command(each, shared) for each in every))


def _command(command: Command, shared: dict[str, dict[str, argparse.Action]]) -> str:
    parser = command.parser
    parts = [f"{'#' * len(command.name.split())} `{command.name}`"]
    parts += [wrapped(parser.description or command.summary), _usage(command)]
    for title, actions in command.groups.items():
        if title not in shared:
            parts += [title and f"These flags are for {title}:", _table(actions)]
    for title, actions in command.groups.items():
        if title in shared:
            parts.append(wrapped(_which_of(title, actions, shared[title])))
    return paragraphs(*parts, f"```text\n{parser.epilog.strip()}\n```" if parser.epilog else "")


def _which_of(title: str, actions: list[argparse.Action], every: Iterable[str]) -> str:
    """Say which flags of a shared group a command takes, in the shorter of two ways."""
    link = f"[flags for {title}](#{anchor(f'Flags for {title}')})"
    taken = {action.option_strings[0]: action.option_strings[1:] for action in actions}
    missing = [f"`{flag}`" for flag in every if flag not in taken]
    if len(missing) < len(taken):
        but = f" except {in_words(missing, 'and')}" if missing else ""
        text = f"It takes all the {link}{but}."
    else:
        text = f"It takes these {link}: {in_words([f'`{flag}`' for flag in taken], 'and')}."
    short = [f"`{other}` for `{flag}`" for flag, others in taken.items() for other in others]
    return f"{text} You may write {in_words(short, 'and')}." if short else text


def _usage(command: Command) -> str:
    actions = [action for group in command.groups.values() for action in group]
    needed = [_spelling(each) for each in actions if not each.option_strings or each.required]
    flags = ["[FLAGS]"] * (len(needed) < len(actions))
    return f"```text\n{' '.join([command.name, *needed, *flags])}\n```" if actions else ""


def _table(actions: Iterable[argparse.Action]) -> str:
    return table(("Argument", "Meaning"), [(f"`{_spelling(a)}`", _meaning(a)) for a in actions])


def _spelling(action: argparse.Action) -> str:
    value = action.metavar or action.dest.upper()
    forms = {0: "", "?": f"[{value}]", "*": f"[{value} ...]", "+": f"{value} ..."}
    return " ".join([*action.option_strings[:1], forms.get(action.nargs, value)]).strip()


def _meaning(action: argparse.Action) -> str:
    text = help_as_markdown(action)
    if action.choices:
        text += f" It takes {in_words([f'`{each}`' for each in action.choices], 'or')}."
    if "." in action.dest:
        section = action.dest.partition(".")[0]
        section = "data-and-split" if section in ("data", "split") else section
        text += f" Its setting is [`{action.dest}`](settings.md#{section})."
    return text
