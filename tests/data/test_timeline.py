import numpy as np
import pandas as pd
import pytest
from stations import timeline_of

from evcs_torch.baselines._bill import bill
from evcs_torch.data._schedule import Schedule
from evcs_torch.data._site import Site
from evcs_torch.data._timeline import tariff_price


def schedule_of(*rows):
    slot, stay, energy_kwh = zip(*rows, strict=True)
    return Schedule(np.array(slot), np.array(stay), np.array(energy_kwh, float))


def test_select_keeps_the_arrivals_of_its_days_that_leave_within_them():
    stays = [(90, 110, 1, 4), (96, 200, 2, 4), (280, 288, 3, 4), (280, 289, 4, 4), (300, 310, 5, 4)]
    whole = timeline_of(stays, days=4)
    whole.cut_kwh[:] = [1, 2, 3, 4]
    part = whole.select(1, 3)
    assert part.stays.energy_kwh.tolist() == [2, 3]
    assert part.used.tolist() == [False, True, True, False]
    assert part.cut_kwh.tolist() == [0, 2, 3, 0]
    assert part.plugged_in()[[95, 96, 199, 200, 287, 288]].tolist() == [0, 1, 1, 0, 1, 0]


@pytest.mark.parametrize(
    ("time", "price"),
    [
        ("2024-07-01 16:15", 10),  # a Monday
        ("2024-07-01 16:30", 110),
        ("2024-07-01 21:00", 10),
        ("2024-07-06 17:00", 10),  # a Saturday
        ("2024-01-01 17:00", 10),
        ("2024-07-01 23:00", 6),
        ("2024-07-01 05:45", 6),
        ("2024-07-01 06:00", 10),
    ],
)
def test_tariff_periods_add_up_in_local_time(time, price):
    peak = {"start_hour": 16.5, "end_hour": 21, "weekdays": [1, 2, 3, 4, 5], "months": [7]}
    night = {"start_hour": 23, "end_hour": 6, "price_per_mwh": -4}
    site = Site(tariff=[{"price_per_mwh": 10}, {"price_per_mwh": 100, **peak}, night])
    assert tariff_price(site, pd.DatetimeIndex([time], tz="America/Chicago")) == [price]


def test_bill_prices_energy_and_counts_what_the_batteries_lack():
    timeline = timeline_of(
        [(0, 4, 3, 8), (95, 98, 4, 8)],
        [100, -20],
        days=2,
        efficiency=0.9,
        market_share=0.5,
        tariff=[{"price_per_mwh": 10}],
    )
    result = bill(timeline, schedule_of((0, 0, 2), (1, 0, 1), (97, 1, 1)))
    assert result.cost == pytest.approx(2 * 0.060 + 1 * 0 + 1 * 0.035)
    assert result.day_cost == pytest.approx([0.155, 0])  # both stays arrived on the first day
    assert result.unmet_kwh == pytest.approx(2.7)
    assert result.peak_kw == 8


def test_the_demand_charge_falls_on_each_local_months_peak():
    april = 96 * (1 + 29 + 31) - 4  # from 31 January 2024, with one day of 23 hours
    stays = [(94, 98, 6, 20), (95, 96, 1, 20), (april, april + 1, 0.5, 20)]
    timeline = timeline_of(
        stays, days=62, start="2024-01-31", zone="America/Chicago", demand_charge_per_kw=10
    )
    rows = (94, 0, 1), (95, 0, 2), (95, 1, 1), (96, 0, 2), (97, 0, 1), (april, 2, 0.5)
    result = bill(timeline, schedule_of(*rows))
    assert result.demand_cost == pytest.approx(10 * (12 + 8 + 0 + 2))
    assert result.cost == pytest.approx(220 + 7.5 * 0.05)
