"""Files and slips that could give a wrong bill or misleading advice. All in `cases` are made up."""

import re
from html import unescape
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest

import evcs_torch
from evcs_torch.advice import _options
from evcs_torch.advice._advise import advise
from evcs_torch.advice._case import read_case
from evcs_torch.advice._cautions import _no_gain, _trade_off
from evcs_torch.advice._options import Option, choose, nearest_miss
from evcs_torch.reading._notes import is_warning
from evcs_torch.runs._settings import resolve

CASES = Path(__file__).parent / "cases"
DEPOT = {"sessions": CASES / "depot.csv", "timezone": "America/Los_Angeles"}
TINY = {"steps": 3000, "num_envs": 16, "slot_minutes": 60}


def advice_and_page(env, folder, **settings):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_options, "CARE", (1,))
        advice = advise(env, "linear", TINY | settings, folder / "out", 1, False, "")
    return advice, unescape((folder / "out/report.html").read_text(encoding="utf-8"))


def warnings_of(env="workplace", **settings):
    settings = settings if "sessions" in settings else {"generator.days": 8, **settings}
    notes = evcs_torch.evaluate("immediate", env, days="all", **settings).notes
    return " ".join(filter(is_warning, notes))


def test_the_depot_has_two_bills_and_generated_errors_are_called_a_loss(tmp_path):
    column = {"power_column": "Charger power (kW)"}
    advice, page = advice_and_page(CASES / "depot.toml", tmp_path, **DEPOT, **column)
    assert [(m["month"], m["days"]) for m in advice["months"]] == [("2024-03", 31), ("2024-04", 30)]
    assert any("2 monthly bill(s)" in text for text in advice["warnings"])
    asking = advice["knowledge"]["stated"]
    assert asking["if_followed"]["money_interval"][1] < 0 == asking["over_unknown"]["money"]
    assert "no clear gain" not in page and "err like office workers would lose" in page


def test_a_likely_column_of_power_is_named_in_place_of_one_rate_for_all():
    text = warnings_of(CASES / "depot.toml", **DEPOT)
    assert "give --power-column 'Charger power (kW)'" in text and "--max-kw" not in text
    assert not warnings_of(CASES / "depot.toml", power_column="Charger power (kW)", **DEPOT)


@pytest.mark.parametrize(
    ("name", "is_named"),
    [("kW", True), ("Ladeleistung", True), ("Average power (kW)", False), ("Price per kW", False)],
)
def test_a_column_of_power_is_named_even_if_nothing_is_cut(tmp_path, name, is_named):
    log = f"Plug in,Plug out,Energy (kWh),{name}\n2024-03-01 18:00,2024-03-02 06:00,9,11\n"
    (tmp_path / "log.csv").write_text(log)
    result = evcs_torch.evaluate("immediate", sessions=tmp_path / "log.csv", timezone="UTC")
    assert any("Took no top rate" in note and name in note for note in result.notes) == is_named


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("gap", "covers 21:00 to 22:00 (first on Monday 2024-01-01), so energy is free for 4.2%"),
        ("per-kwh", "0.15 per kWh is 150 per MWh"),
        ("no-market-share", "set market_share = 0"),
    ],
)
def test_a_slip_in_a_tariff_gets_a_warning(name, text):
    assert text in warnings_of(CASES / f"{name}.toml")


DAY, NIGHT = {"start_hour": 6, "end_hour": 22}, {"start_hour": 22, "end_hour": 6}


@pytest.mark.parametrize(
    ("settings", "text"),
    [
        ({"tariff": [{"price_per_mwh": 90, "weekdays": [1, 2, 3, 4, 5]}]}, "first on Saturday"),
        ({"tariff": [{"price_per_mwh": 90, **DAY}, {"price_per_mwh": 0.05, **NIGHT}]}, "per kWh"),
        ({"tariff": [{"price_per_mwh": 90}], "export_price_per_mwh": 0.04}, "export_price"),
        ({"tariff": []}, "all energy is free"),
        ({"tariff": [{"price_per_mwh": 90, **DAY}, {"price_per_mwh": 0, **NIGHT}]}, None),
        ({"tariff": [{"price_per_mwh": 3, **DAY}], "market_share": 0.9}, None),  # a small fee
    ],
)
def test_other_slips_of_those_kinds_and_what_is_none(settings, text):
    found = warnings_of(**{"market_share": 0, **settings})
    assert text in found if text else not found


def test_the_built_in_tariff_gets_no_warning():
    assert not warnings_of("campus")


def test_the_tariff_in_the_guide_gets_no_warning(tmp_path):
    guide = (Path(__file__).parents[2] / "docs/advise.md").read_text(encoding="utf-8")
    (text,) = re.findall(r"^```toml\n(.*?)^```$", guide, re.S | re.M)
    (tmp_path / "tariff.toml").write_text(text)
    assert not warnings_of(tmp_path / "tariff.toml", market_share=0)  # as `--tariff` sets it


