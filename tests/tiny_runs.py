"""Tiny runs for tests, and ways to spoil them."""

import json
import os
import signal
import sys
from importlib import import_module

import safetensors.torch
import torch

from evcs_torch._config import validate
from evcs_torch.agents._extract import actor_of
from evcs_torch.agents._recipe import build_model
from evcs_torch.cli._main import main
from evcs_torch.envs._batch import Batch
from evcs_torch.envs._fingerprints import fingerprints
from evcs_torch.envs._sb3 import StationVecEnv
from evcs_torch.envs._scaling import fit_scaling
from evcs_torch.envs._tensor_env import StationEnv
from evcs_torch.runs import _run
from evcs_torch.runs._settings import resolve

_REPLAY = "buffer_size=4000 learning_starts=200 batch_size=32 train_freq=16 gradient_steps=1"
_SMALL = {
    "ppo": "n_steps=32 batch_size=128 n_epochs=1 net_arch=[8]",
    "sac": f"{_REPLAY} net_arch=[8] ent_coef=auto",
    "dqn": f"{_REPLAY} net_arch=[8] target_update_interval=500",
}


def train_command(folder, agent="linear", *settings):
    """The arguments of `evcs` for a run of a fraction of a second."""
    small = ["generator.days=12", "augment=0", "validations=4", "num_envs=16", "device=cpu"]
    small += [f"steps={2048 if agent in _SMALL else 12_000}", *_SMALL.get(agent, "").split()]
    flags = [part for setting in (*small, *settings) for part in ("--set", setting)]
    return ["train", "--env", "workplace", "--agent", agent, "--out", str(folder), *flags]


def refusal(capsys, *arguments):
    """The one message with which `evcs` exits 2."""
    capsys.readouterr()
    code = main([str(argument) for argument in arguments])
    errors = capsys.readouterr().err
    assert code == 2, errors
    _, message = errors.split("evcs: error: ")
    assert message.count("\n") == 1, message
    return message


def untrained_run(folder, timeline, agent="linear", **settings):
    """Store a policy with random weights, large enough that its action varies."""
    site = {f"site.{key}": value for key, value in timeline.site.model_dump().items()}
    settings = resolve("workplace", agent, {"num_envs": 16, **site, **settings})
    scaling = fit_scaling(timeline, settings.task)
    batch = StationEnv(Batch(timeline, settings.task, scaling, 16, "cpu"))
    actor = actor_of(build_model(settings.agent, StationVecEnv(batch), seed=0).policy)
    random = torch.Generator().manual_seed(1)
    for weights in actor.parameters():
        weights.data = torch.randn(weights.shape, generator=random) / weights.shape[-1] ** 0.5
        weights.data *= 0.1 if weights.ndim == 1 else 1
    weights.data += 2 * (settings.task.action == "total")  # the last bias: above the usual floor
    manifest = _run.Manifest(
        settings=settings,
        scaling=scaling,
        feature_names=batch.feature_names,
        actor=actor.spec,
        timezone=str(timeline.times.tz),
        versions={},
        data_sha256={},
        notes=(),
        fingerprints=fingerprints(settings.task, scaling),
    )
    figures = dict.fromkeys(_run.Validation.model_fields, 0) | {"weights": {}}
    progress = validate(_run.Progress, {"status": "finished", "history": [figures]})
    _run.write_manifest(folder, manifest)
    _run.write_checkpoint(folder, _run.Checkpoint(progress, actor))
    return folder


def forge(folder, changes=(), spoil=lambda tensors, content: None):
    """Change dotted keys of run.json, and make the checksums fit, as a stranger could."""
    tables = json.loads((folder / "run.json").read_text())
    for key, value in dict(changes).items():
        *path, last = key.split(".")
        table = tables
        for part in path:
            table = table[part]
        table[last] = value
    (folder / "run.json").write_text(json.dumps(tables))
    tensors, content = stored(folder)
    content["manifest_sha256"] = _run._manifest_sha256(folder)
    spoil(tensors, content)
    text = json.dumps(content)
    metadata = {"checkpoint": text, "sha256": _run._digest(text, tensors)}
    (folder / "weights.safetensors").write_bytes(safetensors.torch.save(tensors, metadata))


def stored(folder):
    """A checkpoint's tensors and its JSON, read without the package."""
    path = folder / "weights.safetensors"
    with safetensors.safe_open(path, "pt") as file:
        content = json.loads(file.metadata()["checkpoint"])
    return safetensors.torch.load(path.read_bytes()), content


def run_until_signal(arguments, function, call, signal_name):
    """Be `evcs`, and send this process a signal just before a given call of `function`."""
    module, _, path = function.partition(":")
    *parents, name = path.split(".")
    owner = import_module(module)
    for parent in parents:
        owner = getattr(owner, parent)
    original, calls = getattr(owner, name), iter(range(1, 10**9))

    def counted(*args, **kwargs):
        if next(calls) == call:
            os.kill(os.getpid(), getattr(signal, signal_name))
        return original(*args, **kwargs)

    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    setattr(owner, name, counted)
    sys.exit(main(arguments))
