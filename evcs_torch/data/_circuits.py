"""A site's circuits: their settings, and the rows of weights that they come to.

A circuit keeps a weighted sum of its chargers' power within a limit. A three-phase fuse comes to
one or two such rows for each of its lines.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal, NamedTuple, get_args

import numpy as np
from pydantic import BeforeValidator, Field, field_validator

from evcs_torch._schema import Section

Phase = Literal["L1", "L2", "L3", "L1-L2", "L2-L3", "L3-L1", "L1-L2-L3"]
PHASES: tuple[Phase, ...] = get_args(Phase)
THREE_PHASE: Phase = "L1-L2-L3"
LINES = PHASES[:3]
NO_LINE = -1
MAX_CIRCUITS, MAX_FUSES, MAX_CHARGERS, MAX_WEIGHT = 200, 30, 10_000, 10

# A charger between two lines draws its power at the square root of 3 times the volts.
_BETWEEN_LINES = 1 / math.sqrt(3)
# Two such groups on one line are 60 degrees apart, so their currents x and y add up to less than
# x + y. The larger of x + 0.733 y and 0.733 x + y is never below the sum, and at most 3.4% above.
_OUT_OF_STEP = 0.733


def _as_text(value: Any) -> Any:
    is_number = isinstance(value, int) and not isinstance(value, bool)
    return str(value).strip() if is_number or isinstance(value, str) else value


Charger = Annotated[str, BeforeValidator(_as_text), Field(min_length=1, max_length=200)]
Chargers = Annotated[tuple[Charger, ...], Field(max_length=MAX_CHARGERS)]
_Weight = Annotated[float, Field(ge=0, le=MAX_WEIGHT)]


class Circuit(Section):
    """A circuit keeps the weighted sum of its chargers' power within a limit in every slot."""

    name: str = ""
    """The name by which messages refer to the circuit."""
    limit_kw: float = Field(gt=0, le=1e6)
    """The limit on the weighted sum, in kW."""
    chargers: dict[Charger, _Weight] = Field(min_length=1, max_length=MAX_CHARGERS)
    """The weight of each charger, from 0 to 10, by the charger's name. A plain list of names gives
    each charger the weight 1.
    """

    @field_validator("chargers", mode="before")
    @classmethod
    def _weights(cls, value: Any) -> Any:
        is_list = isinstance(value, list | tuple) and all(isinstance(v, str | int) for v in value)
        return dict.fromkeys(value, 1.0) if is_list else value


class Fuse(Section):
    """A fuse limits the current in each of the three lines."""

    name: str = ""
    """The name by which messages refer to the fuse."""
    amps: float = Field(gt=0, le=1e5)
    """The limit on the current in each line, in amps."""
    chargers: Chargers = ()
    """The names of the chargers behind the fuse. A fuse with none is a main fuse, which carries
    every charger, the building and the battery.
    """


class Wiring(NamedTuple):
    """Every limit of a site as a row. The last column stands for a charger that is not listed."""

    names: tuple[str, ...]  # (rows,)
    chargers: dict[str, int]  # the column of each
    limit_kw: np.ndarray  # (rows,)
    weights: np.ndarray  # (rows, chargers + 1)
    feeds: np.ndarray  # (rows, chargers + 1) bool: whether the charger is behind that row's fuse
    by_phase: np.ndarray  # (rows, `PHASES`) the weights of a fuse's row; 0 in a circuit's row
    main_line: np.ndarray  # (rows,) its line, from 0, if it is a main fuse's; or else `NO_LINE`

    @property
    def site_share(self) -> np.ndarray:
        """(rows,) the weight of the building and the battery, which load the three lines alike."""
        return (self.main_line != NO_LINE) / len(LINES)

    def columns(self, chargers: Sequence[str] | np.ndarray) -> np.ndarray:
        """The column of each of these names."""
        return np.array([self.chargers.get(name, len(self.chargers)) for name in chargers], int)

    def left_kw(self, net_load_kw: np.ndarray) -> np.ndarray:
        """(slots, rows) what each row has left for the chargers. An export makes no room."""
        return (self.limit_kw - net_load_kw.clip(min=0)[:, None] * self.site_share).clip(min=0)


class _Row(NamedTuple):
    name: str
    limit_kw: float
    weights: np.ndarray
    feeds: np.ndarray
    by_phase: np.ndarray = np.zeros(len(PHASES))
    main_line: int = NO_LINE


