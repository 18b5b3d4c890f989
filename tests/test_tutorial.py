"""The tutorial runs, prints what it shows, and bears out what it says.

After a change to the page or to what it prints, run `python docs/write_tutorial.py`.
"""

import code
import re

import matplotlib.pyplot as plt
import pandas as pd
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from write_tutorial import BLOCK, PAGE, run_examples, shown_output

import evcs_torch

NUMBER = re.compile(r"[-+]?\d[\d,]*(?:\.\d+)?")
# Training rounds differently on each processor, so a trained policy can end as far from the page's
# as another seed does.
SHARE_TOLERANCE = 0.1


def wording(text):
    return " ".join(NUMBER.sub("#", text).split())


def line_of(text, start):
    (line,) = [line for line in text.splitlines() if line.strip().startswith(start)]
    return line


def figures(text, start):
    return [float(number.replace(",", "")) for number in NUMBER.findall(line_of(text, start))]


def check_training(shown, printed, run):
    """Steps 3 to 5: the policy starts near 0, learns, and logs its curve for TensorBoard."""
    assert wording(shown) == wording(printed)
    (share,) = figures(printed, "captured share")
    assert [share] == pytest.approx(figures(shown, "captured share"), abs=SHARE_TOLERANCE)
    assert share > 0.15

    curve = evcs_torch.history(run).net_captured.tolist()
    assert (curve[0], curve[-1]) == pytest.approx((0, 0.2), abs=SHARE_TOLERANCE)
    assert curve[-1] > curve[0] + 0.1
    logged = EventAccumulator(str(run / "tensorboard")).Reload().Scalars("validation/net_captured")
    assert [point.value for point in logged] == pytest.approx(curve, abs=1e-6)


def check_study(shown, printed, study):
    """Step 6: the planner beats the counts, which beat the list, which beats no learning."""
    assert line_of(shown, "immediate 0") == line_of(printed, "immediate 0")
    assert figures(printed, "linear ") == pytest.approx(
        figures(shown, "linear "), abs=SHARE_TOLERANCE
    )
    planner = float(re.search(r"planner ([\d.]+),", printed)[1])
    for text in (shown, printed):
        laxity, vehicles, no_learning, *_ = figures(text, "linear ")
        assert planner > laxity > vehicles > no_learning

    # The page allows that the answer, which is the first paragraph, is "Not settled" elsewhere.
    differences = pd.read_csv(study / "differences.csv").set_index(["axis", "measure"]).sort_index()
    (verdict,) = differences.loc[[("representation", "net_captured")], "verdict"]
    assert verdict in ("better", "open")
    for paragraph in shown.split("\n\n")[verdict == "open" :]:
        assert wording(paragraph) in wording(printed)
    assert (study / "report.html").is_file()


@pytest.mark.parametrize("name", ["tutorial.md", "research.md"])
def test_the_examples_can_be_pasted_at_pythons_prompt(name):
    """Unlike in a file, a blank line must end each loop or function there."""
    console, errors = code.InteractiveConsole(), []
    console.runcode = lambda compiled: None
    console.showsyntaxerror = lambda *_, **__: errors.append(list(console.buffer))
    for language, text in BLOCK.findall(PAGE.with_name(name).read_text(encoding="utf-8")):
        for line in text.split("\n") if language == "python" else ():
            console.push(line)
    assert errors == []


def test_the_tutorial_shows_its_real_output(tmp_path):
    """This is one test, so that the page runs only once however the tests are shared out."""
    page = PAGE.read_text(encoding="utf-8")
    plt.switch_backend("agg")
    printed, names = run_examples(page, tmp_path)
    plt.close(names["figure"])

    *before_training, linear, ppo, study = zip(shown_output(page), printed, strict=True)
    for shown, real in before_training:
        assert shown == real
    for start in ("146 test days", "charging on arrival", "perfect foresight"):
        assert line_of(linear[0], start) == line_of(linear[1], start)
    check_training(*linear, tmp_path / names["linear"])
    check_training(*ppo, tmp_path / names["ppo"])
    check_study(*study, tmp_path / "study")

    pictures = set(re.findall(r"\]\(images/(.*?)\)", page)) - {"tutorial-tensorboard.png"}
    assert pictures == {path.name for path in tmp_path.glob("*.png")}
