"""Paired differences along each axis of a study."""

from collections.abc import Callable, Sequence
from itertools import combinations
from typing import Any, NamedTuple

from evcs_torch.study._report._efficiency import area_difference
from evcs_torch.study._report._intervals import Estimate
from evcs_torch.study._report._matrix import Matrix, Row, place_label
from evcs_torch.study._report._pool import Pool, contrast

# The paper's state, then what it is measured against, most telling first.
_TELLING = ("laxity", "vehicles", "totals", "laxity-demand", "set", "laxity-shares")


class Difference(NamedTuple):
    """The difference `first` minus `second`."""

    axis: str
    first: str
    second: str
    place: dict[str, Any]  # what the two have in common
    row: Row  # of the first
    captured: Estimate | None
    area: Estimate | None = None  # under the learning curves
    seconds_ratio: float | None = None
    sides: tuple[dict[str, Any], ...] = ()  # along an axis, the values of the first and the second

    @property
    def subject(self) -> str:
        return place_label(self.place)

    @property
    def title(self) -> str:
        return f"{self.first} - {self.second}"


def in_telling_order(representations: Sequence[str]) -> list[str]:
    built_in = [name for name in _TELLING if name in representations]
    return built_in + [name for name in representations if name not in _TELLING]


def between_representations(matrix: Matrix) -> list[Difference]:
    """Every two of them, for each row to which the representation makes a difference."""
    return [
        _between(
            "representation", first, second, row.place, row, row.pools[first], row.pools[second]
        )
        for row in matrix.rows
        if row.kind != "feature-q"
        for first, second in combinations(in_telling_order(matrix.representations), 2)
    ]


def along(matrix: Matrix, keys: Sequence[str]) -> list[Difference]:
    """Each later value of an axis against its first, with all else the same.

    After the representations comes the change in what the leading one gains over each other.
    """
    axis, starts, found = "+".join(keys), dict[tuple, Row](), []
    lead, *rivals = in_telling_order(matrix.representations)
    for row in matrix.rows:
        common = {key: value for key, value in row.place.items() if key not in keys}
        start = starts.setdefault(tuple(common.items()), row)
        if start is row or (axis == "priority" and row.kind == "per-vehicle"):
            continue
        sides = tuple({k: each.place[k] for k in keys if k in each.place} for each in (row, start))
        first, second = map(place_label, sides)
        for column, pool in row.pools.items():
            place = common | {"representation": column}
            difference = _between(axis, first, second, place, row, pool, start.pools[column])
            found.append(difference._replace(sides=sides))
        for rival in rivals if row.kind != "feature-q" else ():
            place = common | {"representation": f"{lead} - {rival}"}
            added = row.pools[lead], start.pools[rival]
            change = contrast(added, [row.pools[rival], start.pools[lead]])
            found.append(Difference(axis, first, second, place, row, change))
    return found


def over(matrix: Matrix, name: str, rival_of: Callable[[Row], Pool | None]) -> list[Difference]:
    """Each learner's lead over a baseline, which the tables call `name`."""
    found = []
    for row in matrix.rows:
        if rival := rival_of(row):
            for column, pool in row.pools.items():
                place, lead = row.place | {"representation": column}, pool.less(rival)
                found.append(Difference("policy", "learner", name, place, row, lead))
    return found


def _between(
    axis: str, first: str, second: str, place: dict[str, Any], row: Row, own: Pool, other: Pool
) -> Difference:
    ratio = own.seconds / other.seconds if own.runs and other.runs and other.seconds else None
    area = area_difference(own, other)
    return Difference(axis, first, second, place, row, own.less(other), area, ratio)
