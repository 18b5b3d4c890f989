"""The figures of `advice.json`. The page and its plots are made from these alone."""

import shlex
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import binomtest

from evcs_torch._version import __version__
from evcs_torch.advice._capacity import Capacity
from evcs_torch.advice._case import KNOWLEDGE, Case, Drivers, turned_away_share
from evcs_torch.advice._cautions import assumptions, warnings_for
from evcs_torch.advice._folder import ADVICE_FORMAT, Folder
from evcs_torch.advice._jobs import Outcome
from evcs_torch.advice._options import (
    Option,
    allowed_short_share,
    nearest_miss,
    net_cost,
    one_of_each,
)
from evcs_torch.advice._tariffs import NamedTariff, weeks_of
from evcs_torch.advice._variants import Variant, sizing_findings, tariff_findings
from evcs_torch.advice._words import line_names, tariff_terms
from evcs_torch.advice._year import a_year_of, months_of_the_year
from evcs_torch.baselines._bill import monthly
from evcs_torch.data._timeline import Timeline
from evcs_torch.runs._run import Validation
from evcs_torch.study._compare._sites import dates_of
from evcs_torch.study._report._intervals import Savings, block_unit, estimate

_PROMISE_DIGITS = 8  # which make a promise of 0 read as 0
_NOT_IN_TOTALS = {"months", "day_net_cost", "billed_kw", "unbilled_a_year"}


class Results(NamedTuple):
    validations: Mapping[Option, Validation]  # at what the site knows; `immediate` is the first
    outcomes: Mapping[Option, Outcome]
    chosen: Option
    best_rules: Mapping[Drivers, Option]
    optimum: Outcome
    capacity: Capacity
    learner_error: str | None


def findings(
    case: Case,
    results: Results,
    folder: Folder,
    name: str,
    currency: str | None,
    tariffs: Sequence[NamedTariff],
    sizes: Mapping[str, list[Variant]],
) -> dict[str, Any]:
    """Return the whole content of `advice.json`."""
    test, policy = case.test, shlex.quote(str(folder.policy))
    present = next(iter(results.validations))
    now, smart = results.outcomes[present], results.outcomes[results.chosen]
    parts = zip(("training", "validation", "test"), case.days[case.drivers], strict=True)
    listed = one_of_each(case, results.validations, results.chosen)
    options = [
        _option(case, results, each, present, folder) | {"listed": each in listed}
        for each in results.validations
    ]
    advice = {
        "format": ADVICE_FORMAT,
        "version": __version__,
        "currency": currency,
        "drivers": case.drivers,
        "generated": any(part.generated for part in case.days[case.drivers] if part),
        "stays_from": "log" if case.has_log else "kind" if case.planned else "generator",
        "pattern": None if case.has_log else _pattern(case),
        "days": {key: _span(part) for key, part in parts if part},
        "stays": len(test.stays.id),
        "energy_kwh": _energy_kwh(test),
        "shortfall_per_kwh": case.shortfall_per_kwh,
        "short_limit": round(case.short_limit, _PROMISE_DIGITS),
        "short_aim": round(case.short_aim, _PROMISE_DIGITS),
        "interval_blocks": block_unit(dates_of(test), bool(test.site.charges)),
        "building_cost": float(monthly(test, 0.0).total.sum()),
        "now": _totals(case, now),
        "smart": _totals(case, smart),
        "limit": _totals(case, results.optimum) | {"saving": _saving(case, now, results.optimum)},
        "limit_is_exact": not test.site.has_inexact_optimum,
        "year": _year(case, now, smart),
        "tariff": _tariff(case, now, smart, currency, tariffs[0].name if tariffs else None),
        "carbon_price": case.carbon and case.carbon.price_per_tonne,
        "saving": _saving(case, now, smart),
        "lines": line_names(test.site, [now, smart, results.optimum]),
        "months": _months(test, {"now": now, "smart": smart, "limit": results.optimum}),
        "options": options,
        "trade_off": _trade_off(case, results, present, folder),
        "connection": results.capacity.model_dump(mode="json"),
        "knowledge": _knowledge(case, results, now),
        "policy": {
            "name": results.chosen.policy,
            "care": results.chosen.care,
            "habits": results.chosen.settings_and_days(case)[0].task.habits and case.names_drivers,
            "learner": case.settings.agent.name,
            "learner_error": results.learner_error,
            "folder": str(folder.policy),
            "ignores_statements": results.chosen.drivers != case.drivers,
            "command": f"evcs serve {policy}",
            "one_decision": f"evcs dispatch {policy} state.json",
        },
    }
    return advice | {
        "warnings": warnings_for(case, advice),
        "assumptions": assumptions(case),
        "name": name,
        "tariffs": tariff_findings(tariffs, folder),
        "sizing": sizing_findings(sizes, case.questions, folder),
    }


