"""Billing a baseline by its name."""

from evcs_torch._errors import InputError
from evcs_torch.agents._rule_actor import FITTED_RULES, PLANNERS
from evcs_torch.baselines._rules import BASELINES, ON_HABITS, history_for
from evcs_torch.data._schedule import Schedule
from evcs_torch.data._timeline import Timeline
from evcs_torch.runs._policy import schedule_of
from evcs_torch.runs._rule_run import fit_to_days, rule_task

BASELINE_NAMES = (*BASELINES, "timer")


def baseline_schedule(
    name: str,
    timeline: Timeline,
    priority: str,
    train: Timeline | None,
    validation: Timeline | None = None,
    habits: bool = False,
) -> Schedule:
    """What the baseline does on `timeline`, having learned from any earlier days.

    Under a promise a rule is fitted as a run of it would be, and then learns no more. So is a
    planner that shaves peaks with a battery, since a few recent days do not show how far it can.
    """
    rule = next((each for each in FITTED_RULES if each == name), None)
    site, has_history = timeline.site, train is not None and len(train.stays.id) > 0
    plans_peaks = name in PLANNERS and site.battery and site.charges and has_history
    if rule and (site.max_short_share or rule == "timer" or plans_peaks):
        if train is None or not has_history:
            why = "The timer" if rule == "timer" else "A rule that keeps to max_short_share"
            raise InputError(
                f"{why} is fitted to earlier days. Give --train-sessions, with the other --train "
                "files that the site needs; or --days test to bill only the last of these days."
            )
        task = rule_task(rule, timeline.site, priority, habits)
        actor, scaling = fit_to_days(rule, task, train, validation)
        return schedule_of(actor, timeline, task, scaling)
    history = history_for(name, train, validation)
    has_habits = habits and name in ON_HABITS and timeline.site.drivers != "exact"
    return (ON_HABITS if has_habits else BASELINES)[name](timeline, priority, history)
