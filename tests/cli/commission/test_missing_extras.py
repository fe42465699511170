"""A missing extra is named with a command that installs it, and `check` finds it early."""

import shlex
import sys
import tomllib

import pytest
from packaging.requirements import Requirement

from jarwatch_runtime.extras import MODULES, missing_extra
from tests.support.command_line import run
from tests.support.data import ROOT

EXTRAS = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
SITE = """
site = "hq"
[batteries.jar]
cells = 6
capacity_ah = 24
[cabinets.ups1]
battery = "jar"
strings = { a = 4 }
"""
MONITOR = """
[cabinets.ups1.monitor]
map = "bacs"
host = "127.0.0.1"
community = { env = "COMMUNITY" }
"""
GPIO_RELAY = """
[cabinets.ups1.upsd]
ups = "rack"
read = true
[cabinets.ups1.hardware]
shutdown = { pin = "gpio.17", active = "high" }
"""


@pytest.mark.parametrize("extra", sorted(EXTRAS.keys() - {"dev"}))
def test_the_command_installs_what_the_extra_declares_into_this_python(extra, monkeypatch):
    assert missing_extra(extra, "it") is None
    monkeypatch.setitem(sys.modules, MODULES[extra], None)
    words = shlex.split(missing_extra(extra, "it").partition("Run: ")[2])
    assert words[:4] == [sys.executable, "-m", "pip", "install"]
    declared = [Requirement(line.partition(";")[0]) for line in EXTRAS[extra]]
    assert list(map(Requirement, words[4:])) == declared


@pytest.mark.parametrize(
    ("tables", "service", "extra"),
    [
        (GPIO_RELAY, "the edge of ups1", "pi"),
        (MONITOR, "the edge of ups1", "snmp"),
        ('[gateway.snmp]\ncommunity = { env = "COMMUNITY" }', "the gateway", "snmp"),
        ("[gateway.bacnet]\ndevice_instance = 1", "the gateway", "bacnet"),
    ],
    ids=["gpio", "monitor", "snmp", "bacnet"],
)
def test_check_notes_only_the_extra_that_the_site_needs_and_lacks(
    tables, service, extra, tmp_path, monkeypatch
):
    path = tmp_path / "site.toml"
    path.write_text(SITE + tables)
    assert "this computer:" not in run("check", path).text
    for module in ("gpiod", "pysnmp", "bacpypes3"):
        monkeypatch.setitem(sys.modules, module, None)
    checked = run("check", path)
    [note] = [line for line in checked.text.splitlines() if line.startswith("this computer:")]
    assert f"{service} needs jarwatch's {extra} extra" in note
    assert checked.status == 0
