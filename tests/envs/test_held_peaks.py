"""`hold_peaks`: the limit by hand, and aims against what is known to be best."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from stations import CHARGES, real_timeline, timeline_of

from evcs_torch import InputError
from evcs_torch.baselines._bill import bill
from evcs_torch.baselines._judge import Judge
from evcs_torch.baselines._rules import BASELINES
from evcs_torch.envs._replay import Replay
from evcs_torch.envs._scaling import fit_scaling
from evcs_torch.envs._task import Task
from evcs_torch.peaks._hold import aim_table, fit_aims
from evcs_torch.peaks._margins import Margins

HELD = Task(hold_peaks=True)


def at_the_ceiling(timeline, aims=None, backend="fused", level=1.0):
    scaling = fit_scaling(timeline, HELD)
    scaling = scaling.model_copy(update={"aims": aims or scaling.aims})
    replay = Replay(timeline, HELD, scaling, backend)
    return bill(timeline, replay(lambda obs, vehicles: obs.new_full((len(obs),), level)))


@pytest.mark.parametrize("backend", ["fused", "tensor"])
class TestTheLimit:
    def test_it_is_the_aim_while_deadlines_allow(self, backend):
        timeline = timeline_of([(0, 40, 4, 8)] * 3, demand_charge_per_kw=10)
        result = at_the_ceiling(timeline, Margins(margins_kw=[10], reserve=0), backend)
        assert result.power_kw[:6].tolist() == [10, 10, 10, 10, 8, 0]

    def test_deadlines_lift_it_to_the_steady_power_and_it_stays_there(self, backend):
        # 12 kWh are due in an hour. Later, with time to spare, the peak is paid for.
        timeline = timeline_of([(0, 4, 4, 8)] * 3 + [(50, 90, 3, 8)] * 2, demand_charge_per_kw=10)
        result = at_the_ceiling(timeline, Margins(margins_kw=[5], reserve=0), backend)
        assert result.power_kw[[0, 1, 2, 3, 50, 51]].tolist() == [12] * 6
        assert result.unmet_kwh == 0

    def test_the_reserve_counts_later_needs_higher(self, backend):
        # 2 kWh are due by the end of the ninth slot, a quarter of the way to eight hours.
        timeline = timeline_of([(0, 9, 2, 8)], demand_charge_per_kw=10)
        result = at_the_ceiling(timeline, Margins(margins_kw=[0], reserve=2), backend)
        assert result.power_kw[0] == pytest.approx(2 * 1.5 / 9 * 4, abs=1e-3)

    def test_it_leaves_the_building_its_share_and_lifts_out_of_the_period(self, backend):
        charges = [{"per_kw": 10, "end_hour": 0.5}]
        timeline = timeline_of([(0, 90, 8, 20)], demand_charges=charges)
        timeline = replace(timeline, net_load_kw=np.r_[30, 24, np.full(94, 30.0)])
        # The usual load is 30 kW and then 24, but the peak so far is 35.
        result = at_the_ceiling(timeline, Margins(margins_kw=[5], reserve=0), backend)
        assert result.power_kw[:3].tolist() == [5, 11, 16]

    @pytest.mark.parametrize("level", [-1.0, 0.0, 1.0])
    def test_no_action_costs_a_deadline(self, backend, level):
        timeline = real_timeline(1, demand_charges=CHARGES, min_kw=1.4, pausing=False)
        aims = Margins(margins_kw=[-500, -500], reserve=-1)
        assert at_the_ceiling(timeline, aims, backend, level).unmet_kwh == 0


def days_alike(count, **site):
    """Each day, ten vehicles need 8 kWh between 08:00 and 16:00: 10 kW if it is spread."""
    stays = [(96 * day + 32, 96 * day + 64, 8, 8) for day in range(count) for _ in range(10)]
    return timeline_of(stays, days=count, **site)


def test_fitted_aims_come_close_to_the_optimum():
    timeline = days_alike(20, demand_charge_per_kw=10)
    assert 10 <= at_the_ceiling(timeline).peak_kw < 10.5


@pytest.mark.parametrize(("penalty", "peak_kw"), [(5.0, 10), (0.06, 0)])
def test_a_peak_is_paid_for_only_if_the_shortfall_costs_more(penalty, peak_kw):
    # A kW serves 8 kWh a day, worth 248 times the penalty less the price in a month, and costs 10.
    site = {"demand_charge_per_kw": 10, "enforce_floor": False, "unmet_penalty_per_kwh": penalty}
    assert at_the_ceiling(days_alike(31, **site)).peak_kw == pytest.approx(peak_kw, abs=0.5)


def test_room_under_a_peak_that_the_building_will_set_is_used_before_it_comes():
    site = {"demand_charge_per_kw": 10, "enforce_floor": False, "unmet_penalty_per_kwh": 0.06}
    timeline = days_alike(31, **site)
    timeline = replace(timeline, net_load_kw=np.where(timeline.times.hour == 20, 40.0, 20.0))
    result = at_the_ceiling(timeline)
    assert (result.unmet_kwh, result.demand_cost) == (0, 0)


@pytest.mark.parametrize("enforce_floor", [True, False])
def test_an_aim_needs_only_the_last_fifteen_days(enforce_floor):
    timeline = real_timeline(0, days=30, demand_charges=CHARGES, enforce_floor=enforce_floor)
    site, aims, now = timeline.site, fit_aims(timeline), 24 * 96 + 70
    other_kw = np.random.default_rng(0).uniform(0, 500, len(timeline.times))
    known = slice(now - 15 * 96, now + 1)
    other_kw[known] = timeline.net_load_kw[known]
    own, other = (aim_table(site, aims, timeline.times, kw) for kw in (timeline.base_kw, other_kw))
    assert own[now].tolist() == other[now].tolist() and own[now].min() > 0
    assert own[now + 300].tolist() != other[now + 300].tolist()


def test_a_policy_runs_without_its_demand_charge_but_not_under_others():
    scaling = fit_scaling(days_alike(3, demand_charge_per_kw=10), HELD)
    free = days_alike(3)
    schedule = Replay(free, HELD, scaling)(lambda obs, vehicles: torch.ones(len(obs)))
    assert bill(free, schedule).peak_kw == 80
    with pytest.raises(InputError, match=r"trained under 1 demand charge.*has 2"):
        Replay(days_alike(3, demand_charges=CHARGES), HELD, scaling)


def test_the_threshold_is_not_caught_where_deadlines_set_the_peak():
    """Far below the best threshold a last-minute rush sets the peak, whatever the threshold."""
    stays = [(96 * day + 32, 96 * day + 64, 32, 8) for day in range(6) for _ in range(10)]
    timeline = timeline_of(
        stays, np.tile(np.linspace(60, 40, 96), 6), days=6, demand_charge_per_kw=10
    )
    assert Judge(timeline)(BASELINES["threshold"](timeline, "", timeline)).captured > 0.95
