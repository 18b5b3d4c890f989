"""Choosing one series of prices from a sheet that may hold many, in rows or in columns."""

import re
from difflib import get_close_matches

import numpy as np
import pyarrow as pa

from evcs_torch._errors import InputError
from evcs_torch.reading._notes import warning
from evcs_torch.reading._options import ReadOptions
from evcs_torch.reading.prices._markets import SIDE_ROWS, UNSETTLED_ROWS, Market
from evcs_torch.reading.tables._across import SECTION, STACKED
from evcs_torch.reading.tables._sheet import Column, NoTableError, Sheet, listing
from evcs_torch.reading.tables._units import price_unit_in
from evcs_torch.reading.tables._vocabulary import before_unit, is_generic, key, meanings, words
from evcs_torch.reading.time._find_columns import When, number_columns

_OF_TIME = ("date", "year", "month", "hour", "minute", "second", "weekday", "period", "repeated")
_REPEATS_OF_A_SERIES = 0.1  # times that repeat this often are a second series, not stray rows


def choose_series(
    sheet: Sheet, when: When, market: Market, options: ReadOptions, notes: list[str]
) -> tuple[Sheet, str]:
    """The rows of the series, and the name of its column."""
    wanted = _split(sheet, options.node)
    numeric = number_columns(sheet, when)
    prices = _price_columns(sheet, numeric, market, options)
    labels = _labels(sheet, when, prices)
    asked, rows_read, unmatched = {key(name) for name in wanted}, len(sheet), []
    for name in wanted:
        if (rows := _rows_named(sheet, labels, name)) is not None:
            sheet = sheet.take(rows)
        elif columns := _columns_named(prices, name) or _columns_named(
            numeric * (not prices), name
        ):
            prices = columns
        elif (rows := _rows_from(sheet, name)) is not None:
            sheet = sheet.take(rows)
        else:
            unmatched.append(name)
    if not prices:
        if len(numeric) > 1 and all(not column.meanings for column in numeric):
            raise sheet.lacks("column that is named as a price", "--node or --price-column")
        raise sheet.lacks("column of prices", "--price-column")
    node = _node_column(sheet, labels)
    nodes = node.values() if node else []
    if unmatched and (nodes or len(prices) > 1 or _is_other_place(sheet, prices[0], unmatched[0])):
        known = nodes if len(nodes) > (len(prices) > 1) else _short_names(prices)
        near = get_close_matches(unmatched[0].upper(), [name.upper() for name in known[:5000]], 1)
        hint = f" Did you mean '{next(n for n in known if n.upper() == near[0])}'?" if near else ""
        raise NoTableError(
            f"{sheet.name} has no series '{unmatched[0]}'.{hint} "
            f"Give --node one of: {listing(known)}."
        )
    prefix = "" if unmatched else "".join(f"{name}:" for name in wanted)
    if len(nodes) > 1:
        raise _several(sheet, [prefix + name for name in nodes])
    sheet = _without_side_rows(sheet, labels, asked, notes)
    prices = [sheet[column.name] for column in prices if sheet[column.name].content != "empty"]
    if not prices:
        raise NoTableError(f"{sheet.name} has no prices for '{options.node}'.")
    if any(not column.cells.equals(prices[0].cells) for column in prices[1:]):
        raise _several(sheet, [prefix + name for name in _short_names(prices)])
    if others := _hidden_series(sheet, when, prices[0], labels):
        raise _several(sheet, [prefix + name for name in others])
    if unmatched:
        notes.append(f"There is only one series, so --node {unmatched[0]} was not needed.")
    elif nodes or wanted:
        rest = f"; {rows_read - len(sheet):,} rows are of other series" * (rows_read > len(sheet))
        notes.append(f"Series: {listing(nodes + wanted[bool(nodes) :])}{rest}.")
    return sheet, prices[0].name


