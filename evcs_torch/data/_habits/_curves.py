"""A belief about an amount, as a curve over a fixed grid. Runs depend on these constants.

A curve holds the cumulative hazard: `exp(-curve)` is the chance that the amount exceeds each knot
of the grid. The chance of exceeding `b`, given that it exceeds `a`, is then
`exp(curve(a) - curve(b))`. Between knots, and beyond the last, a curve is a straight line.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

KNOTS = 64
_BLUR_KNOTS = 0.5  # the scale of the logistic distribution that each guess is spread by
_FAR_BEYOND = KNOTS + 8  # where a guess beyond the grid is taken to lie


class Grid(NamedTuple):
    """Knot `i` is at `unit * (exp(i * growth) - 1)`, so knots are closest for small amounts."""

    unit: float
    growth: float

    def place(self, amount: np.ndarray) -> np.ndarray:
        """The number of the knot at `amount`, with its fraction."""
        return np.log1p(amount / self.unit) / self.growth

    def amount(self, place: np.ndarray) -> np.ndarray:
        return self.unit * np.expm1(place * self.growth)


HOURS = Grid(4.0, 0.0407)  # up to 48 hours
KWH = Grid(2.0, 0.105)  # up to 1,490 kWh


def weight_beyond(grid: Grid, guesses: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(stays, KNOTS) the weight of the (stays, guesses) guesses that lie beyond each knot."""
    place = grid.place(guesses).clip(0, KNOTS)
    below = place.astype(np.int64).clip(max=KNOTS - 1)
    cell, share = below + (KNOTS + 1) * np.arange(len(guesses))[:, None], place - below
    size = (KNOTS + 1) * len(guesses)
    at_knots = np.bincount(cell.ravel(), (weights * (1 - share)).ravel(), size)
    at_knots += np.bincount(cell.ravel() + 1, (weights * share).ravel(), size)
    knots = np.arange(KNOTS)
    blur = expit((np.append(knots, _FAR_BEYOND)[:, None] - knots) / _BLUR_KNOTS)
    return at_knots.reshape(-1, KNOTS + 1) @ blur


def curves_of(beyond: np.ndarray) -> np.ndarray:
    """Turn the result of `weight_beyond`, or a sum of such, into curves."""
    return np.log(beyond[:, :1] / beyond).astype(np.float32)


def quantiles(grid: Grid, curves: np.ndarray, shares: np.ndarray | list[float]) -> np.ndarray:
    """(stays, shares) the amounts that are not exceeded with these chances, within the grid."""
    hazards, knots = -np.log1p(-np.asarray(shares)), np.arange(KNOTS)
    places = [np.interp(hazards, curve, knots) for curve in curves]
    return grid.amount(np.array(places).reshape(len(curves), len(hazards)))
