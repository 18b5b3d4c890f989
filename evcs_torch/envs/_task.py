"""What a policy sees, what it chooses and what it is rewarded with."""

from typing import Annotated, Literal

from pydantic import Field, field_validator

from evcs_torch._errors import unknown_name
from evcs_torch._schema import Section
from evcs_torch.envs._representations import REPRESENTATIONS
from evcs_torch.sim._allocation import PRIORITY_RULES

_Slots = Annotated[int, Field(ge=0, le=2000)]


class Task(Section):
    """The `[task]` table of a station file or an agent recipe."""

    representation: str = "laxity"
    max_laxity: _Slots | None = None  # the top group holds this laxity and all above it
    laxity_edges: tuple[_Slots, ...] = ()  # the highest laxity of each group below the top one
    max_demand: int = Field(16, ge=1, le=2000)  # in slots; the last column holds all above it
    context: Literal["price", "rich"] = "price"
    price_history: int = Field(0, ge=0, le=288)  # earlier prices shown beside the current one
    normalize: bool = True
    action: Literal["fraction", "levels", "total", "per-vehicle"] = "fraction"
    levels: int = Field(5, ge=2, le=1000)
    priority: str = "least-laxity"
    reward: Literal["cost", "saving"] = "cost"
    scale_reward: bool = False
    tame_spikes: bool = False
    episode_days: int = Field(1, ge=1, le=366)

    @field_validator("representation")
    @classmethod
    def _known_representation(cls, name: str) -> str:
        if name not in REPRESENTATIONS:
            raise unknown_name("representation", name, REPRESENTATIONS)
        return name

    @field_validator("priority")
    @classmethod
    def _known_priority(cls, name: str) -> str:
        if name not in PRIORITY_RULES:
            raise unknown_name("priority rule", name, PRIORITY_RULES)
        return name

    @property
    def group_edges(self) -> list[int]:
        """The highest laxity of every group but the top one. The paper's L = 12 is the default."""
        if not self.laxity_edges:
            return list(range(12 if self.max_laxity is None else self.max_laxity))
        edges = sorted(set(self.laxity_edges))
        return [edge for edge in edges if self.max_laxity is None or edge < self.max_laxity]
