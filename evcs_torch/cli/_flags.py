"""The flags that several commands share. Each stands for a setting, as `--set` does."""

import argparse
import re
import tomllib
from pathlib import Path
from typing import Any

from evcs_torch._errors import InputError
from evcs_torch.cli._reading_flags import add_reading_flags, reading_options

FILES: dict[str, Any] = {"nargs": "+", "metavar": "FILE"}
_FLOAT: dict[str, Any] = {"type": float}
_INT: dict[str, Any] = {"type": int}

# flag: (setting, help, keywords for argparse)
_Flags = dict[str, tuple[str, str, dict[str, Any]]]
_STATION: _Flags = {
    "--sessions": (
        "data.sessions",
        "Use this charging log for the station's stays.",
        FILES,
    ),
    "--prices": ("data.prices", "Use these market prices in place of the station's.", FILES),
    "--day-ahead": ("data.day_ahead", "Let policies see these day-ahead prices.", FILES),
    "--load": ("data.load", "Read the load of a building that is on the same bill.", FILES),
    "--solar": ("data.solar", "Read the power of the site's solar array.", FILES),
    "--drivers": (
        "site.drivers",
        "Say what policies know of each stay: `exact`, `stated` or `unknown`.",
        {},
    ),
    "--max-short-share": (
        "site.max_short_share",
        "Promise that at most this share of drivers leave with over 10%% of their energy missing.",
        _FLOAT,
    ),
    "--arrivals": ("data.arrival_counts", "Generate stays from these counts of arrivals.", FILES),
    "--arrival-scale": (
        "data.arrival_scale",
        "Multiply the arrival counts, or else the generator's arrival rates, by this factor.",
        _FLOAT,
    ),
    "--cap-kw": ("site.cap_kw", "Limit all chargers together to this power, in kW.", _FLOAT),
    "--max-kw": ("site.max_kw", "Set the top rate of each stay that has none, in kW.", _FLOAT),
    "--slot-minutes": (
        "site.slot_minutes",
        "Set the length of a slot, in minutes. It must divide an hour.",
        _INT,
    ),
    "--ports": ("site.ports", "Turn arrivals away while this many vehicles are plugged in.", _INT),
    "--efficiency": (
        "site.efficiency",
        "Set the share of the energy bought that reaches a vehicle's battery.",
        _FLOAT,
    ),
    "--demand-charge": (
        "site.demand_charge_per_kw",
        "Charge this price for each kW of each month's peak.",
        _FLOAT,
    ),
    "--price-delay": (
        "site.price_delay_slots",
        "Let a policy learn each price only after this many slots.",
        _INT,
    ),
}
_TRAINING: _Flags = {
    "--context": (
        "task.context",
        "Choose what a policy sees besides the vehicles. `price` shows the price, `rich` adds the "
        "clock and trends, and `site` adds the building's load.",
        {},
    ),
    "--steps": ("agent.steps", "Train for this many steps, summed over all stations.", _FLOAT),
    "--stations": ("mix.stations", "Train on these further stations too.", {"nargs": "+"}),
    "--test-sessions": ("data.test_sessions", "Use this charging log for the test days.", FILES),
    "--test-prices": ("data.test_prices", "Use these market prices for the test days.", FILES),
    "--test-load": ("data.test_load", "Use this load of the building for the test days.", FILES),
    "--test-solar": ("data.test_solar", "Use this solar power for the test days.", FILES),
    "--test-day-ahead": (
        "data.test_day_ahead",
        "Use these day-ahead prices for the test days.",
        FILES,
    ),
}


def add_command(commands: Any, name: str, text: str, **keywords: Any) -> argparse.ArgumentParser:
    """Add a subcommand, with `text` both in the list of commands and in its own help."""
    return commands.add_parser(name, help=text, description=text, **keywords)


