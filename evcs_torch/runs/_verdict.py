"""Saying so when a finished run loses to a policy that needs no training."""

from evcs_torch.baselines._bill import bill
from evcs_torch.data._site_bill import penalty_per_kwh
from evcs_torch.envs._station import Days
from evcs_torch.envs._task import Task
from evcs_torch.runs._baselines import baseline_schedule
from evcs_torch.runs._run import Run

_RIVALS = ("immediate", "planner")
_ROUNDING = 0.005  # of the currency


def better_baselines(run: Run, days: Days) -> list[str]:
    """A note for each rival whose net cost on the validation days is below the kept policy's."""
    kept, penalty = run.checkpoint.progress.kept, penalty_per_kwh(days.validation)
    own, notes = kept.cost + penalty * kept.unmet_kwh, []
    habits = run.manifest.settings.task.habits and days.train.log is not None
    unpromised = days.validation.at_site(max_short_share=None)  # fitting to one takes minutes
    for name in _RIVALS:
        schedule = baseline_schedule(name, unpromised, Task().priority, days.train, None, habits)
        rival = bill(days.validation, schedule)
        net_cost = rival.cost + penalty * rival.unmet_kwh
        keeps_promise = rival.short_share <= (days.validation.site.max_short_share or 1)
        if keeps_promise and own > net_cost + _ROUNDING:
            notes.append(
                f"On its validation days this run is worse than `{name}`, which needs no "
                f"training: a net cost of {own:,.2f} against {net_cost:,.2f}."
            )
    return notes
