"""Running the benchmarks in one process, and setting each beside its target."""

import platform
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import psutil
import torch
from torch.utils._pytree import tree_leaves

from evcs_torch._progress import print_notes, progress_bar
from evcs_torch.agents._extract import actor_of
from evcs_torch.agents._linear import LinearGaussianPolicy
from evcs_torch.baselines._judge import Judge
from evcs_torch.data._timeline import Timeline
from evcs_torch.envs._batch import Batch
from evcs_torch.envs._replay import Replay
from evcs_torch.envs._scaling import fit_scaling
from evcs_torch.envs._station import Station, load_station, whole_timeline
from evcs_torch.envs._task import Task
from evcs_torch.envs._tensor_env import StationEnv
from evcs_torch.sim._device import cpu_threads, resolve_device
from evcs_torch.study._bench import _workloads as workloads
from evcs_torch.study._bench._check import check_against_the_cpu
from evcs_torch.study._bench._counts import after_fusion, eager_operations
from evcs_torch.study._bench._workloads import Work

_TURN_SECONDS = 0.4  # a second thread takes a tenth of a second or so to get a core of its own
_TRAINED: dict[str, Any] = {"context": "rich", "reward": "saving"}


class Figure(NamedTuple):
    key: str
    what: str
    value: float
    unit: str
    target: str = ""


def bench(station: Station, device_name: str, num_envs: int, repeats: int) -> dict[str, Any]:
    """The machine, each workload's steps per second, and the figures that follow from them."""
    device, timeline = resolve_device(device_name), whole_timeline(station)
    task = station.task.model_copy(update={"action": "fraction"})

    def env(
        days: Timeline = timeline, task: Task = task, size: int = num_envs, **more: Any
    ) -> Batch:
        return Batch(days, task, fit_scaling(days, task), size, device, **more)

    with cpu_threads(1), progress_bar("bench", repeats + 1, show=True) as update:
        plain, full = env(), env(workloads.full_station(64))
        work = {"step": workloads.stepping(plain)}
        work["step"]()
        memory_gb = psutil.Process().memory_info().rss / 1e9
        more_days, more_ports = env(size=10 * num_envs), env(workloads.full_station(640))
        trained = {
            "capped": (_capped(timeline), task.model_copy(update=_TRAINED)),
            "campus": _campus(station.generator.days),
        }
        batches = {name: env(*settings) for name, settings in trained.items()}
        parts = {
            name: env(*settings, backend="tensor")
            for name, settings in _parts(station.generator.days).items()
        }
        update(0, "compiling")
        backends, fusion = _tensor_backends(env, device)
        update(0, "checking")
        checked = backends | (batches if device.type == "cuda" else {})
        for name, batch in checked.items():
            check_against_the_cpu(batch, name if name in trained else "the default task")
        stepped = batches | backends | parts
        work |= {name: workloads.stepping(batch) for name, batch in stepped.items()}
        work |= {
            "baseline": workloads.plain_eager(num_envs, device),
            "rich": workloads.stepping(env(task=task.model_copy(update={"context": "rich"}))),
            "full": workloads.stepping(full),
            "sb3": workloads.stepping_through_sb3(env()),
            "reinforce": workloads.reinforcing(env()),
            "more_days": workloads.stepping(more_days),
            "more_ports": workloads.stepping(more_ports),
        }
        if device.type == "cpu":
            work["two_threads"] = partial(_on_two_threads, work["step"])
            work["campus_threads"] = partial(_on_two_threads, work["campus"])
            work["one_station"] = workloads.stepping_through_gymnasium()
        # Taking turns lets every workload meet the same disturbances. The first turn warms up.
        rate = dict.fromkeys(work, 0.0)
        for turn in range(repeats + 1):
            for name, run in work.items():
                update(turn, name)
                until = time.perf_counter() + _TURN_SECONDS
                while time.perf_counter() < until:
                    steps, seconds = _timed(run, device)
                    rate[name] = max(rate[name], steps / seconds * bool(turn))
        update(repeats + 1, "")
        figures = [
            *_speed_ratios(rate),
            Figure(
                "days_memory",
                "Memory with 10 x the stations",
                _bytes(more_days) / _bytes(plain),
                "x",
                "<= 12",
            ),
            Figure(
                "ports_memory",
                "Memory with 10 x the ports",
                _bytes(more_ports) / _bytes(full),
                "x",
                "<= 12",
            ),
            Figure("memory_gb", "Process memory while stepping", memory_gb, "GB", "< 1"),
            Figure(
                "evaluate_s", "Evaluating a year", _evaluation_seconds(timeline, task), "s", "< 5"
            ),
            Figure("help_s", "evcs --help", _help_seconds(), "s", "< 0.5"),
            Figure(
                "operations",
                "Tensor operations in an eager step",
                eager_operations(env(backend="tensor")),
                "",
            ),
            *fusion,
        ]
    is_cpu = device.type == "cpu"
    return {
        "device": platform.processor() or platform.machine()
        if is_cpu
        else torch.cuda.get_device_name(device),
        "torch": torch.__version__,
        "num_envs": num_envs,
        "checked": list(checked),
        "generated": timeline.generated,
        "steps_per_second": rate,
        "figures": {figure.key: figure._asdict() for figure in figures},
    }


