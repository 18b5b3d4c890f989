"""JSON and Parquet."""

import json
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import datetime
from email.utils import parsedate_to_datetime
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from evcs_torch._errors import InputError
from evcs_torch.reading import _limits as limits
from evcs_torch.reading.tables._header import (
    Header,
    build_sheet,
    check_width,
    find_header,
    no_rows,
    unique_names,
)
from evcs_torch.reading.tables._sheet import Sheet, cell_kind
from evcs_torch.reading.tables._vocabulary import is_statement, key

FIRST_ENTRY = "[0]."  # in the name of a column that comes from a list within each record
FIRST_INSTANT = f"{FIRST_ENTRY}updated"  # a time in UTC from such a list, which is no arrival
_Columns = dict[str, list[Any]]
Prefer = Callable[[Sheet], tuple[int, ...]]  # ranks the tables of a document, the best highest
_MAX_DEPTH = 8
_MOST_PAGES = 100  # a list that is shorter may be one of pages or series, each with its own rows
_MOST_CANDIDATES = 20
_WHEN_MADE = "modified|updated|created|timestamp"


def read_parquet(name: str, content: bytes) -> Sheet:
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(pa.BufferReader(content))
        cells = file.metadata.num_rows * file.metadata.num_columns
        advice = "Keep only the nodes and columns that you need."
        limits.refuse_above(limits.MAX_CELLS, cells, f"{name} has {{}} cells", advice)
        table = file.read(use_threads=False).flatten()
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{name} is a damaged Parquet file ({error}).") from error
    kept = [n for n, field in enumerate(table.schema) if not pa.types.is_nested(field.type)]
    if not kept:
        raise no_rows(name)
    header = Header(unique_names(table.column_names[n] for n in kept), 0, "", 0)
    return build_sheet(name, header, [_parquet_cells(table.column(n)) for n in kept])


def _parquet_cells(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    if pa.types.is_timestamp(cells.type):
        return cells.cast(pa.timestamp("us", cells.type.tz), safe=False)
    if pa.types.is_duration(cells.type):
        seconds = cells.cast(pa.duration("s"), safe=False).cast(pa.int64()).cast(pa.string())
        return pc.binary_join_element_wise(seconds, "s", "").fill_null("")
    try:
        return cells.cast(pa.string()).fill_null("")
    except pa.ArrowException:  # binary data
        return pa.chunked_array([pa.repeat("", len(cells))])


def read_json(name: str, content: bytes, prefer: Prefer | None = None) -> Sheet:
    """The table that is preferred, or else the largest, with the values around it as its title."""
    what = f"{name} is {{}} bytes of JSON"
    limits.refuse_above(limits.MAX_JSON_BYTES, len(content), what, "Convert it to CSV or Parquet.")
    document = unquoted(_parse(name, content))
    tables = list(filter(None, _tables(name, document, 0, lone=prefer is not None)))
    tables.sort(key=lambda table: (_has_dates(table), sum(map(len, table.values()))), reverse=True)
    alike: dict[frozenset[str], list[_Columns]] = {}  # such as today's and tomorrow's
    for table in tables:
        alike.setdefault(frozenset(table), []).append(table)
    if not tables:
        raise no_rows(name)
    around = _flatten(document) if isinstance(document, dict) else {}
    title = "\n".join(f"{label}: {value!s:.200}" for label, value in list(around.items())[:50])
    groups = list(alike.values())[: _MOST_CANDIDATES if prefer else 1]
    sheets = [_sheet(name, group, title) for group in groups]
    return max(sheets, key=prefer) if prefer and len(sheets) > 1 else sheets[0]


def unquoted(node: Any) -> Any:
    """The JSON that was saved in a string; anything else as it is."""
    if isinstance(node, str) and node.lstrip().startswith(("{", "[")):
        with suppress(ValueError, RecursionError):
            return json.loads(node)
    return node


def _sheet(name: str, tables: list[_Columns], title: str) -> Sheet:
    columns = [
        pa.chunked_array([list(map(_text, table[label])) for table in tables], pa.string())
        for label in tables[0]
    ]
    return build_sheet(name, Header(unique_names(tables[0]), 0, title, 0), columns)


def _has_dates(table: _Columns) -> bool:
    """A short table of data can be smaller than the schema that describes it."""
    firsts = (_text(cell).lower() for cells in table.values() for cell in cells[:1])
    return any(cell_kind(text) in ("stamp", "date") or re.match(r"1\d{9}", text) for text in firsts)


def _parse(name: str, content: bytes) -> Any:
    try:
        try:
            return json.loads(content)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
        return json.loads(
            b"[%b]" % b",\n".join(line for line in content.splitlines() if line.strip())
        )
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name} is not valid JSON ({error}). Was it cut short?") from error


