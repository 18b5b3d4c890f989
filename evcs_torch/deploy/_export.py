"""A run's policy as one ONNX file, from features in their own units to its action."""

import json
import logging
import warnings
from collections.abc import Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from unittest import mock

import torch
from gymnasium import spaces
from torch import Tensor, nn

from evcs_torch._code import failure, files_of, name_of
from evcs_torch._errors import InputError
from evcs_torch._output import write_atomically
from evcs_torch._protect import protect
from evcs_torch._version import __version__
from evcs_torch.agents._actor import NetworkActor
from evcs_torch.agents._model_actor import ModelActor
from evcs_torch.agents._risk_network import RiskNetwork, RiskSpec
from evcs_torch.agents._vehicle_network import VehicleActor, VehicleRows
from evcs_torch.data._align import MAX_STAY_KWH, MAX_STAY_SLOTS
from evcs_torch.data._site import Site
from evcs_torch.deploy._decider import deployable, open_memoryless
from evcs_torch.envs._observer import Observer, Transform
from evcs_torch.envs._task import Task
from evcs_torch.runs._run import Manifest
from evcs_torch.sim._state import UNITS_PER_KWH
from evcs_torch.sim._units import MAX_SLOT_KWH
from evcs_torch.sim._vehicles import due_now, most_now

OPSET = 18
FEATURE_LIMIT = 1e9  # far beyond any real value, and far below where float32 layers overflow
VEHICLE_COLUMNS = ("energy_kwh", "slots_left", "max_kw")
_SO_FAR_COLUMNS = ("delivered_kwh", "slots_since_arrival")  # for a network that doubts the drivers


class _Scaler(nn.Module):
    """`Observer.transform`. A NaN becomes 0 once scaled: a usual price, or no vehicles."""

    squash: Tensor
    shift: Tensor
    scale: Tensor

    def __init__(self, transform: Transform) -> None:
        super().__init__()
        for name, values in transform._asdict().items():
            self.register_buffer(name, torch.tensor(values, dtype=torch.float32))

    def forward(self, features: Tensor) -> Tensor:
        bounded, is_squashed = features.clamp(-FEATURE_LIMIT, FEATURE_LIMIT), self.squash > 0
        squashed = torch.asinh(bounded / torch.where(is_squashed, self.squash, 1.0))
        obs = (torch.where(is_squashed, squashed, bounded) - self.shift) * self.scale
        return torch.where(features.isnan(), 0.0, obs)


class _StationPolicy(nn.Module):
    def __init__(self, scaler: _Scaler, actor: nn.Module) -> None:
        super().__init__()
        self.scaler, self.actor = scaler, actor

    def forward(self, features: Tensor) -> Tensor:
        return self.actor(self.scaler(features))


class _Deterministic(nn.Module):
    """What `predict` does with an SB3 policy, on tensors."""

    def __init__(self, policy: Any) -> None:
        super().__init__()
        self.policy = policy

    def forward(self, obs: Tensor) -> Tensor:
        action, space = self.policy(obs, deterministic=True), self.policy.action_space
        action = action[0] if isinstance(action, tuple) else action
        if isinstance(space, spaces.Discrete):
            return action
        low, high = torch.tensor(space.low), torch.tensor(space.high)
        return (
            low + (action + 1) / 2 * (high - low)
            if self.policy.squash_output
            else action.clamp(low, high)
        )


class _VehiclePolicy(nn.Module):
    def __init__(self, scaler: _Scaler, actor: VehicleActor, site: Site) -> None:
        super().__init__()
        self.scaler, self.actor, self.site = scaler, actor, site

    def forward(self, features: Tensor, vehicles: Tensor, station: Tensor) -> tuple[Tensor, ...]:
        site, least_kwh = self.site, 1 / UNITS_PER_KWH
        # As in the controller, a vehicle with an unknown need or departure is due now.
        energy_kwh, slots_left, max_kw = vehicles[:, 0], vehicles[:, 1], vehicles[:, 2]
        slots_left = torch.where(energy_kwh.isnan() | slots_left.isnan(), 1.0, slots_left)
        energy_kwh = torch.where(energy_kwh.isnan(), MAX_STAY_KWH, energy_kwh) / site.efficiency
        slot_kwh = torch.where(max_kw.isnan(), site.max_kw, max_kw) * site.slot_hours
        slot_kwh = slot_kwh.clamp(least_kwh, float(MAX_SLOT_KWH))
        work = energy_kwh.clamp(least_kwh, float(MAX_STAY_KWH)) / slot_kwh
        slots_left = slots_left.floor().clamp(1.0, float(MAX_STAY_SLOTS))
        done = elapsed = torch.zeros_like(work)
        if vehicles.shape[1] > len(VEHICLE_COLUMNS):
            so_far = torch.where(vehicles.isnan(), 0.0, vehicles)
            done = (so_far[:, 3] / site.efficiency).clamp(0.0, float(MAX_STAY_KWH)) / slot_kwh
            elapsed = so_far[:, 4].floor().clamp(0.0, float(MAX_STAY_SLOTS))
        each = VehicleRows(station, work, slots_left, slot_kwh * UNITS_PER_KWH, done, elapsed)
        obs = self.scaler(features)
        power, score = self.actor.act(obs, each).unbind(1)
        action = torch.stack([power.clamp(-1, 1), score], 1)
        return (action, self.actor.battery(obs)) if self.actor.battery else (action,)