def _span(part: Timeline) -> dict[str, Any]:
    dates = dates_of(part)
    return {"count": len(dates), "first": str(dates[0].date()), "last": str(dates[-1].date())}


def _energy_kwh(test: Timeline) -> float:
    return float(test.stays.energy_kwh.sum() * test.site.efficiency)


def _totals(case: Case, outcome: Outcome) -> dict[str, Any]:
    shortfall = case.shortfall_per_kwh * outcome.unmet_kwh
    return outcome.model_dump(mode="json", exclude=_NOT_IN_TOTALS) | {
        "lines": pd.DataFrame(outcome.months).sum(axis=1).to_dict(),
        "shortfall_cost": shortfall,
        "net_cost": outcome.cost + shortfall + outcome.carbon_cost,
    }


def _saving(case: Case, before: Outcome, after: Outcome) -> dict[str, Any]:
    """Return the saving, net of unmet energy. The interval is that of the saving per kWh."""
    test = case.test
    arrival_day = test.day_of_slot[test.stays.arrival]
    day_kwh = np.bincount(arrival_day, test.stays.energy_kwh, len(test.used))[test.used]
    saved = np.subtract(before.day_net_cost, after.day_net_cost)
    savings = Savings(dates_of(test), {0: saved}, day_kwh, False, bool(test.site.charges))
    per_kwh = estimate((1.0, savings))
    assert per_kwh is not None
    money, cost_before = float(saved.sum()), sum(before.day_net_cost)
    interval = per_kwh.interval and [float(end * day_kwh.sum()) for end in per_kwh.interval]
    scales = {"money": 1, "per_kwh": 1 / _energy_kwh(test)}
    scales |= {"share": 1 / cost_before} if cost_before > 0 else {}
    figures: dict[str, Any] = {"share": None, "share_interval": None}
    for name, scale in scales.items():
        figures[name] = money * scale
        figures[f"{name}_interval"] = interval and [end * scale for end in interval]
    return figures


def _year(case: Case, now: Outcome, smart: Outcome) -> dict[str, Any]:
    beyond = case.shortfall_per_kwh * (now.unmet_kwh - smart.unmet_kwh)
    beyond += now.carbon_cost - smart.carbon_cost
    tonnes = None if now.tonnes is None or smart.tonnes is None else now.tonnes - smart.tonnes
    return {
        "saving": now.site_bill_a_year - smart.site_bill_a_year + a_year_of(case.test, beyond),
        "tonnes_saved": tonnes and a_year_of(case.test, tonnes),
        "months_seen": months_of_the_year(case.test),
    }


def _tariff(
    case: Case, now: Outcome, smart: Outcome, currency: str | None, name: str | None
) -> dict[str, Any]:
    site = case.settings.site
    weeks = weeks_of(site) if site.tariff or site.charges else []
    estimates = zip(site.unbilled, now.unbilled_a_year, smart.unbilled_a_year, strict=True)
    return {
        "weeks": weeks,
        "market_share": site.market_share,
        "terms": tariff_terms(site, weeks, currency),
        "unbilled": [{"name": term.name, "now": a, "smart": b} for term, a, b in estimates],
        "name": name,
    }