def _tables(name: str, node: Any, depth: int, lone: bool = False) -> Iterator[_Columns]:
    """Every part of a document that has the shape of a table. With `lone`, a record is one too."""
    node = unquoted(node)
    if depth > _MAX_DEPTH or not node or not isinstance(node, list | dict):
        return
    if isinstance(node, list):
        if isinstance(node[0], list):
            yield _from_rows(node, None)
        elif isinstance(unquoted(node[0]), dict):
            yield _from_records(name, list(map(unquoted, node)))
            if len(node) < _MOST_PAGES:
                for item in node:
                    yield from _tables(name, item, depth + 1)
        return
    labels, rows = node.get("columns", node.get("fields")), node.get("data")
    if isinstance(labels, list) and isinstance(rows, list) and rows and isinstance(rows[0], list):
        names = [str(label.get("name") if isinstance(label, dict) else label) for label in labels]
        index = {"index": node["index"]} if len(node.get("index") or ()) == len(rows) else {}
        yield index | _from_rows(rows, names)
        return
    lists = {k: v for k, v in node.items() if isinstance(v, list) and v and _is_plain(v[0])}
    if len(lists) > 1 and len(set(map(len, lists.values()))) == 1:
        yield lists
    first, children = next(iter(node)), list(node.values())
    is_keyed = first[:1].isdigit() or _are_records(children)
    if first[:1].isdigit():  # keyed by time or by number
        records = [v if isinstance(v, dict) else {"value": v} for v in children]
        yield {"time" if len(first) > 9 else "index": list(node)} | _from_records(name, records)
    elif all(map(_is_a_column, children)):  # pandas' default
        index_of = list(node[first])
        cells = {label: [column.get(at) for at in index_of] for label, column in node.items()}
        yield {"time" if len(index_of[0]) > 9 else "index": index_of} | cells
        return
    elif is_keyed:  # by id
        yield {"id": list(node)} | _from_records(name, children)
    elif lone and _has_dates(record := _from_records(name, [node])):
        yield record
    for child in children if len(node) < _MOST_PAGES or not is_keyed else ():
        yield from _tables(name, child, depth + 1, lone and not is_keyed)


def _is_a_column(node: Any) -> bool:
    first = next(iter(node), "") if isinstance(node, dict) else ""
    return first[:1].isdigit() and _is_plain(node[first])


def _are_records(nodes: list[Any]) -> bool:
    """Whether all are objects, and the first and the last have most fields in common."""
    if len(nodes) < 2 or not all(isinstance(node, dict) for node in nodes):
        return False
    return len(nodes[0].keys() & nodes[-1].keys()) > len(nodes[0]) / 2


def _from_records(name: str, records: list[Any]) -> _Columns:
    flat = [_flatten_record(record) for record in records if isinstance(record, dict)]
    labels = dict.fromkeys(label for record in flat for label in record)
    check_width(name, len(labels))
    return {label: [record.get(label) for record in flat] for label in labels}


def _from_rows(rows: list[Any], names: list[str] | None) -> _Columns:
    rows = [row for row in rows if isinstance(row, list)]
    if names is None:
        header = find_header([list(map(_text, row)) for row in rows[:5]])
        names, rows = (header.names, rows[header.first_row :]) if header else ([], [])
    return {
        label: [row[n] if n < len(row) else None for row in rows] for n, label in enumerate(names)
    }


def _flatten_record(record: dict[str, Any]) -> dict[str, Any]:
    """With a driver's first statement, and the first time, out of each list within the record."""
    flat = _flatten(record)
    if flat is record:
        return flat
    for label, entries in record.items():
        if isinstance(entries, list) and entries and all(isinstance(e, dict) for e in entries):
            for value in entries[0].values():
                if isinstance(value, str) and value.endswith(("Z", "+00:00")):
                    flat.setdefault(FIRST_INSTANT, value)
            if not any(is_statement(field) for field in entries[0].keys() | entries[-1].keys()):
                continue
            for field, value in _earliest(entries).items():
                if is_statement(field) and _is_plain(value):
                    flat[f"{label}{FIRST_ENTRY}{field}"] = value
    return flat


def _earliest(entries: list[dict[str, Any]]) -> dict[str, Any]:
    """By the time at which each was made, where all have one, and otherwise the first."""
    made = next((field for field in entries[0] if re.match(_WHEN_MADE, key(field))), None)
    if made is not None:
        for parse in (parsedate_to_datetime, datetime.fromisoformat, float):
            with suppress(ValueError, TypeError, OverflowError):
                times: list[Any] = [parse(str(entry.get(made))) for entry in entries]
                return entries[times.index(min(times))]
    return entries[0]


def _flatten(record: dict[str, Any], depth: int = 0) -> dict[str, Any]:
    if all(map(_is_plain, record.values())):
        return record
    flat = {}
    for label, value in record.items():
        if _is_plain(value):
            flat[label] = value
        elif isinstance(value, dict) and depth < 3:
            flat.update({f"{label}.{k}": v for k, v in _flatten(value, depth + 1).items()})
    return flat


def _is_plain(value: Any) -> bool:
    return not isinstance(value, list | dict)


def _text(value: Any) -> str:
    if isinstance(value, str):  # JSON can spell halves of characters, which Arrow refuses
        return value if value.isascii() else value.encode(errors="replace").decode()
    return "" if value is None else str(value)
