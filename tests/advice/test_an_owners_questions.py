"""A planned site, payback, several tariffs and carbon, on cases that can be worked out by hand."""

import json
import re
from html import unescape

import numpy as np
import pandas as pd
import pytest
from tiny_runs import refusal

from evcs_torch.advice import _options
from evcs_torch.advice._carbon import carbon_of
from evcs_torch.advice._case import read_case
from evcs_torch.advice._planned import planned_site
from evcs_torch.advice._questions import Questions
from evcs_torch.advice._tariffs import read_tariffs
from evcs_torch.cli._main import main
from evcs_torch.envs._station import load_station, whole_timeline
from evcs_torch.reading._options import ReadOptions
from evcs_torch.reading.prices._carbon import read_intensity
from evcs_torch.runs._settings import resolve

TINY = ["--workers", "1", "--steps", "500", "--set", "num_envs=8", "--slot-minutes", "60"]
HOURS = pd.date_range("2024-03-01", periods=24 * 12, freq="h", tz="UTC")
SITE = """
description = "The <i>yard"
[site]
max_kw = 6
drivers = "exact"
market_share = 0
unmet_penalty_per_kwh = 1
tariff = [{price_per_mwh = 100}, {price_per_mwh = 200, start_hour = 6}]
[data]
sessions = "log.csv"
load = "load.csv"
timezone = "UTC"
"""
FLAT = "[site]\ntariff = [{price_per_mwh = 200}]\n"
FLAT += "unbilled = [{name = 'a meter', per_month = 50}]"


def advice_and_page(folder, *flags):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_options, "CARE", (4,))
        assert main(["advise", "--out", str(folder / "out"), *TINY, *map(str, flags)]) == 0
    page = re.sub('"data:[^"]+"', "", (folder / "out/report.html").read_text(encoding="utf-8"))
    return json.loads((folder / "out/advice.json").read_bytes()), page


def yard(folder):
    """A building takes 20 kW. Two vans come at 09:00 for 12 kWh each, and leave at 15:00."""
    arrival = HOURS[9::24].repeat(2)
    log = {"arrival": arrival, "departure": arrival + pd.Timedelta("6h"), "energy_kwh": 12}
    pd.DataFrame(log).to_csv(folder / "log.csv", index=False)
    pd.DataFrame({"time": HOURS, "kw": 20}).to_csv(folder / "load.csv", index=False)
    grams = np.where((HOURS.hour >= 12) & (HOURS.hour < 14), 100, 500)
    pd.DataFrame({"time": HOURS, "gCO2/kWh": grams}).to_csv(folder / "co2.csv", index=False)
    (folder / "site.toml").write_text(SITE)
    (folder / "flat.toml").write_text(FLAT)
    return "--env", folder / "site.toml"


@pytest.fixture(scope="module")
def asked(tmp_path_factory):
    folder = tmp_path_factory.mktemp("yard")
    flags = [*yard(folder), "--tariff", folder / "site.toml", folder / "flat.toml"]
    flags += ["--battery-cost", 300, "--battery-sizes", 10, "--years", 2, "--discount-rate", 0.1]
    flags += ["--chargers", 1, "--charger-cost", 2000, "--charger-sizes", 2]
    return advice_and_page(folder, *flags)


def test_a_batterys_payback_is_that_of_one_cycle_a_day(asked):
    none, battery = asked[0]["sizing"]["battery"]["sizes"]
    saving = 365 * (10 * 0.95 * 0.3 - 10 / 0.95 * 0.1)  # 656.04
    assert (none["saving"], battery["investment"]) == (0, 3000)
    assert battery["saving"] == pytest.approx(saving, rel=1e-3)
    assert battery["payback_years"] == pytest.approx(4.573, abs=0.005)
    worth = saving / 1.1 + saving / 1.21 - 3000
    assert battery["net_present_value"] == pytest.approx(worth, rel=1e-3)
    assert "None of these sizes earns its price within 2 years" in asked[1]


