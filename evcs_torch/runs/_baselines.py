"""Evaluating a baseline by its name."""

from collections.abc import Callable

from evcs_torch._errors import InputError
from evcs_torch.agents._rule_actor import FITTED_RULES, PLANNERS, Rule
from evcs_torch.baselines._rules import BASELINES, ON_HABITS, history_for
from evcs_torch.data._schedule import Schedule
from evcs_torch.data._site import Site
from evcs_torch.data._timeline import Timeline
from evcs_torch.runs._policy import schedule_of
from evcs_torch.runs._rule_run import fit_to_days, rule_task

BASELINE_NAMES = (*BASELINES, "timer")
Player = Callable[[Timeline], Schedule]


def fitted_rule_named(name: str) -> Rule | None:
    """The rule of that name, if it is one that is fitted to training days."""
    return next((each for each in FITTED_RULES if each == name), None)


def fitted_player(
    rule: Rule, priority: str, habits: bool, train: Timeline, validation: Timeline | None
) -> Player:
    """A rule that is fitted as a run of it would be, and then learns no more."""
    task = rule_task(rule, train.site, priority, habits)
    actor, scaling = fit_to_days(rule, task, train, validation)
    return lambda timeline: schedule_of(actor, timeline, task, scaling)


def baseline_player(
    name: str,
    site: Site,
    priority: str,
    train: Timeline | None,
    validation: Timeline | None = None,
    habits: bool = False,
) -> Player:
    """What the baseline does on any days, having learned from the earlier ones that are given.

    Under a promise a rule is fitted once. So is a planner that shaves peaks with a battery, since
    a few recent days do not show how far it can.
    """
    rule, has_history = fitted_rule_named(name), train is not None and len(train.stays.id) > 0
    plans_peaks = name in PLANNERS and site.battery and site.charges and has_history
    if rule and (site.max_short_share or rule == "timer" or plans_peaks):
        if train is None or not has_history:
            why = "The timer" if rule == "timer" else "A rule that keeps to max_short_share"
            raise InputError(
                f"{why} is fitted to earlier days. Give --train-sessions, with the other --train "
                "files that the site needs. Or give --days test to evaluate only the last of "
                "these days."
            )
        return fitted_player(rule, priority, habits, train, validation)
    has_habits = habits and name in ON_HABITS and site.drivers != "exact"
    baseline = (ON_HABITS if has_habits else BASELINES)[name]

    def player(timeline: Timeline) -> Schedule:
        earlier = None if timeline is validation else validation
        return baseline(timeline, priority, history_for(name, train, earlier))

    return player


def baseline_schedule(
    name: str,
    timeline: Timeline,
    priority: str,
    train: Timeline | None,
    validation: Timeline | None = None,
    habits: bool = False,
) -> Schedule:
    """What the baseline does on `timeline`."""
    return baseline_player(name, timeline.site, priority, train, validation, habits)(timeline)