def _tensor_backends(
    env: Callable[..., Batch], device: torch.device
) -> tuple[dict[str, Batch], list[Figure]]:
    """A batch for each backend that works here, and what fusion made of the step."""
    batches = {"tensor": env(backend="tensor"), "compiled": env(backend="compiled")}
    try:
        kernels, size = after_fusion(batches["compiled"])
    except RuntimeError as error:  # it needs a C++ compiler on a CPU, and Triton on a GPU
        print_notes([f"torch.compile does not work here: {str(error).splitlines()[0]}"], True)
        return {"tensor": batches["tensor"]}, []
    if device.type == "cuda":
        batches["cuda-graphs"] = env(backend="cuda-graphs")
    return batches, [
        Figure("kernels", "Kernels in a compiled step", kernels, "", "<= 20"),
        Figure("kernel_kb", "Memory traffic of those kernels", size / 1000, "kB a station"),
    ]


def _capped(timeline: Timeline) -> Timeline:
    return replace(timeline, site=timeline.site.model_copy(update={"cap_kw": 150.0}))


def _campus(days: int) -> tuple[Timeline, Task]:
    """The built-in station, with generated days, as the recipes train on it."""
    settings = _TRAINED | {"context": "site", "hold_peaks": True, "generator.days": days}
    station = load_station("campus", settings)
    return whole_timeline(station), station.task


def _parts(days: int) -> dict[str, tuple[Timeline, Task]]:
    """The built-in garage with none of its three parts, with each alone, and with all."""
    station = load_station("garage", _TRAINED | {"context": "site", "generator.days": days})
    garage = whole_timeline(station)
    without: dict[str, dict[str, Any]] = {
        "circuits": {"fuses": (), "phases": {}},
        "battery": {"battery": None},
        "taper": {"tail_kw": None, "tail_per_hour": None},
    }
    sites = {"garage": garage}
    for kept in (*without, "no_parts"):
        changes = {
            key: none for part in without.keys() - {kept} for key, none in without[part].items()
        }
        sites[kept] = garage.at_site(**changes)
    return {name: (timeline, station.task) for name, timeline in sites.items()}


def _speed_ratios(rate: dict[str, float]) -> list[Figure]:
    rows = [
        ("step", "baseline", "env.step", ">= 20"),
        ("rich", "baseline", "env.step, rich context", ""),
        ("capped", "baseline", "env.step, 150 kW cap, as in training", ">= 12"),
        ("campus", "baseline", "env.step, the campus site", ">= 8"),
        ("full", "baseline", "env.step, 64 ports always full", ">= 10"),
        ("tensor", "baseline", "env.step, tensor path", ">= 0.8"),
        ("compiled", "baseline", "env.step, compiled", ">= 2.5"),
        ("cuda-graphs", "baseline", "env.step, CUDA graphs", ""),
        ("circuits", "no_parts", "env.step, the garage's circuits", ""),
        ("battery", "no_parts", "env.step, the garage's battery", ""),
        ("taper", "no_parts", "env.step, the garage's taper", ""),
        ("garage", "no_parts", "env.step, all three parts", ""),
        ("two_threads", "step", "Two threads", ">= 1.7"),
        ("campus_threads", "campus", "Two threads, the campus site", ">= 1.7"),
        ("sb3", "step", "Through the SB3 VecEnv", ">= 0.5"),
        ("reinforce", "step", "Linear REINFORCE, end to end", ">= 0.33"),
    ]
    units = {"baseline": "x the baseline", "step": "x env.step", "no_parts": "x without parts"}
    units["campus"] = "x one thread"
    days_time, ports_time = 10 * rate["step"] / rate["more_days"], rate["full"] / rate["more_ports"]
    return [
        *(
            Figure(k, what, rate[k] / rate[of], units[of], goal)
            for k, of, what, goal in rows
            if k in rate
        ),
        *(
            Figure(key, "Station-v0", rate[key] / 1000, "thousand steps/s", ">= 50")
            for key in rate.keys() & {"one_station"}
        ),
        Figure("days_time", "Step time with 10 x the stations", days_time, "x", "<= 12"),
        Figure("ports_time", "Step time with 10 x the ports", ports_time, "x", "<= 12"),
    ]


def _on_two_threads(work: Work) -> int:
    with cpu_threads(2):
        return work()


def _timed(work: Callable[[], Any], device: torch.device | None = None) -> tuple[Any, float]:
    start = time.perf_counter()
    result = work()
    if device and device.type == "cuda":
        torch.cuda.synchronize(device)
    return result, time.perf_counter() - start


def _bytes(batch: Batch) -> int:
    """What the calendar, the state and one step's results take."""
    results = StationEnv(batch).step(torch.zeros(batch.num_envs, 1, device=batch.device))
    tensors = tree_leaves([batch.world, batch.context, batch.state, results])
    return sum(each.nbytes for each in tensors if each is not None)


def _evaluation_seconds(timeline: Timeline, task: Task) -> float:
    """Time the evaluation of a linear policy and both references, scaled to 365 days."""
    task = task.model_copy(update={"context": "rich"})
    scaling = fit_scaling(timeline, task)

    def evaluate() -> None:
        replay = Replay(timeline, task, scaling)
        spaces = replay.batch.observation_space, replay.batch.action_space
        actor = actor_of(LinearGaussianPolicy(*spaces, lambda _: 0.0))
        Judge(timeline)(replay(actor.ready()))

    return _timed(evaluate)[1] * 365 / timeline.used.sum()


def _help_seconds() -> float:
    command = [sys.executable, "-m", "evcs_torch", "--help"]
    run = partial(subprocess.run, command, check=True, capture_output=True)
    return min(_timed(run)[1] for _ in range(3))
