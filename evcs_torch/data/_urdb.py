"""A record of OpenEI's Utility Rate Database as a site's tariff, and what that leaves out."""

import json
from collections import defaultdict
from itertools import groupby
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from pydantic import BaseModel, BeforeValidator, Field

from evcs_torch._config import read_text, syntax_error, validate
from evcs_torch._errors import InputError
from evcs_torch._output import printable, toml_text
from evcs_torch.data._site import Site

# The API and the bulk download name some fields differently.
_ALIASES = {
    "energyratestrux": "energyratestructure",
    "energyweekdaysched": "energyweekdayschedule",
    "energyweekendsched": "energyweekendschedule",
    "demandratestrux": "demandratestructure",
    "demandweekdaysched": "demandweekdayschedule",
    "demandweekendsched": "demandweekendschedule",
    "flatdemandstrux": "flatdemandstructure",
    "ratename": "name",
    "utilityname": "utility",
}
# A field whose name has one of these parts changes the bill in a way that a site cannot express.
_UNEXPRESSED = {
    "the fixed charge, which charging does not change": ("fixedcharge", "fixedmonthlycharge"),
    "the minimum charge": ("mincharge", "minmonthlycharge"),
    "the ratchet, by which a peak is billed in later months too": ("ratchet", "lookbackpercent"),
    "the charge on demand at the grid's own peak": ("coincidentratestru",),
    "the charge on reactive power": ("react",),
    "the further terms that the record has only as text": ("attrs", "keyvals"),
    "the rules for exports; set site.export_price_per_mwh": ("dgrules", "usenetmetering"),
}
_STRUCTURES = {
    "energyratestructure": "energy",
    "demandratestructure": "demand by time of use",
    "flatdemandstructure": "demand",
}
_DAYS = {"weekday": (1, 2, 3, 4, 5), "weekend": (6, 7)}

_Amount = Annotated[float, Field(allow_inf_nan=False, ge=-1e6, le=1e6)]
_Twelve = Field(min_length=12, max_length=12)
_Schedule = Annotated[list[Annotated[list[int], Field(min_length=24, max_length=24)]], _Twelve]
_Window = tuple[int, int, tuple[int, ...]]  # the first hour, the end, and the weekdays


class _Tier(BaseModel):
    rate: _Amount = 0
    adj: _Amount = 0
    sell: _Amount = 0


def _tiers(period: Any) -> Any:
    return next(iter(period.values()), None) if isinstance(period, dict) else period


_Structure = list[Annotated[list[_Tier], BeforeValidator(_tiers), Field(min_length=1)]]


class _Record(BaseModel):
    utility: str = ""
    name: str = ""
    energyratestructure: _Structure = []
    energyweekdayschedule: _Schedule | None = None
    energyweekendschedule: _Schedule | None = None
    fueladjustmentsmonthly: Annotated[list[_Amount], _Twelve] | None = None
    demandratestructure: _Structure = []
    demandweekdayschedule: _Schedule | None = None
    demandweekendschedule: _Schedule | None = None
    flatdemandstructure: _Structure = []
    flatdemandmonths: Annotated[list[int], _Twelve] | None = None
    demandwindow: float | None = None


class Tariff(NamedTuple):
    description: str
    site: dict[str, Any]  # the `[site]` table
    left_out: list[str]

    def toml(self) -> str:
        comments = [f"# Left out: {printable(each)}.\n" for each in self.left_out]
        tables = {"format": 1, "description": self.description, "site": self.site}
        return "".join(comments) + toml_text(tables)


def read_tariff(path: Path, label: str | None = None) -> Tariff:
    """`label` picks one of several records, by its label or its name."""
    fields = _chosen(path, label)
    record = validate(_Record, fields, path)
    if not any(getattr(record, name) for name in _STRUCTURES):
        raise InputError(f"{path} has no rates of energy or demand: it is no record of the URDB.")
    try:
        site = {"market_share": 0, "tariff": _energy(record), "demand_charges": _demand(record)}
    except LookupError as error:
        raise InputError(f"{path}: {error.args[0]}.") from None
    left_out = _left_out(record, fields)
    sells = {tiers[0].sell for tiers in record.energyratestructure}
    if len(sells) > 1:
        left_out.append("export prices that differ by period; set site.export_price_per_mwh")
    elif any(sells):
        site["export_price_per_mwh"] = round(1000 * sells.pop(), 9)
    validate(Site, site, path)
    return Tariff(printable(": ".join(filter(None, (record.utility, record.name)))), site, left_out)


def _chosen(path: Path, label: str | None) -> dict[str, Any]:
    text = read_text(path)
    try:
        content = json.loads(text, object_hook=_in_lower_case)
    except (ValueError, RecursionError) as error:
        raise syntax_error(path, "JSON", text, error) from None
    records = content.get("items", [content]) if isinstance(content, dict) else content
    if not (isinstance(records, list) and records and all(isinstance(r, dict) for r in records)):
        raise InputError(f"{path} holds no record of the Utility Rate Database.")
    chosen = [r for r in records if label is None or label in (r.get("label"), r.get("name"))]
    if len(chosen) != 1:
        names = "; ".join(f"{r.get('label', '')} ({r.get('name')})" for r in records[:20])
        problem = f"{len(chosen)} records" + (f" called '{label}'" if label else "")
        raise InputError(f"{path} has {problem}. Give --label one of: {printable(names)}.")
    return chosen[0]


