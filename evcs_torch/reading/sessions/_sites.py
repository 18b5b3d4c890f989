"""Keeping one place from a log of many."""

from fnmatch import fnmatchcase

from evcs_torch._errors import InputError
from evcs_torch.reading._notes import Caution
from evcs_torch.reading.sessions._columns import site_columns
from evcs_torch.reading.tables._sheet import Column, Sheet, listing
from evcs_torch.reading.tables._vocabulary import key


def choose_site(sheet: Sheet, name: str | None, notes: list[str]) -> Sheet:
    """The rows of the place that `--site` names; without it, all rows, and a note of the places."""
    places = site_columns(sheet)
    several = [column for column in places if len(column.values()) > 1]
    widest = max(several, key=_is_plain_name, default=None)
    if name is None:
        if widest is not None and widest.name != "charger":  # a tidy file's are those of one site
            values = widest.values()
            notes.append(
                Caution(
                    f"The log has {len(values):,} places in '{widest.name}', read as one station. "
                    f"--site keeps one: {listing(values, 5)}."
                )
            )
        return sheet
    pattern = name.casefold().replace("[", "[[]")
    for matches in (
        lambda value: fnmatchcase(value.casefold(), pattern),
        lambda value: key(value) == key(name),
    ):
        for column in (*places, *(c for c in sheet.holding("text") if c not in places)):
            if values := list(filter(matches, column.values())):
                rows = column.among(values)
                notes.append(
                    f"Site: {listing(values, 5)} in '{column.name}'; "
                    f"{(~rows).sum():,} rows are of other places."
                )
                return sheet.take(rows)
    if not places:
        notes.append(f"The log names no places, so --site {name} was not applied.")
        return sheet
    choices = "; ".join(
        f"in '{c.name}', {listing(c.values(), 30)}" for c in (several or places)[:3]
    )
    raise InputError(f"{sheet.name} has no site '{name}'. Give --site one of these: {choices}.")


def _is_plain_name(column: Column) -> tuple[bool, bool]:
    return column.content == "text", key(column.name) not in ("address", "address1", "city")
