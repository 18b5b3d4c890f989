"""The terms of a rate record that no bill of ours has, each with a figure to estimate it by."""

import json
from collections.abc import Mapping
from math import acos, isfinite, tan
from statistics import fmean
from typing import Any

from evcs_torch.data._site import Site

_POWER_FACTOR = 0.95  # a usual one, at which kVA and kVAr are estimated
DAYS_A_MONTH = 365 / 12
_TIMES_A_MONTH = {"$/day": DAYS_A_MONTH, "$/year": 1 / 12}
_PER_KW = {"kva": 1 / _POWER_FACTOR, "hp": 1 / 0.7457, "kw": 1.0}


def unbilled_terms(
    fields: Mapping[str, Any], site: Mapping[str, Any], demand_units: set[str]
) -> list[dict[str, Any]]:
    """Rows of `site.unbilled`. `fields` has the record's names in lower case."""
    terms = {name: value for name, value in fields.items() if "unit" not in name and _counts(value)}
    found = []

    def add(what: str, parts: tuple[str, ...], figure: str | None, factor: float = 1) -> None:
        if names := [name for name in terms if any(part in name for part in parts)]:
            listed = ", ".join(f"{name:.40} = {json.dumps(terms[name]):.80}" for name in names[:3])
            amount = _highest(terms[names[0]]) if figure != "per_exported_mwh" else 1.0
            estimate = {figure: round(amount * factor, 6)} if figure and amount else {}
            found.append({"name": f"{what} ({listed})", **estimate})

    def monthly(unit: str) -> float:
        return _TIMES_A_MONTH.get(str(fields.get(unit)).lower(), 1)

    what, parts = "the fixed charge", ("fixedchargefirst", "fixedmonthlycharge")
    add(what, parts, "per_month", monthly("fixedchargeunits"))
    what, parts = "the minimum charge", ("mincharge", "minmonthlycharge")
    add(what, parts, "least_per_month", monthly("minchargeunits"))
    add("the charge on demand at the grid's own peak", ("coincidentratestru",), "per_kw")
    add("the charge on reactive power", ("react",), "per_kw", tan(acos(_POWER_FACTOR)))
    add("the further terms that the record has only as text", ("attrs", "keyvals"), None)
    usual_per_mwh = fmean([period["price_per_mwh"] for period in site["tariff"]] or [0])
    what = "the rules for exports; set site.export_price_per_mwh"
    add(what, ("dgrules", "usenetmetering"), "per_exported_mwh", -usual_per_mwh)
    return found + _units_of_demand(demand_units) + _window(fields)


def _units_of_demand(units: set[str]) -> list[dict[str, Any]]:
    found = []
    for unit in sorted(units):
        kind = unit.lower().removesuffix("daily").strip()
        if (times := _PER_KW.get(kind, 0)) != 1:
            name = f"that demand is billed by the {unit:.80}: it is taken as kW"
            found.append({"name": name} | ({"demand_share": round(times - 1, 6)} if times else {}))
    return found


def _window(fields: Mapping[str, Any]) -> list[dict[str, Any]]:
    minutes = _highest(fields.get("demandwindow"))
    if minutes <= 0 or minutes == Site().slot_minutes:
        return []
    name = f"that peaks are means over {minutes:g} minutes; give --slot-minutes {minutes:g}"
    return [{"name": name, "peak_minutes": minutes}]


def _highest(value: Any) -> float:
    """A number, or the highest rate of a structure. It is 0 for anything else."""
    if isinstance(value, dict):
        return _highest(value["rate"] if "rate" in value else list(value.values()))
    if isinstance(value, list):
        return max(map(_highest, value), default=0.0)
    try:
        return float(value) if isfinite(float(value)) else 0.0
    except (TypeError, ValueError, OverflowError):
        return 0.0


def _counts(value: Any) -> bool:
    """A list of zeros stands for a term that does not apply."""
    return any(map(_counts, value)) if isinstance(value, list) else bool(value)
