import os
import pickle
import socket
import sys
from functools import partial
from pathlib import Path
from unittest import mock

import ideas
import pandas as pd
import pytest
import studies
from studies import recipe, tiny_study

import evcs_torch
from evcs_torch import InputError
from evcs_torch.runs._placement import Place
from evcs_torch.runs._run import open_run
from evcs_torch.study._compare import _ray


def test_ray_gives_the_local_results_and_returns_the_runs(tmp_path, monkeypatch):
    ray = pytest.importorskip("ray")
    agent, folder, home = recipe(tmp_path / "agent.toml"), tmp_path / "ray", os.environ["HOME"]
    local, _ = tiny_study(tmp_path / "local", agent, seeds=3)
    with monkeypatch.context() as patch:  # leave a run half done, for Ray to go on with
        patch.setenv("TROUBLE_0", "raise")
        tiny_study(folder, agent)
    (folder / "baselines/latest.json").unlink()
    begun = open_run(folder / "runs/unreliable_laxity_seed0").checkpoint.progress.history
    monkeypatch.setenv("TROUBLE_1", "raise")
    monkeypatch.setenv("PYTHONPATH", str(Path(studies.__file__).parent), prepend=os.pathsep)
    addresses, put = [], ray.put

    def note_addresses(value):
        addresses.extend(node["NodeManagerAddress"] for node in ray.nodes())
        return put(value)

    monkeypatch.setattr(ray, "put", note_addresses)

    table, ran_here = tiny_study(folder, agent, seeds=3, ray=True, workers=1, device="cpu")

    assert (ran_here, addresses) == ([], ["127.0.0.1"])
    assert table.status.tolist() == ["finished", "failed", "finished"]
    pd.testing.assert_frame_equal(
        *(each.drop(index=1, columns="seconds") for each in (table, local)), check_dtype=False
    )
    assert (folder / "baselines.csv").read_text() == (tmp_path / "local/baselines.csv").read_text()
    history = open_run(folder / "runs/unreliable_laxity_seed0").checkpoint.progress.history
    assert history[: len(begun)] == begun
    returned = folder / "runs/unreliable_laxity_seed2"
    assert evcs_torch.evaluate(returned).cost == local.cost[2]
    assert list(returned.rglob("events.out.tfevents.*"))
    assert not ray.is_initialized()
    assert os.environ["HOME"] == home

    # A second instance in one process, as `evcs reproduce` starts. Its workers cannot import this.
    monkeypatch.setenv("PYTHONPATH", os.environ["PYTHONPATH"].partition(os.pathsep)[2])
    own = {"representations": ideas.urgency, "features_extractor_class": ideas.Residual}
    here, _ = tiny_study(tmp_path / "here", "mlp", **own)
    there, _ = tiny_study(tmp_path / "there", "mlp", ray=True, workers=1, device="cpu", **own)
    assert there.cost.tolist() == here.cost.tolist() and there.status[0] == "finished"


def test_a_cluster_that_is_not_there_is_named(tmp_path):
    pytest.importorskip("ray")
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{closed.getsockname()[1]}"
        with pytest.raises(InputError, match=f"Cannot reach a Ray cluster at '{address}'"):
            tiny_study(tmp_path, ray=address)


def test_without_the_extra_the_message_says_what_to_install(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "ray", None)
    with pytest.raises(InputError, match="Install the `ray` extra"):
        tiny_study(tmp_path, ray=True)


@pytest.fixture(scope="class")
def ray():
    """An instance that is already running, and that believes it has a GPU."""
    ray = pytest.importorskip("ray")
    with mock.patch.object(ray, "init", partial(ray.init, num_gpus=1)), _ray.local_instance():
        yield ray


class TestWithAGpu:
    """These share one instance, since it takes long to start."""

    def test_each_run_gets_a_new_worker(self, ray, tmp_path, monkeypatch):
        monkeypatch.setattr(_ray, "_work_elsewhere", lambda job, *_: ({}, str(os.getpid())))
        table, _ = tiny_study(tmp_path, seeds=3, ray=True, workers=1, device="cuda")
        assert table.error.str.isdigit().all() and table.error.nunique() == 3

    def test_a_trial_sends_each_agent_to_the_cpu_or_to_a_share_of_it(
        self, ray, tmp_path, monkeypatch
    ):
        def trial(data, runs):
            settings, _ = pickle.loads(data)
            assert runs == 1 and ray.get_gpu_ids()
            return Place("cuda" if settings.agent.name == "mlp" else "cpu", "tensor"), None

        def say_where(job, data, files, device):
            gpus = ray.get_runtime_context().get_assigned_resources().get("GPU", 0)
            return {}, f"{device} {gpus:g}"

        monkeypatch.setattr(_ray, "_try_elsewhere", trial)
        monkeypatch.setattr(_ray, "_work_elsewhere", say_where)
        small = {"representations": ["laxity"], "seeds": 1, "progress": False, "generator.days": 20}
        table = evcs_torch.compare(
            agents=["linear", "mlp"], out=tmp_path, ray=True, workers=1, **small
        )
        assert dict(zip(table.agent, table.error, strict=True)) == {
            "linear": "cpu 0",
            "mlp": "cuda 0.25",
        }
