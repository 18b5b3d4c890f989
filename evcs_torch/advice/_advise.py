"""Advice on one site, from its files to the page."""

import json
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

from evcs_torch._errors import InputError
from evcs_torch._output import in_a_row, write_atomically
from evcs_torch._progress import print_notes, progress_bar
from evcs_torch._protect import ADVICE, REPORT
from evcs_torch._schema import Section
from evcs_torch.advice import _figures, _jobs
from evcs_torch.advice._capacity import Capacity, capacity_of
from evcs_torch.advice._case import KNOWLEDGE, NO_QUESTIONS, Case, read_case, with_site
from evcs_torch.advice._findings import Results, findings
from evcs_torch.advice._folder import Folder
from evcs_torch.advice._jobs import Outcome
from evcs_torch.advice._options import Option, choose, learner_option, least_cares, rule_options
from evcs_torch.advice._planned import Planned, planned_site, require_no_log_and_enough_power
from evcs_torch.advice._questions import Questions
from evcs_torch.advice._tariffs import NamedTariff, read_tariffs
from evcs_torch.advice._variants import Variant, sizes_asked, tariffs_asked, try_variant
from evcs_torch.advice._words import WORDS, site_name
from evcs_torch.runs._run import Validation
from evcs_torch.runs._settings import Settings, resolve
from evcs_torch.runs._train import locked
from evcs_torch.study._compare._local import run_calls, worker_devices
from evcs_torch.study._report._page import render

Steps = list[tuple[Path, Callable[[], Section]]]
_USUAL_STATION = "workplace"
_PLAIN_LEARNER, _HABIT_LEARNER = "linear", "gradient"  # the second, if the log names drivers


def advise(
    env: str | Path | None,
    agent: str | Path | None,
    overrides: Mapping[str, Any],
    out: str | Path,
    workers: int | None,
    overwrite: bool,
    command: str,
    questions: Questions = NO_QUESTIONS,
) -> dict[str, Any]:
    """Write the page, `advice.json` and the chosen policy to `out`, and return the figures."""
    devices, folder = worker_devices(["cpu"], workers), Folder(Path(out).expanduser())
    if folder.path.is_file():
        raise InputError(f"{folder.path} is a file; advice needs a folder.")
    planned = planned_site(questions, env, overrides)
    station = env or _USUAL_STATION
    tariffs: list[NamedTariff] = []
    if questions.tariff:
        before_tariffs = resolve(station, agent or _PLAIN_LEARNER, overrides)
        tariffs = read_tariffs(questions.tariff, before_tariffs)
    asked = any(key.rpartition(".")[2] == "drivers" for key in overrides)
    overrides = _overrides(questions, planned, tariffs) | dict(overrides)
    settings = resolve(station, agent or _PLAIN_LEARNER, overrides)
    if planned:
        require_no_log_and_enough_power(settings)
    currency = settings.site.currency  # only a label, so it may change without new work
    case = replace(read_case(with_site(settings, currency=None), asked, questions), planned=planned)
    sizes = sizes_asked(case, questions)
    began_plain = not overwrite and folder.learner() == _PLAIN_LEARNER
    if not (agent or began_plain) and case.names_drivers and case.drivers != "exact":
        with suppress(InputError):  # the user's settings may be the plain learner's own
            case = _with_learner(case, resolve(station, _HABIT_LEARNER, overrides))
    print_notes([*case.notes, *case.assumed], True)
    with locked(folder.path):
        folder.claim(case, overwrite)
        variants = [*tariffs_asked(tariffs), *chain(*sizes.values())]
        results = _work_out(case, variants, Folder(folder.path.absolute()), devices)
        folder.install(results.chosen)
        advice = findings(case, results, folder, site_name(case, env), currency, tariffs, sizes)
        page = render("advise.html", **advice, **WORDS, draw=_figures.draw(advice), command=command)
        write_atomically(folder.path / ADVICE, json.dumps(advice, indent=2) + "\n")
        write_atomically(folder.path / REPORT, page)
    return advice


