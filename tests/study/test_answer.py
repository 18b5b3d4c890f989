"""What the report concludes, from figures that are written out by hand."""

from typing import get_args

import numpy as np
import pytest

from evcs_torch.envs._representations import REPRESENTATIONS
from evcs_torch.envs._task import Action, Task
from evcs_torch.study._report._answer import what_would_settle_it, who_learns_sooner, who_saves_more
from evcs_torch.study._report._differences import Difference
from evcs_torch.study._report._efficiency import Curve, efficiency
from evcs_torch.study._report._intervals import Estimate
from evcs_torch.study._report._words import seen, setting_in_words

PLACES = [{"agent": a, "context": c} for c in ("price", "rich") for a in ("linear", "ppo")]
UP, DOWN, TIE, WIDE = (0.1, 0.3), (-0.3, -0.1), (-0.01, 0.01), (-0.1, 0.3)


def differences(intervals, seeds=5, needed=None):
    estimates = [Estimate(np.mean(each), each, seeds, needed) for each in intervals]
    return [
        Difference("representation", "laxity", "vehicles", place, None, each, each, 0.5)
        for place, each in zip(PLACES, estimates, strict=False)
    ]


SUBJECT = "a learner that sees the count of vehicles at each laxity"
OTHER = "one that sees a list of every vehicle"


@pytest.mark.parametrize(
    ("intervals", "word", "rest"),
    [
        ([UP], "Yes", f"saves more than {OTHER}."),
        ([UP] * 4, "Yes", f"saves more than {OTHER} in all 4 cases."),
        (
            [UP, TIE, UP],
            "In part",
            "in 2 of 3 cases, and the two save about the same in the other.",
        ),
        (
            [DOWN, UP],
            "It depends",
            f"more than {OTHER} in 1 of 2 cases, and it saves less in the other.",
        ),
        (
            [WIDE, DOWN],
            "No",
            "1 of 2 cases, and the difference is too uncertain to call in the other.",
        ),
        ([TIE] * 2, "No", f"saves about as much as {OTHER} in both cases."),
        ([WIDE] * 3, "Not settled", f"not clearly save more or less than {OTHER} in all 3 cases."),
    ],
)
def test_the_answer_follows_the_intervals(intervals, word, rest):
    sentence = who_saves_more(differences(intervals))
    assert sentence.startswith(f"{word}: {SUBJECT} ") and sentence.endswith(rest)


def test_the_sides_of_another_axis_are_put_in_words():
    sides = {"context": "rich", "action": "fraction"}, {"cap_kw": 90, "action": "scaled-total"}
    (difference,) = differences([UP])
    assert who_saves_more([difference._replace(axis="context+action", sides=sides)]) == (
        "Yes: a learner that sees the price, its trends and the clock and chooses a total power "
        "between the lower and upper bounds saves more than one with cap_kw=90 that "
        "chooses the station's total power, scaled by its usual size."
    )


def test_every_built_in_name_has_words():
    assert not [name for name in REPRESENTATIONS if name in seen(name).split("'")]
    for key, names in (("action", Action), ("context", Task.model_fields["context"].annotation)):
        words = {setting_in_words(key, name) for name in get_args(names)}
        assert None not in words and len(words) == len(get_args(names))


def test_an_open_answer_says_what_would_settle_it():
    assert "About 12 seeds" in what_would_settle_it(differences([WIDE], needed=12))
    assert "more test days" in what_would_settle_it(differences([WIDE, TIE]))
    assert not what_would_settle_it(differences([UP, TIE]))
    assert who_saves_more(differences([UP], seeds=1)).startswith("Not settled")


def test_the_sentence_on_efficiency():
    assert not who_learns_sooner(differences([UP], seeds=1))
    assert who_learns_sooner(differences([UP, UP, WIDE, DOWN])).endswith(
        f"learns sooner than {OTHER} in 2 of 4 cases, and later in 1. Its training takes 0.50 "
        "times as long."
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
