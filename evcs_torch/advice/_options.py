"""The policies that are tried, and the choice among them, which sees only validation days."""

from collections.abc import Mapping
from itertools import product
from typing import Any, NamedTuple

from evcs_torch.advice._case import KNOWLEDGE, Case, Drivers, with_site
from evcs_torch.agents._rule_actor import PLANNERS, RULES, Rule
from evcs_torch.envs._station import Days
from evcs_torch.runs._rule_run import rule_settings
from evcs_torch.runs._run import Validation
from evcs_torch.runs._settings import Settings

CARE = (1, 2, 4, 8, 16, 64)
NOTABLE_SAVING = 0.01  # of the present cost; less counts as nothing
_NOTABLY_MORE = 0.1  # of the present cost, beyond what the chosen policy saves
_TIE = 1e-4  # of the cost; within it the simpler policy is kept


class Option(NamedTuple):
    rule: Rule | None  # None for the learner
    drivers: Drivers
    # The penalty multiplier: it is fitted as if unmet energy cost this many times more.
    care: int = 1
    is_promised: bool = False  # if true, it is fitted under a promise, with no penalty multiplier

    @property
    def policy(self) -> str:
        return self.rule or "learner"

    @property
    def name(self) -> str:
        how = "promise" if self.is_promised else f"care{self.care}"
        return f"{self.policy}-{self.drivers}-{how}"

    def settings_and_days(self, case: Case) -> tuple[Settings, Days]:
        penalty = self.care * case.shortfall_per_kwh
        changes: dict[str, Any] = {"drivers": self.drivers, "unmet_penalty_per_kwh": penalty}
        changes["max_short_share"] = case.short_limit if self.is_promised else None
        if case.carbon:
            changes["tariff"] = case.settings.site.tariff + case.carbon.periods
        settings = with_site(case.settings, **changes)
        days = with_site(case.days[self.drivers], **changes)
        if not self.rule:
            return settings, days
        # With no drivers named, the planner keeps its own record of the site's stays.
        if not (case.names_drivers and self.rule in PLANNERS):
            settings = settings.model_copy(update={"task": settings.task.built_in("habits")})
        return rule_settings(settings, self.rule), days


def rule_options(case: Case, drivers: Drivers) -> list[Option]:
    """Return the rules to try, the simplest first. `mpc` is too slow to try many times."""
    site = case.settings.site
    # Then the penalty multiplier changes nothing.
    keeps_deadlines = drivers == "exact" and site.enforce_floor
    cares = CARE[:1] if keeps_deadlines else CARE
    options = [Option("immediate", drivers)]
    if site.enforce_floor:  # without a lower bound it would charge nobody
        options.append(Option("latest", drivers))
    if site.charges:
        options += [Option("threshold", drivers, care) for care in cares]
    elif not keeps_deadlines:  # with deadlines kept, `latest` and the planner leave it no part
        options.append(Option("timer", drivers, is_promised=True))
    return options + [Option("planner", drivers, care) for care in cares]


def every_option() -> list[Option]:
    """Return every option that any advice could try."""
    return [Option(*each) for each in product((*RULES, None), KNOWLEDGE, CARE, (False, True))]


def net_cost(case: Case, validation: Validation) -> float:
    return validation.cost + case.shortfall_per_kwh * validation.unmet_kwh


def allowed_short_share(
    case: Case, validations: Mapping[Option, Validation], option: Option
) -> float:
    """Return the target share, unless even charging at once leaves more drivers short.

    An option under a promise has been steered to that target already, and need only keep the
    promise.
    """
    immediate = next(iter(validations.values()))
    allowed = case.short_limit if option.is_promised else case.short_aim
    return max(allowed, immediate.short_share or 0)


def keeps_the_promise(case: Case, validations: Mapping[Option, Validation], option: Option) -> bool:
    """Whether the option keeps the promise on the validation days."""
    return (validations[option].short_share or 0) <= allowed_short_share(case, validations, option)


def least_cares(case: Case, validations: Mapping[Option, Validation]) -> dict[str, int]:
    """Return the least penalty multiplier with which each rule kept the promise, if it did."""
    kept = [each for each in validations if keeps_the_promise(case, validations, each)]
    return {each.policy: each.care for each in sorted(kept, key=lambda each: -each.care)}


def one_of_each(
    case: Case, validations: Mapping[Option, Validation], chosen: Option
) -> set[Option]:
    """For each policy, the cheapest setting that kept the promise, or else the safest."""

    def rank(option: Option) -> tuple[bool, float, float]:
        is_kept, validation = keeps_the_promise(case, validations, option), validations[option]
        short_share = 0 if is_kept else validation.short_share or 0
        return option != chosen, short_share, net_cost(case, validation)

    worst_first = sorted(validations, key=rank)[::-1]
    return {*{(each.policy, each.drivers): each for each in worst_first}.values()}


def choose(case: Case, validations: Mapping[Option, Validation]) -> Option:
    """The cheapest that leaves few drivers short. The first of `validations` is `immediate`."""
    best = next(iter(validations))
    for option, validation in validations.items():
        least = net_cost(case, validations[best])
        is_cheaper = net_cost(case, validation) < least - _TIE * abs(least)
        if is_cheaper and keeps_the_promise(case, validations, option):
            best = option
    return best


def nearest_miss(
    case: Case, validations: Mapping[Option, Validation], chosen: Option
) -> Option | None:
    """Of the options that would save notably more than `chosen`, the one with the fewest short.

    It lost only because it left too many drivers short on the validation days.
    """
    costs = {option: net_cost(case, validation) for option, validation in validations.items()}
    present = abs(next(iter(costs.values())))
    notable = (NOTABLE_SAVING if chosen.rule == "immediate" else _NOTABLY_MORE) * present
    cheaper = [option for option, cost in costs.items() if cost < costs[chosen] - notable]
    return min(cheaper, key=lambda each: (validations[each].short_share, costs[each]), default=None)


def learner_option(case: Case, validations: Mapping[Option, Validation]) -> Option:
    """Choose the settings of the learner, since there is time to train only one.

    With habits, or if the user has made a promise, it trains under that promise. Otherwise it takes
    the least penalty multiplier with which a fitted rule met the target share.
    """
    if case.settings.task.habits or case.settings.site.max_short_share:
        return Option(None, case.drivers, is_promised=True)
    cares = [
        option.care
        for option, validation in validations.items()
        if option.rule in ("threshold", "planner")
        and (validation.short_share or 0) <= case.short_aim
    ]
    return Option(None, case.drivers, min(cares, default=CARE[-1]))
