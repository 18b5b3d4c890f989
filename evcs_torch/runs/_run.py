"""A run folder: `run.json` says what was trained and `weights.safetensors` holds how far it got.

Reading one parses JSON and tensors. It unpickles nothing and imports nothing that the run names.
"""

import hashlib
import json
import platform
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Annotated, Any, Literal

import pandas as pd
import safetensors
import safetensors.torch
from pydantic import Field
from torch import Tensor

from evcs_torch._config import read_text, validate
from evcs_torch._errors import InputError
from evcs_torch._output import atomic, write_atomically
from evcs_torch._protect import MANIFEST, WEIGHTS, holds_run
from evcs_torch._schema import Section
from evcs_torch._version import __version__
from evcs_torch.agents._actor import Actor, NetworkSpec
from evcs_torch.agents._feature_q import FeatureQSpec
from evcs_torch.agents._keeper import restored_actor
from evcs_torch.agents._look_ahead_network import LookAheadSpec
from evcs_torch.agents._model_actor import ModelSpec
from evcs_torch.agents._recipe import MAX_LAYERS
from evcs_torch.agents._risk_network import RiskSpec
from evcs_torch.agents._rule_actor import RuleSpec, sets_each_vehicle
from evcs_torch.agents._vehicle_network import VehicleNetworkSpec, VehicleSpec
from evcs_torch.baselines._promise import Multiplier, broken_promise
from evcs_torch.data._datasets._fetch import sha256_of
from evcs_torch.data._source import PATH_FIELDS, DataSettings
from evcs_torch.envs._action_forms import level_count
from evcs_torch.envs._fingerprints import Fingerprints
from evcs_torch.envs._frames import stacked_names
from evcs_torch.envs._observer import Observer
from evcs_torch.envs._origin import RUN_FORMAT, migrated
from evcs_torch.envs._scaling import Scaling
from evcs_torch.reading._calendar import zone_named
from evcs_torch.runs._settings import Settings

_SIGNS_OF_DAMAGE = (
    safetensors.SafetensorError,
    ValueError,
    LookupError,
    TypeError,
    ArithmeticError,
    RuntimeError,
)
_MAX_FEATURES = 1_000_000
_PACKAGES = ("torch", "numpy", "numba", "gymnasium", "stable-baselines3")


class Manifest(Section):
    """`run.json`. It is written once, before training starts."""

    format: int = RUN_FORMAT
    settings: Settings
    scaling: Scaling
    feature_names: tuple[str, ...]
    actor: Annotated[
        NetworkSpec
        | FeatureQSpec
        | VehicleNetworkSpec
        | LookAheadSpec
        | RiskSpec
        | ModelSpec
        | RuleSpec,
        Field(discriminator="kind"),
    ]
    timezone: str
    versions: dict[str, str]
    data_sha256: dict[str, tuple[str, ...]]  # by `[data]` key, a hash for each file
    mix_sha256: tuple[dict[str, tuple[str, ...]], ...] = ()  # the same, by further station
    notes: tuple[str, ...]
    fingerprints: Fingerprints = Field(default_factory=dict)  # of the user's own functions

    @property
    def is_real(self) -> bool:
        """Whether its policy was trained in the extended model."""
        has_building = self.scaling.highest_net_load_kw is not None
        return self.scaling.is_real(self.settings.site, self.settings.task, has_building)


class Validation(Section):
    """How the policy did on the validation days, at one point in training."""

    steps: int
    seconds: float
    cost: float
    captured: float | None
    # Format 1 lacks these three.
    net_cost: float | None = None
    net_captured: float | None = None
    short_share: float | None = None
    unmet_kwh: float
    loss: float  # what checkpoints are chosen by: the cost as rewards count it, with penalties
    episode_reward: float | None  # the mean in training, with exploration
    # Only under a promise to drivers:
    multiplier: float | None = None
    excess_short_share: float = 0.0  # beyond the promise; it counts before the loss
    weights: dict[str, float]  # by feature name, for a policy that has one for each

    @property
    def share(self) -> float | None:
        """`net_captured` or, from format 1, `captured`."""
        return self.captured if self.net_cost is None else self.net_captured

    @property
    def summary(self) -> str:
        if self.net_cost is None:
            return f"cost {self.cost:,.2f}"
        share = "" if self.net_captured is None else f"captured share {self.net_captured:.3f}, "
        short = "" if self.multiplier is None else f", {self.short_share:.1%} short"
        return f"{share}net cost {self.net_cost:,.2f}{short}"


class Progress(Section):
    status: Literal["training", "finished", "diverged"] = "training"
    steps: int = Field(0, ge=0, lt=2**62)
    updates: int = Field(0, ge=0, lt=2**62)
    seconds: float = 0.0
    history: tuple[Validation, ...] = ()
    keep: Literal["best", "last"] = "best"
    multiplier: Multiplier = Multiplier()  # of a promise to drivers

    @property
    def kept(self) -> Validation:
        """The validation of the policy that the run stores."""
        if self.keep == "last":
            return self.history[-1]
        return min(self.history, key=lambda each: (each.excess_short_share, each.loss))


