"""`evcs advise`, on a depot whose answers can be worked out by hand, and on the campus."""

import json
import re
import shutil
from html import unescape
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from regulars import garage, regulars_log
from stations import real_timeline
from tiny_runs import refusal

import evcs_torch
from evcs_torch.advice import _options
from evcs_torch.advice._capacity import busier, capacity_of
from evcs_torch.advice._case import read_case
from evcs_torch.advice._options import Option, choose
from evcs_torch.advice._words import _charge_name
from evcs_torch.cli._main import main
from evcs_torch.data._tariff import DemandCharge
from evcs_torch.runs._settings import resolve

TINY = ["--workers", "1", "--steps", "3000", "--set", "num_envs=16"]
NIGHT_RATE = "[{price_per_mwh = 100}, {price_per_mwh = 200, start_hour = 6, end_hour = 22}]"


@pytest.fixture(scope="module", autouse=True)
def two_cares():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_options, "CARE", (1, 8))
        yield


def depot(folder, days=16, tariff=NIGHT_RATE, site="drivers = 'exact'", statements=False):
    """Four vans each take 12 kWh between 18:00 and 06:00."""
    evenings = pd.date_range("2024-03-01T18:00Z", periods=days).repeat(4)
    log = pd.DataFrame({"arrival": evenings, "departure": evenings + pd.Timedelta("12h")})
    log["energy_kwh"] = 12
    if statements:
        log = log.assign(stated_departure=log.departure, stated_kwh=12)
    log.to_csv(folder / "log.csv", index=False)
    (folder / "site.toml").write_text(
        f"[site]\nslot_minutes = 60\nmax_kw = 6\nmarket_share = 0\ntariff = {tariff}\n{site}\n"
        "[data]\nsessions = 'log.csv'\ntimezone = 'UTC'\n"
    )
    return ["advise", "--env", str(folder / "site.toml"), "--out", str(folder / "out"), *TINY]


def advice_of(command):
    assert main(command) == 0
    return json.loads(Path(command[command.index("--out") + 1], "advice.json").read_bytes())


@pytest.fixture(scope="module")
def advised(tmp_path_factory):
    folder = tmp_path_factory.mktemp("depot")
    command = depot(folder)
    return folder, command, advice_of([*command, "--currency", "<b>kr"])


@pytest.fixture
def again(advised, tmp_path):
    """A copy of that folder, which a test may spoil."""
    shutil.copytree(advised[0] / "out", tmp_path / "out")
    return tmp_path / "out", depot(tmp_path)


def test_the_saving_is_the_gap_between_the_rates(advised):
    advice = advised[2]
    energy_kwh = 48 * 8
    assert (advice["days"]["test"]["first"], advice["energy_kwh"]) == ("2024-03-09", energy_kwh)
    assert advice["now"]["cost"] == pytest.approx(0.3 * energy_kwh)
    assert advice["smart"]["cost"] == advice["limit"]["cost"] == pytest.approx(0.1 * energy_kwh)
    saving = advice["saving"]
    assert (saving["per_kwh"], saving["share"]) == pytest.approx((0.2, 2 / 3))
    assert saving["money_interval"] == pytest.approx([0.2 * energy_kwh] * 2)  # all days are alike
    assert advice["year"]["saving"] == pytest.approx(0.2 * 48 * 365)
    assert advice["smart"]["short_share"] == 0 and advice["name"] == "log.csv"
    assert advice["policy"]["name"] == "latest"  # the simplest of those that save it all


def test_the_connection_is_what_the_night_can_hold(advised):
    found = advised[2]["connection"]
    assert (found["uncontrolled_peak_kw"], found["smallest_kw"]) == (24, 4)  # 48 kWh in 12 hours
    # 24 kW fill 24 vans, and a few more get over nine tenths.
    assert 6 <= found["most_vehicles"] <= 6 / 0.9 and found["ports_needed"] >= 24
    assert (found["ports"], found["most_on_these_ports"], found["checked_kw"]) == (4, 1, 0)


def test_the_connection_is_found_on_the_earlier_days_and_checked_on_the_test_days(tmp_path):
    depot(tmp_path, site="drivers = 'exact'\nports = 5")
    log = pd.read_csv(tmp_path / "log.csv")
    log.loc[32:, "energy_kwh"] = 18
    log.to_csv(tmp_path / "log.csv", index=False)
    found = capacity_of(read_case(resolve(tmp_path / "site.toml", "linear", {}), False))
    assert (found.smallest_kw, found.checked_kw) == (4, 1)  # 48 of 72 kWh, shared evenly
    assert found.most_vehicles == found.most_on_these_ports <= 1.25 < found.most_with_more_ports


