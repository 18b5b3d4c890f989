"""Names for a reader who knows bills, and not this package."""

from calendar import day_abbr, month_abbr
from collections.abc import Mapping, Sequence
from itertools import groupby
from pathlib import Path
from typing import Any

from evcs_torch._config import bundled
from evcs_torch._output import in_a_row
from evcs_torch.advice._case import Case
from evcs_torch.advice._jobs import Outcome
from evcs_torch.data._site import NOBODY, Site
from evcs_torch.data._tariff import DemandCharge

_MOST_PRICES = 6  # of one season, in a sentence
POLICIES = {
    "immediate": "Charge on arrival",
    "latest": "Charge at the last moment",
    "timer": "Timer",
    "threshold": "Peak limiter",
    "planner": "Planner",
    "learner": "Learned policy",
    "mpc": "Planner (mpc)",
}
HOW = {
    "immediate": "Every vehicle charges as fast as it can, from when it plugs in.",
    "latest": "Every vehicle waits for as long as its expected departure allows.",
    "timer": "Every vehicle gets some energy at once. It then waits for the cheap hours, if they "
    "begin soon enough.",
    "threshold": "Vehicles charge at once, the most urgent first, but only up to a limit that "
    "keeps the month's billed peaks down.",
    "planner": "It forecasts prices, the site's load and arrivals, plans every vehicle, follows "
    "that plan for a short while, and plans again.",
    "learner": "It has learned from the training days when power is worth drawing, and which "
    "vehicles can wait for it.",
}
KNOWN = {
    "unknown": "Drivers are not asked",
    "stated": "Drivers say what they plan",
    "exact": "Departures and needs are known exactly",
}


def money(value: float, currency: str | None, decimals: int | None = None) -> str:
    decimals = (2 if abs(value) < 100 else 0) if decimals is None else decimals
    return f"{value:z,.{decimals}f}" + (f"\N{NO-BREAK SPACE}{currency}" if currency else "")


def option_name(option: Mapping[str, Any]) -> str:
    """Return the name of one of the `options` of `advice.json`."""
    return POLICIES[option["policy"]] + ", ignoring what drivers say" * bool(
        option.get("ignores_statements")
    )


def at_most(share: float) -> str:
    """The promise, as in "at most 2% of drivers"."""
    return f"at most {100 * share:g}% of drivers" if share > NOBODY else "no driver"


def site_name(case: Case, env: str | Path | None) -> str:
    """Return the site's name. A station's description is not used if a log has replaced it."""
    data, description = case.settings.data, case.settings.description
    if name := case.questions.name or (case.planned and case.planned.name):
        return name
    is_built_in = env is None or env in bundled("envs")
    if data.sessions and (is_built_in or not description):
        return ", ".join(filter(None, [Path(data.sessions[0]).name, data.site]))
    return description or Path(env or "").stem


def months_name(months: Sequence[int]) -> str:
    return "all year" if len({*months}) == 12 else _spans([m - 1 for m in months], month_abbr[1:])


def tariff_terms(site: Site, weeks: Sequence[Mapping[str, Any]], currency: str | None) -> list[str]:
    """The tariff's figures as sentences. `weeks` are those of `weeks_of`."""

    def price(value: float, unit: str) -> str:
        return f"{value:,.6g}{f' {currency}' if currency else ''} per {unit}"

    terms = [f"{site.market_share:.0%} of the market price is added."] if site.market_share else []
    for week in weeks if site.tariff else ():
        *lower, highest = sorted({each for day in week["price_per_kwh"] for each in day})
        shown = lower if len(lower) < _MOST_PRICES else lower[:1]
        amounts = [*(f"{each:,.6g}" for each in shown), price(highest, "kWh")]
        text = in_a_row(amounts) if shown == lower else " to ".join(amounts)
        terms.append(f"Energy, {months_name(week['months'])}: {text}.")
    for each in (period for period in site.tariff if period.tiers):
        per = each.tiers_per.replace("kW", "kW of the month's peak")
        tiers = [
            f"{price(t.price_per_mwh / 1000, 'kWh')} above {t.above_kwh:,g} kWh" for t in each.tiers
        ]
        first = price(each.price_per_mwh / 1000, "kWh")
        terms.append(f"Energy at {first} becomes {in_a_row(tiers)}, for each {per}.")
    for charge in site.charges:
        prices = [f"{price(t.per_kw, 'kW')} above {t.above_kw:,g} kW" for t in charge.tiers]
        text = f"{_charge_name(charge)}: {in_a_row([price(charge.per_kw, 'kW'), *prices])}."
        if charge.contracted_kw:
            text += f" At least {charge.contracted_kw:,g} kW are billed."
        if ratchet := charge.ratchet:
            only = f" ({months_name(ratchet.from_months)} only)" * (len(ratchet.from_months) < 12)
            text += (
                f" A month is billed for at least {ratchet.share:.0%} of the highest peak of the "
                f"{ratchet.months_back} months before it{only}."
            )
        terms.append(text)
    if site.export_price_per_mwh:
        terms.append(f"Exports earn {price(site.export_price_per_mwh / 1000, 'kWh')}.")
    if site.holidays:
        terms.append(f"Holidays are billed as Sundays: {', '.join(site.holidays)}.")
    return list(dict.fromkeys(terms))


def rounded_difference(first: float, second: float, decimals: int) -> float:
    """Subtract the figures as they are printed, so that a reader's own sum agrees."""
    return round(first, decimals) - round(second, decimals)


def line_names(site: Site, outcomes: Sequence[Outcome]) -> dict[str, str]:
    """The lines of the bill to which charging adds anything."""
    names = {"energy": "Energy", "export": "Solar exports given up", "wear": "Battery wear"}
    names |= {f"demand_{n}": _charge_name(each) for n, each in enumerate(site.charges, 1)}
    months = [month for outcome in outcomes for month in outcome.months.values()]
    return {
        key: name
        for key, name in names.items()
        if key == "energy" or any(month.get(key) for month in months)
    }


def _charge_name(charge: DemandCharge) -> str:
    parts = []
    if (charge.start_hour, charge.end_hour) != (0, 24):
        parts.append(f"{_clock(charge.start_hour)}\N{EN DASH}{_clock(charge.end_hour)}")
    if len(set(charge.weekdays)) < 7:
        parts.append(_spans([day - 1 for day in charge.weekdays], list(day_abbr)))
    if len(set(charge.months)) < 12:
        parts.append(_spans([month - 1 for month in charge.months], month_abbr[1:]))
    if charge.also:
        parts.append("and other hours")
    return ", ".join(["Demand charge", *(parts or ["any time"])])


def _clock(hour: float) -> str:
    return "{:02d}:{:02d}".format(*divmod(round(60 * hour), 60))


def _spans(numbers: Sequence[int], names: Sequence[str]) -> str:
    """Runs of days or months, also across the end of the week or the year."""
    gap = min(set(range(len(names))) - set(numbers))
    cycle = [(gap + step) % len(names) for step in range(len(names))]
    runs = [list(run) for is_in, run in groupby(cycle, numbers.__contains__) if is_in]
    ends = [dict.fromkeys([names[run[0]], names[run[-1]]]) for run in runs]
    return " ".join("\N{EN DASH}".join(pair) for pair in ends)


WORDS: dict[str, Any] = {
    "policies": POLICIES,
    "how": HOW,
    "known": KNOWN,
    "money": money,
    "named": option_name,
}
WORDS |= {"at_most": at_most, "less": rounded_difference}