def _labels(sheet: Sheet, when: When, prices: list[Column]) -> list[str]:
    """The columns that can tell series apart, and that hold no measurements."""
    flags = "|".join(name for name, _ in (*SIDE_ROWS, *UNSETTLED_ROWS) if name)

    def is_label(column: Column) -> bool:
        if column.content == "text" or re.search(flags, key(column.name)):
            return True
        if not _is_node(column):
            return False
        # Numbers name series only if there are no more of them than rows at one time.
        return column.means("id") or len(column.values()) <= when.codes().value_counts().max()

    return [
        column.name
        for column in sheet.holding("text", "number")
        if column not in (*when.columns, *prices)
        and not column.means("zone", "repeated")
        and is_label(column)
    ]


def _split(sheet: Sheet, node: str | None) -> list[str]:
    """`NODE:MARKET` narrows step by step, unless the colon is part of a name."""
    if node is None:
        return []
    if ":" in node and not any(column.among([node]).any() for column in sheet.holding("text")):
        return [node] if sheet.find(node) else [part for part in node.split(":") if part]
    return [node]


def _price_columns(
    sheet: Sheet, numeric: list[Column], market: Market, options: ReadOptions
) -> list[Column]:
    if options.price_column is not None:
        return [sheet.named(options.price_column, "--price-column")]
    known = [
        c for c in numeric if re.search(market.price_column or f"^{key(STACKED)}$", key(c.name))
    ]
    per_energy = r"(?i)(/|per|eur|usd|gbp|nok|sek|dkk|ct|cents?)[ _]*[km]wh"
    priced = [
        column
        for column in numeric
        if (column.means("price") or re.search(per_energy, column.name))
        and not column.means("id", "kind")
    ]
    whole = [
        column
        for column in priced
        if not column.means("part") and "volume" not in words(column.name)
    ]
    if len(whole) > 1 and any({"lmp", "lbmp"} & set(words(column.name)) for column in whole):
        whole = [column for column in whole if not column.means("energy")]
    if known or whole:
        return known or whole
    # With nothing named as a price, go by the unit, by a vague name, or by a bare file's shape.
    rest = [c for c in numeric if not c.means(*_OF_TIME, "id", "load", "part", "energy", "power")]
    in_cells = [c for c in rest if re.search(r"[$€£¢]|/ ?[km]wh", c.sample[0])]
    vague = [c for c in rest if c.means("value", "money") or re.fullmatch(r"column \d", c.name)]
    return in_cells or vague or (rest if market.name or price_unit_in(sheet.title) else [])


def _is_other_place(sheet: Sheet, price: Column, node: str) -> bool:
    """Whether the only column of prices is named for something that is not `node`."""
    mentioned = key(node) in key(" ".join([*sheet.table.column_names, sheet.title]))
    return not mentioned and not is_generic(before_unit(price.name))


def _is_node(column: Column) -> bool:
    is_quantity = column.content == "number" and column.means("price", "load")
    return column.means("node", "name") and not column.means("kind", *_OF_TIME) and not is_quantity


def _node_column(sheet: Sheet, labels: list[str]) -> Column | None:
    """The column that tells most nodes apart: their names, rather than their numbers."""
    nodes = [sheet[name] for name in labels if _is_node(sheet[name])]
    nodes = [column for column in nodes if column.filled >= 0.5]
    nodes = [column for column in nodes if column.content == "text" or column.means("id")] or [
        column for column in nodes if len(column.cells.unique()) * 4 < len(sheet)
    ]
    return max(nodes, key=lambda c: (len(c.values()), c.content == "text"), default=None)


def _rows_named(sheet: Sheet, labels: list[str], name: str) -> np.ndarray | None:
    # A PJM zone is both a node's name and the `zone` of many other nodes: names come first.
    columns = sorted(
        (sheet[label] for label in labels), key=lambda c: (not _is_node(c), not c.means("name"))
    )
    for same in (str.casefold, key, lambda text: key(text.rsplit("|", 1)[-1])):
        for column in columns:
            wanted = same(name)
            if values := [value for value in column.values() if same(value) == wanted]:
                return column.among(values)
    return None


