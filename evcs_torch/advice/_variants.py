"""The same site with another battery, number of chargers, connection or tariff.

Each variant gets rules of its own, which are chosen on its validation days. None gets a learner,
and so the site as it is goes through the same steps, to be compared with.
"""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import groupby
from math import ceil
from typing import Any, NamedTuple

from evcs_torch._config import validate
from evcs_torch._errors import InputError
from evcs_torch._schema import Section
from evcs_torch.advice._case import Case, read_case, turned_away_share
from evcs_torch.advice._folder import Folder
from evcs_torch.advice._jobs import Outcome, bill_option, fit_option
from evcs_torch.advice._options import Option, choose, keeps_the_promise, rule_options
from evcs_torch.advice._questions import Questions
from evcs_torch.advice._tariffs import NamedTariff
from evcs_torch.advice._year import a_year_of, net_present_value, payback_years
from evcs_torch.baselines._bill import bill
from evcs_torch.baselines._optimum import immediate_schedule
from evcs_torch.data._site import Site
from evcs_torch.reading._notes import is_warning
from evcs_torch.runs._run import Validation

_BATTERY_HOURS = 2  # in which a battery empties at its top rate, unless the site's own says
_BATTERY_TIMES = (0.25, 0.5, 1)  # the kWh that are tried, over the kW of the uncontrolled peak
_LARGER = (1.25, 1.5, 2)
_UNITS = {"battery": "kWh", "charger": "chargers", "connection": "kW"}


class Variant(NamedTuple):
    changes: dict[str, Any]  # to the site
    size: float = 0
    plans_by_mpc: bool = False  # as the planner does with a battery

    @property
    def name(self) -> str:
        """The name of its folder and its result. It depends on all that those depend on."""
        text = json.dumps([self.changes, self.plans_by_mpc], sort_keys=True, default=str)
        return f"variant-{hashlib.sha256(text.encode()).hexdigest()[:10]}"


class Tried(Section):
    """A variant under the best rule for it. All money is for a year and for the whole site."""

    policy: str
    option: str
    bill_on_arrival: float
    bill: float
    unbilled: float  # the estimate of what the bill leaves out
    net_cost: float  # the bill, the energy that drivers miss or are turned away from, and carbon
    short_share: float
    turned_away_share: float
    turned_away_cost: float  # its part of `net_cost`
    warnings: tuple[str, ...]  # about its data, beyond those of the site as it is


def sizes_asked(case: Case, questions: Questions) -> dict[str, list[Variant]]:
    """For each part that has a price: the site as it is, and then each other size."""
    ways = {"battery": _batteries, "charger": _chargers, "connection": _connections}
    return {
        part: way(case, getattr(questions, f"{part}_sizes"))
        for part, way in ways.items()
        if getattr(questions, f"{part}_cost") is not None
    }


def tariffs_asked(tariffs: Sequence[NamedTariff]) -> list[Variant]:
    """The first is the site's own."""
    return [Variant({}), *(Variant(each.site) for each in tariffs[1:])] if tariffs[1:] else []


def _batteries(case: Case, sizes_kwh: Sequence[float]) -> list[Variant]:
    own, train = case.settings.site.battery, case.days[case.drivers].train
    own_kwh = own.capacity_kwh if own else 0
    if not sizes_kwh:
        uncontrolled_kw = bill(train, immediate_schedule(train)).power_kw + train.base_kw
        peak_kw = max(uncontrolled_kw[train.is_billed()].max(), 4)
        sizes_kwh = [own_kwh + float(f"{times * peak_kw:.2g}") for times in _BATTERY_TIMES]
    hours = own.capacity_kwh / own.max_kw if own else _BATTERY_HOURS
    kind = own.model_dump() if own else {}
    return [Variant({}, own_kwh, plans_by_mpc=True)] + [
        Variant({"battery": kind | {"capacity_kwh": kwh, "max_kw": kwh / hours}}, kwh, True)
        for kwh in sorted({*sizes_kwh} - {own_kwh})
    ]


def _chargers(case: Case, counts: Sequence[float]) -> list[Variant]:
    if case.settings.site.has_circuits:
        raise InputError("--charger-cost cannot be used with circuits, which name every charger.")
    if not (own := case.settings.site.ports):
        raise InputError("--charger-cost needs the present number of chargers: give --chargers.")
    return _resized("ports", own, counts)


