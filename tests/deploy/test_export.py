import json
from copy import deepcopy

import numpy as np
import pytest
import torch
from stations import env_of, random_timeline, real_timeline
from tiny_runs import refusal, untrained_run

import evcs_torch
from evcs_torch._config import bundled
from evcs_torch.agents._vehicle_network import VehicleRows
from evcs_torch.cli._main import main
from evcs_torch.envs._observer import Observer
from evcs_torch.runs._run import open_run

onnxruntime = pytest.importorskip("onnxruntime")
TIMELINE = random_timeline(0, cap_kw=40, demand_charge_per_kw=5, efficiency=0.9)


def exported(folder, agent, **settings):
    run = open_run(untrained_run(folder, TIMELINE, agent, **settings))
    assert main(["export", str(folder), "--out", str(folder / "out/policy.onnx")]) == 0
    assert [path.name for path in (folder / "out").iterdir()] == ["policy.onnx"]
    content = (folder / "out/policy.onnx").read_bytes()
    assert b"site-packages" not in content and b".py" not in content
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    return run, onnxruntime.InferenceSession(content, options)


def busy_stations(run):
    """The same stations twice: as features in their own units, and as the policy sees them."""
    task = run.manifest.settings.task.model_dump() | {"action": "fraction"}
    raw, scaled = (env_of(TIMELINE, 9, **task | {"normalize": flag}) for flag in (False, True))
    raw.reset(seed=0), scaled.reset(seed=0)
    for _ in range(50):
        features, obs = (env.step(torch.linspace(-1, 0, 9))[0] for env in (raw, scaled))
    return features.numpy(), obs, scaled


def extremes(run, features):
    """Each feature in turn as a spike, a deep negative or a huge count; and all that, scaled."""
    count, settings = features.shape[1], run.manifest.settings
    rows = np.concatenate(
        [np.where(np.eye(count), value, features[0]) for value in (0, -250, 9000, 1e6, -1e9)]
    )
    squash, shift, scale = Observer(settings.site, settings.task, run.manifest.scaling).transform
    levels = np.where(squash > 0, np.arcsinh(rows / np.where(squash > 0, squash, 1)), rows)
    return rows.astype(np.float32), torch.from_numpy((levels - shift) * scale)


@pytest.mark.parametrize(
    ("agent", "settings"),
    [
        ("linear", {"context": "rich"}),
        ("mlp", {"representation": "vehicles", "activation_fn": "GELU"}),
        ("ppo-linear", {"representation": "totals", "batch_size": 16}),
        ("ppo", {"action": "levels", "activation_fn": "Mish", "batch_size": 16}),
        ("a2c", {"price_history": 4, "action": "scaled-total"}),
        ("sac", {"action": "total", "buffer_size": 99}),
        ("td3", {"buffer_size": 99}),
        ("mlp", {"representation": "set"}),
        ("dqn", {"representation": "set", "buffer_size": 99}),
        ("dqn", {"representation": "laxity-demand", "max_demand": 3, "buffer_size": 99}),
    ],
)
def test_onnx_runtime_agrees_with_the_policy(tmp_path, agent, settings):
    run, session = exported(tmp_path, agent, **settings)
    features, obs, _ = busy_stations(run)
    for inputs, scaled in ((features, obs), (features[:1], obs[:1]), extremes(run, features)):
        (action,) = session.run(["action"], {"features": inputs})
        expected = deepcopy(run.checkpoint.actor).double()(scaled.double()).detach().numpy()
        assert action.shape == expected.shape
        np.testing.assert_allclose(action, expected, atol=1e-4)
    assert len(np.unique(action)) > 1

    metadata = session.get_modelmeta().custom_metadata_map
    assert json.loads(metadata["feature_names"]) == list(run.manifest.feature_names)
    assert metadata["action_form"] == run.manifest.settings.task.action
    assert "lower" in metadata["action_meaning"]

    def at(value):
        return session.run(None, {"features": np.full_like(features[:1], value)})[0]

    assert at(np.inf) == at(1e9) and at(-np.inf) == at(-1e9)
    assert at(np.nan) == pytest.approx(run.checkpoint.actor(0 * obs[:1]).detach().numpy(), abs=1e-5)


