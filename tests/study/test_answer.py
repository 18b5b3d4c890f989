"""What the report concludes, from figures that are written out by hand."""

import numpy as np
import pytest

from evcs_torch.study._report._answer import who_learns_sooner, who_saves_more
from evcs_torch.study._report._differences import Difference
from evcs_torch.study._report._efficiency import Curve, efficiency
from evcs_torch.study._report._intervals import Estimate

PLACES = [{"agent": a, "context": c} for c in ("price", "rich") for a in ("linear", "ppo")]
UP, DOWN, TIE, WIDE = (0.1, 0.3), (-0.3, -0.1), (-0.01, 0.01), (-0.1, 0.3)


def differences(intervals, seeds=5, needed=None):
    estimates = [Estimate(np.mean(each), each, seeds, needed) for each in intervals]
    return [
        Difference("representation", "laxity", "vehicles", place, None, each, each, 0.5)
        for place, each in zip(PLACES, estimates, strict=False)
    ]


@pytest.mark.parametrize(
    ("intervals", "word", "clause"),
    [
        ([UP] * 4, "Yes", "saves more in all 4 cases"),
        ([UP, UP, TIE, TIE], "In part", "saves more with context=price"),
        ([UP, TIE, UP, TIE], "In part", "level to within 0.02 for ppo"),
        ([UP, DOWN], "It depends", "saves less for ppo, context=price (by 0.200 ± 0.100)"),
        ([WIDE, DOWN], "No", "saves less for ppo"),
        ([TIE] * 4, "No", "level to within 0.02 in all 4 cases"),
        ([WIDE, TIE], "Not settled", "(+0.100; that takes more test days)"),
    ],
)
def test_the_answer_follows_the_intervals(intervals, word, clause):
    sentence = who_saves_more(differences(intervals))
    assert sentence.startswith(f"{word}: against vehicles, laxity ")
    assert clause in sentence


def test_an_open_answer_says_what_would_settle_it():
    assert "about 12 seeds would settle that" in who_saves_more(differences([WIDE], needed=12))
    assert who_saves_more(differences([UP], seeds=1)).startswith("Not settled")


def test_the_sentence_on_efficiency():
    assert not who_learns_sooner(differences([UP], seeds=1))
    assert who_learns_sooner(differences([UP, UP, WIDE, WIDE])) == (
        "The area under its learning curve is larger with context=price, and it trains in 0.50 "
        "times the seconds."
    )


def curve(*shares):
    steps = np.array([0.0, 100, 200, 400])
    return Curve(steps, steps / 10, np.array(shares))


def test_the_area_is_the_mean_share_with_a_bad_start_cut_off():
    # From -1, not -9: (-0.5 * 100 + 0.25 * 100 + 0.5 * 200) / 400
    assert curve(-9, 0, 0.5, 0.5).area == pytest.approx(0.1875)


def test_a_seed_that_misses_the_target_counts_with_its_whole_training():
    found = efficiency([curve(0, 0.6, 0.4, 0.7), curve(0, 0.1, 0.2, 0.3)], target=0.5)
    assert (found.reached, found.steps.mean, found.seconds.mean) == (1, 250, 25)
    assert efficiency([curve(0, 0.1, 0.2, 0.3)], target=0.5).steps is None


def test_seeds_that_agree_still_leave_open_when_the_target_was_crossed():
    assert efficiency([curve(0, 0.1, 0.6, 0.7)] * 3, target=0.5).steps.interval == (100, 200)
