"""A record of OpenEI's Utility Rate Database as a site's tariff, and what that leaves out."""

from collections import defaultdict
from itertools import groupby
from pathlib import Path
from statistics import fmean
from typing import Annotated, Any, NamedTuple

from pydantic import AfterValidator, BaseModel, BeforeValidator, Field

from evcs_torch._config import validate
from evcs_torch._errors import InputError
from evcs_torch._output import printable, toml_text
from evcs_torch.data._site import Site
from evcs_torch.data._urdb_extras import DAYS_A_MONTH, unbilled_terms
from evcs_torch.data._urdb_files import STRUCTURES, find_record

_TIERS_PER = {"kwh": "month", "kwh daily": "day", "kwh/kw": "kW", "kwh/kw daily": "kW and day"}
# The field that gives the unit of a structure of demand, unless its tiers give their own.
_DEMAND_UNIT_FIELDS = {
    "flatdemandstructure": "flatdemandunit",
    "demandratestructure": "demandrateunit",
}
_DAYS = {"weekday": (1, 2, 3, 4, 5), "weekend": (6, 7)}

_Amount = Annotated[float, Field(allow_inf_nan=False, ge=-1e6, le=1e6)]
_Twelve = Field(min_length=12, max_length=12)
_Schedule = Annotated[list[Annotated[list[int], Field(min_length=24, max_length=24)]], _Twelve]
_Share = Annotated[float, Field(ge=0, le=100)]  # above 1, it is in per cent
_Unit = Annotated[str, AfterValidator(str.strip)]
_Tiers = tuple[tuple[float, float], ...]  # where each starts, and its rate
_Window = tuple[int, int, tuple[int, ...]]  # the first hour, the end, and the weekdays


class _Tier(BaseModel):
    rate: _Amount = 0
    adj: _Amount = 0
    sell: _Amount = 0
    max: Annotated[float, Field(allow_inf_nan=False, ge=0)] | None = None
    unit: _Unit = "kWh"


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
    flatdemandunit: _Unit = "kW"
    demandrateunit: _Unit = "kW"
    flatdemandmonths: Annotated[list[int], _Twelve] | None = None
    lookbackpercent: _Share = 0
    lookbackrange: Annotated[int, Field(ge=0, le=120)] = 0
    lookbackmonths: Annotated[list[bool], _Twelve] | None = None
    demandratchetpercentage: Annotated[list[_Share], _Twelve] | None = None


class Tariff(NamedTuple):
    description: str
    site: dict[str, Any]  # the `[site]` table

    @property
    def left_out(self) -> list[str]:
        return [term["name"] for term in self.site.get("unbilled", ())]

    def toml(self) -> str:
        comments = [f"# Left out: {printable(each)}.\n" for each in self.left_out]
        tables = {"format": 1, "description": self.description, "site": self.site}
        return "".join(comments) + toml_text(tables)


def read_tariff(path: Path, label: str | None = None) -> Tariff:
    """`label` picks one of several records, by its label or its name."""
    fields = find_record(path, label)
    record = validate(_Record, fields, path)
    try:
        site: dict[str, Any] = {
            "market_share": 0,
            "tariff": _energy(record),
            "demand_charges": _demand(record),
        }
    except LookupError as error:
        raise InputError(f"{path}: {error.args[0]}.") from None
    unbilled = _left_out(record) + unbilled_terms(fields, site, _demand_units(record))
    sells = {tiers[0].sell for tiers in record.energyratestructure}
    if len(sells) > 1:
        name = "export prices that differ by period; set site.export_price_per_mwh"
        unbilled.append({"name": name, "per_exported_mwh": round(-1000 * fmean(sells), 9)})
    elif any(sells):
        site["export_price_per_mwh"] = round(1000 * sells.pop(), 9)
    site |= {"unbilled": unbilled} if unbilled else {}
    validate(Site, site, path)
    return Tariff(printable(": ".join(filter(None, (record.utility, record.name)))), site)


def _energy(record: _Record) -> list[dict[str, Any]]:
    months_of: dict[tuple[_Tiers, str, _Window], list[int]] = defaultdict(list)
    for month, period, windows in _periods(record, "energy"):
        fuel = record.fueladjustmentsmonthly[month - 1] if record.fueladjustmentsmonthly else 0
        rates = _rates(record, "energyratestructure", period)
        prices = tuple((start, round(1000 * (rate + fuel), 9)) for start, rate in rates)
        unit = record.energyratestructure[period][0].unit.lower()
        for window in windows:
            months_of[prices, _TIERS_PER.get(unit, "month"), window].append(month)
    periods = []
    for (((_, price), *tiers), per, window), months in months_of.items():
        periods.append({"price_per_mwh": price, **_period(window, months)})
        if tiers:
            rows = [{"above_kwh": start, "price_per_mwh": each} for start, each in tiers]
            periods[-1] |= {"tiers": rows, "tiers_per": per}
    return periods


