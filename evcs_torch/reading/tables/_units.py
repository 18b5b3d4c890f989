"""Units of price, energy and power, as headers, cells and flags spell them."""

import re
from typing import Literal, NamedTuple

from evcs_torch._errors import InputError
from evcs_torch.reading.tables._vocabulary import words

_MAYBE_CENTS = {"c", "p", "ct", "ore", "rp"}  # these are cents only beside a unit of energy
_CENTS = {*_MAYBE_CENTS, "cts", "cent", "cents", "centimes", "pence", "snt", "eurocent"}
_ENERGIES = {"wh": ("Wh", 0.001), "kwh": ("kWh", 1.0), "mwh": ("MWh", 1000.0)}
_POWERS = {
    **dict.fromkeys(("w", "watt", "watts"), ("W", 0.001)),
    **dict.fromkeys(("kw", "kilowatt", "kilowatts"), ("kW", 1.0)),
    **dict.fromkeys(("mw", "megawatt", "megawatts"), ("MW", 1000.0)),
}


class Unit(NamedTuple):
    name: str
    factor: float  # to a price per MWh, to kWh or to kW
    is_energy: bool = False


KWH = Unit("kWh", 1.0, True)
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
        if cents - _MAYBE_CENTS or re.search(r"[(\[](ct?|p|[øö]re)[)\]]", line):
            return CENTS_PER_KWH
    return None


def energy_unit_in(text: str) -> Unit | None:
    found = words(text)
    found += ("wh",) * ("watt" in found)
    return next((Unit(*_ENERGIES[word], True) for word in found if word in _ENERGIES), None)


def meter_unit_in(text: str) -> Unit | None:
    """A unit of power or of energy. One in brackets counts before the rest of a header."""
    for part in (*re.findall(r"[(\[]([^()\[\]]*)", text), text):
        part = re.sub(r"(?i)\bwatt[-_ ]?(hours?|stunden?)", "Wh", part)
        part = re.sub(r"(?i)(?<![a-z])([km])[-_ .](?=w\b)", r"\1", part)
        if re.search(r"(?i)kwh ?/ ?h\b", part):
            return Unit("kW", 1.0, False)
        found = words(part)
        if _ENERGIES.keys() & set(found):
            return energy_unit_in(part)
        if power := next((_POWERS[word] for word in found if word in _POWERS), None):
            return Unit(*power, False)
    return None


def unit_from_flag(kind: Literal["price", "energy", "meter"], text: str | None) -> Unit | None:
    """The unit that `--price-unit`, `--energy-unit` or `--meter-unit` gives, if it is given."""
    read, choices = {
        "price": (price_unit_in, "MWh, kWh, cents/kWh"),
        "energy": (energy_unit_in, "Wh, kWh, MWh"),
        "meter": (meter_unit_in, "W, kW, MW, Wh, kWh, MWh"),
    }[kind]
    if text and not read(f"({text})"):
        raise InputError(f"Unknown --{kind}-unit '{text}'. Choose from: {choices}.")
    return read(f"({text})") if text else None
