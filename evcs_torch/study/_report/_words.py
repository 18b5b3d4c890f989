"""The names of representations, contexts and actions, in words that need no manual."""

from collections.abc import Iterable

from evcs_torch.study._report._findings import Findings

_SEEN = {
    "laxity": "the count of vehicles at each laxity",
    "laxity-shares": "the share of vehicles at each laxity",
    "laxity-demand": "the count of vehicles at each laxity and remaining need",
    "vehicles": "a list of every vehicle",
    "totals": "only the lower and upper bounds of the total power",
    "set": "a summary of the vehicles that it learns itself",
}
_CONTEXTS = {
    "price": "the present price",
    "rich": "the price, its trends and the clock",
    "site": "the price, the clock and the building's load",
}
_CHOSEN = {
    "fraction": "a total power between the lower and upper bounds",
    "levels": "one of a few levels of total power between the lower and upper bounds",
    "total": "the station's total power as a number of vehicles",
    "scaled-total": "the station's total power, scaled by its usual size",
    "laxity-level": "the laxity below which vehicles charge",
    "per-vehicle": "each vehicle's power",
}
LAXITY = "how long a vehicle can still wait"


def seen(representation: str) -> str:
    """What a learner with the representation of this name sees of the vehicles."""
    return _SEEN.get(representation, f"your own features '{representation}'")


def setting_in_words(key: str, value: object) -> str | None:
    """What a learner with this value of a varied setting does, if there are words for it."""
    name = key.rpartition(".")[2]
    if name == "representation":
        return f"sees {seen(str(value))}"
    if name == "context" and value in _CONTEXTS:
        return f"sees {_CONTEXTS[str(value)]}"
    if name == "action" and value in _CHOSEN:
        return f"chooses {_CHOSEN[str(value)]}"
    return None


def legend(findings: Findings) -> dict[str, str]:
    """What a learner does with each of the names that the study's tables show."""
    matrix = findings.matrix
    meanings = {name: f"sees {seen(name)}" for name in matrix.representations}
    for row in matrix.rows:
        for key, value in row.variant.values.items():
            if words := setting_in_words(key, value):
                meanings[f"{key}={value}"] = words
    return meanings


def learner_with(values: Iterable[tuple[str, object]]) -> str:
    """The words after "a learner" for one that has these values of varied settings."""
    verbs, others = [], []
    for key, value in values:
        if words := setting_in_words(key, value):
            verbs.append(words)
        else:
            others.append(str(value) if key == "priority" else f"{key}={value}")
    if len(verbs) > 1 and verbs[0].startswith("sees") and verbs[1].startswith("sees"):
        verbs[:2] = [f"{verbs[0]} as well as{verbs[1].removeprefix('sees')}"]
    parts = [f"with {' and '.join(others)}"] * bool(others)
    return " ".join(parts + [f"that {' and '.join(verbs)}"] * bool(verbs))
