import json

import numpy as np
import pytest
from stations import env_of, random_timeline

from evcs_torch import InputError
from evcs_torch.cli._main import main
from evcs_torch.study._bench._check import check_against_the_cpu
from evcs_torch.study._bench._workloads import full_station


def test_every_ratio_comes_from_the_rates_of_the_same_run(capsys):
    assert (
        main(["bench", "--json", "--num-envs", "8", "--repeats", "1", "--set", "generator.days=20"])
        == 0
    )
    result = json.loads(capsys.readouterr().out)
    rate = result["steps_per_second"]
    value = {key: figure["value"] for key, figure in result["figures"].items()}
    assert min(rate.values()) > 0
    for key in ("full", "capped", "campus", "tensor", "compiled"):
        assert value[key] == pytest.approx(rate[key] / rate["baseline"])
    for key in ("circuits", "battery", "taper", "garage"):
        assert value[key] == pytest.approx(rate[key] / rate["no_parts"])
    assert value["sb3"] == pytest.approx(rate["sb3"] / rate["step"])
    assert value["days_time"] == pytest.approx((80 / rate["more_days"]) / (8 / rate["step"]))
    assert value["operations"] <= 120  # each is a kernel launch on a GPU, so guard against growth
    assert 3 < value["kernels"] <= 20 and result["checked"] == ["tensor", "compiled"]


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
