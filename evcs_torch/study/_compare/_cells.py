"""The cells of a study: one run each, with every setting resolved before any of them starts."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from evcs_torch._axes import Axis, count_combinations
from evcs_torch._errors import InputError
from evcs_torch.agents._rule_actor import PLANNERS
from evcs_torch.baselines._constant import Constant
from evcs_torch.envs._task import Task, label, with_code
from evcs_torch.runs._settings import Settings, resolve
from evcs_torch.study._compare._axes import Variant, file_stem
from evcs_torch.study._compare._entries import Entry, entries

DEFAULT_PRIORITY = Task().priority
ON_REQUEST = ("timer", "mpc")  # too slow for every study
_MAX_CELLS = 100_000
_FLAGS = {"task.representation": "representations", "train.seed": "seeds", "train.device": "device"}


class Cell(NamedTuple):
    name: str  # of its run folder
    settings: Settings
    variant: Variant = Variant()
    site: Variant = Variant()  # the part of `variant` that makes another site or other days

    @property
    def constant(self) -> str:
        """The baseline that shows what its task gives with no learning."""
        return Constant.of(self.settings.task, self.settings.site).name


class Baseline(NamedTuple):
    name: str  # of its file
    policy: str
    priority: str  # empty for those that share out the power themselves
    site: Variant = Variant()
    habits: bool = False  # for a planner, if any of the site's runs has them


Job = Cell | Baseline


def grid(
    env: str | Path,
    agents: Sequence[str | Path],
    representations: Sequence[Any],
    priorities: Sequence[Any],
    seeds: int,
    settings: Mapping[str, Any],
    stored: Sequence[Settings] = (),
    axes: Sequence[Axis] = (),
) -> list[Cell]:
    """Agents x axes x representations x priorities x seeds. With no priorities, each agent's."""
    if not (agents and representations):
        raise InputError("A study needs at least one agent and one representation.")
    columns = len(representations) * max(len(priorities), 1)
    check_seeds(seeds, len(agents) * count_combinations(axes) * columns)
    flags = _FLAGS | ({"task.priority": "priorities"} if priorities else {})
    representations = _named(representations, "representation")
    rules = [{"task.priority": rule} for rule in _named(priorities, "priority")] or [{}]
    tasks = [
        rule | {"task.representation": representation}
        for representation, rule in product(representations, rules)
    ]
    cells, sources = [], dict[str, str | Path]()
    for entry in entries(env, agents, settings, axes, flags, stored):
        for task in tasks:
            resolved = resolve(env, entry.recipe, entry.changes | task)
            stem = file_stem(resolved.agent.name) or "agent"
            if sources.setdefault(stem.casefold(), entry.agent) != entry.agent:
                raise InputError(
                    f"The agents {sources[stem.casefold()]} and {entry.agent} would both be called "
                    f"'{stem}'. Give one of them another `name` in its [agent] table."
                )
            cells += _cells_of(entry, stem, resolved, seeds)
    return cells


def _cells_of(entry: Entry, stem: str, settings: Settings, seeds: int) -> list[Cell]:
    name = f"{stem}_{file_stem(label(settings.task.representation))}"
    name = _full_name(name, settings.task.priority, entry.variant)
    return [
        cell._replace(variant=entry.variant, site=entry.site)
        for cell in seeded(name, settings, seeds)
    ]


def _named(choices: Sequence[Any], setting: str) -> list[Any]:
    """With any functions imported, and each known by a name that no other has."""
    bound = [with_code({setting: choice}, Path())[setting] for choice in choices]
    refuse_twins([label(each) for each in bound if isinstance(each, str)], setting)
    return bound


def refuse_twins(names: Sequence[str], kind: str) -> None:
    stems = [file_stem(name).casefold() for name in names]
    for name, stem in zip(names, stems, strict=True):
        if stems.count(stem) > 1:
            raise InputError(
                f"More than one {kind} would be called '{name}'. Give each a name of its own."
            )


def check_seeds(seeds: int, cells_per_seed: int) -> None:
    if not isinstance(seeds, int) or seeds < 1:
        raise InputError(
            f"seeds is the number of seeds to run, so it must be 1 or more, not {seeds!r}."
        )
    if seeds * cells_per_seed > _MAX_CELLS:
        raise InputError(
            f"{seeds:,} seeds of {cells_per_seed:,} cases make more than {_MAX_CELLS:,} runs. "
            "Give fewer."
        )


def seeded(name: str, settings: Settings, seeds: int) -> list[Cell]:
    return [Cell(f"{name}_seed{seed}", with_training(settings, seed=seed)) for seed in range(seeds)]


def with_training(settings: Settings, **changes: Any) -> Settings:
    return settings.model_copy(update={"train": settings.train.model_copy(update=changes)})


def by_site(cells: Sequence[Cell]) -> dict[Variant, list[Cell]]:
    sites: dict[Variant, list[Cell]] = {}
    for cell in cells:
        sites.setdefault(cell.site, []).append(cell)
    return sites


def baselines_of(
    cells: Sequence[Cell], requested: Sequence[str] = (), with_drivers: Collection[Variant] = ()
) -> list[Baseline]:
    """The baselines of every site, with those of `ON_REQUEST` that are `requested`.

    Planners get habits only at the sites in `with_drivers`. Elsewhere they keep their
    own record of the site's stays.
    """
    baselines = []
    for site, own in by_site(cells).items():
        priorities = (cell.settings.task.priority for cell in own)
        *others, optimum = baselines_for(priorities, bool(own[0].settings.site.charges), site)
        settings = own[0].settings.site
        # The timer would not limit any peak.
        is_timed = settings.max_short_share and not settings.charges
        wanted = [*requested, "timer"] if is_timed else requested
        others += [_baseline(policy, "", site) for policy in ON_REQUEST if policy in wanted]
        if (
            site in with_drivers
            and settings.drivers != "exact"
            and any(c.settings.task.habits for c in own)
        ):
            others = [_with_habits(each) if each.policy in PLANNERS else each for each in others]
        constants = [_baseline(cell.constant, cell.settings.task.priority, site) for cell in own]
        baselines += [*others, *{each.name: each for each in constants}.values(), optimum]
    return baselines


def baselines_for(priorities: Iterable[str], has_peaks: bool, site: Variant) -> list[Baseline]:
    """Those that choose only a total are worked out under each of the study's rules."""
    rules = list({label(rule): rule for rule in priorities}.values())
    policies = {"immediate": rules, "latest": rules, "threshold": [""] if has_peaks else []}
    policies |= {"planner": [""], "optimal-totals": rules, "optimal": [""]}
    return [_baseline(policy, rule, site) for policy, own in policies.items() for rule in own]


def _baseline(policy: str, rule: str, site: Variant) -> Baseline:
    return Baseline(_full_name(policy, rule or DEFAULT_PRIORITY, site), policy, rule, site)


def _with_habits(baseline: Baseline) -> Baseline:
    name = _full_name(f"{baseline.policy}-habits", DEFAULT_PRIORITY, baseline.site)
    return baseline._replace(name=name, habits=True)


def _full_name(name: str, priority: str, variant: Variant) -> str:
    """Return a name that does not depend on the rest of the study, so that more can be added."""
    rule = "" if priority == DEFAULT_PRIORITY else file_stem(label(priority))
    return "_".join(filter(None, [name, rule, variant.name]))
