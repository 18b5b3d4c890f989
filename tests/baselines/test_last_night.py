"""The night after the last day goes on that day's bill, and opens no month of its own."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from stations import timeline_of

import evcs_torch
from evcs_torch.baselines._judge import Judge
from evcs_torch.baselines._rules import BASELINES

FREE_ENERGY = {"market_share": 0, "tariff": [{"price_per_mwh": 0}], "max_kw": 10}


def one_van(tmp_path, policy, evenings, hours=12, **site):
    """It takes 90 kWh at up to 10 kW, so it charges past midnight."""
    evenings = pd.DatetimeIndex(evenings, tz="UTC")
    log = {"arrival": evenings, "departure": evenings + pd.Timedelta(hours=hours), "energy_kwh": 90}
    pd.DataFrame(log).to_csv(tmp_path / "log.csv", index=False)
    site = FREE_ENERGY | (site or {"demand_charge_per_kw": 20})
    return evcs_torch.evaluate(policy, sessions=tmp_path / "log.csv", timezone="UTC", **site)


MARCH = pd.date_range("2024-03-01 18:00", "2024-03-31 18:00")


@pytest.mark.parametrize(
    "site", [{"demand_charge_per_kw": 20}, {"demand_charges": [{"per_kw": 20}]}], ids=str
)
def test_one_vans_march_pays_one_demand_charge(tmp_path, site):
    result = one_van(tmp_path, "immediate", MARCH, **site)
    assert (result.cost, result.immediate_cost) == pytest.approx((200, 200))
    assert result.optimal_cost == pytest.approx(20 * 90 / 12)  # evenly, the last night too
    assert result.monthly_bill().total.to_dict() == pytest.approx({"2024-03": 200})


def test_a_month_with_a_day_of_its_own_pays(tmp_path):
    evenings = [*MARCH, "2024-04-01 18:00"]
    assert one_van(tmp_path, "immediate", evenings).cost == pytest.approx(400)


def test_an_arrival_that_is_rounded_into_the_next_month_opens_none(tmp_path):
    result = one_van(tmp_path, "immediate", [*MARCH[:-1], "2024-03-31 23:55"])
    assert result.cost == pytest.approx(200)


def test_a_gap_in_the_log_opens_no_month_either(tmp_path):
    evenings = [*MARCH, *pd.date_range("2024-06-01 18:00", periods=20)]
    months = one_van(tmp_path, "immediate", evenings).monthly_bill()
    assert months.total.to_dict() == pytest.approx({"2024-03": 200, "2024-06": 200})


def test_the_last_night_is_billed_in_the_season_of_its_bill(tmp_path):
    seasons = [{"per_kw": 20, "months": [3]}, {"per_kw": 50, "months": [4]}]
    result = one_van(tmp_path, "immediate", MARCH, demand_charges=seasons)
    assert (result.cost, result.optimal_cost) == pytest.approx((200, 150))


def test_the_building_pays_for_the_last_night_and_not_for_the_month_after():
    site = {"slot_minutes": 60, "demand_charges": [{"per_kw": 10}], **FREE_ENERGY}
    timeline = timeline_of([(22, 26, 40, 10)], days=3, start="2024-03-31", **site)
    load_kw = np.full(72, 30.0)
    load_kw[[12, 25, 36]] = 35, 32, 90  # at noon, in the last night, and after the van has left
    timeline = replace(timeline, net_load_kw=load_kw, used=np.array([True, False, False]))
    result = Judge(timeline)(BASELINES["immediate"](timeline, "least-laxity", None))
    assert (result.building_cost, result.cost) == pytest.approx((350, 10 * (32 + 10 - 35)))
