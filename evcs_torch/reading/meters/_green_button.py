"""Green Button XML (NAESB ESPI), as a sheet with a column for each series of electricity."""

import re
from typing import NamedTuple
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

from evcs_torch._errors import InputError
from evcs_torch.reading import _limits as limits
from evcs_torch.reading.meters._registers_in_rows import Reading, sheet_of_registers
from evcs_torch.reading.tables._sheet import NoTableError, Sheet, printable
from evcs_torch.reading.time._zones import zone_with_seasons

_UNITS = {72: "Wh", 38: "W"}  # by `uom`
_FLOWS = {0: "delivered", 1: "delivered", 4: "net", 19: "received"}  # by `flowDirection`
# By `accumulationBehaviour`, in words that `is_counter` knows. A utility may state it wrongly,
# so a "reading" is a counter only if it counts up.
_COUNTING = {4: " per interval", **dict.fromkeys((1, 2, 3, 9), " reading")}
_NO_SUMMER_TIME = "FFFFFFFF"  # as a `dstStartRule`
_GAS = (7, 8)  # by `commodity`; some utilities give it in Wh
_LONGEST_S = 3600


class _Series(NamedTuple):
    owner: str  # the address of its MeterReading
    flow: str
    unit: str


def read_green_button(name: str, content: bytes) -> Sheet:
    root = _parse(name, content)
    found = _readings(name, root)
    if not found:
        raise NoTableError(
            f"{name} has no Green Button readings of electricity, in Wh or W, for intervals of an "
            "hour or less. Download the interval data of an electricity meter."
        )
    registers = {}
    for number, (series, rows) in enumerate(found.items(), start=1):
        is_alone = sum(other.flow == series.flow for other in found) == 1
        registers[f"{series.flow}{'' if is_alone else f' {number}'} ({series.unit})"] = rows
    return sheet_of_registers(name, registers, _zone(name, root))


def _parse(name: str, content: bytes) -> Element:
    what = f"{name} is {{}} bytes of XML"
    limits.refuse_above(limits.MAX_XML_BYTES, len(content), what, "Export a shorter period.")
    if b"IntervalBlock" not in content:
        raise NoTableError(f"{name} is HTML, or XML with no Green Button readings. Save it as CSV.")
    try:
        return fromstring(content.decode().strip())  # as text, whatever encoding it declares
    except DefusedXmlException as error:
        raise InputError(
            f"{name} declares XML entities, which are not read. Download it again."
        ) from error
    except ParseError as error:
        raise InputError(f"{name} is not valid XML ({error}). Was it cut short?") from error


def _readings(name: str, root: Element) -> dict[_Series, list[Reading]]:
    entries = root.findall(".//{*}entry") or [root]
    kinds = {
        next(iter(_links(entry, "self")), str(number)): kind
        for number, entry in enumerate(entries)
        if (kind := entry.find(".//{*}ReadingType")) is not None
    }
    owners = [entry for entry in entries if entry.find(".//{*}MeterReading") is not None]
    points = [entry for entry in entries if entry.find(".//{*}UsagePoint") is not None]
    found: dict[_Series, list[Reading]] = {}
    for entry in entries:
        if not (readings := entry.findall(".//{*}IntervalReading")):
            continue
        owner, kind = _kind_of(name, entry, owners, kinds)
        unit = _UNITS.get(_integer(name, kind, "uom") or 0)
        flow = _FLOWS.get(_integer(name, kind, "flowDirection") or 0)
        is_gas = _integer(name, kind, "commodity") in _GAS
        if unit is None or flow is None or is_gas or _is_other_service(name, entry, points):
            continue
        if unit == "Wh":
            unit += _COUNTING.get(_integer(name, kind, "accumulationBehaviour") or 0, "")
        power = _integer(name, kind, "powerOfTenMultiplier") or 0
        for reading in readings:
            start, value = _integer(name, reading, "start"), _number(name, reading, "value")
            seconds = _integer(name, reading, "duration") or _integer(name, kind, "intervalLength")
            if start is not None and value is not None and 0 < (seconds or 0) <= _LONGEST_S:
                row = (start, seconds or 0, float(f"{value:f}e{power}"))
                found.setdefault(_Series(owner, flow, unit), []).append(row)
    return found


def _kind_of(
    name: str, block: Element, owners: list[Element], kinds: dict[str, Element]
) -> tuple[str, Element]:
    """The MeterReading that a block lies under, and the ReadingType that it links to."""
    for owner in _above(block, owners):
        for link in _links(owner, "related"):
            if link in kinds:
                return "".join(_links(owner, "self")), kinds[link]
    if len(kinds) != 1:
        raise InputError(
            f"{name} has readings that link to no ReadingType, so their unit and direction are "
            "unknown. Download it again, or as CSV."
        )
    return "", next(iter(kinds.values()))


def _is_other_service(name: str, block: Element, points: list[Element]) -> bool:
    """Whether a block is of a UsagePoint for gas or water. The kind of electricity is 0."""
    own = points if len(points) == 1 else _above(block, points)
    services = [point.find(".//{*}ServiceCategory") for point in own]
    return any(_integer(name, service, "kind") for service in services if service is not None)


def _above(block: Element, entries: list[Element]) -> list[Element]:
    """Those of the entries that a block lies under, by their addresses."""
    places = [f"{link}/" for link in _links(block, "up") + _links(block, "self")]

    def holds(entry: Element) -> bool:
        links = _links(entry, "self") + _links(entry, "related")
        return any(place.startswith(f"{link}/") for place in places for link in links)

    return list(filter(holds, entries))


def _zone(name: str, root: Element) -> str | None:
    clock = root.find(".//{*}LocalTimeParameters")
    if clock is None or (winter_s := _integer(name, clock, "tzOffset")) is None:
        return None
    changes = clock.findtext(".//{*}dstStartRule", "").strip().upper() != _NO_SUMMER_TIME
    summer_s = winter_s + changes * (_integer(name, clock, "dstOffset") or 0)
    zone = zone_with_seasons(winter_s / 60, summer_s / 60)
    return str(zone) if zone else None


def _links(entry: Element, relation: str) -> list[str]:
    links = entry.findall("{*}link")
    return [link.get("href", "").rstrip("/") for link in links if link.get("rel") == relation]


def _integer(name: str, parent: Element, tag: str) -> int | None:
    number = _number(name, parent, tag)
    return None if number is None else int(number)


def _number(name: str, parent: Element, tag: str) -> float | None:
    text = (parent.findtext(f".//{{*}}{tag}") or "").strip()
    if not text:
        return None
    if not re.fullmatch(r"[-+]?\d{1,15}(\.\d+)?", text):
        raise InputError(f"{name} has '{printable(text)}' in <{tag}>, which must be a number.")
    return float(text)
