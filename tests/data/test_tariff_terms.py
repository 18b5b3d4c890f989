"""Tiers, ratchets, a contracted kW and holidays in a bill and in the optimum, by hand."""

import numpy as np
import pandas as pd
import pytest

import evcs_torch
from evcs_torch import InputError
from evcs_torch.advice._tariffs import unbilled_a_year
from evcs_torch.baselines._bill import monthly
from evcs_torch.envs._station import load_station

FREE = [{"price_per_mwh": 0}]


@pytest.fixture
def billed(tmp_path):
    """Each stay is (arrival, hours, kWh), at up to 100 kW."""

    def evaluate(policy, stays, **site):
        log = pd.DataFrame(stays, columns=["arrival", "hours", "energy_kwh"])
        log["arrival"] = pd.to_datetime(log.arrival, utc=True)
        log["departure"] = log.arrival + pd.to_timedelta(log.pop("hours"), "h")
        log.to_csv(tmp_path / "log.csv", index=False)
        site = {"market_share": 0, "tariff": FREE, "max_kw": 100, "slot_minutes": 60} | site
        return evcs_torch.evaluate(policy, sessions=tmp_path / "log.csv", timezone="UTC", **site)

    return evaluate


def test_a_contracted_kw_is_always_billed_and_more_costs_more(billed):
    charge = {"per_kw": 5, "contracted_kw": 30, "tiers": [{"above_kw": 30, "per_kw": 20}]}
    stays = [("2024-01-20 10:00", 4, 100), ("2024-02-05 10:00", 2, 20)]
    result = billed("immediate", stays, demand_charges=[charge])
    table = result.monthly_bill()
    assert table.demand_1.tolist() == [150 + 70 * 20, 150]
    assert (table.peak_1_kw.tolist(), table.billed_1_kw.tolist()) == ([100, 20], [100, 30])
    assert (result.building_cost, result.cost, result.optimal_cost) == pytest.approx((300, 1400, 0))


def test_the_optimum_uses_the_peak_that_a_ratchet_bills_anyway(billed):
    """In February, the cheap hour can take 50 kW for nothing. Each further kW would cost 10."""
    stays = [("2024-01-20 10:00", 1, 100), ("2024-02-05 10:00", 4, 80)]
    tariff = [{"price_per_mwh": 100, "start_hour": 10, "end_hour": 13, "months": [2]}, *FREE]
    charge = {"per_kw": 10, "ratchet": {"share": 0.5}}
    result = billed("optimal", stays, tariff=tariff, demand_charges=[charge])
    assert result.cost == pytest.approx(1000 + 500 + 30 * 0.1)
    assert not any("upper bound" in note for note in result.notes)


def test_a_ratchet_bills_no_month_after_the_days_that_are_billed(billed):
    stays = [(day, 1, 50) for day in pd.date_range("2024-01-01 10:00", periods=70)]
    result = billed(
        "immediate", stays, demand_charges=[{"per_kw": 1, "ratchet": {"share": 1}}], days="train"
    )
    assert result.cost == result.monthly_bill().total.sum() == 100


def test_a_falling_tier_is_used_and_the_optimum_is_called_a_bound(billed):
    """Above 10 kW a peak costs 0.05 a kW, which is less than the cheap hour saves."""
    charge = {"per_kw": 10, "tiers": [{"above_kw": 10, "per_kw": 0.05}]}
    tariff = [{"price_per_mwh": 100, "start_hour": 10, "end_hour": 13}, *FREE]
    result = billed(
        "optimal", [("2024-01-20 10:00", 4, 80)], tariff=tariff, demand_charges=[charge]
    )
    assert result.cost == pytest.approx(100 + 70 * 0.05)
    assert any("upper bound" in note for note in result.notes)


def test_a_part_of_a_month_has_its_share_of_each_tier_of_energy(billed):
    stays = [(day, 1, 30) for day in pd.date_range("2024-04-01 10:00", periods=10)]
    tariff = [{"price_per_mwh": 200, "tiers": [{"above_kwh": 600, "price_per_mwh": 100}]}]
    result = billed("immediate", stays, tariff=tariff)
    assert result.cost == result.monthly_bill().energy.sum() == pytest.approx(200 * 0.2 + 100 * 0.1)


def test_a_rule_charges_freely_up_to_a_free_first_tier(billed):
    stays = [(day, 10, 40) for day in pd.date_range("2024-04-01 08:00", periods=20)]
    charge = {"per_kw": 0, "tiers": [{"above_kw": 20, "per_kw": 15}]}
    result = billed("threshold", stays, demand_charges=[charge], days="test")
    assert (result.immediate_cost, result.cost, result.peak_kw) == pytest.approx((300, 0, 20))


@pytest.mark.parametrize("holidays", ["US", ["07-04"], "2024-07-04", ["us-ca", "01-01"]])
def test_a_holiday_is_billed_as_a_sunday(billed, holidays):
    workdays = {"weekdays": [1, 2, 3, 4, 5]}
    site = {"tariff": [{"price_per_mwh": 100, **workdays}, *FREE], "holidays": holidays}
    stays = [("2024-07-03 10:00", 1, 10), ("2024-07-04 10:00", 1, 50)]
    result = billed("immediate", stays, demand_charges=[{"per_kw": 2, **workdays}], **site)
    assert result.cost == pytest.approx(10 * 0.1 + 10 * 2)


@pytest.mark.parametrize(
    ("site", "message"),
    [
        ({"holidays": "Easter"}, "the code of a country"),
        ({"holidays": "13-45"}, "must be a date"),
        (
            {"demand_charges": [{"per_kw": 1, "tiers": [{"above_kw": 5, "per_kw": 1}] * 2}]},
            "higher",
        ),
    ],
)
def test_a_term_that_cannot_be_right_is_refused(site, message):
    with pytest.raises(InputError, match=message):
        load_station("workplace", site)


def test_what_is_left_out_is_estimated_for_a_year(billed):
    """Each day of April has one hour of 10 kW, and the month's bill is 30 + 20."""
    terms = [
        {"least_per_month": 80},
        {"per_kw": 3},
        {"demand_share": 0.5},
        {"peak_minutes": 120},
        {},
    ]
    terms.append({"per_month": 7})  # which counts towards the minimum
    site = {"tariff": [{"price_per_mwh": 100}], "demand_charge_per_kw": 2}
    stays = [(day, 1, 10) for day in pd.date_range("2024-04-01 10:00", periods=30)]
    days = billed("immediate", stays, unbilled=[{"name": "", **t} for t in terms], **site)._timeline
    net_kw = np.where(days.times.hour == 10, 10.0, 0)
    estimates = unbilled_a_year(days, monthly(days, net_kw), net_kw)
    assert estimates == pytest.approx([12 * 23, 12 * 30, 12 * 10, -12 * 10, None, 12 * 7])
