"""A meter as a signed sum of registers: tariffs and phases add up, and export is subtracted."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from evcs_torch.reading.tables._sheet import Column, Sheet, printable
from evcs_torch.reading.tables._units import meter_unit_in
from evcs_torch.reading.tables._vocabulary import key, meanings, plain, words

# By the words of a name, once `words` has cut it. The first that matches gives its flow.
_FLOWS = {
    "out": r"export\w*|ret|return\w*|received|inje\w+|(netz)?einspeis\w+|terug\w*|feed ?in|"
    r"immess\w+|vertid\w+|excedent\w*|sold|to grid",
    "net": "net|netto",
    "made": r"produ\w+|generat\w+|pv|solar|yield|output|opwek\w*|erzeug\w+|ertrag",
    "in": r"import\w*|offtake|afname|(netz)?bezug|levering|delivered|prele\w+|prelievo|soutir\w+|"
    r"consum\w+|consomm\w+|usage|verbrauch|verbruik|forbru\w+|purchased|from grid",
}
# Tariff registers and phases.
_PARTS = re.compile(
    r"[abcflt]|\w*tari\w+|(ph|phs|phase|fase)[abc]?|stream|ht|nt|hp|hc|(off|on|mid)?peak|off|on|"
    r"mid|shoulder|day|night|dag|nacht|jour|nuit|low|high|normal|laag|hoog|normaal|dal|piek"
)
# Words that any register may have, and that tell none from another.
_COMMON = re.compile(
    r"ele[ck]\w*|stro+m|active?|act|grid|netz?|total|sum|from|to|per|interval|reading|"
    r"[km]?wh?|power|energy|energi[ea]|\w"
)
_FLOW_SIGNS = {"+": "import", "-": "export"}  # as in A+ and A-
_OBIS_CODE = re.compile(r"(?<![\d.])([12])\.(?:5|7|8|29)\.(\d)\b")


class Register(NamedTuple):
    column: Column
    sign: int = 1


class Name(NamedTuple):
    """What the name of a register says."""

    flow: str  # a key of `_FLOWS`, or "" if it names none
    part: tuple[str, ...]  # the words that make it one tariff or phase; none for a whole
    subject: frozenset[str]  # the other words, in which registers of one meter agree

    @classmethod
    def of(cls, text: str) -> "Name":
        text = _OBIS_CODE.sub(_obis_in_words, plain(text))
        text = re.sub(r"\b[AP]([+-])(?!\w)", lambda sign: _FLOW_SIGNS[sign[1]], text)
        text = " ".join(words(text))
        flow = next(
            (flow for flow, says in _FLOWS.items() if re.search(rf"\b({says})\b", text)), ""
        )
        rest = re.sub(rf"\b({'|'.join(_FLOWS.values())})\b", "", text).split()
        is_part = any(map(_PARTS.fullmatch, rest)) or re.match(r"ele[ck]\w* \d\b", text)
        part = [word for word in rest if _PARTS.fullmatch(word) or (is_part and len(word) == 1)]
        subject = {word for word in rest if word not in part and not _COMMON.fullmatch(word)}
        if subject and set(part) <= set("abcf"):  # `Building A` is no phase
            part, subject = [], subject.union(part)
        return cls(flow, tuple(part), frozenset(subject))


def _obis_in_words(code: re.Match[str]) -> str:
    """1.8.0 is all that was imported, and 2.8.1 what was exported under the first tariff."""
    return ("import" if code[1] == "1" else "export") + f" tariff {code[2]}" * (code[2] != "0")


def named_registers(sheet: Sheet, formula: str) -> list[Register]:
    """The columns of `--value-column`: one name, or a sum such as `T1 + T2 - Export`."""
    is_one_name = any(key(formula) in key(column.name) for column in sheet.columns)
    terms = [formula] if is_one_name else re.split(r" ([+-]) ", formula)
    signs = [1, *(1 if sign == "+" else -1 for sign in terms[1::2])]
    columns = [sheet.named(name, "--value-column") for name in terms[::2]]
    return list(map(Register, columns, signs))


def summed_registers(columns: Sequence[Column], is_solar: bool) -> list[Register]:
    """The sum that the names of these columns make, or nothing if they are not of one meter."""
    names = {column: Name.of(column.name) for column in columns}

    def flowing(*flows: str) -> list[Column]:
        return [column for column in columns if names[column].flow in flows]

    has_units = any(meter_unit_in(column.name) for column in columns)
    if is_solar:
        sides = [flowing("made") or flowing("out") or flowing("in", "", "net")]
    elif 0 < len(flowing("made")) < len(columns):
        return []
    elif net := [c for c in flowing("net") if meter_unit_in(c.name) or not has_units]:
        sides = [] if flowing("") else [net]  # beside a plain load, either may be meant
    else:
        sides = [flowing("in", "", "made"), flowing("out")]
    if len({names[column].subject for column in columns}) > 1:
        return []
    registers = []
    for sign, side in zip((1, -1), filter(None, sides), strict=False):
        side = list(filter(_is_energy, side)) or side  # a power beside it is often the highest
        side = [column for column in side if not names[column].part] or side
        if len({names[column].part for column in side}) < len(side):
            return []
        registers += [Register(column, sign) for column in side]
    return registers


def has_exports(sheet: Sheet, registers: Sequence[Register]) -> bool:
    """Whether the sheet shows energy going to the grid, so that `registers` may be net of solar."""
    flows = {column: Name.of(column.name).flow for column in sheet.holding("number")}
    # A file from an inverter lists production and consumption, and that consumption is gross.
    is_gross = "made" in flows.values() and all("consum" in key(c.name) for c, _ in registers)
    return not is_gross and any(flows[c] == "out" and len(c.values()) > 1 for c in flows)


def formula(registers: Sequence[Register]) -> str:
    terms = (f"{'+' if sign > 0 else '-'} '{printable(column.name)}'" for column, sign in registers)
    return " ".join(terms).removeprefix("+ ")


def _is_energy(column: Column) -> bool:
    unit = meter_unit_in(column.name)
    return unit.is_energy if unit else "energy" in meanings(column.name)
