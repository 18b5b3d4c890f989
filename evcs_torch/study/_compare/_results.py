"""What a study stores of each finished run or baseline: enough to write its report again."""

import json
from pathlib import Path
from typing import Literal, TypeVar

import numpy as np
from pydantic import BaseModel, ConfigDict

from evcs_torch._config import validate
from evcs_torch._errors import InputError
from evcs_torch._output import write_atomically
from evcs_torch._schema import Section
from evcs_torch.baselines._bill import Bill, bill, over_the_days
from evcs_torch.baselines._judge import Judge
from evcs_torch.data._schedule import Schedule
from evcs_torch.data._timeline import Timeline
from evcs_torch.runs._run import Progress, Run

STUDY_FORMAT = 9
_Stored = TypeVar("_Stored", bound=BaseModel)


class Figures(Section):
    """The fields of an `Evaluation` that go into a study's tables."""

    model_config = ConfigDict(extra="ignore")

    net_captured: float | None
    net_cost: float
    optimal_net_cost: float
    short_share: float
    captured: float | None
    cost: float
    immediate_cost: float
    optimal_cost: float
    unmet_kwh: float
    peak_kw: float
    demand_cost: float
    requested_kwh: float
    optimal_unmet_kwh: float
    cut_kwh: float
    turned_away: int
    turned_away_kwh: float
    days: int
    worst_day: str
    worst_day_extra_cost: float
    generated: bool
    pauses_per_stay: float
    unmet_penalty_per_kwh: float
    building_cost: float
    # Format 5 and those before it lack these:
    reference_net_cost: float | None = None
    battery_saving: float = 0.0
    charging_saving: float | None = None


class Trained(Section):
    kind: str  # of actor
    state_size: int
    parameters: int
    progress: Progress


class Result(Section):
    """A policy on the test days. Each `day_` list has an entry for each of them."""

    format: int = STUDY_FORMAT
    figures: Figures
    day_cost: tuple[float, ...]
    day_immediate_cost: tuple[float, ...]
    day_optimal_cost: tuple[float, ...]
    day_net_cost: tuple[float, ...]
    day_optimal_net_cost: tuple[float, ...]
    power_kw: tuple[float, ...]  # in each slot of those days
    battery_kw: tuple[float, ...] = ()  # the same, if the site has one
    day_reference_net_cost: tuple[float, ...] = ()  # if it is not `day_immediate_cost`
    trained: Trained | None = None  # None for a baseline
    notes: tuple[str, ...] = ()  # on this policy alone
    # Of a baseline that learning curves are drawn against. Format 6 and those before it lack it.
    validation_net_captured: float | None = None


class OldResult(Section):
    """One of format 1, which has no net figures. They are worked out again, without training."""

    model_config = ConfigDict(extra="ignore")

    format: Literal[1]
    day_cost: tuple[float, ...]


def result_of(
    judge: Judge, schedule: Schedule, run: Run | None = None, notes: tuple[str, ...] = ()
) -> Result:
    timeline, trained = judge.timeline, None
    own, is_used = bill(timeline, schedule), timeline.used[timeline.day_of_slot]
    reference = by_day(timeline, judge.reference, judge.penalty_per_kwh)
    if run:
        trained = Trained(
            kind=run.manifest.actor.kind,
            state_size=len(run.manifest.feature_names),
            parameters=run.checkpoint.actor.parameter_count(),
            progress=run.checkpoint.progress,
        )
    return Result(
        figures=Figures(**judge(schedule).figures()),
        day_cost=by_day(timeline, own),
        day_immediate_cost=by_day(timeline, judge.immediate),
        day_optimal_cost=by_day(timeline, judge.optimal),
        day_net_cost=by_day(timeline, own, judge.penalty_per_kwh),
        day_optimal_net_cost=by_day(timeline, judge.net_optimal, judge.penalty_per_kwh),
        power_kw=np.round(own.power_kw[is_used], 2).tolist(),
        battery_kw=np.round(own.battery_kw[is_used], 2).tolist() if timeline.site.battery else (),
        day_reference_net_cost=() if judge.reference is judge.immediate else reference,
        trained=trained,
        notes=notes,
    )


def by_day(timeline: Timeline, whole: Bill, penalty_per_kwh: float = 0) -> tuple[float, ...]:
    """Return the net cost of each used day, with an equal part of its month's demand charge."""
    own = whole.day_cost + penalty_per_kwh * whole.day_unmet_kwh
    return tuple((own + over_the_days(timeline, whole.month_demand_cost))[timeline.used])


def write_stored(path: Path, content: BaseModel, indent: int | None = None) -> None:
    write_atomically(path, content.model_dump_json(indent=indent) + "\n")


def read_stored(path: Path, model: type[_Stored], remedy: str) -> _Stored:
    try:
        tables = json.loads(path.read_bytes())
        found = tables["format"]
        if found in range(1, STUDY_FORMAT + 1):
            return validate(model, tables)
        if not (isinstance(found, int) and found > STUDY_FORMAT):
            raise ValueError(f"{found!r} is not a format")
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        reason = "it names no format" if isinstance(error, KeyError | TypeError) else str(error)
        raise InputError(f"{path} is damaged: {reason.rstrip('.'):.300}. {remedy}") from None
    raise InputError(
        f"{path} has format {found}, which is newer than this release reads ({STUDY_FORMAT}). "
        "Upgrade evcs-torch."
    )