def test_advice_of_an_earlier_release_is_billed_again_and_keeps_its_policies(again, advised):
    out, command = again
    record = json.loads((out / ".advice/inputs.json").read_bytes())
    new = ("results", "carbon", "carbon price", "site.holidays", "site.unbilled")
    record = {key: each for key, each in record.items() if key not in new}
    for period in record["site.tariff"]:
        del period["tiers"], period["tiers_per"], period["planned_per_mwh"]
    (out / ".advice/inputs.json").write_text(json.dumps(record))
    (out / ".advice/capacity.json").write_text("{}")
    weights = {path: path.read_bytes() for path in out.glob("options/*/*.safetensors")}
    assert advice_of(command)["year"] == advised[2]["year"]
    assert weights and weights == {path: path.read_bytes() for path in weights}


def test_the_chosen_policy_is_ready_for_the_controller(advised):
    controller = evcs_torch.load(advised[2]["policy"]["folder"])
    van = [{"id": "A", "energy_kwh": 12, "departure": "2024-05-02T06:00Z"}]
    for time, kw in (("2024-05-01T18:00Z", 0), ("2024-05-02T04:00Z", 6)):
        assert controller.dispatch(time, None, van)["kw"] == {"A": kw}


def test_the_page_has_the_figures_and_keeps_the_users_text_as_text(advised):
    page = (advised[0] / "out/report.html").read_text(encoding="utf-8")
    assert "<b>kr" not in page and "76.80\N{NO-BREAK SPACE}<b>kr" in unescape(page)
    assert page.count('src="data:image/svg') == 6 and "http" not in page.replace("http-equiv", "")
    assert "scaled up from test days in only 1 of the 12 months" in page
    assert not re.search(r"\bcare\b|>Limit<|pay\?|cheapest\?|CO₂", re.sub('"data:[^"]+"', "", page))
    assert "The data is too short" in page and "statements, so these are generated" in page


def test_only_what_is_missing_is_worked_out_again(advised, again):
    out, command = again
    (lost := out / ".advice/test-latest-exact-care1.json").unlink()
    (out / "options/planner-exact-care1/.0.partial").touch()  # which any fit would clear away
    (out / "report.html").unlink()
    before = {path: path.stat().st_mtime_ns for path in out.glob(".advice/*-*.json")}
    advice = advice_of(command)
    assert lost.exists() and (out / "options/planner-exact-care1/.0.partial").exists()
    assert before == {path: path.stat().st_mtime_ns for path in before}
    assert advice["saving"] == advised[2]["saving"] and advice["currency"] is None


def test_other_work_is_never_replaced_unasked(again, capsys, tmp_path):
    out, command = again
    assert "site.max_kw = 6.0, not 11" in refusal(capsys, *command, "--max-kw", "11")
    battery = ["--set", "battery={capacity_kwh = 50, max_kw = 10}"]
    assert "site.battery.capacity_kwh = None, not 50" in refusal(capsys, *command, *battery)
    schedule = ["--schedule", out / "report.html"]
    assert "part of the advice" in refusal(capsys, "evaluate", "immediate", *schedule)
    (out / "policy/run.json").write_text("{}")
    assert "holds another run" in refusal(capsys, *command)
    assert "it had other sessions" in refusal(capsys, *depot(tmp_path, days=17))
    shutil.rmtree(out / ".advice")
    assert "report.html exists" in refusal(capsys, *command)


def test_a_flat_rate_leaves_nothing_to_gain_and_overwriting_spares_other_files(again, tmp_path):
    (own := again[0] / "options/notes.txt").write_text("mine")
    command = depot(tmp_path, days=8, tariff="[{price_per_mwh = 100}]")
    advice = advice_of([*command, "--overwrite"])
    assert advice["policy"]["name"] == "immediate" and advice["saving"]["money"] == 0
    assert any(text.startswith("There is nothing to gain") for text in advice["warnings"])
    assert own.read_text() == "mine"


def test_too_few_days_are_refused(tmp_path, capsys):
    assert "too few" in refusal(capsys, *depot(tmp_path, days=2))
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("site", "statements", "was_asked", "drivers"),
    [
        ("", False, False, "unknown"),
        ("", True, False, "stated"),
        ("drivers = 'stated'", False, False, "unknown"),
        ("drivers = 'stated'", False, True, "stated"),
        ("drivers = 'exact'", True, False, "exact"),
    ],
)
def test_the_headline_assumes_only_what_the_site_knows(
    tmp_path, site, statements, was_asked, drivers
):
    depot(tmp_path, site=site, statements=statements)
    case = read_case(resolve(tmp_path / "site.toml", "linear", {}), was_asked)
    assert case.drivers == case.test.site.drivers == drivers
    assert case.test.generated == (drivers == "stated" and not statements)


