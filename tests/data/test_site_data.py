"""A site's load, solar power and statements: from files, or generated."""

import numpy as np
import pandas as pd
import pytest

import evcs_torch
from evcs_torch import InputError
from evcs_torch.data._generator import GeneratorSettings
from evcs_torch.data._site import Site
from evcs_torch.data._source import DataSettings, load_timeline

TARIFF = {"market_share": 0, "tariff": [{"price_per_mwh": 100}]}
LOG = """arrival,departure,energy_kwh,stated_departure,stated_kwh
2024-06-03T08:05Z,2024-06-03T12:00Z,6,2024-06-03T17:10Z,20
2024-06-04T09:00Z,2024-06-04T15:00Z,8,,
"""


def timeline(site=(), data=(), **generator):
    return load_timeline(
        DataSettings(**dict(data)), GeneratorSettings(**generator), Site(**dict(site))
    )


def meter(path, kw, start="2024-06-03", freq="h"):
    times = pd.date_range(start, periods=len(kw), freq=freq, tz="UTC")
    pd.DataFrame({"time": times, "kw": kw}).to_csv(path, index=False)
    return path


@pytest.fixture
def log(tmp_path):
    (tmp_path / "log.csv").write_text(LOG)
    return tmp_path / "log.csv"


def test_a_site_on_a_tariff_needs_no_prices_and_none_are_made_up(tmp_path, log):
    files = {
        "sessions": log,
        "load": meter(tmp_path / "load.csv", np.arange(48.0)),
        "solar": meter(tmp_path / "solar.csv", np.tile([0.0, 4], 48), freq="30min"),
    }
    found = timeline(TARIFF | {"drivers": "stated"}, files)
    assert not found.generated and set(found.price) == {100}
    assert found.base_kw[4:12].tolist() == [1, 1, -3, -3, 2, 2, -2, -2]
    np.testing.assert_equal(found.stays.stated_slots, [35, np.nan])  # 08:15 to 17:00
    np.testing.assert_equal(found.stays.stated_kwh, [20, np.nan])
    assert found.stays.energy_kwh.tolist() == [6, 8]


def test_a_baseline_is_not_fitted_to_the_load_that_it_is_billed_on(tmp_path, log):
    files = {"sessions": log, "train_sessions": log, "load": meter(tmp_path / "a.csv", np.ones(48))}
    with pytest.raises(InputError, match="--train-load"):
        evcs_torch.evaluate("threshold", demand_charge_per_kw=9, **files)
    files["train_load"] = meter(tmp_path / "b.csv", np.ones(48), start="2023-06-05")
    assert evcs_torch.evaluate("threshold", demand_charge_per_kw=9, **files).days == 2


def test_meters_of_different_periods_are_refused(tmp_path, log):
    load = meter(tmp_path / "load.csv", np.ones(48))
    solar = meter(tmp_path / "solar.csv", np.ones(48), start="2020-01-01")
    with pytest.raises(InputError, match=r"solar power \(2020-01-01 .* do not overlap"):
        timeline(TARIFF, {"sessions": log, "load": load, "solar": solar})


def test_a_typical_year_is_laid_on_the_days_of_the_log(tmp_path, log):
    hours = pd.date_range("2023", periods=8760, freq="h")
    columns = {"Month": hours.month, "Day": hours.day, "Hour": hours.hour}
    table = pd.DataFrame(columns | {"AC System Output (W)": 100 * hours.day + hours.hour})
    table.to_csv(tmp_path / "typical.csv", index=False)
    files = {"sessions": log, "solar": tmp_path / "typical.csv", "timezone": "UTC"}
    found = timeline(TARIFF, files)
    assert found.base_kw[found.times == "2024-06-04 13:30Z"] == pytest.approx([-0.413])


def test_generated_statements_err_as_at_jpl_and_change_nothing_else():
    vehicles = [{"arrivals_per_hour": 4, "stay_hours": [8, 10], "energy_kwh": [5, 20]}]
    exact, stated = (
        timeline({"drivers": d}, days=60, vehicles=vehicles) for d in ("exact", "stated")
    )
    assert "drivers' statements" in stated.notes[0] and "statements" not in exact.notes[0]
    np.testing.assert_equal(stated.stays[:5], exact.stays[:5])
    np.testing.assert_equal(stated.price, exact.price)
    stays = stated.stays.take(np.isfinite(stated.stays.stated_kwh))
    late_slots = stays.departure - stays.arrival - stays.stated_slots
    assert (np.mean(late_slots < -2), np.mean(late_slots > 2)) == pytest.approx(
        (0.25, 0.5), abs=0.06
    )
    assert np.median(stays.stated_kwh / stays.energy_kwh) > 1.2


def test_generated_load_and_solar_follow_their_settings():
    load = {"weekday_kw": 100, "weekend_kw": 40, "spread": 0.05}
    building = timeline(TARIFF, load=load)
    is_weekend = building.times.day_of_week >= 5
    means = [building.base_kw[days].mean() for days in (~is_weekend, is_weekend)]
    assert means == pytest.approx([100, 40], rel=0.03)
    assert building.notes[0].startswith("The stays and load readings are generated")
    sunny = timeline(TARIFF, solar={"peak_kw": 100, "latitude": 50, "clearness": 1})
    solar_kw = pd.Series(-sunny.base_kw, sunny.times)
    noons = [solar_kw[day].max() for day in ("2024-06-21", "2024-12-21")]
    assert noons == pytest.approx(100 * np.cos(np.radians([50 - 23.44, 50 + 23.44])), abs=0.3)
    assert not solar_kw.between_time("21:00", "03:00").any()


def test_the_campus_needs_no_files_and_says_that_it_is_generated():
    result = evcs_torch.evaluate("immediate", env="campus", days="all", **{"generator.days": 14})
    assert result.generated and result.building_cost > 0 and result.demand_cost > 0
    assert "stays, drivers' statements, load readings and solar readings" in result.notes[0]
