"""What each study behind a table runs."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

FULL_SEEDS, QUICK_SEEDS = 3, 1
_PROMISE, _DEMAND = {"max_short_share": 0.02}, {"demand_charge_per_kw": 15}
# The quick form trains briefly, on the last weeks of the training days. It evaluates on every test
# day.
_QUICK = {"steps": 100_000, "validations": 2, "train_days": 60}


@dataclass(frozen=True)
class Plan:
    """The arguments of one `evcs compare`."""

    env: str
    agents: tuple[str, ...]
    settings: Mapping[str, Any] = field(default_factory=dict)
    representations: tuple[str, ...] = ("laxity",)
    vary: Mapping[str, list[Any]] = field(default_factory=dict)
    seeds: int | None = None  # if it is fixed
    folder: str | None = None  # that of another study, whose baselines this one shares
    # Further stations to evaluate each run at, by name, as the settings that differ there.
    elsewhere: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)

    def quick(self) -> "Plan":
        """The same study at a small part of the cost."""
        varied = {key for axis in self.vary for key in axis.split("+")}
        brief = {key: value for key, value in _QUICK.items() if key not in varied}
        return replace(self, settings={**self.settings, **brief})


def _with_untrained(name: str, plan: Plan) -> dict[str, Plan]:
    """Return a study, after one that evaluates `per-vehicle` with its untrained weights."""
    no_training = {"steps+learning_rate": [(1, 1e-12)]}
    untrained = replace(plan, agents=("per-vehicle",), vary=no_training, seeds=1, folder=name)
    return {f"{name}_untrained": untrained, name: plan}


def _across_sizes(agent: str, **settings: Any) -> Plan:
    """Train at the workplace's own size and at random ones. Also evaluate at ten times its size."""
    return Plan(
        "workplace-v1",
        (agent,),
        {"steps": 2_000_000, "validations": 10, **settings},
        ("laxity", "laxity-shares", "totals", "vehicles"),
        vary={"draw": [{}, {"overlaid_weeks": [1, 2, 4]}]},
        elsewhere={"larger": {"overlaid_weeks": 10}},
    )


_BOTH, _ONE = ("linear", "per-vehicle"), ("per-vehicle",)
_NETWORKS, _FURTHER = ("mlp", "ppo", "dqn"), ("ppo-linear", "a2c", "sac", "td3", "feature-q")
_SMALL_BATCH = {"num_envs": 256, "learning_rate": 0.02}  # as in docs/aggregation.md

STUDIES = {
    "homes_promise": Plan("homes-v1", ("gradient",), _PROMISE, ("totals",)),
    "homes_habits": Plan("homes-v1", ("linear", "ppo"), _PROMISE | {"habits": True}),
    "campus_promise": Plan("campus-v1", ("gradient",), _PROMISE, ("totals",)),
    **_with_untrained("workplace", Plan("workplace-v1", _BOTH)),
    **_with_untrained("demand", Plan("workplace-v1", _BOTH, _DEMAND)),
    **_with_untrained("campus", Plan("campus-v1", _BOTH)),
    **_with_untrained("caltech", Plan("caltech-ercot", _ONE)),
    **_with_untrained("cap", Plan("workplace-v1", _ONE, {"cap_kw": 150})),
    **_with_untrained("delay", Plan("workplace-v1", _ONE, {"price_delay_slots": 1})),
    "workplace_agents": Plan("workplace-v1", (*_NETWORKS, *_FURTHER)),
    "demand_agents": Plan("workplace-v1", _NETWORKS, _DEMAND),
    "campus_agents": Plan("campus-v1", _NETWORKS),
    "sizes_linear": _across_sizes("linear", **_SMALL_BATCH),
    "sizes_price": _across_sizes("linear", **_SMALL_BATCH, context="price"),
    "sizes_paper": _across_sizes("linear", **_SMALL_BATCH, context="price", action="scaled-total"),
    "sizes_mlp": _across_sizes("mlp"),
    "network": Plan("network-v1", ("gradient",), representations=("totals",)),
}
