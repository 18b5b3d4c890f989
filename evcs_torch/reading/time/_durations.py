"""Cells as lengths of time."""

import re

import numpy as np
import pyarrow.compute as pc

from evcs_torch._errors import InputError
from evcs_torch.reading._options import ReadOptions
from evcs_torch.reading.tables._numbers import normal, read_numbers, to_floats
from evcs_torch.reading.tables._sheet import Column, Sheet

_SECONDS = {"d": 86400, "h": 3600, "min": 60, "s": 1}
_AMOUNT = r"\d+(?:\.\d+)?"
_WITH_COLONS = (
    r"^(?:(?P<d>\d+)(?: ?d[a-z]*,? ?|\.))?(?P<h>\d+):(?P<min>\d\d?)(?::(?P<s>\d\d?(?:\.\d+)?))?"
    r"(?: ?h)?$"
)
# 1h 30m, 90 min, PT1H30M
_WITH_LETTERS = (
    rf"^p?(?:(?P<d>{_AMOUNT}) ?d[a-z]*?[, ]*)?t?(?:(?P<h>{_AMOUNT}) ?(?:h|std)[a-z]*[., ]*)?"
    rf"(?:(?P<min>{_AMOUNT}) ?m[a-z]*[., ]*)?(?:(?P<s>{_AMOUNT}) ?s[a-z]*\.?)?$"
)


def read_durations(sheet: Sheet, column: Column, options: ReadOptions) -> np.ndarray:
    """Seconds, with NaN for a cell that is no duration."""
    if column.content == "number":
        return (
            read_numbers(sheet, column, options.decimal) * _SECONDS[_unit(sheet, column, options)]
        )
    cells, which = column.distinct()
    text = pc.replace_substring_regex(normal(cells), r"(\d),(\d)", r"\1.\2")
    seconds = np.full(len(text), np.nan)
    for pattern in (_WITH_LETTERS, _WITH_COLONS):
        parts = pc.extract_regex(text, pattern)
        amounts = np.array([to_floats(pc.struct_field(parts, unit)) for unit in _SECONDS])
        total = np.array(list(_SECONDS.values())) @ np.nan_to_num(amounts)
        if pattern is _WITH_COLONS and re.search(
            r"(?i)(?<![h:])\bmm?:ss|^[^:]*[(\[]min", column.name
        ):
            total = np.where(np.isnan(amounts[-1]), total / 60, total)
        seconds = np.where(np.isnan(amounts).all(axis=0), seconds, total)
    return seconds[which]


def _unit(sheet: Sheet, column: Column, options: ReadOptions) -> str:
    units = {"hour": "h", "minute": "min", "second": "s"}
    stated = [unit for meaning, unit in units.items() if column.means(meaning)]
    if options.duration_unit or len(stated) == 1:
        return options.duration_unit or stated[0]
    raise InputError(
        f"'{column.name}' in {sheet.name} could count hours, minutes or seconds. "
        "Give --duration-unit h, min or s."
    )
