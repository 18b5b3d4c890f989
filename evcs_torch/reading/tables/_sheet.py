"""A table of cells as a file holds them, and what each of its columns looks like."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from evcs_torch._errors import InputError
from evcs_torch.reading.tables import _patterns as patterns
from evcs_torch.reading.tables._vocabulary import before_unit, key, meanings

_SAMPLE_CELLS = 60
_GOLDEN_RATIO = 0.6180339887  # spreads a sample with no period that could match the data's


class NoTableError(InputError):
    """Not the kind of table that was asked for: skipped, if it only came along with one."""


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    cells: pa.ChunkedArray  # text with "" for nothing, or Parquet's own timestamps

    @cached_property
    def meanings(self) -> frozenset[str]:
        return meanings(self.name)

    def means(self, *any_of: str) -> bool:
        return not self.meanings.isdisjoint(any_of)

    @cached_property
    def sample(self) -> list[str]:
        """Cells that are not blank, from all over the column, in lower case."""
        return _sample(self.cells) or _sample(self.cells.filter(pa.array(~self.blank())))

    @cached_property
    def content(self) -> str:
        """`stamp`, `date`, `clock`, `number`, `text` or `empty`: whichever most cells are."""
        kinds = Counter(map(cell_kind, self.sample))
        if kinds["stamp"]:  # a spreadsheet writes midnight as a bare date
            kinds["stamp"] += kinds.pop("date", 0)
        return max(sorted(kinds), key=kinds.__getitem__, default="empty")

    @cached_property
    def filled(self) -> float:
        """The share of the cells that are not blank."""
        return 1 - float(self.blank().mean())

    def blank(self) -> np.ndarray:
        if pa.types.is_timestamp(self.cells.type):
            return self.cells.is_null().to_numpy()
        return pc.is_in(pc.utf8_lower(self.cells), pa.array(patterns.BLANKS)).to_numpy()

    def distinct(self) -> tuple[pa.Array, np.ndarray]:
        """The different cells, and which of them each row holds."""
        encoded = self.cells.combine_chunks().dictionary_encode(null_encoding="encode")
        return encoded.dictionary, encoded.indices.to_numpy()

    def values(self) -> list[str]:
        """The different cells that are not blank, whatever their letter case."""
        texts = reversed(self.cells.unique().to_pylist())
        spelled = {unicodedata.normalize("NFC", text).casefold(): text for text in texts}
        return sorted(text for folded, text in spelled.items() if folded not in ("", "n/a", "null"))

    def among(self, values: Collection[str]) -> np.ndarray:
        forms = [unicodedata.normalize(form, text) for text in values for form in ("NFC", "NFD")]
        wanted = pc.utf8_lower(pa.array([*values, *forms], pa.string()))
        return pc.is_in(pc.utf8_lower(self.cells), wanted).to_numpy()


@dataclass(frozen=True, eq=False)
class Sheet:
    """The rows of one or more files or worksheets that have the same header."""

    table: pa.Table
    sources: tuple[str, ...]
    source: np.ndarray  # (rows,) index into `sources`
    line: np.ndarray  # (rows,) as an editor or a spreadsheet numbers it
    title: str = ""  # whatever stood above the header
    separator: str = ""
    has_header: bool = True
    incidental: bool = False  # it only came along, in a folder, an archive or a workbook
    alone: bool = True  # no file of another layout is read with it
    second_table: int | None = None  # the line at which one begins, which was left out

    @classmethod
    def of(cls, name: str, table: pa.Table, line: np.ndarray, **about: Any) -> "Sheet":
        return cls(table, (name,), np.zeros(len(table), np.int32), line, **about)

    def __len__(self) -> int:
        return len(self.table)

    @property
    def name(self) -> str:
        return self.names_of(range(len(self.sources)))

    def names_of(self, files: Sequence[int] | np.ndarray) -> str:
        return self.sources[files[0]] + (f" and {len(files) - 1} more" if len(files) > 1 else "")

    @cached_property
    def columns(self) -> list[Column]:
        return list(map(Column, self.table.column_names, self.table.columns))

    def __getitem__(self, name: str) -> Column:
        return self.columns[self.table.column_names.index(name)]

    def holding(self, *contents: str) -> list[Column]:
        return [column for column in self.columns if column.content in contents]

    def take(self, rows: np.ndarray) -> "Sheet":
        """The rows where this mask is true."""
        if rows.all():
            return self
        table = self.table.filter(pa.array(rows))
        return replace(self, table=table, source=self.source[rows], line=self.line[rows])

    def quote(self, column: Column, row: int) -> str:
        """A cell and where it is, for a message."""
        where = f"{self.sources[self.source[row]]}, row {self.line[row]}"
        return f"'{printable(str(column.cells[row].as_py()))}' ({where})"

    def find(self, name: str) -> Column | None:
        for same in (str, str.casefold, key):
            for column in self.columns:
                if same(column.name) == same(name):
                    return column
        return None

    def named(self, name: str, flag: str) -> Column:
        """The column that a flag names, with or without what its header has in brackets."""
        if column := self.find(name):
            return column
        alike = [c for c in self.columns if key(before_unit(c.name)) == key(name)]
        if len(alike) == 1:
            return alike[0]
        raise self.lacks(f"column '{name}'", flag)

    def lacks(self, what: str, flag: str) -> NoTableError:
        names = listing(self.table.column_names)
        return NoTableError(f"{self.name} has no {what}. Give {flag} one of its columns: {names}.")

    def only(self, columns: Sequence[Column], what: str, flag: str) -> Column:
        """The one candidate for a role. Copies of a column count as one."""
        if any(not column.cells.equals(columns[0].cells) for column in columns[1:]):
            names = listing([column.name for column in columns])
            raise InputError(
                f"{self.name} has several columns that could be {what}: {names}. "
                f"Choose one with {flag}."
            )
        return columns[0]


def well_filled(columns: Sequence[Column]) -> list[Column]:
    """Of the candidates for a role, those with at least half as many cells as the fullest."""
    most = max((column.filled for column in columns), default=0)
    return [column for column in columns if column.filled >= most / 2]


def cell_kind(text: str) -> str:
    """What a cell in lower case looks like."""
    text = unicodedata.normalize("NFKC", text[:100])
    if stamp := re.match(patterns.STAMP, re.sub(patterns.RANGE_END, r"\1", text)):
        midnight = not any(float(stamp[part] or 0) for part in ("hour", "minute", "second"))
        return "date" if midnight else "stamp"
    if ":" in text and re.match(patterns.COMPACT_STAMP, text):
        return "stamp"
    if re.match(r"\d+:\d\d(?![\d:]* [a-z]{5})", text) or re.match(patterns.CLOCK_RANGE, text):
        return "clock"
    if re.fullmatch(r"\d{1,2} ?[ap]m", text):
        return "clock"
    bare = re.sub(patterns.NUMBER_AFFIX, "", text)
    if re.fullmatch(r"[-+(\u2212 ]*[.,]?\d[\d.,' \u2019]*(e[-+]?\d+)?[-)]?", bare):
        return "number"
    return "stamp" if re.match(patterns.COMPACT_STAMP, text) else "text"


def listing(names: Sequence[str], most: int = 40) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(f"'{printable(name)}'" for name in names[:most]) + more


def printable(text: str) -> str:
    """Short, and with nothing that a terminal would obey."""
    return "".join(c if c.isprintable() else " " for c in text[:80]) + "..." * (len(text) > 80)


def _sample(cells: pa.ChunkedArray) -> list[str]:
    if len(cells) > _SAMPLE_CELLS:
        spread = np.arange(_SAMPLE_CELLS) * _GOLDEN_RATIO % 1 * len(cells)
        cells = pa.concat_arrays([cells.slice(int(row), 1).combine_chunks() for row in spread])
    texts = (str(cell).lower() for cell in cells.to_pylist())
    return [text for text in texts if text not in patterns.BLANKS]
