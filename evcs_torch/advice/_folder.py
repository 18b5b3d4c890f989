"""The folder of one advice: what is where, and whether it holds this one."""

import hashlib
import json
import os
import shutil
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from evcs_torch._config import validate
from evcs_torch._errors import InputError
from evcs_torch._output import write_atomically
from evcs_torch._protect import (
    ADVICE,
    ADVICE_WORK,
    MANIFEST,
    RECORD,
    REPORT,
    WEIGHTS,
    holds_run,
    protect_inputs,
)
from evcs_torch._schema import Section
from evcs_torch._version import __version__
from evcs_torch.advice._case import Case
from evcs_torch.advice._options import Option, every_option
from evcs_torch.data._source import PATH_FIELDS
from evcs_torch.runs._settings import comparable, flatten
from evcs_torch.study._compare._folder import delete_run

ADVICE_FORMAT = 1
_START_AGAIN = "Start again with --overwrite, or choose another --out."
_STATION = {"site", "generator"}
_FREE_TO_CHANGE = {"train.device", "train.backend", "version", "results"}
_RESULTS = 2  # raised whenever a stored result gains a figure, so that it is worked out again
_VARIANTS = "variants"
_Stored = TypeVar("_Stored", bound=Section)


@dataclass(frozen=True)
class Folder:
    path: Path

    @property
    def policy(self) -> Path:
        return self.path / "policy"

    def run_of(self, option: Option) -> Path:
        return self.path / "options" / option.name

    def variant(self, name: str) -> "Folder":
        """The home of the runs of a site that differs from this one."""
        return Folder(self.path / _VARIANTS / name)

    def result(self, name: str) -> Path:
        return self.path / ADVICE_WORK / f"{name}.json"

    def read(self, name: str, model: type[_Stored]) -> _Stored:
        try:
            return validate(model, json.loads(self.result(name).read_bytes()))
        except (ValueError, RecursionError) as error:
            raise InputError(
                f"{self.result(name)} is damaged: {error!s:.200}. Delete it, and it is worked out "
                "again."
            ) from None

    def learner(self) -> str | None:
        """The name of the learner of any advice that it already holds."""
        with suppress(OSError, ValueError, LookupError, TypeError, RecursionError):
            return str(json.loads(self.result("inputs").read_bytes())["agent.name"])
        return None

    def claim(self, case: Case, overwrite: bool) -> None:
        """Make it the home of this advice, or say why it cannot be."""
        if (self.path / RECORD).exists():
            raise InputError(f"{self.path} holds a study. Choose another --out.")
        outputs = [self.path / REPORT, self.path / ADVICE]
        asked = map(str, case.questions.tariff + case.questions.carbon)
        protect_inputs(outputs, filter(os.path.isfile, [*case.settings.data.paths, *asked]))
        runs = [self.policy, *(self.run_of(each) for each in every_option())]
        runs += self.path.glob(f"{_VARIANTS}/variant-*/options/*")
        wanted, record = _inputs(case), self.result("inputs")
        if overwrite:
            self._clear(outputs, runs)
        elif record.exists():
            if difference := _difference(record, case, wanted):
                raise InputError(f"{self.path} holds other advice: {difference}. {_START_AGAIN}")
            stored = json.loads(record.read_bytes())
            if (stored.get("version"), stored.get("results")) != (__version__, _RESULTS):
                self._forget_bills()
        elif taken := [*filter(Path.exists, outputs), *filter(holds_run, runs)]:
            raise InputError(f"{taken[0]} exists. {_START_AGAIN}")
        write_atomically(record, json.dumps(wanted, indent=2))

    def install(self, option: Option) -> None:
        """Copy a run to `policy`, unless the user has since put another there."""
        source = self.run_of(option)
        tried = [self.run_of(each) / MANIFEST for each in every_option()]
        if (self.policy / MANIFEST).exists():
            there = (self.policy / MANIFEST).read_bytes()
            if not any(path.is_file() and path.read_bytes() == there for path in tried):
                raise InputError(f"{self.policy} holds another run. Move it. {_START_AGAIN}")
        for name in (MANIFEST, WEIGHTS):
            write_atomically(self.policy / name, (source / name).read_bytes())

    def _forget_bills(self) -> None:
        """Delete another release's costs, which may differ. Its policies are evaluated again."""
        for path in (self.path / ADVICE_WORK).glob("*.json"):
            if path != self.result("inputs"):
                path.unlink()

    def _clear(self, outputs: list[Path], runs: list[Path]) -> None:
        """Delete only what advice writes. The record goes first, so a kill leaves no stale one."""
        self.result("inputs").unlink(missing_ok=True)
        for run in runs:
            delete_run(run)
        for path in outputs:
            path.unlink(missing_ok=True)
        shutil.rmtree(self.path / ADVICE_WORK, ignore_errors=True)


def _inputs(case: Case) -> dict[str, Any]:
    """All that the results depend on. Data may move, since files are known by their contents."""
    inputs = comparable(case.settings) | {"format": ADVICE_FORMAT, "version": __version__}
    inputs |= {"results": _RESULTS, "carbon": None, "carbon price": None}
    if carbon := case.carbon:
        values = np.concatenate([carbon.tonnes_per_mwh, carbon.usual_by_hour]).astype(np.float32)
        inputs["carbon"] = hashlib.sha256(values.tobytes()).hexdigest()[:12]
        inputs["carbon price"] = carbon.price_per_tonne
    return inputs | {f"data.{key}": list(case.data_sha256.get(key, ())) for key in PATH_FIELDS}


def _difference(record: Path, case: Case, wanted: dict[str, Any]) -> str | None:
    try:
        stored = dict(json.loads(record.read_bytes()))
    except (ValueError, TypeError, RecursionError):
        return f"{record} is damaged"
    if stored.get("format") != ADVICE_FORMAT:
        return f"it has format {stored.get('format')!r:.20}, which this release cannot go on with"
    for key in PATH_FIELDS:
        if stored.get(f"data.{key}") != wanted[f"data.{key}"]:
            return f"it had other {key.replace('_', ' ')}"
    # A record lacks the settings that came after its release, and the keys of a part that is off.
    chosen = flatten(case.settings.model_dump(mode="json", include=_STATION, exclude_defaults=True))
    for key in sorted({*stored, *chosen, "carbon", "carbon price"} - _FREE_TO_CHANGE):
        old, new = stored.get(key), wanted.get(key)
        if not (_is_part_of(old, new) and _is_part_of(chosen.get(key, {}), old)):
            return f"it has {key} = {old!r:.80}, not {new!r:.80}"
    return None


def _is_part_of(part: Any, whole: Any) -> bool:
    """Whether they are equal, but for keys that `part` does not set, in tables at any depth."""
    if isinstance(part, list) and isinstance(whole, list):
        return len(part) == len(whole) and all(map(_is_part_of, part, whole))
    if isinstance(part, dict):
        keys = whole if isinstance(whole, dict) else {}
        return all(_is_part_of(each, keys.get(key)) for key, each in part.items())
    return bool(part == whole)
