"""Runs of format 5, which go by drivers' habits. They pin the constants that habits rest on."""

import json
from pathlib import Path

import pytest

import evcs_torch

STORED = Path(__file__).parent / "format-5"
EXPECTED = json.loads((STORED / "expected.json").read_bytes())


@pytest.mark.parametrize("name", EXPECTED)
def test_a_stored_run_is_billed_as_it_was(name):
    result, expected = evcs_torch.evaluate(STORED / name), EXPECTED[name]
    assert {key: getattr(result, key) for key in expected} == pytest.approx(expected, rel=1e-3)
