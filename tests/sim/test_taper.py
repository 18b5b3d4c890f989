"""Taper, against a minute-by-minute integration of its rate."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from stations import TAPER, random_timeline, timeline_of

import evcs_torch
from evcs_torch import InputError
from evcs_torch.baselines._bill import bill
from evcs_torch.baselines._optimum import immediate_schedule, optimal_schedule
from evcs_torch.baselines._rules import BASELINES
from evcs_torch.data._site import Site


def by_the_minute(need_kwh, max_kw, tail_kw, tail_per_hour):
    """The kWh of each slot, by the midpoint rule."""

    def rate_kw(left_kwh):
        return min(max_kw, tail_kw + tail_per_hour * left_kwh)

    minutes = []
    while need_kwh > 0:
        minutes.append(min(rate_kw(need_kwh - rate_kw(need_kwh) / 120) / 60, need_kwh))
        need_kwh -= minutes[-1]
    return np.add.reduceat(minutes, np.arange(0, len(minutes), 15))


@pytest.mark.parametrize("need_kwh", [0.1, 3, 9.3, 40])
@pytest.mark.parametrize("rates", [(6.6, 0.9, 1.6), (22, 2, 0.7), (3.3, 5, 1)])
def test_the_simulator_charges_as_the_integral_of_the_rate(need_kwh, rates):
    max_kw, tail_kw, per_hour = rates
    timeline = timeline_of([(0, 90, need_kwh, max_kw)], tail_kw=tail_kw, tail_per_hour=per_hour)
    expected = by_the_minute(need_kwh, *rates)
    # Only the slot in which the rate begins to fall is too generous, and by at most this.
    knee_kwh = max_kw / 4 * per_hour / 4 / 6
    for schedule in (
        BASELINES["immediate"](timeline, "least-laxity", None),
        immediate_schedule(timeline),
    ):
        assert len(expected) - len(schedule.slot) in (0, 1)
        so_far = np.cumsum(schedule.energy_kwh)
        np.testing.assert_allclose(so_far, expected.cumsum()[: len(so_far)], atol=knee_kwh)
        assert so_far[-1] == pytest.approx(need_kwh)
    assert np.ceil(timeline.taper.work(timeline.stays.energy_kwh)) == len(so_far)


def test_within_the_tail_a_slot_is_exact():
    timeline = timeline_of([(0, 90, 3, 6.6)], **TAPER)
    energy_kwh = BASELINES["immediate"](timeline, "least-laxity", None).energy_kwh
    np.testing.assert_allclose(energy_kwh, by_the_minute(3, 6.6, 0.9, 1.6), atol=3e-4)


@pytest.mark.parametrize("site", [{}, {"min_kw": 1.4}, {"cap_kw": 1000}])
def test_the_floor_meets_every_deadline_and_no_sooner(site):
    timeline = random_timeline(1, **TAPER, **site)
    schedule = BASELINES["latest"](timeline, "least-laxity", None)
    delivered_kwh = np.bincount(schedule.stay, schedule.energy_kwh)
    np.testing.assert_allclose(delivered_kwh, timeline.stays.energy_kwh, atol=1e-5)
    last_slots = pd.Series(schedule.slot).groupby(schedule.stay).max()
    assert site or (last_slots == timeline.stays.departure - 1).all()


@pytest.mark.parametrize("cap_kw", [8, 12])
def test_under_a_cap_the_floor_begins_in_time_for_the_tails(cap_kw):
    timeline = timeline_of([(0, 40, 12, 6.6)] * 4, cap_kw=cap_kw, headroom=0, **TAPER)
    assert bill(timeline, BASELINES["latest"](timeline, "least-laxity", None)).unmet_kwh == 0


def test_the_optimum_cannot_put_the_whole_tail_in_one_cheap_slot():
    timeline = timeline_of([(0, 8, 1, 6.6)], [10], **TAPER)
    first_kwh = (1 - np.exp(-0.4)) * (1 + 0.9 / 1.6)
    expected = first_kwh * 0.01 + (1 - first_kwh) * 0.05
    assert bill(timeline, optimal_schedule(timeline)).cost == pytest.approx(expected)


def test_a_belief_does_not_slow_a_vehicle_that_needs_more():
    timeline = timeline_of([(0, 40, 20, 6.6)], drivers="stated", **TAPER)
    said = timeline.stays._replace(stated_slots=np.array([40.0]), stated_kwh=np.array([1.0]))
    schedule = BASELINES["immediate"](replace(timeline, stays=said), "least-laxity", None)
    np.testing.assert_allclose(
        schedule.energy_kwh, immediate_schedule(timeline).energy_kwh, atol=1e-4
    )


def test_a_single_stay_can_have_a_taper_and_a_request_is_cut_to_it(tmp_path):
    times = {"arrival": "2024-03-04T08:00Z", "departure": "2024-03-04T08:30Z", "energy_kwh": 3.3}
    tails = {"tail_kw": [None, 0.9], "tail_per_hour": [None, 1.6]}
    pd.DataFrame(times | tails).to_csv(tmp_path / "log.csv", index_label="id")
    result = evcs_torch.evaluate("latest", sessions=tmp_path / "log.csv")
    held_kwh = 0.9 / 1.6 * np.expm1(0.8)
    assert (result.schedule().groupby("id").kw.sum() / 4).tolist() == pytest.approx(
        [3.3, held_kwh], abs=1e-4
    )
    assert result.cut_kwh == pytest.approx(3.3 - held_kwh) and result.unmet_kwh == 0

    pd.DataFrame(times | tails | {"tail_kw": [0, 1]}).to_csv(tmp_path / "log.csv", index_label="id")
    with pytest.raises(InputError, match=r"tail_kw must be blank or from 0.01 to 1000, not '0'"):
        evcs_torch.evaluate("latest", sessions=tmp_path / "log.csv")
    pd.DataFrame(times | {"tail_kw": [None, 1]}).to_csv(tmp_path / "log.csv", index_label="id")
    with pytest.raises(InputError, match="such as '1', have only one of tail_kw and"):
        evcs_torch.evaluate("latest", sessions=tmp_path / "log.csv")


def test_generated_requests_fit_their_taper():
    vehicles = [{"laxity_hours": 0, **TAPER}, {"name": "steady", "stay_hours": 1}]
    settings = {"generator.vehicles": vehicles, "generator.days": 5}
    result = evcs_torch.evaluate("latest", days="all", **settings)
    assert result.cut_kwh < 1e-9 and result.unmet_kwh == 0
    last_kw = result.schedule().groupby("id").kw.last()
    assert last_kw.filter(like="vehicle").max() < 1.2 < 6 < last_kw.filter(like="steady").max()


@pytest.mark.parametrize("site", [{"tail_kw": 1}, TAPER | {"whole_slots": True}])
def test_half_a_taper_or_one_with_whole_slots_is_refused(site):
    with pytest.raises(ValueError, match="taper"):
        Site(**site)