@dataclass(frozen=True)
class Checkpoint:
    progress: Progress
    actor: Actor  # that of `progress.kept`
    learner: Any = None  # what training goes on from: nested dicts and lists of tensors


@dataclass(frozen=True)
class Run:
    folder: Path
    manifest: Manifest
    checkpoint: Checkpoint

    @property
    def broken_promise(self) -> list[str]:
        """A note, if the policy that it holds leaves too many short on its validation days."""
        share, site = self.checkpoint.progress.kept.short_share, self.manifest.settings.site
        return broken_promise(share, site.max_short_share, "the run's validation days")


def open_run(folder: str | Path) -> Run:
    folder = Path(folder).expanduser()
    manifest = read_manifest(folder)
    if not (folder / WEIGHTS).is_file():
        raise InputError(
            f"The run in {folder} has no {WEIGHTS}: it is damaged, or it stopped before its first "
            "checkpoint and `evcs train --resume` can start it again."
        )
    return Run(folder, manifest, read_checkpoint(folder, manifest))


def stored_settings(folders: Iterable[Path]) -> list[Settings]:
    """Those of the folders that hold a run which can be read."""
    found = []
    for folder in folders:
        with suppress(InputError):
            found.append(read_manifest(folder).settings)
    return found


def history(run: str | Path) -> pd.DataFrame:
    """Return a run's validations so far. You can call it while the run is training.

    Args:
        run: The run folder.

    Returns:
        A table with a row for each validation. `steps` and `seconds` say how far training had come.
        `net_captured`, `net_cost`, `short_share`, `captured`, `cost` and `unmet_kwh` are as in an
        `Evaluation` of the validation days. `loss` is the figure by which the checkpoint is chosen,
        and `episode_reward` is the mean reward of the training episodes. `kept` is true in the row
        whose policy the run holds. Under a promise to drivers there is also `multiplier`.
    """
    progress = open_run(run).checkpoint.progress
    hidden = {"weights", "excess_short_share"}
    hidden |= {"multiplier"} if progress.kept.multiplier is None else set()
    rows = [each.model_dump(exclude=hidden) for each in progress.history]
    table = pd.DataFrame(rows).astype(dict.fromkeys(rows[0].keys() - {"steps"}, float))
    return table.assign(kept=[each is progress.kept for each in progress.history])


def write_manifest(folder: Path, manifest: Manifest) -> None:
    """Start a run. The weights of an earlier one go only once the new text is on disk."""
    with atomic(folder / MANIFEST) as scratch:
        write_atomically(scratch, manifest.model_dump_json(indent=2) + "\n")
        (folder / WEIGHTS).unlink(missing_ok=True)


def read_manifest(folder: Path) -> Manifest:
    if not holds_run(folder):
        raise InputError(f"There is no run in {folder}: it has no {MANIFEST}.")
    try:
        tables = _manifest_tables(folder)
        found = tables["format"]
        if type(found) is not int or found < 1:
            raise ValueError(f"{found!r} is not a format")
        if found <= RUN_FORMAT:
            manifest = validate(Manifest, migrated(tables))
            _check_parts_agree(manifest)
            return manifest
    except _SIGNS_OF_DAMAGE as error:
        raise _damaged(folder, MANIFEST, error) from None
    raise InputError(
        f"The run in {folder} has format {found}, which is newer than this release reads "
        f"({RUN_FORMAT}). Upgrade evcs-torch."
    )


def _manifest_tables(folder: Path) -> dict[str, Any]:
    if not (folder / MANIFEST).is_file():
        raise ValueError("the file is missing")
    tables = json.loads(read_text(folder / MANIFEST))
    if not isinstance(tables, dict):
        raise ValueError("it is not a JSON object")
    return tables


def _manifest_sha256(folder: Path) -> str:
    """Hash the parsed content, so that line endings and indentation do not matter."""
    return hashlib.sha256(json.dumps(_manifest_tables(folder), sort_keys=True).encode()).hexdigest()


