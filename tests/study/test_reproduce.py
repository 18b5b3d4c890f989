import json
from datetime import date
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from studies import in_this_process

from evcs_torch import InputError
from evcs_torch.cli._main import main
from evcs_torch.envs._station import load_station
from evcs_torch.runs._run import open_run
from evcs_torch.study._report._intervals import Estimate
from evcs_torch.study._reproduce._claims import cheaper, little_loss, weight_findings
from evcs_torch.study._reproduce._days import paper_days
from evcs_torch.study._reproduce._measured import PAPER_WEIGHTS

FEATURES = ["price", *(f"laxity_{laxity}" for laxity in range(12)), "laxity_12_up"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    out = tmp_path_factory.mktemp("paper")
    with in_this_process():
        assert main(["reproduce", "--steps", "1000", "--seeds", "1", "--out", str(out)]) == 0
    return out


def run_of(folder, method):
    runs = pd.read_csv(folder / "results.csv").query("max_laxity == 12").set_index("agent")
    return open_run(folder / "runs" / runs.name[method])


def days_of(part):
    return [day.date().isoformat() for day in part.times[part.day_start[:-1][part.used]]]


def test_the_runs_have_the_paper_s_settings(folder):
    manifest = run_of(folder, "alg2-paper").manifest
    task, keywords = manifest.settings.task, manifest.settings.agent.hyperparameters
    assert list(manifest.feature_names) == FEATURES
    assert (task.action, task.reward, task.tame_spikes) == ("total", "cost", False)
    assert (keywords["update"], keywords["gamma"]) == ("paper", 1)
    forms = [run_of(folder, name).manifest.actor.binary for name in ("qe-binary", "qe-real")]
    assert forms == [True, False]


def test_each_learning_rate_is_the_cheapest_on_the_validation_days(folder):
    for method, tried in pd.read_csv(folder / "tuning.csv").groupby("method"):
        run = run_of(folder, method)
        used = tried[tried.chosen].learning_rate.item()
        assert run.manifest.settings.agent.hyperparameters["learning_rate"] == used
        assert run.checkpoint.progress.kept.cost == pytest.approx(tried.validation_cost.min())


def test_weights_are_the_slope_of_the_action_in_the_paper_s_units(folder):
    run = run_of(folder, "alg2-default")
    scaling, scaled = run.manifest.scaling, run.checkpoint.progress.history[-1].weights
    weights = pd.read_csv(folder / "weights.csv").query("method == 'alg2-default'")
    weights = weights.set_index("feature").weight

    prices = scaling.usual_price_per_mwh + np.array([-0.001, 0.001])
    seen = np.arcsinh(prices / scaling.price_per_mwh) / scaling.context_std[0]
    assert weights["price"] == pytest.approx(scaled["price"] * np.diff(seen).item() / 0.002)
    vehicles_per_unit = 2 ** round(np.log2(scaling.vehicles / 4))
    assert weights["laxity_3"] == pytest.approx(scaled["laxity_3"] / vehicles_per_unit)


def test_the_tables_and_the_page_agree_with_the_runs(folder):
    cost = pd.read_csv(folder / "results.csv").query("max_laxity == 12").set_index("agent").cost
    table = pd.read_csv(folder / "test-days.csv").set_index("row").drop(columns="format")
    claims = json.loads((folder / "claims.json").read_text())["claims"]
    page = (folder / "report.html").read_text(encoding="utf-8")

    assert table.shape[1] == 5 + 1
    assert table.loc["QE, binary"].iloc[:5].sum() == pytest.approx(-cost["qe-binary"])
    percent = 100 * (1 - cost["alg2-paper"] / cost["qe-binary"])
    row = "Increase (%): Algorithm 2, the paper's update, over QE, binary"
    assert table.average[row] == pytest.approx(percent)
    assert claims[0]["measured"].startswith(f"{abs(percent):.2f}%")
    assert len(claims) == 6 * 2
    assert all(claim["measured"] in page for claim in claims)
    assert page.count("<img") == 5
    # The means of the published rates before noon.
    arrivals = pd.read_csv(folder / "arrivals.csv")[["emergent", "normal", "residential"]]
    assert arrivals.iloc[:12].mean().tolist() == pytest.approx([11.4, 10.0, 6.7], rel=0.1)


def test_days_have_96_slots_and_hourly_prices(tmp_path):
    times = pd.date_range("2024-03-01", "2024-04-05", freq="15min", tz="America/Chicago")[:-1]
    prices = {"time": times.map(pd.Timestamp.isoformat), "price": times.hour + times.minute}
    pd.DataFrame(prices).to_csv(tmp_path / "prices.csv", index=False)
    station = load_station("paper", {"prices": tmp_path / "prices.csv"})

    days = paper_days(station, date(2024, 3, 3))

    train, validation, test = map(days_of, days)
    assert (len(train), train[0], "2024-03-10" in train) == (16, "2024-03-03", False)
    assert validation == [f"2024-03-{day}" for day in range(20, 24)]
    assert test == [f"2024-03-{day}" for day in range(24, 29)]
    assert days.test.price[:8].tolist() == [22.5] * 4 + [23.5] * 4
    with pytest.raises(InputError, match="needs 25 whole days of prices, and there are 16"):
        paper_days(station, date(2024, 3, 20))


def test_real_prices_give_the_days(reference_data):
    file = reference_data / "prices/ercot-real-time-2021-02.csv"
    days = paper_days(load_station("paper", {"prices": file, "node": "HB_HOUSTON"}), None)
    assert days_of(days.test) == [f"2021-02-{day}" for day in range(21, 26)]
    assert days.test.price[: 28 * 96].mean() == pytest.approx(1516.4097, abs=1e-3)


@pytest.mark.parametrize(
    ("signs", "verdict"), [((1, 1), "held"), ((1, -1), "partly"), ((-1, -1), "not held")]
)
def test_the_paper_s_own_weights_pass_the_rules_and_their_opposites_fail(signs, verdict):
    rows = [
        {"seed": seed, "feature": feature, "weight": sign * weight}
        for seed, sign in enumerate(signs)
        for feature, weight in zip(FEATURES, PAPER_WEIGHTS, strict=True)
    ]
    assert [found for found, _ in weight_findings(pd.DataFrame(rows))] == [verdict] * 3


def pool(cost=100.0, captured=0.5):
    figures = {"cost": cost, "optimal_cost": 80.0}
    return SimpleNamespace(runs={0: None}, mean=figures.get, captured=Estimate(captured, None, 3))


@pytest.mark.parametrize(
    ("cost", "interval", "verdict", "text"),
    [
        (95, (0.1, 0.4), "held", "5.00% less (beyond noise)"),
        (98, (0.05, 0.2), "partly", "2.00% less (beyond noise)"),
        (98, (-0.1, 0.3), "not held", "2.00% less (open)"),
        (105, (-0.4, -0.1), "not held", "5.00% more (beyond noise)"),
    ],
)
def test_the_saving_is_judged_by_its_size_and_its_noise(cost, interval, verdict, text):
    ours = pool(cost)
    ours.less = lambda _: Estimate(np.mean(interval), interval, 3)
    expected = verdict, f"{text}; the optimum costs 20.00% less"
    assert cheaper(ours, pool()) == expected


@pytest.mark.parametrize(
    ("whole", "merged", "verdict"),
    [(0.5, (0.46, 0.6), "held"), (0.5, (0.44, 0.5), "not held"), (-0.2, (-0.2, -0.2), "untested")],
)
def test_merging_is_judged_only_where_there_is_a_saving_to_lose(whole, merged, verdict):
    found, _ = little_loss(pool(captured=whole), [pool(captured=share) for share in merged])
    assert found == verdict