def wiring_of(
    circuits: Sequence[Circuit],
    fuses: Sequence[Fuse],
    phases: Mapping[Phase, Sequence[str]],
    volts: float,
) -> Wiring:
    """Turn the settings into rows, less those of circuits that another circuit makes needless."""
    phase_of = {name: PHASES.index(phase) for phase, names in phases.items() for name in names}
    names = [*phase_of, *(name for circuit in circuits for name in circuit.chargers)]
    chargers = {name: column for column, name in enumerate(dict.fromkeys(names))}

    rows = []
    for number, circuit in enumerate(circuits, 1):
        weights = np.array([*(circuit.chargers.get(name, 0.0) for name in chargers), 0.0])
        name = circuit.name or f"circuit {number}"
        rows.append(_Row(name, circuit.limit_kw, weights, weights > 0))
    rows = _without_needless(rows)

    phase = np.array([*(phase_of.get(name, 0) for name in chargers), 0])
    for number, fuse in enumerate(fuses, 1):
        feeds = np.append(np.isin(list(chargers), fuse.chargers or list(phase_of)), False)
        for line, by_phase in _line_weights(set(phase[feeds].tolist())):
            name = f"{fuse.name or f'fuse {number}'}, {LINES[line]}"
            limit_kw, main_line = fuse.amps * volts / 1000, NO_LINE if fuse.chargers else line
            rows.append(_Row(name, limit_kw, by_phase[phase] * feeds, feeds, by_phase, main_line))

    def table(field: str, width: int) -> np.ndarray:
        return np.array([getattr(row, field) for row in rows]).reshape(len(rows), width)

    return Wiring(
        names=tuple(row.name for row in rows),
        chargers=chargers,
        limit_kw=np.array([row.limit_kw for row in rows]),
        weights=table("weights", len(chargers) + 1),
        feeds=table("feeds", len(chargers) + 1).astype(bool),
        by_phase=table("by_phase", len(PHASES)),
        main_line=np.array([row.main_line for row in rows], int),
    )


def _line_weights(used: set[int]) -> list[tuple[int, np.ndarray]]:
    """The rows of a fuse whose chargers are on the `used` phases: a line, and weights by phase."""
    rows = []
    for line, name in enumerate(LINES):
        lines_of_phase = [phase.split("-") for phase in PHASES]
        by_count = {1: 1.0, 2: _BETWEEN_LINES, 3: 1 / 3}
        by_phase = np.array([by_count[len(each)] * (name in each) for each in lines_of_phase])
        between = np.flatnonzero(by_phase == _BETWEEN_LINES).tolist()
        if not used.issuperset(between):
            rows.append((line, by_phase))
            continue
        for lesser in between:
            is_lesser = np.arange(len(PHASES)) == lesser
            rows.append((line, np.where(is_lesser, _OUT_OF_STEP * by_phase, by_phase)))
    return rows


def _without_needless(rows: list[_Row]) -> list[_Row]:
    """Drop a row if every charger takes at least as large a share of another row's limit."""
    if not rows:
        return rows
    shares = np.unique([row.weights / row.limit_kw for row in rows], axis=1)
    is_kept = np.ones(len(rows), bool)
    for number in reversed(range(len(rows))):
        is_kept[number] = False
        is_kept[number] = not (shares[is_kept] >= shares[number]).all(1).any()
    return [row for row, kept in zip(rows, is_kept, strict=True) if kept]


def check_wiring(
    circuits: Sequence[Circuit], fuses: Sequence[Fuse], phases: Mapping[Phase, Sequence[str]]
) -> None:
    """Raise a `ValueError` if a fuse could not tell what a charger draws from each line."""
    phase_of: dict[str, Phase] = {}
    for phase, names in phases.items():
        for name in names:
            if phase_of.setdefault(name, phase) != phase:
                raise ValueError(
                    f"the charger '{name}' is on {phase_of[name]} and on {phase}. List it once: "
                    f"a three-phase charger goes under {THREE_PHASE}"
                )
    if bool(phase_of) != bool(fuses):
        raise ValueError(
            "phases and fuses go together. List the chargers of each phase under [site.phases], "
            'as in L1 = ["A", "B"], and give the amps under [[site.fuses]]'
        )
    behind_a_fuse = [name for fuse in fuses for name in fuse.chargers]
    if any(not fuse.chargers for fuse in fuses):
        behind_a_fuse += [name for circuit in circuits for name in circuit.chargers]
    for name in behind_a_fuse:
        if name not in phase_of:
            raise ValueError(f"the charger '{name}' is behind a fuse, so list it in [site.phases]")
