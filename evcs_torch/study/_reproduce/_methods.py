"""The algorithms of the experiment, each as changes to a recipe."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from evcs_torch.runs._settings import resolve
from evcs_torch.study._compare._cells import Cell, seeded
from evcs_torch.study._reproduce._days import DAYS

MAX_LAXITY = 12
SWEPT_LAXITIES = (0, 2, 4, 8, MAX_LAXITY)
_COMMON = {
    "task.representation": "laxity",
    "task.context": "price",
    "generator.days": DAYS,
    "train.validations": 10,
}
# The total is in vehicles and starts at 0, below a lower bound of about 50. With little noise,
# every action would be clipped to that bound, and nothing would be learned.
_ALGORITHM_2 = {"task.action": "total", "sigma": 60, "agent.steps": 1_000_000}
# A step of QE (the paper's Q-function estimate) takes about thirty times as long, and it has only
# five weights to learn.
_QE = {"agent.steps": 80_000, "agent.num_envs": 16}
_QE_RATES = (0.0002, 0.002, 0.02, 0.2)


class Method(NamedTuple):
    name: str
    label: str
    recipe: str
    changes: Mapping[str, Any]
    learning_rates: tuple[float, ...]  # tried on one seed, and chosen on the validation days

    def cells(
        self, settings: Mapping[str, Any], rate: float, seeds: int, max_laxity: int = MAX_LAXITY
    ) -> list[Cell]:
        own = {"agent.name": self.name, "learning_rate": rate, "task.max_laxity": max_laxity}
        resolved = resolve("paper", self.recipe, {**_COMMON, **self.changes, **own, **settings})
        return seeded(f"{self.name}_rate{rate:g}_L{max_laxity}", resolved, seeds)


_PLAIN_UPDATE = {
    "update": "paper",
    "gamma": 1.0,
    "task.reward": "cost",
    "task.tame_spikes": False,
    "agent.augment": 0,
    # With no baseline for the luck of the day, its gradient needs far more episodes.
    "agent.num_envs": 256,
    "agent.steps": 8_000_000,
}
_DEFAULT_UPDATE = {"update": "same-day", "agent.num_envs": 64, "agent.augment": 4}
ALGORITHM_2 = (
    Method(
        "alg2-paper",
        "Algorithm 2, the paper's update",
        "linear",
        _ALGORITHM_2 | _PLAIN_UPDATE,
        (100, 300, 1000, 3000),
    ),
    Method(
        "alg2-default",
        "Algorithm 2, our default update",
        "linear",
        _ALGORITHM_2 | _DEFAULT_UPDATE,
        (0.3, 1, 3, 10),
    ),
)
QE = (
    Method("qe-binary", "QE, binary", "feature-q-binary", _QE, _QE_RATES),
    Method("qe-real", "QE, real-valued", "feature-q", _QE, _QE_RATES),
)
METHODS = ALGORITHM_2 + QE