def _pattern(case: Case) -> dict[str, Any]:
    """The stays that are assumed, as they came out on the test days."""
    test, stays, site = case.test, case.test.stays, case.test.site
    is_used = test.used[test.day_of_slot]
    plugged_in, times = pd.Series(test.plugged_in()[is_used]), test.times[is_used]
    by_hour = plugged_in.groupby(24 * times.day_of_week + times.hour).mean()
    return {
        "origin": case.planned.origin
        if case.planned
        else "The stays are the station's generated ones.",
        "plugged_in": by_hour.reindex(range(7 * 24), fill_value=0).tolist(),
        "ports": site.ports,
        "max_kw": float(np.median(stays.max_kw)),
        "stays_a_week": 7 * len(stays.id) / int(test.used.sum()),
        "energy_kwh": _energy_kwh(test) / len(stays.id),
        "stay_hours": float((stays.departure - stays.arrival).mean() * site.slot_hours),
        "turned_away_share": turned_away_share(test),
    }


def _months(test: Timeline, outcomes: Mapping[str, Outcome]) -> list[dict[str, Any]]:
    counted = test.times[test.bill_start[test.bill_of_used_day]].strftime("%Y-%m").value_counts()
    return [
        {
            "month": month,
            "days": int(counted[month]),
            "is_whole": bool(counted[month] >= pd.Period(month).days_in_month),
            **{name: outcome.months[month] for name, outcome in outcomes.items()},
            "billed_kw": {name: outcome.billed_kw[month] for name, outcome in outcomes.items()},
        }
        for month in outcomes["now"].months
    ]


def _option(
    case: Case, results: Results, option: Option, present: Option, folder: Folder
) -> dict[str, Any]:
    validation, outcome = results.validations[option], results.outcomes[option]
    validation_saving = net_cost(case, results.validations[present]) - net_cost(case, validation)
    return {
        "policy": option.policy,
        "care": option.care,
        "ignores_statements": option.drivers != case.drivers,
        "promised": option.is_promised,
        "chosen": option == results.chosen,
        "folder": str(folder.run_of(option)),
        "saving": _saving(case, results.outcomes[present], outcome),
        "cost": outcome.cost,
        "short_share": outcome.short_share,
        "unmet_kwh": outcome.unmet_kwh,
        "validation": {"saving": validation_saving, "short_share": validation.short_share},
    }


def _trade_off(
    case: Case, results: Results, present: Option, folder: Folder
) -> dict[str, Any] | None:
    """The option that lost only by leaving drivers short, and whether that may have been chance."""
    option = nearest_miss(case, results.validations, results.chosen)
    if option is None:
        return None
    stays = len(case.days[case.drivers].validation.stays.id)
    short = round(stays * (results.validations[option].short_share or 0))
    allowed = allowed_short_share(case, results.validations, option)
    return _option(case, results, option, present, folder) | {
        "validation_stays": stays,
        "validation_short": short,
        "allowed_short_share": allowed,
        "may_be_chance": bool(binomtest(short, stays).proportion_ci().low <= allowed),
    }


def _knowledge(case: Case, results: Results, now: Outcome) -> dict[str, Any]:
    """Return the saving at each level of knowledge about drivers.

    A site is free to ignore what it knows, so each level saves at least as much as the one before.
    """
    not_asking = results.outcomes[results.best_rules["unknown"]]
    found, best = dict[str, Any](), results.best_rules["unknown"]
    for drivers in KNOWLEDGE:
        own = results.best_rules[drivers]
        best = min(own, best, key=lambda each: sum(results.outcomes[each].day_net_cost))
        outcome = results.outcomes[best]
        found[drivers] = {
            "policy": best.policy,
            "generated_statements": drivers == "stated" and not case.has_statements,
            "saving": _saving(case, now, outcome),
            "over_unknown": _saving(case, not_asking, outcome),
            "short_share": outcome.short_share,
            "is_ignored": best != own,
            "if_followed": _saving(case, not_asking, results.outcomes[own]),
        }
    return found