def test_a_second_charger_earns_what_its_van_needs_less_the_energy(asked):
    one, two = asked[0]["sizing"]["charger"]["sizes"]
    assert (one["turned_away_share"], two["turned_away_share"]) == (0.5, 0)
    assert two["saving"] == pytest.approx(365 * 12 * (1 - 0.3))
    assert two["bill_saving"] == pytest.approx(-365 * 12 * 0.3) and "is not cash" in asked[1]
    assert "50.0% of the vehicles find none free" in asked[1]
    assert "The best size is 2 chargers" in asked[1] and "pays back in 0.7 years" in asked[1]


def test_tariffs_are_compared_by_the_whole_sites_bill(asked):
    by_time, flat = asked[0]["tariffs"]
    assert by_time["bill"] == pytest.approx(365 * (20 * (6 * 0.1 + 18 * 0.3) + 12 * 0.3))
    assert (flat["bill"], flat["unbilled"]) == pytest.approx((365 * 492 * 0.2, 600))
    assert '<p class="lead">flat, with a bill of 36,516' in asked[1] and "<i>yard" not in asked[1]
    (week,) = asked[0]["tariff"]["weeks"]
    assert week["price_per_kwh"] == [[0.1] * 6 + [0.3] * 18] * 7


def test_a_price_on_carbon_moves_the_charging_and_the_lead_adds_up(tmp_path, capsys):
    flags = [*yard(tmp_path), "--carbon", tmp_path / "co2.csv"]
    advice, page = advice_and_page(tmp_path, *flags, "--carbon-price", 100)
    tonnes = 6 * 24 * np.array([500, 100, 100]) / 1e6  # in six test days
    assert [advice[name]["tonnes"] for name in ("now", "smart", "limit")] == pytest.approx(tonnes)
    assert advice["now"]["cost"] == pytest.approx(advice["smart"]["cost"])
    assert advice["saving"]["money"] == pytest.approx(5.76)
    assert advice["year"]["tonnes_saved"] == pytest.approx(365 * 24 * 400e-6)
    assert "The saving is 0.00 off the bill, plus 5.76 for carbon." in page
    assert "carbon price = 100" in refusal(
        capsys, "advise", "--out", tmp_path / "out", *TINY, *flags
    )


def test_a_planned_office_on_a_rate_record_takes_one_command(tmp_path):
    record = {
        "name": "Made up",
        "energyratestructure": [[{"rate": 0.2, "max": 900}, {"rate": 0.1}]],
        **dict.fromkeys(("energyweekdayschedule", "energyweekendschedule"), [[0] * 24] * 12),
        "flatdemandstructure": [[{"rate": 0, "max": 20}, {"rate": 15}]],
        "flatdemandmonths": [0] * 12,
        "fixedchargefirstmeter": 2,
        "fixedchargeunits": "$/day",
    }
    (tmp_path / "rate.json").write_text(json.dumps(record))
    flags = ["--kind", "office", "--chargers", 20, "--tariff", tmp_path / "rate.json"]
    advice, page = advice_and_page(tmp_path, *flags, "--set", "generator.days=14")
    assert "20 chargers at an office</h1>" in page and not re.search(r"\blog\b", page)
    plugged_in = np.reshape(advice["pattern"]["plugged_in"], (7, 24))
    assert 10 < plugged_in[:4, 10].mean() <= 20 and plugged_in[:, :3].max() < 1
    (month,) = advice["months"]
    for side in ("now", "smart"):
        billed_kw = month["billed_kw"][side]["demand_1"]
        assert month[side]["demand_1"] == pytest.approx(15 * (billed_kw - 20))
    assert advice["tariff"]["unbilled"][0]["now"] == pytest.approx(730)
    assert not advice["policy"]["learner_error"]
    assert "only a bound" in page and advice["currency"] == "USD"
    off, missed = re.search(r"is (\S+)\sUSD off the bill(?:, less (\S+)\sUSD)?", page).groups("0")
    now, smart, saved = re.findall(r"(?:add |<b>)([\d,.]+)\sUSD", unescape(page))[:3]
    now, smart, saved, off, missed = (
        float(n.replace(",", "")) for n in (now, smart, saved, off, missed)
    )
    assert (now - smart, off - missed) == pytest.approx((off, saved))


