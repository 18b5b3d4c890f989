"""A load beside a solar file: a net meter has the solar power taken off already."""

import json

import numpy as np
import pandas as pd
import pytest

import evcs_torch
from evcs_torch import InputError
from evcs_torch.cli._main import main
from evcs_torch.data._generator import GeneratorSettings
from evcs_torch.data._site import Site
from evcs_torch.data._source import DataSettings, load_timeline
from evcs_torch.runs._run import open_run, write_checkpoint

HOURS = pd.date_range("2024-06-03", periods=24 * 12, freq="h", tz="UTC")
BUILDING_KW = 10
SOLAR_KW = np.where((HOURS.hour >= 10) & (HOURS.hour < 14), 16.0, 0.0)
NET_KW = BUILDING_KW - SOLAR_KW


@pytest.fixture
def files(tmp_path):
    def write(**load):
        paths = {"load": tmp_path / "load.csv", "solar": tmp_path / "solar.csv"}
        load = load or {"Import (kW)": NET_KW.clip(min=0), "Export (kW)": (-NET_KW).clip(min=0)}
        pd.DataFrame({"Time": HOURS, **load}).to_csv(paths["load"], index=False)
        pd.DataFrame({"Time": HOURS, "kW": SOLAR_KW}).to_csv(paths["solar"], index=False)
        return {name: str(path) for name, path in paths.items()}

    return write


def first_days_net_kw(**data):
    timeline = load_timeline(DataSettings(**data), GeneratorSettings(), Site(slot_minutes=60))
    return timeline.net_load_kw[:24]


@pytest.mark.parametrize("load", [{}, {"kW": NET_KW}])
def test_exports_beside_a_solar_file_are_asked_about(files, load):
    data = files(**load)
    with pytest.raises(InputError, match=r"count that twice.*--load-meter net.*--load-meter gross"):
        first_days_net_kw(**data)
    assert first_days_net_kw(**data, load_meter="net") == pytest.approx(NET_KW[:24])
    assert first_days_net_kw(**data, load_meter="gross") == pytest.approx((NET_KW - SOLAR_KW)[:24])
    assert first_days_net_kw(load=data["load"]) == pytest.approx(NET_KW[:24])


def test_a_load_without_exports_needs_no_answer(files):
    data = files(**{"Import (kW)": BUILDING_KW, "Export (kW)": 0})
    assert first_days_net_kw(**data) == pytest.approx(NET_KW[:24])


def test_a_state_file_is_not_filled_with_solar_power_twice(files, tmp_path, capsys):
    data = files()
    command = ["state", "fill", str(tmp_path / "site.db")]
    command += ["--load", data["load"], "--solar", data["solar"]]
    assert main(command) != 0 and "--load-meter net" in capsys.readouterr().err
    assert main([*command, "--load-meter", "net"]) == 0
    assert "added back" in capsys.readouterr().out


def test_a_run_from_before_the_question_is_evaluated_as_it_was_trained(files, tmp_path):
    run = tmp_path / "run"
    evcs_torch.train(agent="planner", out=run, load_meter="gross", **files())
    expected, checkpoint = evcs_torch.evaluate(run), open_run(run).checkpoint
    stored = json.loads((run / "run.json").read_text())
    del stored["settings"]["data"]["load_meter"], stored["settings"]["data"]["log_timezone"]
    (run / "run.json").write_text(json.dumps(stored | {"format": 8}))
    write_checkpoint(run, checkpoint)  # it holds a checksum of run.json
    assert evcs_torch.evaluate(run).cost == expected.cost