def _check_parts_agree(manifest: Manifest) -> None:
    """Raise a `ValueError` unless the manifest's settings, scaling and actor fit together."""
    site, task, spec = manifest.settings.site, manifest.settings.task, manifest.actor
    zone_named(manifest.timezone)
    if manifest.scaling.vehicles > manifest.scaling.ports or manifest.scaling.rate_kw > 1e6:
        raise ValueError("its scaling is that of no station")
    demands = task.max_demand if task.representation == "laxity-demand" else 1
    if len(task.group_edges) * demands * task.frames > _MAX_FEATURES:
        raise ValueError(f"its settings give over {_MAX_FEATURES:,} features")
    names = stacked_names(Observer(site, task, manifest.scaling).names, task.frames)
    if names != manifest.feature_names or getattr(spec, "inputs", len(names)) != len(names):
        raise ValueError("its settings do not give its features")
    levels = level_count(task, manifest.scaling) if task.action == "levels" else None
    is_per_vehicle = isinstance(spec, VehicleSpec | RiskSpec)
    if isinstance(spec, NetworkSpec):
        if max(len(spec.layers), spec.memory[1] if spec.memory else 0) > MAX_LAYERS:
            raise ValueError(f"its network has over {MAX_LAYERS:,} layers")
        outputs = [layer for layer in spec.layers if isinstance(layer, int)][-1:]
        if spec.pool and (spec.pool.inputs != spec.inputs or task.representation != "set"):
            raise ValueError("its network sums up other features than it has")
        fits = outputs == [levels or 1 + spec.battery] and (spec.action_range is None) == bool(
            levels
        )
    elif isinstance(spec, RuleSpec):
        spec.check_fits(site, manifest.scaling)
        fits, is_per_vehicle = (
            task.action in ("fraction", "per-vehicle"),
            sets_each_vehicle(spec.rule),
        )
    else:
        fits = not isinstance(spec, FeatureQSpec) or spec.levels == levels
    if not fits or is_per_vehicle != (task.action == "per-vehicle"):
        raise ValueError(f"its policy does not give '{task.action}' actions")


def write_checkpoint(folder: Path, checkpoint: Checkpoint) -> None:
    """Write the checkpoint as one file, replaced whole, so that its parts always match."""
    tensors = {f"actor.{name}": tensor for name, tensor in checkpoint.actor.tensors().items()}
    learner = _take_tensors(checkpoint.learner, tensors)
    tensors = {name: tensor.detach().cpu().contiguous().clone() for name, tensor in tensors.items()}
    content = {"progress": checkpoint.progress.model_dump(), "learner": learner}
    text = json.dumps(content | {"manifest_sha256": _manifest_sha256(folder)})
    metadata = {"checkpoint": text, "sha256": _digest(text, tensors)}
    write_atomically(folder / WEIGHTS, safetensors.torch.save(tensors, metadata))


def read_checkpoint(folder: Path, manifest: Manifest) -> Checkpoint:
    try:
        if not (folder / WEIGHTS).is_file():
            raise ValueError("it is not a file")
        with safetensors.safe_open(folder / WEIGHTS, "pt") as file:
            metadata = file.metadata() or {}
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
        if _digest(metadata["checkpoint"], tensors) != metadata["sha256"]:
            raise ValueError("its checksum does not match")
        content = json.loads(metadata["checkpoint"])
        if "manifest_sha256" in content and content["manifest_sha256"] != _manifest_sha256(folder):
            raise ValueError(f"{MANIFEST} has been changed, or belongs to another run")
        weights = {name[6:]: tensors[name] for name in tensors if name.startswith("actor.")}
        actor = restored_actor(manifest.actor, weights)
        progress = validate(Progress, content["progress"])
        if not progress.history or not all(each.isfinite().all() for each in weights.values()):
            raise ValueError("it holds no validated, finite weights")
        return Checkpoint(progress, actor, _put_tensors(content["learner"], tensors))
    except _SIGNS_OF_DAMAGE as error:
        raise _damaged(folder, WEIGHTS, error) from None


def package_versions() -> dict[str, str]:
    ours = {"evcs-torch": __version__, "python": platform.python_version()}
    return ours | {name: version(name) for name in _PACKAGES}


def data_hashes(data: DataSettings) -> dict[str, tuple[str, ...]]:
    return {
        field: tuple(sha256_of(Path(path)) for path in getattr(data, field))
        for field in PATH_FIELDS
        if getattr(data, field)
    }


def mix_hashes(settings: Settings) -> tuple[dict[str, tuple[str, ...]], ...]:
    return tuple(data_hashes(station.data) for station in settings.mix.stations)


def _digest(text: str, tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(text.encode())
    for name in sorted(tensors):
        digest.update(name.encode() + tensors[name].numpy().tobytes())
    return digest.hexdigest()


def _take_tensors(value: Any, tensors: dict[str, Tensor]) -> Any:
    """Move the tensors in `value` to `tensors`, and return the rest in a form that JSON keeps."""
    if isinstance(value, Tensor):
        name = f"learner.{len(tensors)}"
        tensors[name] = value
        return {"tensor": name}
    if isinstance(value, dict):  # as pairs, because an optimizer's keys are integers
        return {"items": [[key, _take_tensors(each, tensors)] for key, each in value.items()]}
    if isinstance(value, list | tuple):
        return [_take_tensors(each, tensors) for each in value]
    return value


def _put_tensors(value: Any, tensors: dict[str, Tensor]) -> Any:
    if isinstance(value, list):
        return [_put_tensors(each, tensors) for each in value]
    if not isinstance(value, dict):
        return value
    if "tensor" in value:
        return tensors[value["tensor"]]
    return {key: _put_tensors(each, tensors) for key, each in value["items"]}


def _damaged(folder: Path, name: str, error: Exception) -> InputError:
    reason = f"{error} is missing or unknown" if isinstance(error, KeyError) else str(error)
    return InputError(f"The run in {folder} is damaged: {name}: {' '.join(reason.split()):.300}")