@pytest.mark.parametrize("folder", ["agents", "agents/edition-1"])
def test_the_per_vehicle_network(tmp_path, folder):
    run, session = exported(tmp_path, bundled(folder)["per-vehicle"])
    actor, (features, obs, env) = deepcopy(run.checkpoint.actor).double(), busy_stations(run)

    def act(features, vehicles, station):
        inputs = {"features": features, "vehicles": np.float32(vehicles).reshape(-1, 3)}
        return session.run(None, inputs | {"station": np.int64(station)})[0]

    station, port = env._batch.state.need.nonzero(as_tuple=True)
    need, rate, slots_left = env._batch.state.vehicles[station, :3, port].numpy().T
    vehicles = np.stack([need / 1e5 * 0.9, slots_left, rate / 1e5 * 4], 1)
    expected = actor.decide(obs, env.vehicles)[station, port].detach()
    assert len(vehicles) > 9
    np.testing.assert_allclose(act(features, vehicles, station.numpy()), expected, atol=1e-4)
    assert act(features[:1], [], []).shape == (0, 2)

    rows, scaled = extremes(run, features)
    odd = np.array([[9, 10, 8], [0.001, 1, 350], [900, 2, 1], [50, 5000, 3.3]])
    vehicles, station = np.tile(odd, (len(rows), 1)), np.repeat(np.arange(len(rows)), len(odd))
    kwh, slots_left, kw = torch.from_numpy(vehicles).T
    work, none = kwh / 0.9 / (kw / 4), 0 * kw
    each = VehicleRows(torch.from_numpy(station), work, slots_left, kw / 4 * 1e5, none, none)
    expected = actor.act(scaled, each).detach()
    np.testing.assert_allclose(act(rows, vehicles, station), expected, rtol=1e-3, atol=1e-3)

    unknown = [[np.nan, 9, 8], [5, np.nan, np.nan], [np.inf, -np.inf, np.inf], [5, -3, 0]]
    action = act(np.full_like(features[:1], np.inf), unknown, [0] * 4)
    assert np.isfinite(action).all() and (action[[0, 1, 3], 0] == 1).all()


def test_a_network_that_doubts_drivers_takes_how_each_stay_has_gone(tmp_path):
    timeline = real_timeline(0, drivers="stated", enforce_floor=False, efficiency=0.9)
    run = open_run(untrained_run(tmp_path, timeline, "per-vehicle", normalize=False))
    main(["export", str(tmp_path), "--out", str(tmp_path / "out.onnx")])
    session = onnxruntime.InferenceSession(tmp_path / "out.onnx")
    env = env_of(timeline, 4, **run.manifest.settings.task.model_dump())
    env.reset(seed=0)
    for _ in range(50):
        features = env.step(torch.full((4, env.ports, 2), -0.6))[0]
    seen = env.vehicles
    columns = {
        "energy_kwh": seen.energy_kwh * 0.9,
        "slots_left": seen.slots_left,
        "max_kw": seen.max_kw,
        "delivered_kwh": seen.delivered_kwh * 0.9,
        "slots_since_arrival": seen.hours_since_arrival * 4,
    }
    names = json.loads(session.get_modelmeta().custom_metadata_map["vehicle_columns"])
    vehicles = torch.stack([columns[name][seen.present] for name in names], 1)
    inputs = {"features": features, "vehicles": vehicles, "station": seen.present.nonzero()[:, 0]}
    (action,) = session.run(None, {name: each.numpy() for name, each in inputs.items()})
    expected = run.checkpoint.actor.decide(features, seen)[seen.present].detach()
    assert vehicles[:, 3].max() > 1
    np.testing.assert_allclose(action, expected, atol=1e-3)


def test_files_are_replaced_only_when_asked_and_only_whole(tmp_path, capsys, monkeypatch):
    run, out = untrained_run(tmp_path / "run", TIMELINE), tmp_path / "policy.onnx"
    out.write_text("mine")
    assert "--overwrite" in refusal(capsys, "export", run, "--out", out)
    own = run / "weights.safetensors"
    assert "part of the run" in refusal(capsys, "export", run, "--out", own, "--overwrite")
    with monkeypatch.context() as patch:
        patch.setattr("os.fsync", lambda _: open(tmp_path))  # noqa: PTH123, SIM115
        refusal(capsys, "export", run, "--out", out, "--overwrite")
    assert out.read_text() == "mine" and len(list(tmp_path.iterdir())) == 2
    main(["export", str(run), "--out", str(out), "--overwrite"])
    assert onnxruntime.InferenceSession(out).get_inputs()[0].shape[0] == "batch"


def test_what_cannot_be_exported(tmp_path, capsys, monkeypatch):
    def message(agent, **settings):
        run = untrained_run(tmp_path, TIMELINE, agent, **settings)
        return refusal(capsys, "export", run, "--out", tmp_path / "policy.onnx")

    assert "no network to export" in message("feature-q")
    monkeypatch.setattr("evcs_torch.deploy._export.find_spec", lambda name: None)
    assert ".[onnx]" in message("linear")
    pytest.importorskip("sb3_contrib")
    assert "LSTM" in message("ppo", algorithm="sb3_contrib.RecurrentPPO", policy="MlpLstmPolicy")
    with pytest.raises(evcs_torch.InputError, match="LSTM"):
        evcs_torch.load(tmp_path)
