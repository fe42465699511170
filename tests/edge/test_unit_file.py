import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from typer.main import get_command

from jarwatch.main import build_app
from tests.support.data import ROOT
from tests.support.servers import find_program

UNIT = (ROOT / "edge" / "jarwatch-edge@.service").read_text()


def test_systemd_finds_nothing_wrong_with_the_unit(tmp_path):
    unit = tmp_path / "jarwatch-edge@ups1.service"
    unit.write_text(UNIT.replace("/opt/jarwatch/bin", str(Path(sys.executable).parent)))
    command = [find_program("systemd-analyze"), "verify", "--recursive-errors=no", unit]
    verified = subprocess.run(command, capture_output=True, text=True, check=False)
    assert verified.returncode == 0, verified.stderr
    assert unit.name not in verified.stderr


@pytest.mark.parametrize(
    ("setting", "safe_outputs"), [("ExecStart", False), ("ExecStopPost", True)]
)
def test_the_units_commands_are_ones_that_jarwatch_takes(setting, safe_outputs):
    line = next(line for line in UNIT.splitlines() if line.startswith(f"{setting}="))
    _, name, *arguments = shlex.split(line.replace("%i", "ups1"))
    given = get_command(build_app()).commands[name].make_context(name, arguments).params
    assert (given["cabinet"], given["safe_outputs"]) == ("ups1", safe_outputs)