def _rows_from(sheet: Sheet, name: str) -> np.ndarray | None:
    """The rows of the worksheet or file of this name."""
    found = [n for n, source in enumerate(_source_names(sheet)) if key(source) == key(name)]
    return np.isin(sheet.source, found) if found else None


def _source_names(sheet: Sheet) -> list[str]:
    return [source.rsplit("[", 1)[-1].rstrip("]") for source in sheet.sources]


def _columns_named(columns: list[Column], name: str) -> list[Column]:
    """By the whole name, by the name up to its unit, or else by some of its words."""
    wanted, phrase = key(name), " ".join(words(name))
    for test in (
        lambda text: key(text) == wanted,
        lambda text: key(before_unit(text)) == wanted,
        lambda text: f" {phrase} " in f" {' '.join(words(text))} ",
    ):
        if found := [column for column in columns if test(column.name)]:
            return found
    return []


def _short_names(columns: list[Column]) -> list[str]:
    short = [before_unit(column.name) for column in columns]
    return short if len(set(short)) == len(short) else [column.name for column in columns]


def _without_side_rows(sheet: Sheet, labels: list[str], asked: set[str], notes: list[str]) -> Sheet:
    for label in labels:
        values = sheet[label].values()
        open_values = [value for value in values[:100] if key(value) not in asked]
        unsettled = _matching(UNSETTLED_ROWS, label, open_values)
        aside = (
            _matching(SIDE_ROWS, label, open_values) + _quantities(label, open_values) + unsettled
        )
        if not aside:
            continue
        rows = sheet[label].among(aside)
        if not rows.all():
            text = f"Left out {rows.sum():,} rows whose '{label}' is {listing(aside)}"
            kept_by = f", since they are not final; --node {listing(unsettled[:1])} reads those."
            notes.append(warning(text + kept_by) if unsettled else text + ".")
            sheet = sheet.take(~rows)
        elif unsettled:
            notes.append(warning(f"No price is final: '{label}' is {listing(unsettled)}."))
    return sheet


def _matching(rules: tuple[tuple[str, str], ...], label: str, values: list[str]) -> list[str]:
    cells = [cell for name, cell in rules if re.search(name, key(label))]
    return [value for value in values if any(re.search(cell, key(value)) for cell in cells)]


def _quantities(label: str, values: list[str]) -> list[str]:
    """Where rows are named as columns would be, those that are amounts beside prices."""
    if not any("price" in meanings(value) for value in values):
        return []
    amounts = [v for v in values if label == SECTION or meanings(v) & {"energy", "load", "power"}]
    return [value for value in amounts if "price" not in meanings(value)]


def _hidden_series(sheet: Sheet, when: When, price: Column, labels: list[str]) -> list[str]:
    """The values of whichever column explains why many times have several prices."""
    rows = when.of(sheet).codes().assign(price=price.distinct()[1])
    rows = rows[~price.blank()].drop_duplicates()
    times = rows.iloc[:, :-1]
    repeats = times.duplicated().sum()
    if repeats < max(2, _REPEATS_OF_A_SERIES * len(rows)):
        return []
    sources = pa.chunked_array([pa.array(_source_names(sheet)).take(sheet.source)])
    columns = [*(sheet[label] for label in labels), Column("source", sources)]
    for column in sorted(columns, key=lambda c: c.name in labels and c.content == "number"):
        left = times.assign(label=column.distinct()[1][rows.index]).duplicated().sum()
        if left <= 0.7 * repeats:
            return column.values()
    return []


def _several(sheet: Sheet, names: list[str]) -> InputError:
    return InputError(
        f"{sheet.name} has {len(names):,} series. Choose one with --node: {listing(names)}."
    )
