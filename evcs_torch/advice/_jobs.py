"""The pieces of work. Each leaves a file, so that the same command goes on after a kill."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from pydantic import Field

from evcs_torch._schema import Section
from evcs_torch._version import __version__
from evcs_torch.advice._case import Case
from evcs_torch.advice._folder import Folder
from evcs_torch.advice._options import Option
from evcs_torch.advice._tariffs import unbilled_a_year
from evcs_torch.advice._year import a_year_of
from evcs_torch.agents._recipe_code import code_in
from evcs_torch.baselines._bill import bill, monthly
from evcs_torch.baselines._judge import Judge
from evcs_torch.baselines._optimum import optimal_schedule
from evcs_torch.data._schedule import Schedule
from evcs_torch.data._timeline import Timeline
from evcs_torch.runs._policy import run_policy, schedule_of
from evcs_torch.runs._run import Run, Validation, open_run
from evcs_torch.runs._settings import Settings
from evcs_torch.runs._train import fit
from evcs_torch.study._compare._results import by_day, write_stored
from evcs_torch.study._compare._work import describe


class Outcome(Section):
    """What charging adds to the bill on the test days."""

    months: dict[str, dict[str, float]]  # by month: `energy`, `export`, `demand_1` and so on
    day_net_cost: tuple[float, ...]  # with the shortfall charged
    cost: float
    unmet_kwh: float
    short_share: float
    pauses_per_stay: float
    peak_import_kw: float
    mean_day_kw: tuple[float, ...]  # of the vehicles, by slot of the day
    battery_saving: float = 0.0  # how much more the same charging would cost with it idle
    # The whole site's, by month and demand charge.
    billed_kw: dict[str, dict[str, float]] = Field(default_factory=dict)
    tonnes: float | None = None  # of CO2, if the intensity is known
    carbon_cost: float = 0.0  # it is in `day_net_cost`, but not in `cost`
    site_bill_a_year: float = 0.0  # with the building's part
    unbilled_a_year: tuple[float | None, ...] = ()  # an estimate for each of `site.unbilled`


def fit_option(case: Case, option: Option, folder: Folder) -> Validation:
    settings, days = option.settings_and_days(case)
    run = fit(settings, days, case.data_sha256, folder.run_of(option), resume=True)
    kept = run.checkpoint.progress.kept
    if run.manifest.versions.get("evcs-torch") == __version__:
        return kept
    # The release that fitted it may have evaluated the validation days differently.
    own = bill(days.validation, _schedule_of(run, settings, days.validation))
    return kept.model_copy(update=days.validation.once(Judge).summary(own))


def bill_option(case: Case, option: Option, folder: Folder) -> Outcome:
    settings, days = option.settings_and_days(case)
    assert days.test is not None
    return _outcome(case, _schedule_of(open_run(folder.run_of(option)), settings, days.test))


def _schedule_of(run: Run, settings: Settings, timeline: Timeline) -> Schedule:
    task, actor = run_policy(run, settings.task.own_code, code_in(dict(settings.agent)), False)
    return schedule_of(actor, timeline, task, run.manifest.scaling)


def bill_optimum(case: Case) -> Outcome:
    priced = case.carbon.priced(case.test) if case.carbon else case.test
    return _outcome(case, optimal_schedule(priced, case.shortfall_per_kwh))


def _outcome(case: Case, schedule: Schedule) -> Outcome:
    test, carbon = case.test, case.carbon
    own = bill(test, schedule)
    with_carbon = bill(carbon.priced(test), schedule) if carbon and carbon.price_per_tonne else own
    whole, charging_kw = monthly(test, own.power_kw, own.battery_kw), own.power_kw + own.battery_kw
    added, demand = whole - monthly(test, 0.0), whole.filter(like="demand").to_numpy().sum()
    return Outcome(
        months=added.filter(regex="energy|export|wear|demand").to_dict("index"),
        day_net_cost=by_day(test, with_carbon, case.shortfall_per_kwh),
        cost=own.cost,
        unmet_kwh=own.unmet_kwh,
        short_share=own.short_share,
        pauses_per_stay=own.pauses_per_stay,
        peak_import_kw=(test.base_kw + charging_kw)[test.is_billed()].max(),
        mean_day_kw=_mean_day(test, own.power_kw).tolist(),
        battery_saving=with_carbon.battery_saving,
        billed_kw=_billed_kw(whole, len(test.site.charges)),
        tonnes=carbon.added_tonnes(test, charging_kw).sum() if carbon else None,
        carbon_cost=with_carbon.cost - own.cost,
        site_bill_a_year=a_year_of(test, whole.total.sum() - demand, demand),
        unbilled_a_year=unbilled_a_year(test, whole, test.base_kw + charging_kw),
    )


def _billed_kw(whole: pd.DataFrame, charges: int) -> dict[str, dict[str, float]]:
    """Only a charge with a contracted kW or a ratchet is billed for more than its peak."""
    columns = {
        f"demand_{n}": whole.get(f"billed_{n}_kw", whole[f"peak_{n}_kw"])
        for n in range(1, charges + 1)
    }
    return pd.DataFrame(columns, whole.index).to_dict("index")


def _mean_day(timeline: Timeline, power_kw: np.ndarray) -> np.ndarray:
    site, times = timeline.site, timeline.times
    clock = (60 * times.hour + times.minute).to_numpy() // site.slot_minutes
    return np.bincount(clock, power_kw, site.slots_per_day) / timeline.used.sum()


def perform(steps: list[tuple[Path, Callable[[], Section]]], device: str) -> str | None:
    """Write the result of each step that has none yet, or return what went wrong."""
    try:
        for path, work in steps:
            if not path.exists():
                write_stored(path, work())
    except (Exception, SystemExit) as error:
        return describe(error)
    return None
