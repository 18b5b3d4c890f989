"""Meters' files that are no plain table, or that follow conventions which they do not state."""

import csv
import re
from dataclasses import replace
from datetime import timedelta, timezone

import pyarrow as pa
import pyarrow.compute as pc

from evcs_torch._errors import InputError
from evcs_torch.reading.meters._green_button import read_green_button
from evcs_torch.reading.meters._registers_in_rows import Reading, sheet_of_registers
from evcs_torch.reading.tables._sheet import NoTableError, Sheet

# The record of a data stream, which is followed by a record of one day's readings.
_NEM12_STREAM = re.compile(rb'(?:^|[\r\n])"?200"?([,;\t])[^\r\n]*\s+"?300"?\1')
_NEM12_FLOWS = {"E": "import", "B": "export", "N": "net"}  # by the first letter of a stream
_NEM12_CLOCK = timezone(timedelta(hours=10))  # in every state, all year
_NO_USE = ("geen verbruik", "no consumption", "pas de consommation")


def read_own_format(name: str, text: bytes) -> Sheet | None:
    """Green Button XML or NEM12, and None for anything else."""
    if text[:1000].lstrip().startswith(b"<"):
        return read_green_button(name, text)
    stream = _NEM12_STREAM.search(text[:5000])
    return stream and _read_nem12(name, text.decode(), stream[1].decode())


def with_conventions(sheet: Sheet) -> Sheet:
    """Spell out what a table leaves unsaid: zeros that are given in words, and PVGIS's units."""
    for status in sheet.holding("text"):
        if (is_idle := status.among(_NO_USE)).any():
            numbers = sheet.holding("number")
            cells = {c.name: pc.if_else(is_idle & c.blank(), "0", c.cells) for c in numbers}
            sheet = replace(sheet, table=pa.table({c.name: c.cells for c in sheet.columns} | cells))
    # PVGIS gives `P` in watts, and stamps each hour of UTC with its satellite's minute.
    time, power = sheet.find("time"), sheet.find("P")
    if not (time and power and time.sample and re.fullmatch(r"\d{8}:\d{4}", time.sample[0])):
        return sheet
    hours = pc.replace_substring_regex(time.cells, r"^(\d{8}:\d\d)\d\d$", r"\100")
    table = pa.table({"start (UTC)": hours, "P (W)": power.cells})
    return replace(sheet, table=table).take(~power.blank())


def _read_nem12(name: str, text: str, separator: str) -> Sheet:
    """The format of Australia's meters. Null readings and reactive energy are left out."""
    from nemreader.nem_reader import parse_nem12_rows

    rows = csv.reader(text.splitlines(), delimiter=separator, skipinitialspace=True)
    decimal = "," if separator == ";" else "."
    records = [
        [cell.strip().replace(decimal, ".") for cell in row] if row[:1] and row[0].isdigit() else []
        for row in rows
    ]
    registers: dict[str, dict[int, Reading]] = {}  # by start, so a day that is sent again wins
    try:
        meters = parse_nem12_rows(records).readings
    except (ValueError, AttributeError, ZeroDivisionError) as error:
        raise InputError(f"{name} is not valid NEM12 ({error}). Download it again.") from error
    for nmi, streams in meters.items():
        for stream, readings in streams.items():
            flow, meter = _NEM12_FLOWS.get(stream[:1].upper()), f"{nmi} " * (len(meters) > 1)
            for each in readings:
                if flow and each.read_value is not None and each.quality_method != "N":
                    unit = each.uom.lower().replace("wh", "Wh")
                    label = f"{meter}{stream} ({flow} stream, {unit} per interval)"
                    start = int(each.t_start.replace(tzinfo=_NEM12_CLOCK).timestamp())
                    seconds = (each.t_end - each.t_start).seconds
                    registers.setdefault(label, {})[start] = (start, seconds, each.read_value)
    if not registers:
        raise NoTableError(f"{name} is NEM12, but has no readings of imported or exported energy.")
    latest = {label: list(rows.values()) for label, rows in registers.items()}
    return sheet_of_registers(name, latest, "Australia/Brisbane")
