from importlib.metadata import version

import pytest

import evcs_torch
from evcs_torch.cli._main import main


def test_the_command_the_package_and_its_metadata_give_one_version(capsys):
    with pytest.raises(SystemExit) as stop:
        main(["--version"])
    assert stop.value.code == 0
    assert capsys.readouterr().out == f"evcs-torch {evcs_torch.__version__}\n"
    assert version("evcs-torch") == evcs_torch.__version__
