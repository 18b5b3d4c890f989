import numpy as np
import pandas as pd
import pytest
from interval_coverage import Case, coverage
from scipy import stats

from evcs_torch.study._report._intervals import Estimate, Savings, estimate, over_seeds


def savings(saved, attainable, **options):
    """`saved` has a row for each seed."""
    dates = pd.date_range("2024-01-01", periods=len(attainable), tz="America/Chicago")
    return Savings(dates, dict(enumerate(np.atleast_2d(saved))), np.array(attainable), **options)


def less(first, second):
    return estimate((1, first), (-1, second))


def t_interval(values):
    return tuple(stats.ttest_1samp(values, 0).confidence_interval())


@pytest.mark.parametrize(("blocks", "days"), [(2, 1), (3, 5), (10, 7)])
def test_over_days_alone_it_is_students_interval_of_thirds_or_weeks(blocks, days):
    saved = np.random.default_rng(0).uniform(0, 1, (blocks, days))
    share = estimate((1, savings(saved.ravel(), np.ones(saved.size))))
    assert share.interval == pytest.approx(t_interval(saved.mean(1)))


def test_over_seeds_alone_it_is_students_interval():
    shares = [0.3, 0.5, 0.45, 0.2]
    share = estimate((1, savings(np.outer(shares, np.ones(10)), np.ones(10))))
    assert share.interval == pytest.approx(t_interval(shares))
    assert over_seeds(shares).interval == pytest.approx(t_interval(shares))
    assert over_seeds([0.3]).interval is None


def test_under_a_demand_charge_months_are_left_out_whole():
    months, days = [0.5, 0.9, 0.7], [31, 29, 31]
    saved, attainable = (
        np.repeat(np.divide(months, days), days),
        np.repeat(np.divide(1, days), days),
    )
    share = estimate((1, savings(saved, attainable, has_peaks=True)))
    assert share.interval == pytest.approx(t_interval(months))


def test_a_saving_that_lies_in_one_day_has_no_interval():
    share = estimate((1, savings([[2, 0, 0], [3, 0, 0]], [4, 0, 0])))
    assert (share.mean, share.interval, share.verdict) == (0.625, None, "open")


def test_pairing_finds_a_small_steady_gain_under_the_noise_of_days_and_seeds():
    saved = np.random.default_rng(0).uniform(0, 1, 20) + np.array([[0.0], [0.2], [-0.2]])
    worse, better = savings(saved, np.ones(20)), savings(saved[:2] + 0.01, np.ones(20))

    gain = less(better, worse)

    assert (gain.mean, gain.seeds, gain.verdict) == (pytest.approx(0.01), 2, "better")
    assert less(worse, better).verdict == "worse"
    assert less(worse, worse).verdict == "identical"
    assert less(savings(saved[0] + 0.01, np.ones(20)), worse).verdict == "one seed"


def test_a_baseline_is_paired_with_every_seed():
    attainable = np.random.default_rng(0).uniform(1, 9, 30)
    saved = attainable * np.random.default_rng(1).uniform(0, 0.9, 30)
    learner = savings([saved + attainable / 50] * 3, attainable)
    lead = less(learner, savings(saved, attainable, is_trained=False))
    assert (lead.seeds, lead.interval) == (3, pytest.approx((0.02, 0.02)))


@pytest.mark.parametrize(("interval", "verdict"), [((-0.01, 0.015), "level"), ((0, 0.03), "open")])
def test_a_tie_is_called_only_when_the_interval_is_narrow(interval, verdict):
    assert Estimate(np.mean(interval), interval, 5).verdict == verdict


def test_the_seeds_to_settle_are_the_fewest_that_would():
    # A mean of 0.1 with a deviation of 0.1 needs t / sqrt(n) < 1: 2.571 at 6 seeds, 2.447 at 7.
    assert over_seeds([0, 0.1, 0.2]).seeds_to_settle == 7
    assert over_seeds([0.09, 0.1, 0.11]).seeds_to_settle is None


def test_no_number_of_seeds_makes_up_for_too_few_days():
    gain = estimate((1, savings([[1, -1, 0.3], [1, -1, 0.2]], np.ones(3))))
    assert (gain.verdict, gain.seeds_to_settle) == ("open", None)


@pytest.mark.parametrize(
    "case",
    [Case(364, 5), Case(14, 5), Case(140, 2, seed_spread=0.1), Case(140, 5, 0.01, seed_spread=0.1)],
)
def test_about_nineteen_intervals_in_twenty_hold_the_truth(case):
    assert 0.92 <= coverage(case, 500) <= 0.985
