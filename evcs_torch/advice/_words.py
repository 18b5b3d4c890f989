"""Names for a reader who knows bills, and not this package."""

from calendar import day_abbr, month_abbr
from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any

from evcs_torch.advice._jobs import Outcome
from evcs_torch.data._site import DemandCharge, Site

POLICIES = {
    "immediate": "Charge on arrival",
    "latest": "Charge at the last moment",
    "timer": "Timer",
    "threshold": "Peak limiter",
    "planner": "Planner",
    "learner": "Learned policy",
}
HOW = {
    "immediate": "Every vehicle charges as fast as it can, from when it plugs in.",
    "latest": "Every vehicle waits for as long as its departure is believed to allow.",
    "timer": "Every vehicle gets some energy at once. It then waits for the cheap hours, if they "
    "begin soon enough.",
    "threshold": "Vehicles charge at once, the most urgent first, but only up to a limit that "
    "keeps the month's billed peaks down.",
    "planner": "It forecasts prices, the site's load and arrivals, plans every vehicle, follows "
    "that plan for one step, and plans again.",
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
    """Of one of the `options` of `advice.json`. Only some have a care to set."""
    name = POLICIES[option["policy"]]
    has_no_care = option["policy"] in ("immediate", "latest") or option.get("promised")
    return name if has_no_care else f"{name}, care {option['care']}"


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


WORDS = {"policies": POLICIES, "how": HOW, "known": KNOWN, "money": money, "named": option_name}