def _in_lower_case(fields: dict[str, Any]) -> dict[str, Any]:
    named = {name.lower(): value for name, value in fields.items() if value not in (None, "", [])}
    return {_ALIASES.get(name, name): value for name, value in named.items()}


def _energy(record: _Record) -> list[dict[str, Any]]:
    months_of: dict[tuple[float, _Window], list[int]] = defaultdict(list)
    for month, period, windows in _periods(record, "energy"):
        fuel = record.fueladjustmentsmonthly[month - 1] if record.fueladjustmentsmonthly else 0
        price = round(1000 * (_rate(record, "energyratestructure", period) + fuel), 9)
        for window in windows:
            months_of[price, window].append(month)
    return [
        {"price_per_mwh": price, **_period(window, months)}
        for (price, window), months in months_of.items()
    ]


def _demand(record: _Record) -> list[dict[str, Any]]:
    """A period has one peak a month, however many windows of the week it covers."""
    months_of: dict[tuple[str, int, tuple[_Window, ...]], list[int]] = defaultdict(list)
    if record.flatdemandstructure and not record.flatdemandmonths:
        raise LookupError("it has flatdemandstructure, but no flatdemandmonths")
    always = (0, 24, (*_DAYS["weekday"], *_DAYS["weekend"]))
    for month, period in enumerate(record.flatdemandmonths or [], 1):
        if record.flatdemandstructure:
            months_of["flatdemandstructure", period, (always,)].append(month)
    for month, period, windows in _periods(record, "demand"):
        months_of["demandratestructure", period, tuple(windows)].append(month)
    charges = []
    for (structure, period, (first, *more)), months in months_of.items():
        if per_kw := round(_rate(record, structure, period), 9):
            also = {"also": [_period(window, months) for window in more]} if more else {}
            charges.append({"per_kw": per_kw, **_period(first, months), **also})
    return charges


def _periods(record: _Record, kind: str) -> list[tuple[int, int, list[_Window]]]:
    """Each month's periods, with the windows of the week that each covers."""
    if not getattr(record, f"{kind}ratestructure"):
        return []
    weekdays_of: dict[tuple[int, int], dict[tuple[int, int], tuple[int, ...]]] = defaultdict(dict)
    for days, weekdays in _DAYS.items():
        schedule = getattr(record, name := f"{kind}{days}schedule")
        if schedule is None:
            raise LookupError(f"it has {kind}ratestructure, but no {name}")
        for month, periods in enumerate(schedule, 1):
            for period, run in groupby(range(24), key=periods.__getitem__):
                hours = list(run)
                own, span = weekdays_of[month, period], (hours[0], hours[-1] + 1)
                own[span] = own.get(span, ()) + weekdays
    return [
        (month, period, [(*span, weekdays) for span, weekdays in spans.items()])
        for (month, period), spans in sorted(weekdays_of.items())
    ]


def _rate(record: _Record, structure: str, period: int) -> float:
    periods: list[list[_Tier]] = getattr(record, structure)
    if not 0 <= period < len(periods):
        raise LookupError(f"a schedule names period {period}, which {structure} does not have")
    return periods[period][0].rate + periods[period][0].adj


def _period(window: _Window, months: list[int]) -> dict[str, Any]:
    """Without the keys that are at their defaults."""
    start, end, weekdays = window
    hours = {"start_hour": start, "end_hour": end} if end - start < 24 else {}
    on_days = {"weekdays": list(weekdays)} if len(weekdays) < 7 else {}
    return hours | on_days | ({"months": months} if len(months) < 12 else {})


def _left_out(record: _Record, fields: dict[str, Any]) -> list[str]:
    found = []
    for structure, what in _STRUCTURES.items():
        periods = getattr(record, structure)
        if any(len({tier.rate + tier.adj for tier in tiers}) > 1 for tiers in periods):
            found.append(f"the tiers of {what}: all of it is billed at the first tier's rate")
        if any("rate" not in tiers[0].model_fields_set for tiers in periods):
            found.append(f"a rate of {what} that the record leaves blank: it is taken as 0")
    terms = {name: value for name, value in fields.items() if "unit" not in name and _counts(value)}
    for what, parts in _UNEXPRESSED.items():
        if names := [name for name in terms if any(part in name for part in parts)]:
            listed = ", ".join(f"{name} = {json.dumps(terms[name]):.80}" for name in names)
            found.append(f"{what} ({listed})")
    for name, unit in fields.items():
        if name.startswith(("flatdemandunit", "demandrateunit")) and str(unit).lower() != "kw":
            found.append(f"that demand is billed by the {unit} ({name}): it is taken as kW a month")
    if record.demandwindow not in (None, 0, Site().slot_minutes):
        minutes = f"{record.demandwindow:g}"
        found.append(f"that peaks are means over {minutes} minutes; give --slot-minutes {minutes}")
    return found


def _counts(value: Any) -> bool:
    """A list of zeros stands for a term that does not apply."""
    return any(map(_counts, value)) if isinstance(value, list) else bool(value)