class _RiskPolicy(nn.Module):
    """Its second output is the limit, which is huge in a slot with no demand charge."""

    def __init__(self, scaler: _Scaler, actor: RiskNetwork, site: Site) -> None:
        super().__init__()
        self.scaler, self.actor, self.site = scaler, actor, site

    def forward(self, features: Tensor, vehicles: Tensor, station: Tensor) -> tuple[Tensor, ...]:
        obs, rows = self.scaler(features), vehicles.nan_to_num(0.0).clamp(0.0, FEATURE_LIMIT)
        share, score = self.actor.judge(obs, rows, station).unbind(1)
        energy_kwh, hours_left, max_kw = rows[:, :3].unbind(1)
        work = energy_kwh / (max_kw * self.site.slot_hours).clamp(min=1 / UNITS_PER_KWH)
        due = due_now(work, 1.0, (hours_left / self.site.slot_hours).round())
        share = torch.lerp(due * self.site.enforce_floor, most_now(work, 1.0), share)
        # As in the controller, a vehicle with an unknown figure is due now.
        power = torch.where(vehicles.isnan().any(1), 1.0, 2 * share - 1)
        outputs = [torch.stack([power, score], 1)]
        outputs += [self.actor.limit(obs)] if self.actor.limit else []
        outputs += [self.actor.battery_share(obs, 0.0)] if self.actor.battery else []
        return tuple(outputs)


def export(
    folder: str | Path,
    out: str | Path,
    overwrite: bool = False,
    trust: bool = False,
    code: Mapping[str, Any] | None = None,
) -> dict[str, str]:
    """Write the policy of the run in `folder` to `out`. Returns the file's metadata."""
    out, run = Path(out).expanduser(), open_memoryless(folder)
    settings = run.manifest.settings
    protect(
        out,
        [
            *settings.data.paths,
            *files_of([*settings.task.own_code.values(), *(code or {}).values()]),
        ],
    )
    if out.is_file() and not overwrite:
        raise InputError(f"{out} exists. Replace it with --overwrite, or choose another --out.")
    manifest, actor = run.manifest, run.checkpoint.actor
    if isinstance(actor, ModelActor):  # the file takes features, so no other actor needs any code
        actor = deployable(folder, trust, code or {})[1].actor
    if not isinstance(actor, NetworkActor | VehicleActor | RiskNetwork | ModelActor):
        raise InputError(
            f"A {manifest.actor.kind} policy has no network to export: it needs the simulator. "
            "Use `evcs dispatch` or evcs_torch.load() instead."
        )
    if not (find_spec("onnx") and find_spec("onnxscript")):
        raise InputError(
            "Exporting needs the onnx extra, which is not installed. In the project's folder, "
            'run: pip install ".[onnx]"'
        )

    site = manifest.settings.site
    scaler = _Scaler(Observer(site, manifest.settings.task, manifest.scaling).transform)
    inputs = {"features": (torch.zeros(2, len(manifest.feature_names)), "batch")}
    if isinstance(actor, VehicleActor | RiskNetwork):
        inputs["vehicles"] = torch.ones(3, len(_vehicle_columns(manifest))), "vehicle_count"
        inputs["station"] = torch.tensor([0, 1, 1]), "vehicle_count"
    battery = ["battery"] * manifest.scaling.battery
    if isinstance(actor, VehicleActor):
        model = _to_onnx(_VehiclePolicy(scaler, actor, site), inputs, *battery)
    elif isinstance(actor, RiskNetwork):
        limit = ["limit_kw"] * bool(actor.limit)
        model = _to_onnx(_RiskPolicy(scaler, actor, site), inputs, *limit, *battery)
    elif isinstance(actor, ModelActor):
        model = _own_network_to_onnx(scaler, actor, inputs)
    else:
        model = _to_onnx(_StationPolicy(scaler, actor), inputs)
    metadata = _metadata(manifest)
    for key, value in metadata.items():
        model.metadata_props.add(key=key, value=value)
    write_atomically(out, model.SerializeToString())
    return metadata


