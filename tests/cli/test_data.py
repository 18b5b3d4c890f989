import argparse
import subprocess
import sys
from contextlib import suppress

import pytest

from evcs_torch.cli._main import main
from evcs_torch.cli._reading_flags import add_reading_flags, reading_options
from evcs_torch.reading._options import ReadOptions

ERCOT = """\
Delivery Date,Hour Ending,Settlement Point,Settlement Point Price
07/15/2024,01:00,HB_A,20.5
07/15/2024,02:00,HB_A,-3
"""


@pytest.fixture
def export(tmp_path):
    path = tmp_path / "export.csv"
    path.write_text(ERCOT)
    return path


@pytest.mark.parametrize(("flags", "offset"), [([], "-05:00"), (["--timezone", "UTC"], "+00:00")])
def test_prices_are_converted_and_explained(export, capsys, flags, offset):
    out = export.with_name("new") / "tidy.csv"
    assert main(["data", "prices", str(export), "--out", str(out), *flags]) == 0
    assert out.read_text() == (
        f"time,price\n2024-07-15T00:00:00{offset},20.5\n2024-07-15T01:00:00{offset},-3.0\n"
    )
    report = capsys.readouterr().out
    for fact in ("ERCOT", "'Settlement Point Price'", "per MWh", "Time zone", "2 intervals of 60"):
        assert fact in report


def test_a_log_is_converted_once_its_zone_is_given(tmp_path, capsys):
    log, out = tmp_path / "log.csv", tmp_path / "tidy.csv"
    log.write_text("Start,Minutes,Wh\n2024-07-15 08:00,90,5500\n")
    command = ["data", "sessions", str(log), "--out", str(out)]
    assert main(command) == 2
    assert "--timezone" in capsys.readouterr().err
    assert not out.exists()
    assert main([*command, "--timezone", "Europe/Oslo"]) == 0
    assert out.read_text().splitlines() == [
        "id,arrival,departure,energy_kwh,max_kw",
        "0,2024-07-15T08:00:00+02:00,2024-07-15T09:30:00+02:00,5.5,",
    ]


@pytest.mark.parametrize("given_as", ["itself", "its folder"])
def test_an_input_is_never_overwritten(export, capsys, given_as):
    source = export if given_as == "itself" else export.parent
    assert main(["data", "prices", str(source), "--out", str(export)]) == 2
    assert "one of the inputs" in capsys.readouterr().err
    assert export.read_text() == ERCOT


def test_there_is_a_flag_for_each_option():
    parser = argparse.ArgumentParser()
    add_reading_flags(parser)
    assert set(vars(parser.parse_args([]))) == set(ReadOptions.model_fields)
    assert reading_options(parser.parse_args(["--date-order", "dmy"])) == {"date_order": "dmy"}


def test_reading_imports_no_torch(export):
    script = (
        "import sys; from evcs_torch.cli._main import main; assert 'pandas' not in sys.modules;"
        f"sys.exit(main(['data', 'prices', {str(export)!r}]) or 'torch' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


@pytest.mark.parametrize("prefix", ["--", "--meter-"])
def test_a_meter_is_converted_with_flags_that_override_its_header(tmp_path, capsys, prefix):
    source, out = tmp_path / "meter.csv", tmp_path / "tidy.csv"
    source.write_text("At,kW\n2024-07-15 00:15,2\n2024-07-15 00:30,-1\n")
    flags = [f"{prefix}unit=kWh", f"{prefix}stamps=end", f"{prefix}time-column=At"]
    command = ["data", "meter", str(source), "--timezone", "Europe/Oslo", *flags, "--out"]
    assert main([*command, str(source)]) == 2
    assert "one of the inputs" in capsys.readouterr().err
    assert main([*command, str(out)]) == 0
    assert out.read_text() == (
        "time,kw\n2024-07-15T00:00:00+02:00,8.0\n2024-07-15T00:15:00+02:00,-4.0\n"
    )


@pytest.mark.parametrize("command", ["data prices", "data sessions", "reproduce"])
def test_meter_flags_are_only_where_meters_are_read(capsys, command):
    with suppress(SystemExit):
        main([*command.split(), "--help"])
    shown = capsys.readouterr().out
    assert "--timezone" in shown
    assert "--meter-unit" not in shown