def _ratchet(record: _Record) -> dict[str, Any] | None:
    """A record has it as one share, or in an older form as a share for each month."""
    shares = record.demandratchetpercentage or []
    if record.lookbackpercent:
        counts = record.lookbackmonths if any(record.lookbackmonths or ()) else None
        shares = [record.lookbackpercent * each for each in counts or [True] * 12]
    if not any(shares):
        return None
    share = min(filter(None, shares))
    ratchet: dict[str, Any] = {"share": share / 100 if share > 1 else share}
    ratchet |= {"months_back": record.lookbackrange} if record.lookbackrange else {}
    months = [month for month, each in enumerate(shares, 1) if each]
    return ratchet | ({"from_months": months} if len(months) < 12 else {})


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
        (_, per_kw), *tiers = _rates(record, structure, period)
        if per_kw or tiers:
            terms = {
                "also": [_period(window, months) for window in more],
                "tiers": [{"above_kw": start, "per_kw": rate} for start, rate in tiers],
                "ratchet": structure == "flatdemandstructure" and _ratchet(record),
            }
            given = {name: each for name, each in terms.items() if each}
            charges.append({"per_kw": per_kw, **_period(first, months), **given})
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


def _rates(record: _Record, structure: str, period: int) -> _Tiers:
    """Without any tier that has the rate of the one before it. The last one has no end."""
    periods: list[list[_Tier]] = getattr(record, structure)
    if not 0 <= period < len(periods):
        raise LookupError(f"a schedule names period {period}, which {structure} does not have")
    rates, start = list[tuple[float, float]](), 0.0
    for tier in periods[period]:
        is_daily = _demand_unit(record, structure, tier).lower().endswith("daily")
        rate = round((tier.rate + tier.adj) * (DAYS_A_MONTH if is_daily else 1), 9)
        if not rates or rate != rates[-1][1]:
            rates.append((start, rate))
        if not tier.max or tier is periods[period][-1]:
            break
        if tier.max <= start:
            raise LookupError(f"the tiers of period {period} of {structure} are not in order")
        start = tier.max
    return tuple(rates)


def _demand_unit(record: _Record, structure: str, tier: _Tier) -> str:
    """Return what a tier of demand is billed by, such as `kVA`. For energy it is blank."""
    if structure not in _DEMAND_UNIT_FIELDS:
        return ""
    is_own = "kwh" not in tier.unit.lower() and tier.unit.lower() != "kw"  # those are defaults
    return tier.unit if is_own else getattr(record, _DEMAND_UNIT_FIELDS[structure])


def _demand_units(record: _Record) -> set[str]:
    return {
        _demand_unit(record, structure, tier)
        for structure in _DEMAND_UNIT_FIELDS
        for tiers in getattr(record, structure)
        for tier in tiers
    }


def _period(window: _Window, months: list[int]) -> dict[str, Any]:
    """Without the keys that are at their defaults."""
    start, end, weekdays = window
    hours = {"start_hour": start, "end_hour": end} if end - start < 24 else {}
    on_days = {"weekdays": list(weekdays)} if len(weekdays) < 7 else {}
    return hours | on_days | ({"months": months} if len(months) < 12 else {})


def _left_out(record: _Record) -> list[dict[str, Any]]:
    """What the rates themselves leave open. None of it can be estimated."""
    found = []
    for structure, what in STRUCTURES.items():
        periods = getattr(record, structure)
        if any(not tier.max for tiers in periods for tier in tiers[:-1]):
            found.append(f"the tiers of {what} that follow one with no upper end")
        if any("rate" not in tiers[0].model_fields_set for tiers in periods):
            found.append(f"a rate of {what} that the record leaves blank: it is taken as 0")
    units = {tiers[0].unit for tiers in record.energyratestructure if tiers[1:]}
    for unit in sorted(each for each in units if each.lower() not in _TIERS_PER):
        found.append(f"that tiers of energy go by the {unit:.80}: they are taken as kWh a month")
    limits = [{tier.unit.lower() for tier in tiers[:-1]} for tiers in record.energyratestructure]
    if any(len(each) > 1 for each in limits):
        found.append(
            "that tiers of energy mix units: all are taken in the first one's, so check them"
        )
    if _ratchet(record) and not record.flatdemandstructure:
        found.append("the ratchet, since there is no demand charge at all hours for it to act on")
    elif not record.lookbackpercent and len({*(record.demandratchetpercentage or ())} - {0}) > 1:
        found.append("that the ratchet's share differs by month: the lowest is taken")
    return [{"name": name} for name in found]