def _overrides(
    questions: Questions, planned: Planned | None, tariffs: Sequence[NamedTariff]
) -> dict[str, Any]:
    """The settings that follow from the questions. The user's own win over them."""
    # A checkpoint chosen on the validation days would give the learner an unfair lead over the
    # rules.
    overrides: dict[str, Any] = {"train.keep": "last", "train.validations": 2}
    overrides |= {"site.ports": questions.chargers} if questions.chargers else {}
    overrides |= planned.overrides if planned else {}
    currencies = {each.site["currency"] for each in tariffs if "currency" in each.site}
    if len(currencies) > 1:
        raise InputError(f"The tariffs are in {in_a_row(sorted(currencies))}. Convert them to one.")
    return overrides | {
        f"site.{key}": each for first in tariffs[:1] for key, each in first.site.items()
    }


def _with_learner(case: Case, learner: Settings) -> Case:
    recipe = {name: getattr(learner, name) for name in ("agent", "task", "train")}
    return replace(case, settings=case.settings.model_copy(update=recipe))


def _work_out(
    case: Case, variants: Sequence[Variant], folder: Folder, devices: list[str]
) -> Results:
    def fitted(option: Option) -> Steps:
        work = partial(_jobs.fit_option, case, option, folder)
        return [(folder.result(f"validation-{option.name}"), work)]

    def billed(option: Option) -> Steps:
        work = partial(_jobs.bill_option, case, option, folder)
        return [(folder.result(f"test-{option.name}"), work)]

    def validations(options: list[Option]) -> dict[Option, Validation]:
        return {each: folder.read(f"validation-{each.name}", Validation) for each in options}

    rules = {drivers: rule_options(case, drivers) for drivers in KNOWLEDGE}
    jobs = {each.name: fitted(each) for options in rules.values() for each in options}
    _require_all(_run("1/2 fitting the rules", jobs, devices))
    best_rules = {drivers: choose(case, validations(rules[drivers])) for drivers in KNOWLEDGE}
    own = rules[case.drivers]
    learner = learner_option(case, validations(own))

    cares = least_cares(case, validations(own))
    if case.drivers == "stated" and best_rules["unknown"].rule != "immediate":
        own = [*own, best_rules["unknown"]]  # the site is free to ignore what drivers say

    tested = list(dict.fromkeys([*own, *best_rules.values()]))
    jobs = {learner.name: fitted(learner) + billed(learner)}  # the longest first
    for number, variant in enumerate({each.name: each for each in variants}.values(), 1):
        work = partial(try_variant, case, variant, folder, cares)
        jobs[f"size or tariff {number}"] = [(folder.result(variant.name), work)]
    jobs["the connection"] = [(folder.result("capacity"), partial(capacity_of, case))]
    jobs["perfect foresight"] = [(folder.result("optimum"), partial(_jobs.bill_optimum, case))]
    jobs |= {each.name: billed(each) for each in reversed(tested)}
    errors = _run("2/2 training and evaluating", jobs, devices)
    learner_error = errors.pop(learner.name, None)  # the rules can answer without it
    _require_all(errors)

    learned = [] if learner_error else [learner]
    validated = validations(own + learned)
    return Results(
        validations=validated,
        outcomes={each: folder.read(f"test-{each.name}", Outcome) for each in tested + learned},
        chosen=choose(case, validated),
        best_rules=best_rules,
        optimum=folder.read("optimum", Outcome),
        capacity=folder.read("capacity", Capacity),
        learner_error=learner_error,
    )


def _run(label: str, jobs: Mapping[str, Steps], devices: list[str]) -> dict[str, str]:
    """Do what is not yet done. Returns the error of each job that failed."""
    waiting = {name: steps for name, steps in jobs.items() if not steps[-1][0].exists()}
    calls = [(name, partial(_jobs.perform, steps)) for name, steps in waiting.items()]
    # One worker would only make this process wait.
    endings = ((name, call("cpu")) for name, call in calls)
    endings = run_calls(calls, devices) if len(devices) > 1 else endings
    errors: dict[str, str] = {}
    done = len(jobs) - len(waiting)
    with progress_bar(label, len(jobs), True) as update:
        update(done, f"{done} of {len(jobs)} were already done" if done else "")
        for name, error in endings:
            done += 1
            update(done, name)
            errors |= {name: error} if error else {}
    return errors


def _require_all(errors: Mapping[str, str]) -> None:
    for name, error in errors.items():
        raise InputError(
            f"Cannot work out {name}: {error} Run the same command again to continue from here."
        )
