"""Units of price, energy and power, as headers, cells and flags spell them."""

import re
from typing import NamedTuple

from evcs_torch._errors import InputError
from evcs_torch.reading.tables._vocabulary import words

_CENTS = {
    "c",
    "ct",
    "cts",
    "cent",
    "cents",
    "centimes",
    "p",
    "pence",
    "ore",
    "snt",
    "rp",
    "eurocent",
}
_KWH_IN = {"wh": 0.001, "kwh": 1.0, "mwh": 1000.0}
_POWERS = {
    **dict.fromkeys(("w", "watt", "watts"), ("W", 0.001)),
    **dict.fromkeys(("kw", "kilowatt", "kilowatts"), ("kW", 1.0)),
    **dict.fromkeys(("mw", "megawatt", "megawatts"), ("MW", 1000.0)),
}


class Unit(NamedTuple):
    name: str
    factor: float  # to the tidy unit


class MeterUnit(NamedTuple):
    name: str
    factor: float  # to kW or kWh
    is_energy: bool


KWH = MeterUnit("kWh", 1.0, True)
PER_MWH = Unit("per MWh", 1.0)
PER_KWH = Unit("per kWh", 1000.0)
CENTS_PER_KWH = Unit("in cents per kWh", 10.0)


def price_unit_in(text: str) -> Unit | None:
    for line in text.splitlines():
        found = set(words(line.replace("¢", " cent ")))
        cents = found & _CENTS
        if "mwh" in found:
            return Unit("in cents per MWh", 0.01) if cents - {"c", "p"} else PER_MWH
        if "kwh" in found:
            return CENTS_PER_KWH if cents else PER_KWH
        if cents - {"c", "p", "ct", "ore", "rp"} or re.search(r"[(\[](ct?|p|[øö]re)[)\]]", line):
            return CENTS_PER_KWH
    return None


def energy_unit_in(text: str) -> Unit | None:
    found = words(text)
    found += ("wh",) * ("watt" in found)
    name = next((word for word in found if word in _KWH_IN), None)
    return Unit({"wh": "Wh", "kwh": "kWh", "mwh": "MWh"}[name], _KWH_IN[name]) if name else None


def meter_unit_in(text: str) -> MeterUnit | None:
    """A unit of power or of energy. One in brackets counts before the rest of a header."""
    for part in (*re.findall(r"[(\[]([^()\[\]]*)", text), text):
        part = re.sub(r"(?i)\bwatt[-_ ]?(hours?|stunden?)", "Wh", part)
        part = re.sub(r"(?i)(?<![a-z])([km])[-_ .](?=w\b)", r"\1", part)
        if re.search(r"(?i)kwh ?/ ?h\b", part):
            return MeterUnit("kW", 1.0, False)
        found = words(part)
        if _KWH_IN.keys() & set(found) and (energy := energy_unit_in(part)):
            return MeterUnit(*energy, True)
        if power := next((_POWERS[word] for word in found if word in _POWERS), None):
            return MeterUnit(*power, False)
    return None


def meter_unit_from_flag(text: str) -> MeterUnit:
    if unit := meter_unit_in(text):
        return unit
    raise InputError(f"Unknown --meter-unit '{text}'. Choose from: W, kW, MW, Wh, kWh, MWh.")


def price_unit_from_flag(text: str) -> Unit:
    if unit := price_unit_in(text) or price_unit_in(f"({text})"):
        return unit
    raise InputError(f"Unknown --price-unit '{text}'. Choose from: MWh, kWh, cents/kWh.")


def energy_unit_from_flag(text: str) -> Unit:
    if unit := energy_unit_in(text):
        return unit
    raise InputError(f"Unknown --energy-unit '{text}'. Choose from: Wh, kWh, MWh.")