def test_one_tariffs_holidays_are_not_anothers(tmp_path):
    (tmp_path / "a.toml").write_text(FLAT + "\nholidays = 'US'")
    (tmp_path / "b.toml").write_text(FLAT)
    station = load_station("workplace", {"holidays": "12-25"})
    tariffs = read_tariffs([tmp_path / "a.toml", tmp_path / "b.toml"], station)
    assert [each.site["holidays"] for each in tariffs] == ["US", ("12-25",)]


def stays_of(**questions):
    overrides = planned_site(Questions(**questions), None, {}).overrides | {"generator.days": 56}
    return whole_timeline(load_station("workplace", overrides)), overrides


def test_a_fleet_comes_whole_on_each_workday_and_nobody_may_be_short():
    days, overrides = stays_of(vehicles=7, daily_km=200, hours="19:00-05:00")
    arrival, departure = days.times[days.stays.arrival], days.times[days.stays.departure - 1]
    assert {*pd.Series(arrival.date).value_counts()} == {7} and arrival.day_of_week.max() == 4
    assert {*arrival.hour} == {19} and departure.hour.max() == 4 and not days.turned_away.any()
    assert 40 <= days.stays.energy_kwh.min() < days.stays.energy_kwh.max() <= 60
    case = read_case(resolve("workplace", "linear", overrides), False)
    assert (case.drivers, round(case.short_limit, 8)) == ("exact", 0)


@pytest.mark.parametrize(
    ("kind", "busy_hours", "stays_a_day"),
    [
        ("office", range(8, 13), 0.8),
        ("homes", (22, 23, 0, 1, 2), 0.4),
        ("public", range(10, 18), 2),
    ],
)
def test_each_kind_is_busy_at_its_own_hours(kind, busy_hours, stays_a_day):
    days, _ = stays_of(kind=kind, chargers=40)
    assert pd.Series(days.plugged_in()).groupby(days.times.hour).mean().idxmax() in busy_hours
    assert len(days.stays.id) / 56 / 40 == pytest.approx(stays_a_day, rel=0.2)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--kind office", "needs a size"),
        ("--kind office --chargers 3 --daily-km 5", "needs --kind depot"),
        ("--vehicles 3 --hours 18", "such as 18-6"),
        ("--vehicles 3 --daily-km 900 --max-kw 7", "Raise --max-kw"),
        ("--kind homes --chargers 3 --sessions log.csv", "this one has a log"),
        ("--vehicles 3 --arrival-scale 2", "fixed size"),
        ("--battery-sizes 10", "needs --battery-cost"),
        ("--carbon-price 50", "needs --carbon"),
        ("--charger-cost 5 --set generator.days=9", "give --chargers"),
        ("--connection-cost 5 --set generator.days=9", "connection_kw"),
    ],
)
def test_a_question_that_cannot_be_answered_is_refused_at_once(tmp_path, capsys, flags, message):
    assert message in refusal(capsys, "advise", "--out", tmp_path / "out", *flags.split())
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("header", "value"),
    [
        ("Carbon Intensity gCO₂eq/kWh (direct)", 400),
        ("co2 (kg/MWh)", 400),
        ("intensity_kg_per_kWh", 0.4),
        ("tCO2/MWh", 0.4),
        ("MOER lbs/MWh", 881.849),
        ("value", 400),
    ],
)
def test_an_intensity_is_read_in_its_own_unit(tmp_path, header, value):
    table = pd.DataFrame({"time": HOURS, header: value})
    (table if header == "value" else table.assign(share=55)).to_csv(tmp_path / "c.csv", index=False)
    series, notes = read_intensity([tmp_path / "c.csv"], ReadOptions(price_unit="kWh"))
    assert series.to_numpy() == pytest.approx(400) and bool(notes) == (header == "value")


def test_an_intensity_of_another_year_stands_in_by_month_and_hour():
    days, _ = stays_of(kind="public", chargers=2)
    times = pd.date_range("2021-02-01", "2021-04-01", freq="h", tz="UTC", inclusive="left")
    carbon = carbon_of(pd.Series(100.0 * times.month + times.hour, times), days, 0)
    grams = pd.Series(1000 * carbon.tonnes_per_mwh, days.times)
    assert grams["2024-02-03 07:15Z"] == pytest.approx(207) and carbon.filled_share == 1
    assert grams["2024-01-03 07:15Z"] == pytest.approx((28 * 207 + 31 * 307) / 59)
