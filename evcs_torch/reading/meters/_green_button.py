"""Green Button XML (NAESB ESPI), as a sheet with a column for each series of electricity."""

import re
from typing import NamedTuple
from xml.etree.ElementTree import Element, ParseError

import numpy as np
import pandas as pd
import pyarrow as pa
from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

from evcs_torch._errors import InputError
from evcs_torch.reading import _limits as limits
from evcs_torch.reading._notes import Caution
from evcs_torch.reading.tables._sheet import NoTableError, Sheet, printable
from evcs_torch.reading.time._zones import describe, zone_with_seasons

_UNITS = {72: "Wh", 38: "W"}  # by `uom`
_FLOWS = {0: "delivered", 1: "delivered", 4: "net", 19: "received"}  # by `flowDirection`
_PER_INTERVAL = 4  # an `accumulationBehaviour`
_GAS = (7, 8)  # by `commodity`; some utilities give it in Wh
_LONGEST_S = 3600


class _Series(NamedTuple):
    owner: str  # the address of its MeterReading
    flow: str
    unit: str


def read_green_button(name: str, content: bytes, named: str | None, notes: list[str]) -> Sheet:
    """Unless a column is `named`, flows in both directions become their net."""
    root = _parse(name, content)
    found = _readings(name, root)
    if not found:
        raise NoTableError(
            f"{name} has no Green Button readings of electricity, in Wh or W, for intervals of an "
            "hour or less. Download the interval data of an electricity meter."
        )
    columns = _columns(name, found)
    if named is None:
        if len(columns) == 3 and len(found) == 2 and len({series.flow for series in found}) == 2:
            notes.append(
                Caution(
                    "Took the net flow, which is delivered less received; "
                    "--value-column delivered or received keeps one."
                )
            )
            columns = dict(list(columns.items())[-1:])
        elif {series.flow for series in found} == {"received"}:
            notes.append(Caution("Took the flow to the grid, which is the only one, as positive."))
    table = pd.DataFrame(columns).sort_index().reset_index(names=["start", "duration (s)"])
    cells = {
        label: pa.array(table[label], from_pandas=True).cast(pa.string()).fill_null("")
        for label in table
    }
    if zone := _zone(name, root):
        cells["time zone"] = pa.repeat(zone, len(table))
    return Sheet.of(name, pa.table(cells), np.arange(1, len(table) + 1))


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


def _readings(name: str, root: Element) -> dict[_Series, list[tuple[int, int, float]]]:
    """The start, the seconds and the value of each reading, by series."""
    entries = root.findall(".//{*}entry") or [root]
    kinds = {
        next(iter(_links(entry, "self")), str(number)): kind
        for number, entry in enumerate(entries)
        if (kind := entry.find(".//{*}ReadingType")) is not None
    }
    owners = [entry for entry in entries if entry.find(".//{*}MeterReading") is not None]
    found: dict[_Series, list[tuple[int, int, float]]] = {}
    for entry in entries:
        if not (readings := entry.findall(".//{*}IntervalReading")):
            continue
        owner, kind = _kind_of(name, entry, owners, kinds)
        unit = _UNITS.get(_integer(name, kind, "uom") or 0)
        flow = _FLOWS.get(_integer(name, kind, "flowDirection") or 0)
        if unit is None or flow is None or _integer(name, kind, "commodity") in _GAS:
            continue
        if unit == "Wh" and _integer(name, kind, "accumulationBehaviour") == _PER_INTERVAL:
            unit += " per interval"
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
    places = [f"{link}/" for link in _links(block, "up") + _links(block, "self")]
    for owner in owners:
        own, related = _links(owner, "self"), _links(owner, "related")
        if any(place.startswith(f"{link}/") for place in places for link in own + related):
            for link in related:
                if link in kinds:
                    return "".join(own), kinds[link]
    if len(kinds) != 1:
        raise InputError(
            f"{name} has readings that link to no ReadingType, so their unit and direction are "
            "unknown. Download it again, or as CSV."
        )
    return "", next(iter(kinds.values()))


def _columns(name: str, found: dict[_Series, list[tuple[int, int, float]]]) -> dict[str, pd.Series]:
    """Each series by its label, and last the net of a single pair of opposite flows."""
    columns = {}
    for number, (series, rows) in enumerate(found.items(), start=1):
        table = pd.DataFrame(rows, columns=["start", "seconds", "value"]).drop_duplicates()
        values = table.set_index(["start", "seconds"])["value"]
        if values.index.has_duplicates:
            raise InputError(f"{name} has different readings for one interval of one meter.")
        is_alone = sum(other.flow == series.flow for other in found) == 1
        columns[f"{series.flow}{'' if is_alone else f' {number}'} ({series.unit})"] = values
    unit = next(iter(found)).unit
    if set(columns) == {f"delivered ({unit})", f"received ({unit})"}:
        columns[f"net ({unit})"] = columns[f"delivered ({unit})"] - columns[f"received ({unit})"]
    return columns


def _zone(name: str, root: Element) -> str | None:
    clock = root.find(".//{*}LocalTimeParameters")
    if clock is None or (winter_s := _integer(name, clock, "tzOffset")) is None:
        return None
    summer_s = winter_s + (_integer(name, clock, "dstOffset") or 0)
    zone = zone_with_seasons(winter_s / 60, summer_s / 60)
    return describe(zone) if zone else None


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
