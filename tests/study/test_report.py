import base64
from html.parser import HTMLParser
from types import SimpleNamespace
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from studies import in_this_process, recipe, tiny_flags

from evcs_torch.cli._main import main
from evcs_torch.study._report._answer import _lead, _over_the_planner
from evcs_torch.study._report._bootstrap import Bootstrap, Estimate
from evcs_torch.study._report._matrix import Difference, Pool

NAME = r"_<script>x</script> $\frac$ 充電"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data

    def figure_texts(self):
        figures = [link.partition(",")[2] for link in self.links if link.startswith("data:")]
        return ["".join(ElementTree.fromstring(base64.b64decode(f)).itertext()) for f in figures]


def compared(folder, *flags):
    with in_this_process():
        assert main(["compare", *tiny_flags(), *map(str, flags), "--out", str(folder)]) == 0
    return Page(folder / "report.html"), pd.read_csv(folder / "results.csv")


def run(saved, attainable):
    """A result that saves this much on each day, from a bill of 10 a day."""
    return SimpleNamespace(
        day_immediate_cost=np.full(len(saved), 10.0),
        day_net_cost=10 - np.asarray(saved),
        day_optimal_net_cost=10 - np.asarray(attainable),
        figures=SimpleNamespace(net_captured=0.0),
    )


def days(count):
    return pd.date_range("2024-01-01", periods=count, tz="America/Chicago")


def test_the_page_shows_the_results_and_keeps_users_text_as_text(tmp_path):
    agent = recipe(tmp_path / "agent.toml", NAME)
    axes = ["--representations", "vehicles", "laxity", "--seeds", 2]
    rules = ["--priorities", "least-laxity", "first-come"]
    page, table = compared(tmp_path / "study", "--agents", agent, *axes, *rules)

    means = table.groupby(["priority", "representation"]).captured.mean()
    for mean in means:
        assert f"{mean:z.3f}" in page.text
    gain = means["least-laxity", "laxity"] - means["least-laxity", "vehicles"]
    assert f"{NAME}, least-laxity ({gain:+z.3f})" in page.text
    assert f"{means['first-come', 'laxity'] - means['least-laxity', 'laxity']:+z.3f}" in page.text
    assert table.worst_day[table.worst_day_extra_cost.idxmax()] in page.text
    for part in ("Generated data.", "laxity_0", "--priorities least-laxity first-come"):
        assert part in page.text
    assert not page.tags & {"script", "link", "iframe"}
    assert all(link.startswith(("data:image/svg", "#")) for link in page.links)
    curves, day = page.figure_texts()
    assert NAME in curves
    assert NAME in day
    assert "planner" in day


def test_one_run_with_nothing_to_save_still_has_a_page(tmp_path, capsys):
    flat = ["--set", "market_share=0", "--set", "tariff=[{price_per_mwh=100}]"]
    axes = ["--agents", "feature-q", "--representations", "totals", "--seeds", 1]
    page, table = compared(tmp_path, *axes, *flat, "--set", "steps=100")

    assert table.captured.isna().all()
    assert table.cost[0] == pytest.approx(table.requested_kwh[0] * 0.1, rel=1e-4)
    assert "perfect foresight saves nothing" in page.text
    assert "ignores the representation" in page.text
    assert f"cost {table.cost[0]:,.2f}" in page.text
    assert f"cost {table.cost[0]:,.2f}" in capsys.readouterr().out


def test_the_interval_over_days_is_scipy_s():
    random = np.random.default_rng(0)
    attainable = random.uniform(1, 5, 40)
    saved = attainable * random.uniform(0, 1, 40)
    expected = stats.bootstrap(
        (saved, attainable), lambda a, b: a.sum() / b.sum(), paired=True, method="percentile", rng=1
    )

    estimate = Bootstrap(days(40)).captured({0: run(saved, attainable)})

    assert estimate.mean == pytest.approx(saved.sum() / attainable.sum())
    assert estimate.interval == pytest.approx(tuple(expected.confidence_interval), abs=0.01)


def test_weeks_are_drawn_whole():
    every_week_alike = np.tile([1.0, 0, 0, 1, 0, 0, 0], 10)
    bootstrap = Bootstrap(days(70))
    assert (bootstrap.unit, bootstrap.blocks) == ("week", 10)
    estimate = bootstrap.captured({0: run(every_week_alike, np.ones(70))})
    assert estimate.interval == pytest.approx((2 / 7, 2 / 7))


def test_pairing_finds_a_small_steady_gain_under_the_noise_of_days_and_seeds():
    random, attainable = np.random.default_rng(0), np.ones(20)
    saved = random.uniform(0, 1, 20) + np.array([[0.0], [0.2], [-0.2]])
    worse = {seed: run(saved[seed], attainable) for seed in range(3)}
    better = {seed: run(saved[seed] + 0.01, attainable) for seed in range(2)}
    bootstrap = Bootstrap(days(20))

    gain = bootstrap.difference(better, worse)

    assert (gain.mean, gain.seeds, gain.verdict) == (pytest.approx(0.01), 2, "better")
    assert bootstrap.difference(worse, better).verdict == "worse"
    assert bootstrap.difference(worse, worse).verdict == "identical"
    assert bootstrap.difference({0: better[0]}, worse).verdict == "one seed"


def test_the_luck_of_three_seeds_is_seldom_a_finding():
    random, bootstrap, ones = np.random.default_rng(0), Bootstrap(days(10)), np.ones(10)

    def lucky():
        return {seed: run(ones * random.normal(0.5, 0.1), ones) for seed in range(3)}

    verdicts = [bootstrap.difference(lucky(), lucky()).verdict for _ in range(400)]
    assert 0.92 <= verdicts.count("within noise") / 400 <= 0.98


@pytest.mark.parametrize(
    ("intervals", "seeds", "start"),
    [
        ([(1, 2), (1, 2)], 3, "Yes: laxity beats vehicles beyond noise for 2 of 2"),
        ([(1, 2), (-1, 2)], 3, "For some: laxity beats vehicles beyond noise for 1 of 2"),
        ([(1, 2), (-2, -1)], 3, "It depends"),
        ([(-1, 2), (-2, -1)], 3, "No: laxity loses to vehicles for 1 of 2"),
        ([(-1, 2)], 3, "Not measurably"),
        ([(1, 2)], 1, "One seed cannot tell"),
    ],
)
def test_the_answer_follows_the_intervals(intervals, seeds, start):
    estimates = [Estimate(np.mean(interval), interval, seeds) for interval in intervals]
    differences = [Difference("agent", "laxity", "vehicles", each) for each in estimates]
    assert _lead("vehicles", differences).startswith(start)


def test_the_lead_over_the_planner_is_paired_by_day():
    # The days differ far more than the two policies do, and yet the lead is the same on each.
    attainable = np.random.default_rng(0).uniform(1, 9, 30)
    saved = attainable * np.random.default_rng(1).uniform(0, 0.9, 30)
    learner = Pool("learner", dict.fromkeys(range(3), run(saved + attainable / 50, attainable)))
    planner = Pool("planner", {0: run(saved, attainable)})
    matrix = SimpleNamespace(baselines=[planner], bootstrap=Bootstrap(days(30)))
    assert _over_the_planner(matrix, learner).endswith("+0.020 (+0.020 to +0.020): better.")
