"""What a policy sees, what it chooses and what it is rewarded with."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, ValidationInfo, field_validator

from evcs_torch._code import bind, is_reference, name_of
from evcs_torch._errors import unknown_name
from evcs_torch._schema import MayHoldCode, Section
from evcs_torch.envs._representations import REPRESENTATIONS
from evcs_torch.sim._allocation import PRIORITY_RULES, SMOOTHED_LAXITY

# The settings that take a user's function, each with its built-in names.
BUILT_IN: dict[str, Collection[str]] = {
    "representation": REPRESENTATIONS,
    "priority": PRIORITY_RULES,
    "reward": ("cost", "saving"),
}
# Those that shape an observation, and so cannot change under a trained policy.
OBSERVED = (
    *("representation", "max_laxity", "laxity_edges", "max_demand"),
    *("context", "price_history", "normalize", "forecast", "hold_peaks"),
    *("habits", "recent_load", "frames"),
)
Action = Literal["fraction", "levels", "total", "scaled-total", "laxity-level", "per-vehicle"]
_Slots = Annotated[int, Field(ge=0, le=2000)]


class Task(Section):
    """The task says what a policy sees, what it chooses and how it is rewarded.

    Both a station file and a recipe may have this table.
    """

    representation: Annotated[str, MayHoldCode] = "laxity"
    """How the observation [describes the vehicles](model.md#representations): `vehicles`, `laxity`,
    `laxity-shares`, `laxity-demand`, `totals`, `set`, or [your own
    function](python.md#your-own-code).
    """
    max_laxity: _Slots | None = None
    """The laxity, in slots, from which all vehicles fall into the top group. If it is not set, it
    is the paper's 12, unless there are `laxity_edges`.
    """
    laxity_edges: tuple[_Slots, ...] = ()
    """The highest laxity of each group below the top one, in slots. If `max_laxity` is also set,
    the edges from that value upwards are dropped.
    """
    max_demand: int = Field(16, ge=1, le=2000)
    """The demand, in slots of charging, from which all vehicles fall into the top group of
    `laxity-demand`.
    """
    context: Literal["price", "rich", "site"] = "price"
    """What the observation [holds besides the vehicles](model.md#contexts). A recipe's `rich`
    becomes `site` at a site that has a building, solar power or `demand_charges`.
    """
    price_history: int = Field(0, ge=0, le=288)
    """The number of earlier slots whose prices are shown beside the current price."""
    forecast: bool = False
    """Add [a forecast](model.md#the-forecast) of the prices over the next 36 hours. It has no
    effect in the context `price`.
    """
    recent_load: bool = False
    """Add [two features](model.md#contexts) of the net load of the last 14 days for each demand
    charge, in the context `site`. Under a demand charge, this setting too turns a recipe's `rich`
    into `site`.
    """
    habits: bool = False
    """Base beliefs and chances on [each driver's earlier stays](drivers.md#habits). It has no
    effect if `drivers` is `exact`.
    """
    frames: int = Field(1, ge=1, le=100)
    """The number of slots whose observations are stacked. The present one is followed by the
    earlier ones, the latest first, with names such as `earlier_1_price`. Frames from before the
    episode are 0. A run with more than one frame cannot be deployed.
    """
    normalize: bool = True
    """Scale the features by the statistics of the training days."""
    action: Action = "fraction"
    """The [form of the action](model.md#actions)."""
    levels: int = Field(5, ge=2, le=1000)
    """The number of choices in the action form `levels`."""
    hold_peaks: bool = False
    """Turn on [the peak limit](model.md#the-peak-limit). Under a demand charge, it lowers the upper
    bound of the total power so that charging stays below the peaks that the site pays for anyway.
    """
    priority: Annotated[str, MayHoldCode] = "least-laxity"
    """The rule that [shares the total power](model.md#handing-out-the-total) among the vehicles:
    `least-laxity`, `smoothed-laxity`, `earliest-deadline`, `first-come`, `demand-ratio`, or [your
    own function](python.md#your-own-code).
    """
    reward: Annotated[str, MayHoldCode] = "cost"
    """The [reward](model.md#rewards): `cost`, `saving`, or [your own
    function](python.md#your-own-code).
    """
    scale_reward: bool = False
    """Divide rewards by a usual price swing times the energy of a usual slot. The penalty on unmet
    energy is added to that swing if `drivers` is not `exact` or the site has `demand_charges`.
    """
    tame_spikes: bool = False
    """In rewards, let prices beyond the 1st and 99th percentiles grow only logarithmically. Bills
    use the true prices.
    """
    episode_days: int = Field(1, ge=1, le=366)
    """The number of days whose arrivals make up one episode."""

    @field_validator(*BUILT_IN)
    @classmethod
    def _built_in_or_code(cls, name: str, info: ValidationInfo) -> str:
        setting = str(info.field_name)
        if name not in BUILT_IN[setting] and not is_reference(name):
            kind = "priority rule" if setting == "priority" else setting
            error = unknown_name(kind, name, BUILT_IN[setting])
            raise ValueError(f"{error} To use your own function, give it as ideas.py:name.")
        return name

    @property
    def own_code(self) -> dict[str, str]:
        """The settings that name a user's function."""
        return {key: getattr(self, key) for key in BUILT_IN if is_reference(getattr(self, key))}

    @property
    def shows_forecast(self) -> bool:
        return self.forecast and self.context != "price"

    @property
    def is_smoothed(self) -> bool:
        """Whether totals are handed out by smoothed least laxity first."""
        return self.priority == SMOOTHED_LAXITY and self.action != "per-vehicle"

    def built_in(self, *settings: str) -> "Task":
        """Reset these settings to their defaults, for work that needs none of the user's code."""
        return self.model_copy(update={key: Task.model_fields[key].default for key in settings})

    @property
    def group_edges(self) -> list[int]:
        """The highest laxity of every group but the top one. The paper's L = 12 is the default."""
        if not self.laxity_edges:
            return list(range(12 if self.max_laxity is None else self.max_laxity))
        edges = sorted(set(self.laxity_edges))
        return [edge for edge in edges if self.max_laxity is None or edge < self.max_laxity]


def label(choice: str) -> str:
    """Return the name of a representation or a rule in tables. It never hides a built-in name."""
    name = name_of(choice)
    is_taken = is_reference(choice) and any(name in names for names in BUILT_IN.values())
    return f"own-{name}" if is_taken else name


def with_code(table: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """A `[task]` table of the user's, with the functions that it names imported."""
    bound = dict(table)
    for key in BUILT_IN.keys() & table.keys():
        if callable(table[key]) or (isinstance(table[key], str) and is_reference(table[key])):
            bound[key] = bind(table[key], key, folder)
    return bound