def test_the_parts_begin_with_a_month(tmp_path):
    depot(tmp_path, days=300)
    days = read_case(resolve(tmp_path / "site.toml", "linear", {}), False).days["exact"]
    starts = [str(part.times[part.day_start[part.used.argmax()]].date()) for part in days]
    assert starts == ["2024-03-01", "2024-07-01", "2024-08-01"]


@pytest.mark.parametrize(
    ("short_now", "others", "chosen"),
    [
        (0, [(50, 0, 0.016), (70, 0, 0.01)], 2),  # the cheapest leaves too many short
        (0, [(50, 30, 0.01), (70, 0, 0.01)], 2),  # it is cheap only by delivering less
        (0, [(70, 0, 0), (69.999, 0, 0)], 1),
        (0, [(101, 0, 0)], 0),
        (0.05, [(50, 0, 0.06), (70, 0, 0.05)], 2),
    ],
)
def test_the_choice(short_now, others, chosen):
    figures = [(100, 0, short_now), *others]
    validations = {
        Option("planner", "stated", number): SimpleNamespace(cost=a, unmet_kwh=b, short_share=c)
        for number, (a, b, c) in enumerate(figures)
    }
    assert choose(SimpleNamespace(shortfall_per_kwh=1, short_aim=0.015), validations).care == chosen


def test_more_vehicles_come_on_the_same_weekdays_and_at_the_same_hours():
    timeline = real_timeline(0, days=21, per_day=10)
    busy = busier(timeline, 2.5)
    assert len(busy.stays.id) == pytest.approx(2.5 * len(timeline.stays.id), abs=1)
    first = dict(zip(timeline.stays.id, timeline.stays.arrival, strict=True))
    moved = busy.stays.arrival - np.array([first[name] for name in busy.stays.id])
    assert not (moved % (7 * 96)).any() and (moved != 0).mean() > 0.5


def test_a_charge_is_named_by_when_it_counts():
    charge = DemandCharge(per_kw=1, start_hour=16.5, weekdays=[1, 2, 3, 7], months=[1, 2, 6, 12])
    name = _charge_name(charge).replace("\N{EN DASH}", "-")
    assert name == "Demand charge, 16:30-24:00, Sun-Wed, Jun Dec-Feb"


def test_on_the_campus_the_figures_are_those_of_the_policy_in_the_folder(tmp_path):
    command = ["advise", "--env", "campus", "--set", "generator.days=21", "--out", str(tmp_path)]
    advice = advice_of([*command, *TINY])
    result = evcs_torch.evaluate(tmp_path / "policy")
    assert (
        advice["policy"]["name"] != "immediate" and result.days == advice["days"]["test"]["count"]
    )
    assert advice["smart"]["cost"] == pytest.approx(result.cost)
    saving = result.immediate_cost - result.cost - result.unmet_kwh  # at 1 a kWh
    assert advice["saving"]["money"] == pytest.approx(saving, rel=1e-4)
    by_line = sum(sum(month["smart"].values()) for month in advice["months"])
    assert by_line == pytest.approx(result.cost)
    assert advice["drivers"] == "stated" and "are generated" in advice["warnings"][0]
    assert advice["warnings"][0].startswith("No log and no kind of site")
    assert advice["name"].startswith("An office with solar")


def test_a_log_that_names_drivers_gets_the_gradient_learner_under_the_promise(tmp_path):
    station = garage(tmp_path, regulars_log(40), "slot_minutes = 60")
    command = ["advise", "--env", str(station), "--out", str(tmp_path / "out"), "--workers", "1"]
    command += ["--steps", "300", "--set", "num_envs=4"]
    advice = advice_of([*command, "--max-short-share", "0.04"])
    assert (advice["short_limit"], advice["short_aim"]) == (0.04, 0.03)
    assert (advice["policy"]["learner"], advice["policy"]["habits"]) == ("gradient", True)
    options = {each["policy"]: each for each in advice["options"]}
    assert options["timer"]["promised"] and options["learner"]["promised"]
    assert advice["saving"]["money"] > 0.5 * advice["limit"]["saving"]["money"]
    assert "past_stays" in (tmp_path / "out/report.html").read_text(encoding="utf-8")