def add_setting_flags(parser: argparse.ArgumentParser, *, training: bool) -> None:
    """Add `--env`, the station's flags, `--set` and the flags for reading files."""
    text = (
        "Choose the station, by its name or its TOML file. The default is `workplace`, or the "
        "station of an existing run."
    )
    parser.add_argument("--env", help=text)
    group = parser.add_argument_group("settings")
    for flag, (setting, text, keywords) in (_STATION | (_TRAINING if training else {})).items():
        add_setting(group, flag, setting, text, **keywords)
    if training:
        text = (
            "Give each training episode one of these values of a setting, as in "
            "`cap_kw=none,120`. The flag may be repeated."
        )
        group.add_argument("--draw", action="append", metavar="KEY=A,B", help=text)
    text = "Change any setting, as in `max_laxity=6` or `site.headroom=0.1`. It may be repeated."
    _add_set(group, text)
    add_reading_flags(parser)


def add_code_flags(parser: argparse.ArgumentParser, *, with_set: bool = False) -> None:
    """Add the flags by which a run gets the user's code that it names."""
    text = (
        "Choose how vehicles are described to the policy. Give your own function as "
        "`ideas.py:name`, or a built-in name such as `vehicles`, `laxity`, `totals` or `set`."
    )
    add_setting(parser, "--representation", "task.representation", text, metavar="NAME")
    text = (
        "Choose the rule that shares the total power among the vehicles. Give your own function "
        "as `ideas.py:name`, or a built-in name such as `least-laxity`."
    )
    add_setting(parser, "--priority", "task.priority", text)
    text = "Import the Python code that the run names. Use this only for a run that you trust."
    parser.add_argument("--trust", action="store_true", help=text)
    if with_set:
        _add_set(parser, "Supply a class that the run names, as in `policy=ideas.py:Mine`.")


def _add_set(parser: Any, text: str) -> None:
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help=text)


def add_setting(parser: Any, flag: str, setting: str, text: str, **keywords: Any) -> None:
    """Add a flag that `settings_from` reports under the dotted key `setting`."""
    keywords = {"metavar": flag.rpartition("-")[2].upper(), **keywords}
    parser.add_argument(flag, dest=setting, help=text, **keywords)


def settings_from(args: argparse.Namespace) -> dict[str, Any]:
    """Return the settings that the flags give, by their dotted keys."""
    settings = {key: value for key, value in vars(args).items() if "." in key and value is not None}
    settings |= {f"data.{name}": value for name, value in reading_options(args).items()}
    if vars(args).get("draw"):
        settings["mix.draw"] = varied_from(args.draw, "--draw")
    for item in args.set:
        key, equals, text = (part.strip() for part in item.partition("="))
        if not equals or not key:
            raise InputError(f"--set takes KEY=VALUE, not '{item}'.")
        # With a dot in it, a key cannot be taken for an argument of the command.
        settings[key if "." in key else f".{key}"] = _value(text)
    return settings


def varied_from(items: list[str], flag: str = "--vary") -> dict[str, list[Any]]:
    """Parse each `KEY=A,B` into its values. `K+L=A+X,B+Y` moves two settings together."""
    varied: dict[str, list[Any]] = {}
    for item in items:
        key, equals, text = (part.strip() for part in item.partition("="))
        values = _split(text, ",")
        if not (equals and key and all(values)):
            raise InputError(f"{flag} takes KEY=A,B, not '{item}'. To unset a setting, write none.")
        if key in varied:
            verb = "drawn" if flag == "--draw" else "varied"
            raise InputError(f"{key} is {verb} twice. Give all its values in one {flag}.")
        if "+" in key:
            varied[key] = [list(map(_value, _split(value, "+"))) for value in values]
        else:
            varied[key] = list(map(_value, values))
    return varied


def _split(text: str, separator: str) -> list[str]:
    """Split `text` at each separator that is outside brackets and quotation marks."""
    parts, depth = [""], 0
    for piece in re.findall(r""""[^"]*"|(?<!\w)'[^']*'|.""", text, re.S):
        depth += (piece in ("[", "{")) - (piece in ("]", "}"))
        if piece == separator and not depth:
            parts.append("")
        else:
            parts[-1] += piece
    return [part.strip() for part in parts]


def _value(text: str) -> Any:
    """Parse a TOML value. `none` unsets a setting, and anything else is plain text."""
    if text.lower() in ("none", "true", "false"):
        return {"none": None, "true": True, "false": False}[text.lower()]
    if re.fullmatch(r'".*\\.*"', text) and Path(text[1:-1]).exists():
        return text[1:-1]  # a Windows path, whose backslashes TOML would take for escapes
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text