def _connections(case: Case, sizes_kw: Sequence[float]) -> list[Variant]:
    site = case.settings.site
    # With no building, a cap on the chargers is the connection.
    key = "connection_kw" if site.connection_kw or case.test.net_load_kw is not None else "cap_kw"
    if not (own := getattr(site, key)):
        raise InputError("--connection-cost needs the present size: give --set connection_kw=KW.")
    return _resized(key, own, sizes_kw)


def _resized(key: str, own: float, sizes: Sequence[float]) -> list[Variant]:
    others = {*(sizes or (ceil(own * times) for times in _LARGER))} - {own}
    return [Variant({}, own), *(Variant({key: size}, size) for size in sorted(others))]


def try_variant(
    base: Case, variant: Variant, home: Folder, least_cares: Mapping[str, int]
) -> Tried:
    """Fit each rule from its `least_cares`, raising that multiplier until it keeps the promise."""
    case, folder = _case_of(base, variant), home.variant(variant.name)
    validations: dict[Option, Validation] = {}
    for rule, options in groupby(rule_options(case, case.drivers), lambda each: each.policy):
        *bolder, safest = options
        for option in [*(each for each in bolder if each.care >= least_cares.get(rule, 1)), safest]:
            if variant.plans_by_mpc and option.rule == "planner":
                option = option._replace(rule="mpc")
            validations[option] = fit_option(case, option, folder)
            if keeps_the_promise(case, validations, option):
                break
    chosen = choose(case, validations)
    now, smart = (bill_option(case, each, folder) for each in (next(iter(validations)), chosen))
    test = case.test
    missed_kwh = smart.unmet_kwh + test.turned_away_kwh.sum()
    beyond = a_year_of(test, by_day=case.shortfall_per_kwh * missed_kwh + smart.carbon_cost)
    return Tried(
        policy=chosen.policy,
        option=chosen.name,
        bill_on_arrival=now.site_bill_a_year,
        bill=smart.site_bill_a_year,
        unbilled=_unbilled(smart),
        net_cost=smart.site_bill_a_year + beyond,
        short_share=smart.short_share,
        turned_away_share=turned_away_share(test),
        turned_away_cost=a_year_of(test, case.shortfall_per_kwh * test.turned_away_kwh.sum()),
        warnings=[note for note in case.notes if is_warning(note) and note not in base.notes],
    )


def _unbilled(outcome: Outcome) -> float:
    return sum(filter(None, outcome.unbilled_a_year))


def _case_of(base: Case, variant: Variant) -> Case:
    if not variant.changes:
        return base
    changes = {key: each for key, each in variant.changes.items() if key != "currency"}
    site = validate(Site, base.settings.site.model_dump() | changes)
    case = read_case(base.settings.model_copy(update={"site": site}), True, base.questions)
    return replace(case, planned=base.planned)


def _figures(variant: Variant, folder: Folder) -> dict[str, Any]:
    tried = folder.read(variant.name, Tried)
    run = folder.variant(variant.name).path / "options" / tried.option
    return tried.model_dump(exclude={"option"}) | {"folder": str(run)}


def sizing_findings(
    asked: Mapping[str, list[Variant]], questions: Questions, folder: Folder
) -> dict[str, Any]:
    """The `sizing` of `advice.json`. The first of each part's `sizes` is the present one."""
    found, terms = {}, (questions.years, questions.discount_rate)
    for part, variants in asked.items():
        price, rows = getattr(questions, f"{part}_cost"), []
        present = _figures(variants[0], folder)
        for variant in variants:
            row = _figures(variant, folder)
            investment = price * (variant.size - variants[0].size)
            saving = present["net_cost"] - row["net_cost"]
            row |= {"size": variant.size, "investment": investment, "saving": saving}
            row["bill_saving"] = present["bill"] - row["bill"]
            row["payback_years"] = payback_years(investment, saving)
            row["net_present_value"] = net_present_value(investment, saving, *terms)
            rows.append(row)
        found[part] = {"unit": _UNITS[part], "price": price, "sizes": rows}
        found[part] |= {"years": questions.years, "discount_rate": questions.discount_rate}
    return found


def tariff_findings(tariffs: Sequence[NamedTariff], folder: Folder) -> list[dict[str, Any]]:
    """The `tariffs` of `advice.json`."""
    rows: list[dict[str, Any]] = [
        {"name": tariff.name} | _figures(variant, folder)
        for tariff, variant in zip(tariffs, tariffs_asked(tariffs), strict=False)
    ]
    return [
        row | {"total": row["net_cost"] - row["turned_away_cost"] + row["unbilled"]} for row in rows
    ]