def night_rate_log(folder, days, early=(), stating=()):
    """Four vans a night. On the `early` nights one leaves at 20:00, before the cheap hours."""
    arrival = pd.date_range("2024-03-01T18:00Z", periods=days).repeat(4)
    log = pd.DataFrame({"arrival": arrival, "departure": arrival + pd.Timedelta("12h")})
    log.loc[[4 * night for night in early], "departure"] -= pd.Timedelta("10h")
    if stating:
        log["stated_departure"] = log.departure.where((log.index // 4).isin(stating))
    log.assign(energy_kwh=12).to_csv(folder / "log.csv", index=False)
    tariff = [{"price_per_mwh": 300, **DAY}, {"price_per_mwh": 100, **NIGHT}]
    return {"sessions": folder / "log.csv", "timezone": "UTC", "market_share": 0, "tariff": tariff}


def test_statements_on_only_some_days_are_used_and_none_are_generated(tmp_path):
    settings = night_rate_log(tmp_path, 28, stating=range(20, 28))
    advice, page = advice_and_page("workplace", tmp_path, **settings)
    assert advice["drivers"] == "stated"
    assert not advice["knowledge"]["stated"]["generated_statements"]
    assert "holds no statements" not in page and "planned in 32 of" in page
    assert "none on the training or validation days" in page


def test_acn_data_has_statements(reference_data):
    log = {"sessions": reference_data / "charging/acn-office.json"}
    case = read_case(resolve("workplace", "linear", log), False)
    assert case.has_statements and case.drivers == "stated"


def test_a_policy_that_lost_by_one_short_driver_is_stated_as_a_trade_off(tmp_path):
    settings = night_rate_log(tmp_path, 28, early=[9])
    advice, page = advice_and_page("workplace", tmp_path, **settings)
    missed = advice["trade_off"]
    assert advice["policy"]["name"] == "immediate" and "nothing to gain" not in page
    assert (missed["validation_short"], missed["validation_stays"]) == (1, 24)
    assert missed["saving"]["share"] == pytest.approx(2 / 3) and missed["short_share"] == 0
    assert "left 1 of 24 drivers short there (4.2%)" in page and "too small to choose" in page
    assert "--max-short-share 0.056 or more" in page


@pytest.mark.parametrize(
    ("others", "missed"),
    [
        ([(40, 0.2), (50, 0.02), (99.5, 0.016)], 2),  # the last saves next to nothing
        ([(50, 0.01), (45, 0.02)], None),  # little more than the chosen one
        ([(50, 0.01), (30, 0.02)], 2),
        ([(120, 0.3)], None),
    ],
)
def test_the_nearest_miss(others, missed):
    validations = {
        Option("planner" if number else "immediate", "stated", number): SimpleNamespace(
            cost=cost, unmet_kwh=0, short_share=short
        )
        for number, (cost, short) in enumerate([(100, 0), *others])
    }
    case = SimpleNamespace(shortfall_per_kwh=1, short_aim=0.015)
    found = nearest_miss(case, validations, choose(case, validations))
    assert (found and found.care) == missed


@pytest.mark.parametrize(
    ("chosen", "rival", "result"),
    [
        ("threshold", "A bolder setting of the chosen policy saved", "that setting saved 57.00"),
        ("planner", "Another policy saved", "that policy ('Peak limiter') saved 57.00"),
    ],
)
def test_a_trade_off_tells_another_setting_from_another_policy(chosen, rival, result):
    missed = {"policy": "threshold", "saving": {"money": 57, "share": 0.57}, "short_share": 0.07}
    missed |= {"validation": {"short_share": 0.08}, "validation_short": 80, "promised": False}
    missed |= {"validation_stays": 1000, "allowed_short_share": 0.015, "may_be_chance": False}
    (text,) = _trade_off({"trade_off": missed, "policy": {"name": chosen}, "currency": None})
    assert rival in text and result in text


def test_no_warning_denies_a_saving_that_the_table_shows():
    gain = {"money": 57, "share": 0.57, "money_interval": [40, 74]}
    option = {"policy": "latest", "saving": gain, "short_share": 0.01, "folder": "there"}
    advice = {"saving": {"money": 0}, "now": {"net_cost": 100}, "limit": {"saving": gain}}
    advice |= {
        "trade_off": None,
        "policy": {"name": "immediate"},
        "currency": None,
        "short_limit": 0.02,
    }
    (text,) = _no_gain(advice | {"options": [option]})
    assert "too short to choose" in text and "saved 57.00 (57%)" in text
    assert "nothing to gain" in _no_gain(advice | {"options": [option | {"short_share": 0.1}]})[0]
