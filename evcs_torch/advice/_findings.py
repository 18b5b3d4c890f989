"""The figures of `advice.json`. The page and its plots are made from these alone."""

import shlex
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import binomtest

from evcs_torch._version import __version__
from evcs_torch.advice._capacity import Capacity
from evcs_torch.advice._case import KNOWLEDGE, Case, Drivers
from evcs_torch.advice._cautions import assumptions, warnings_for
from evcs_torch.advice._folder import ADVICE_FORMAT, Folder
from evcs_torch.advice._jobs import Outcome
from evcs_torch.advice._options import (
    Option,
    allowed_short_share,
    nearest_miss,
    net_cost,
)
from evcs_torch.advice._words import line_names
from evcs_torch.baselines._bill import monthly
from evcs_torch.data._timeline import Timeline
from evcs_torch.runs._run import Validation
from evcs_torch.study._compare._sites import dates_of
from evcs_torch.study._report._intervals import Savings, block_unit, estimate


class Results(NamedTuple):
    validations: Mapping[Option, Validation]  # at what the site knows; `immediate` is the first
    outcomes: Mapping[Option, Outcome]
    chosen: Option
    best_rules: Mapping[Drivers, Option]
    optimum: Outcome
    capacity: Capacity
    learner_error: str | None


def findings(case: Case, results: Results, folder: Folder, currency: str | None) -> dict[str, Any]:
    test, policy = case.test, shlex.quote(str(folder.policy))
    present = next(iter(results.validations))
    now, smart = results.outcomes[present], results.outcomes[results.chosen]
    parts = zip(("training", "validation", "test"), case.days[case.drivers], strict=True)
    options = [_option(case, results, each, present, folder) for each in results.validations]
    advice = {
        "format": ADVICE_FORMAT,
        "version": __version__,
        "currency": currency,
        "drivers": case.drivers,
        "generated": any(part.generated for part in case.days[case.drivers] if part),
        "days": {name: _span(part) for name, part in parts if part},
        "stays": len(test.stays.id),
        "energy_kwh": _energy_kwh(test),
        "shortfall_per_kwh": case.shortfall_per_kwh,
        "short_limit": case.short_limit,
        "short_aim": case.short_aim,
        "interval_blocks": block_unit(dates_of(test), bool(test.site.charges)),
        "building_cost": float(monthly(test, 0.0).total.sum()),
        "now": _totals(case, now),
        "smart": _totals(case, smart),
        "limit": _totals(case, results.optimum) | {"saving": _saving(case, now, results.optimum)},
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
            "command": f"evcs serve {policy}",
            "one_decision": f"evcs dispatch {policy} state.json",
        },
    }
    return advice | {"warnings": warnings_for(case, advice), "assumptions": assumptions(case)}


def _span(part: Timeline) -> dict[str, Any]:
    dates = dates_of(part)
    return {"count": len(dates), "first": str(dates[0].date()), "last": str(dates[-1].date())}


def _energy_kwh(test: Timeline) -> float:
    return float(test.stays.energy_kwh.sum() * test.site.efficiency)


def _totals(case: Case, outcome: Outcome) -> dict[str, Any]:
    shortfall = case.shortfall_per_kwh * outcome.unmet_kwh
    return outcome.model_dump(mode="json", exclude={"months", "day_net_cost"}) | {
        "lines": pd.DataFrame(outcome.months).sum(axis=1).to_dict(),
        "shortfall_cost": shortfall,
        "net_cost": outcome.cost + shortfall,
    }


def _saving(case: Case, before: Outcome, after: Outcome) -> dict[str, Any]:
    """Net of the energy that drivers miss. The interval is that of the saving for each kWh."""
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


def _months(test: Timeline, outcomes: Mapping[str, Outcome]) -> list[dict[str, Any]]:
    counted = test.times[test.bill_start[test.bill_of_used_day]].strftime("%Y-%m").value_counts()
    return [
        {
            "month": month,
            "days": int(counted[month]),
            "is_whole": bool(counted[month] >= pd.Period(month).days_in_month),
            **{name: outcome.months[month] for name, outcome in outcomes.items()},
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
    outcomes = {drivers: results.outcomes[results.best_rules[drivers]] for drivers in KNOWLEDGE}
    return {
        drivers: {
            "policy": results.best_rules[drivers].policy,
            "generated_statements": drivers == "stated" and not case.has_statements,
            "saving": _saving(case, now, outcome),
            "over_unknown": _saving(case, outcomes["unknown"], outcome),
            "short_share": outcome.short_share,
        }
        for drivers, outcome in outcomes.items()
    }
