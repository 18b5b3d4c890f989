"""Stored runs of each format from 5 on.

They pin habits (5), parts (6), look-ahead and frames (7), tiers (8) and reading options (9).
"""

import json
from pathlib import Path

import pytest
from live_site import assert_gives

import evcs_torch

EXPECTED = {
    f"{folder}/{name}": figures
    for folder in ("format-5", "format-6", "format-7", "format-8", "format-9")
    for name, figures in json.loads(
        (Path(__file__).parent / folder / "expected.json").read_bytes()
    ).items()
}


@pytest.mark.parametrize("name", EXPECTED)
def test_a_stored_run_is_billed_as_it_was(name):
    result, expected = evcs_torch.evaluate(Path(__file__).parent / name), EXPECTED[name]
    assert {key: getattr(result, key) for key in expected} == pytest.approx(expected, rel=1e-3)


def test_the_controller_knows_a_runs_holidays_and_contracted_kw():
    run = Path(__file__).parent / "format-8" / "planner-tiers"
    result = evcs_torch.evaluate(run)
    assert_gives(result._schedule, evcs_torch.load(run), result._timeline)
