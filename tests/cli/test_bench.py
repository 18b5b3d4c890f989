import json
from itertools import count
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from stations import env_of, random_timeline

from evcs_torch import InputError
from evcs_torch.cli._main import main
from evcs_torch.envs._batch import Batch
from evcs_torch.envs._gymnasium import StationGymEnv
from evcs_torch.envs._sb3 import StationVecEnv
from evcs_torch.envs._scaling import fit_scaling
from evcs_torch.envs._station import load_station, whole_timeline
from evcs_torch.envs._tensor_env import StationEnv
from evcs_torch.study._bench import _measure, _workloads
from evcs_torch.study._bench._check import check_against_the_cpu
from evcs_torch.study._bench._counts import Fused, after_fusion, eager_operations
from evcs_torch.study._bench._workloads import full_station


class FakeClock:
    """Time passes only while a piece of fake work is done."""

    def __init__(self):
        self.now = 0.0

    def perf_counter(self):
        return self.now

    def work(self, steps, seconds):
        """Work that takes `seconds()` and reports `steps`. It ignores any arguments."""

        def run(*args, **kwargs):
            self.now += seconds()
            return steps

        return run


def seconds_a_day(batch):
    """A made-up time that follows from what the batch is, so a mixed-up batch shows too."""
    site, on_two_threads = batch.timeline.site, torch.get_num_threads() == 2
    if batch.task.hold_peaks:  # the campus
        return 4 if on_two_threads else 5
    if batch.task.context == "site":  # the garage
        parts = site.has_circuits, bool(site.battery), bool(site.tail_kw)
        return 60 + np.dot(parts, (60, 15, 105))
    if batch.backend != "fused":
        return {"tensor": 50, "compiled": 20}[batch.backend]
    if batch.task.context == "rich":
        return 4 if site.cap_kw == 150 else 2.5
    if not batch.timeline.generated:  # always full
        return {64: 8, 640: 72}[batch.timeline.plugged_in().max()]
    return {8: 1.25 if on_two_threads else 2, 80: 14}[batch.num_envs]


@pytest.fixture
def fake_work(monkeypatch):
    clock = FakeClock()
    # The first turn only warms up, and the best of the others counts: 100 s.
    baseline_seconds, help_seconds = iter([1, 400, 100, 200]), iter([0.9, 0.3, 0.4])

    def stepping(batch):
        StationEnv(batch).reset(seed=0)
        return clock.work(96 * batch.num_envs, lambda: seconds_a_day(batch))

    workloads = SimpleNamespace(
        full_station=lambda ports: full_station(ports, days=2),
        plain_eager=lambda *_: clock.work(768, baseline_seconds.__next__),
        stepping=stepping,
        stepping_through_sb3=lambda _: clock.work(768, lambda: 3.2),
        stepping_through_gymnasium=lambda: clock.work(960, lambda: 0.016),
        reinforcing=lambda _: clock.work(1536, lambda: 20),
    )
    fakes = {
        "time": clock,
        "workloads": workloads,
        "subprocess": SimpleNamespace(run=clock.work(None, help_seconds.__next__)),
        "Judge": lambda _: clock.work(None, lambda: 0.2),
        "after_fusion": lambda _: Fused(kernels=12, bytes_per_station=3400),
        "check_against_the_cpu": lambda *_: None,
    }
    for name, fake in fakes.items():
        monkeypatch.setattr(_measure, name, fake)


def test_the_figures_are_those_worked_out_by_hand(fake_work, capsys):
    flags = ["--json", "--num-envs", "8", "--repeats", "3", "--set", "generator.days=20"]
    assert main(["bench", *flags]) == 0
    result = json.loads(capsys.readouterr().out)
    value = {key: figure["value"] for key, figure in result["figures"].items()}
    # A day of 8 stations is 768 steps.
    assert result["steps_per_second"]["baseline"] == pytest.approx(7.68)
    assert result["steps_per_second"]["step"] == pytest.approx(384)
    assert result["checked"] == ["tensor", "compiled"]
    by_hand = {
        # Against the baseline's 100 s a day:
        "step": 50,
        "rich": 40,
        "capped": 25,
        "campus": 20,
        "full": 12.5,
        "tensor": 2,
        "compiled": 5,
        # Against the 60 s of the garage without its parts:
        "circuits": 0.5,  # 120 s
        "battery": 0.8,  # 75 s
        "taper": 4 / 11,  # 165 s
        "garage": 0.25,  # 240 s
        # Against the 2 s of the plain step, or the 5 s of the campus:
        "two_threads": 1.6,
        "campus_threads": 1.25,
        "sb3": 0.625,
        "reinforce": 0.2,  # two days in 20 s
        "days_time": 7,  # 14 s
        "ports_time": 9,  # 72 s against 8 s
        "one_station": 60,  # thousands of steps a second
        "evaluate_s": 3.65,  # 0.2 s for 20 days
        "help_s": 0.3,
        "kernels": 12,
        "kernel_kb": 3.4,
    }
    assert {key: value.pop(key) for key in by_hand} == pytest.approx(by_hand)
    assert value.keys() == {"days_memory", "ports_memory", "memory_gb", "operations"}
    assert 1 < value["days_memory"] <= 10 and 1 < value["ports_memory"] <= 12


def default_batch(backend):
    station = load_station("workplace", {"generator.days": 20, "action": "fraction"})
    days, task = whole_timeline(station), station.task
    return Batch(days, task, fit_scaling(days, task), 8, torch.device("cpu"), backend)


@pytest.mark.parametrize("name", ["stepping", "stepping_through_sb3", "reinforcing"])
def test_a_workload_reports_the_steps_that_it_takes(name, monkeypatch):
    work, calls = getattr(_workloads, name)(default_batch("fused")), count()
    stepped = StationVecEnv if name == "stepping_through_sb3" else StationEnv
    step = stepped.step
    monkeypatch.setattr(stepped, "step", lambda *a, **k: (next(calls), step(*a, **k))[1])
    assert work() == 8 * next(calls) > 0


def test_the_gymnasium_workload_reports_the_steps_that_it_takes(monkeypatch):
    work, calls, step = _workloads.stepping_through_gymnasium(), count(), StationGymEnv.step
    monkeypatch.setattr(StationGymEnv, "step", lambda *a: (next(calls), step(*a))[1])
    assert work() == next(calls) > 0


def test_the_baseline_plays_a_day_at_each_station():
    assert _workloads.plain_eager(8, torch.device("cpu"))() == 768


def test_a_step_launches_few_kernels():
    # Each is a kernel launch on a GPU, so guard against growth.
    assert eager_operations(default_batch("tensor")) <= 120
    compiled = default_batch("compiled")
    assert 3 < after_fusion(compiled).kernels <= 20
    check_against_the_cpu(compiled, "the default task")


def test_a_backend_that_differs_from_the_kernel_is_not_timed():
    batch = env_of(random_timeline(0, cap_kw=40.0), 4, "tensor")._batch
    check_against_the_cpu(batch, "a cap")
    batch.rules = batch.rules._replace(cap=batch.rules.cap - 1)
    with pytest.raises(InputError, match="other results than the CPU for a cap"):
        check_against_the_cpu(batch, "a cap")


def test_the_full_station_is_always_full():
    assert np.unique(full_station(64, days=3).plugged_in()).tolist() == [64]


def test_an_absent_device_is_a_mistake_with_a_message(capsys):
    assert main(["bench", "--device", "cuda:99"]) == 2
    assert "'cuda:99' is not available" in capsys.readouterr().err
