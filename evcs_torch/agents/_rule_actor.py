"""A baseline as a run stores it, so that it can be evaluated and deployed as a learner is."""

from typing import Annotated, Literal, Self, get_args

import numpy as np
import torch
from pydantic import Field, model_validator
from torch import Tensor

from evcs_torch._errors import InputError
from evcs_torch._schema import Section
from evcs_torch.agents._actor import Actor
from evcs_torch.baselines._foresight._stored import Experience, StoredPlanner, experience_of
from evcs_torch.baselines._foresight._view import Plan
from evcs_torch.baselines._hand_tuned._threshold import (
    Fitted,
    fit_rule,
    require_charges,
    threshold_rule,
)
from evcs_torch.baselines._mpc import plan_by_programme, plan_by_rule
from evcs_torch.baselines._plans import following
from evcs_torch.baselines._surroundings import Surroundings
from evcs_torch.baselines._timer import Timer, Timers, timer_rule
from evcs_torch.data._align import MAX_STAY_SLOTS
from evcs_torch.data._site import Site
from evcs_torch.data._site_bill import penalty_per_kwh
from evcs_torch.data._timeline import Timeline
from evcs_torch.envs._replay import Decide
from evcs_torch.envs._scaling import Scaling
from evcs_torch.peaks._margins import Margins
from evcs_torch.peaks._shaving import Shaving
from evcs_torch.peaks._trial import Lending

Rule = Literal["immediate", "latest", "timer", "threshold", "planner", "mpc"]
RULES: tuple[Rule, ...] = get_args(Rule)  # the simplest first
FITTED_RULES = RULES[RULES.index("timer") :]  # each of these sets every vehicle's power itself
BATTERY_RULES = RULES[RULES.index("threshold") :]  # the others leave a battery empty
PLANNERS: dict[str, Plan] = {"planner": plan_by_rule, "mpc": plan_by_programme}


class RuleSpec(Section):
    kind: Literal["rule"] = "rule"
    rule: Rule
    # Of `threshold`:
    margins_kw: tuple[float, ...] = ()
    doubts: tuple[()] | Annotated[tuple[float, ...], Field(min_length=3, max_length=3)] = ()
    shaving: Shaving | None = None  # with a battery
    lending: Lending | None = None  # in its place, in runs of format 6
    timer: Timer | None = None
    multiplier: float = Field(0.0, ge=0)  # of the promise that it was fitted under, if any
    unmet_penalty_per_kwh: float | None = Field(None, ge=0)  # the site's, raised by that

    @model_validator(mode="after")
    def _a_timer_has_its_settings(self) -> Self:
        if (self.rule == "timer") != (self.timer is not None):
            raise ValueError("only the timer has a timer's settings, and it must have them")
        return self

    @property
    def battery_aims(self) -> Shaving | Margins | None:
        """The peak targets of a `threshold` that was fitted with a battery."""
        if self.lending:
            return Margins(margins_kw=self.margins_kw, reserve=0, lending=self.lending)
        return self.shaving

    def check_fits(self, site: Site, scaling: Scaling) -> None:
        fitted = len(self.margins_kw) or (scaling.aims.charges if scaling.aims else 0)
        if sets_each_vehicle(self.rule) and not self.timer and fitted != len(site.charges):
            raise InputError(
                f"The {self.rule} rule was fitted under {fitted} demand charge(s), and this site "
                f"has {len(site.charges)}. Fit it again for this site."
            )
        if self.rule == "threshold":
            require_charges(site)


def sets_each_vehicle(rule: Rule) -> bool:
    """Whether the rule chooses each vehicle's power, and not a total."""
    return rule in FITTED_RULES


class RuleActor(Actor):
    """It decides from the state and its `Surroundings`, and has no use for an observation."""

    def __init__(self, spec: RuleSpec, experience: Experience | None = None) -> None:
        super().__init__()
        self.spec, self._experience = spec, experience
        # A controller asks about the same stays in call after call.
        self._guesses: dict[tuple[float, ...], np.ndarray] = {}

    def within(self, around: Surroundings, scaling: Scaling) -> Decide:
        spec = self.spec
        if spec.unmet_penalty_per_kwh is not None:
            careful = {"unmet_penalty_per_kwh": spec.unmet_penalty_per_kwh}
            around = around._replace(site=around.site.model_copy(update=careful))
        if spec.timer:
            return timer_rule(around, spec.timer)
        if spec.rule == "threshold":
            fitted = Fitted(np.array(spec.margins_kw), np.array(spec.doubts), spec.battery_aims)
            return threshold_rule(around, fitted)
        if self._experience is not None:
            plan = PLANNERS[spec.rule]
            planner = StoredPlanner(around, scaling, self._experience, plan, self._guesses)
            return following(planner.plans)
        level = 1.0 if spec.rule == "immediate" else -1.0
        return lambda obs, state, rules: torch.full(state.count.shape, level)

    def tensors(self) -> dict[str, Tensor]:
        tables = self._experience._asdict() if self._experience else {}
        return {name: torch.from_numpy(table) for name, table in tables.items()}

    def restore(self, tensors: dict[str, Tensor]) -> None:
        if self.spec.rule not in PLANNERS:
            return
        errors, arrivals = (tensors[name].double().numpy() for name in Experience._fields)
        if errors.shape[1:] != (5,) or arrivals.shape[1:] != (5,):
            raise ValueError("its tables of stays have another shape")
        # The solver is compiled, and checks no index.
        _, first, end, need, rate = arrivals.T
        are_slots = (first >= 0) & (first + 1 <= end) & (end <= 2 * MAX_STAY_SLOTS)
        if not (are_slots & (need >= 0) & (rate > 0)).all():
            raise ValueError("it expects stays that cannot be")
        self._experience, self._guesses = Experience(errors, arrivals), {}


def fitted_rule(rule: Rule, history: Timeline, timers: Timers | None = None) -> RuleActor:
    """The rule that suits these days, at their site's penalty. The timer is one of `timers`."""
    if timers:
        return RuleActor(RuleSpec(rule=rule, timer=timers.best(penalty_per_kwh(history))))
    if rule == "threshold":
        margins_kw, doubts, shaving = fit_rule(history)
        fitted = {"margins_kw": margins_kw.tolist(), "doubts": doubts.tolist(), "shaving": shaving}
        return RuleActor(RuleSpec(rule=rule, **fitted))
    return RuleActor(RuleSpec(rule=rule), experience_of(history) if rule in PLANNERS else None)
