"""Finding a record of OpenEI's Utility Rate Database in a file, however it was saved."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from evcs_torch._config import read_text, syntax_error
from evcs_torch._errors import InputError
from evcs_torch._output import printable
from evcs_torch.reading.files._records import unquoted

STRUCTURES = {
    "energyratestructure": "energy",
    "demandratestructure": "demand by time of use",
    "flatdemandstructure": "demand",
}
# The API and the bulk download name some fields differently.
_ALIASES = {
    "energyratestrux": "energyratestructure",
    "energyweekdaysched": "energyweekdayschedule",
    "energyweekendsched": "energyweekendschedule",
    "demandratestrux": "demandratestructure",
    "demandweekdaysched": "demandweekdayschedule",
    "demandweekendsched": "demandweekendschedule",
    "flatdemandstrux": "flatdemandstructure",
    "flatdemandunits": "flatdemandunit",
    "demandrateunits": "demandrateunit",
    "demandunits": "demandrateunit",
    "ratename": "name",
    "utilityname": "utility",
}
_MAX_DEPTH = 8
_NAMES_SHOWN = 20
_CSV_COLUMN = re.compile(r"structure/period\d+/tier\d", re.IGNORECASE)

Fields = dict[str, Any]


def find_record(path: Path, label: str | None) -> Fields:
    """Return the fields of the file's one record, or of the one with that label or name.

    The names of the fields are in lower case, and fields that are blank are left out.
    """
    records = list(_records_within(_parsed(path)))
    if not records:
        raise InputError(
            f"{path} holds no record of the Utility Rate Database: it has no rates of energy or "
            "demand."
        )
    chosen = [r for r in records if label is None or label in (r.get("label"), r.get("name"))]
    if chosen and all(each == chosen[0] for each in chosen):
        return chosen[0]
    names = "; ".join(f"{r.get('label', '')} ({r.get('name')})" for r in records[:_NAMES_SHOWN])
    problem = f"{len(chosen)} records" + (f" called '{label}'" if label else "")
    raise InputError(f"{path} has {problem}. Give --label one of: {printable(names)}.")


def _parsed(path: Path) -> Any:
    text = read_text(path)
    if _CSV_COLUMN.search(text):
        raise InputError(
            f"{path} is from the database's table, and the record is needed as JSON. Take the "
            "`label` of its row, and save https://api.openei.org/utility_rates?version=latest"
            "&format=json&detail=full&getpage=LABEL&api_key=KEY, with a free key from openei.org."
        )
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise syntax_error(path, "JSON", text, error) from None


def _records_within(node: Any, depth: int = 0) -> Iterator[Fields]:
    """Yield every object that has rates, inside whatever wrappers, lists and strings."""
    node = unquoted(node)
    if isinstance(node, dict) and STRUCTURES.keys() & _filled(node).keys():
        yield json.loads(json.dumps(node), object_hook=_filled)  # the names of its tiers too
    elif isinstance(node, dict | list) and depth < _MAX_DEPTH:
        for child in node.values() if isinstance(node, dict) else node:
            yield from _records_within(child, depth + 1)


def _filled(fields: Fields) -> Fields:
    named = {name.lower(): value for name, value in fields.items() if value not in (None, "", [])}
    return {_ALIASES.get(name, name): value for name, value in named.items()}
