"""The policies that need no training."""

from collections.abc import Callable
from functools import partial

from evcs_torch._errors import InputError
from evcs_torch.baselines._constant import play_constant
from evcs_torch.baselines._foresight._learning import LearningPlanner
from evcs_torch.baselines._foresight._view import Plan
from evcs_torch.baselines._hand_tuned._planner import Planner
from evcs_torch.baselines._hand_tuned._threshold import fit_rule, require_charges, threshold_rule
from evcs_torch.baselines._imitation import Imitator
from evcs_torch.baselines._judge import Judge
from evcs_torch.baselines._mpc import plan_by_programme, plan_by_rule
from evcs_torch.baselines._plans import following
from evcs_torch.baselines._surroundings import surroundings_of
from evcs_torch.data._drivers import usual_stays
from evcs_torch.data._schedule import Schedule
from evcs_torch.data._timeline import Timeline, without_battery
from evcs_torch.envs._replay import Replay
from evcs_torch.envs._scaling import fit_scaling
from evcs_torch.envs._task import Task

_EACH_VEHICLE = Task(representation="totals", action="per-vehicle")
_AT_A_REAL_SITE = _EACH_VEHICLE.model_copy(update={"context": "site"})  # in either model


def _replay(
    timeline: Timeline,
    task: Task,
    history: Timeline | None,
    in_one: bool = False,
    habits: bool = False,
) -> Replay:
    """Make a replay. Missing statements are guessed from earlier days, not the evaluated ones."""
    usual = usual_stays(history, habits)
    scaling = fit_scaling(timeline, task).model_copy(update={"usual_stays": usual})
    return Replay(timeline, task, scaling, in_one=in_one)


def _constant(
    level: float, timeline: Timeline, priority: str, history: Timeline | None, habits: bool = False
) -> Schedule:
    task = Task(representation="totals", priority=priority)
    replay = _replay(without_battery(timeline), task, history, habits=habits)
    return play_constant(replay, level)


def _thresholded(timeline: Timeline, priority: str, history: Timeline | None) -> Schedule:
    require_charges(timeline.site)
    if history is None or not len(history.stays.id):
        raise InputError(
            "The threshold rule is fitted to earlier days. Give --train-sessions, with "
            "--train-load and --train-solar if the site has those. Or give --days test to "
            "evaluate only the last of these days."
        )
    rule = threshold_rule(surroundings_of(timeline, usual_stays(history)), fit_rule(history))
    return _replay(timeline, _EACH_VEHICLE, history).with_state(rule)


def _planned(timeline: Timeline, priority: str, history: Timeline | None) -> Schedule:
    if timeline.is_real:
        return _learning(plan_by_rule, timeline, priority, history)
    planner = Planner(timeline, history)
    return _replay(timeline, _EACH_VEHICLE, history).with_state(following(planner.plans))


def _learning(
    plan: Plan, timeline: Timeline, priority: str, history: Timeline | None, habits: bool = False
) -> Schedule:
    replay = _replay(timeline, _AT_A_REAL_SITE, history, in_one=True, habits=habits)
    return replay.with_state(following(LearningPlanner(timeline, history, plan, habits).plans))


def _optimal(timeline: Timeline, priority: str, history: Timeline | None) -> Schedule:
    return timeline.once(Judge).optimal_schedule


def _optimal_totals(timeline: Timeline, priority: str, history: Timeline | None) -> Schedule:
    """Play the optimum's total power, clipped and shared out as a learner's total is."""
    task = Task(representation="totals", action="total", priority=priority)
    replay = _replay(timeline, task, history)
    return replay.with_state(Imitator(timeline.once(Judge).optimal_schedule, replay.batch))


def history_for(
    policy: str, train: Timeline | None, validation: Timeline | None
) -> Timeline | None:
    """Return the days to fit a rule on. For peaks and drivers they include validation days."""
    fits_peaks = policy in ("threshold", "mpc") or (policy == "planner" and train and train.is_real)
    if train and validation and fits_peaks:
        return train.followed_by(validation)
    return train


# Each takes the days to run on, a priority rule, and any earlier days to learn from.
BASELINES: dict[str, Callable[[Timeline, str, Timeline | None], Schedule]] = {
    "immediate": partial(_constant, 1.0),
    "latest": partial(_constant, -1.0),
    "threshold": _thresholded,
    "planner": _planned,
    "mpc": partial(_learning, plan_by_programme),
    "optimal-totals": _optimal_totals,
    "optimal": _optimal,
}

# Those that can go by drivers' habits, where drivers are not exact.
ON_HABITS: dict[str, Callable[[Timeline, str, Timeline | None], Schedule]] = {
    "immediate": partial(_constant, 1.0, habits=True),
    "latest": partial(_constant, -1.0, habits=True),
    "planner": partial(_learning, plan_by_rule, habits=True),
    "mpc": partial(_learning, plan_by_programme, habits=True),
}