def _own_network_to_onnx(
    scaler: _Scaler, actor: ModelActor, inputs: dict[str, tuple[Tensor, str]]
) -> Any:
    assert actor.model is not None
    # A distribution's checks of its arguments read values, which cannot be traced.
    with mock.patch.object(torch.distributions.Distribution, "_validate_args", False):
        try:
            return _to_onnx(_StationPolicy(scaler, _Deterministic(actor.model.policy)), inputs)
        except torch.onnx.OnnxExporterError as error:
            cause = failure(error.__cause__ or error)
            raise InputError(f"PyTorch cannot export this run's own network: {cause}") from error


def _to_onnx(policy: nn.Module, inputs: dict[str, tuple[Tensor, str]], *more_outputs: str) -> Any:
    """`inputs` holds an example of each input, and the name of its first axis."""
    axes = {axis: torch.export.Dim(axis) for _, axis in inputs.values()}
    # The exporter reports on its own workings, which a user can do nothing about.
    logger = logging.getLogger("torch.onnx")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):
            program = torch.onnx.export(
                policy.eval(),
                tuple(example for example, _ in inputs.values()),
                input_names=list(inputs),
                output_names=["action", *more_outputs],
                dynamic_shapes=tuple({0: axes[axis]} for _, axis in inputs.values()),
                opset_version=OPSET,
                dynamo=True,
                verbose=False,
            )
    finally:
        logger.setLevel(level)
    assert program is not None
    model = program.model_proto
    for node in model.graph.node:
        del node.metadata_props[:]  # stack traces, with this machine's paths
    return model


def _metadata(manifest: Manifest) -> dict[str, str]:
    task, site, scaling = manifest.settings.task, manifest.settings.site, manifest.scaling
    meanings = {
        "fraction": "the station's power, from -1 for its lower bound to 1 for its upper bound",
        "levels": "the station's power, from 0 for its lower bound "
        f"to {task.levels - 1} for its upper bound",
        "total": f"the station's power in units of {scaling.rate_kw:g} kW, still to be clipped "
        "to its lower and upper bounds",
        "scaled-total": "the station's power, from -1 for none, through 1 for "
        f"{scaling.vehicles * scaling.rate_kw:.8g} kW, still to be clipped to its lower and "
        "upper bounds",
        "laxity-level": "the laxity below which vehicles charge: one slot, plus 4 hours times "
        "(1 + action) / (1 - action)",
        "per-vehicle": "each vehicle's power, from -1 for none to 1 for its max_kw, and a score, "
        "of which the highest is served first under a cap",
    }
    metadata = {
        "feature_names": json.dumps(manifest.feature_names),
        "action_form": task.action,
        "action_meaning": meanings[task.action],
        "priority": name_of(task.priority),
        "site": site.model_dump_json(),
        "timezone": manifest.timezone,
        "evcs_torch_version": __version__,
    }
    if task.action == "per-vehicle":
        metadata["vehicle_columns"] = json.dumps(_vehicle_columns(manifest))
    if getattr(manifest.actor, "limit", None):
        metadata["action_meaning"] += ", and up to the station's limit_kw"
    if scaling.aims:
        metadata["action_meaning"] += ". The upper bound is the peak limit"
        metadata["aims"] = scaling.aims.model_dump_json()
    if site.has_circuits:
        metadata["action_meaning"] += ". The circuits' limits must still be applied"
    if scaling.battery:
        metadata["action_meaning"] += ". " + _battery_meaning(task)
    return metadata


def _battery_meaning(task: Task) -> str:
    if task.action == "levels":
        return (
            f"Those levels leave the battery idle. The next {task.levels} are the same with it "
            "charging, and the last with it discharging"
        )
    place = "output `battery`" if task.action == "per-vehicle" else "second column"
    return f"The {place} is the battery's share of its max_kw, which is positive to charge"


def _vehicle_columns(manifest: Manifest) -> tuple[str, ...]:
    if isinstance(manifest.actor, RiskSpec):
        return manifest.actor.vehicle_columns
    return VEHICLE_COLUMNS + _SO_FAR_COLUMNS * getattr(manifest.actor, "doubts_drivers", False)
