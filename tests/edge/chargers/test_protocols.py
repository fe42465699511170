"""Each protocol's own bytes and habits."""

import asyncio
import subprocess
import sys

import pytest
import serial

from jarwatch.loopback import running
from jarwatch_edge.chargers import open_charger
from jarwatch_edge.chargers.pmbus import from_linear11
from jarwatch_edge.ports import ChargerDemand
from jarwatch_schemas.messages import Stage
from jarwatch_simulator.chargers.modbus import (
    CHARGE_STATUS,
    CURVE_CONFIG,
    FAULTS,
    OPERATION,
    EmulatedDrs,
)
from jarwatch_simulator.plant import Plant
from tests.support.chargers import charged_spec, wired
from tests.support.servers import free_port

FLOAT = (Stage.FLOAT, 54.48, 8)
SUPPLY = {"host": "127.0.0.1", "max_voltage_v": 60, "max_current_a": 20, "feeds_load": False}


@pytest.fixture
def plant():
    return Plant(charged_spec().profile, {"a": 4}, load_w=0)


async def test_the_drs_answers_the_manuals_frame_byte_for_byte(plant):
    drs = EmulatedDrs(plant)
    plant.charger.set(55.0, 10)
    plant.step(1)
    async with drs.serve_rtu() as device:
        with serial.Serial(device, 115_200, timeout=30) as line:
            line.write(bytes.fromhex("83 04 00 60 00 01 2F F6"))
            assert await asyncio.to_thread(line.read, 7) == bytes.fromhex("83 04 02 15 7C CE 5F")


async def test_the_drs_is_lowered_float_first_and_loses_its_own_compensation(plant):
    async with wired("modbus_tcp", plant) as charger:
        charger.unit.holding[CURVE_CONFIG] |= 0x0100
        await charger.ask(*FLOAT)
        timeouts = [(0xB5, 64_800), (0xB6, 60 * (15 + 8 + 8)), (0xB7, 64_800)]
        setting = [(0xB2, 5448), (0xB1, 5448), (0xB0, 800)]
        assert charger.unit.writes == [*setting, (0xB4, 0x0180), *timeouts]


async def test_the_drs_floats_past_its_factory_timeout_and_its_longest_one_is_reported(plant):
    async with wired("modbus_tcp", plant) as charger:
        assert await charger.ask(*FLOAT, for_s=11 * 3600) is None
        plant.time_s += 45 * 86_400
        assert "a timeout of its float stage, so it does not charge" in await charger.ask(*FLOAT)
        charger.restart()
        assert await charger.ask(*FLOAT) is None


@pytest.mark.parametrize(
    ("switches", "advice"), [(0x01, "switches 2 and 3"), (0x03, "AGM curve"), (0x40, "switch 1")]
)
async def test_a_dip_switch_is_named_and_causes_no_writes(plant, switches, advice):
    async with wired("modbus_tcp", plant) as charger:
        await charger.ask(*FLOAT)
        charger.unit.dip_switches = switches
        charger.unit.writes.clear()
        assert advice in await charger.ask(*FLOAT, for_s=3600)
        assert charger.unit.writes == []
        charger.unit.dip_switches = 0
        assert await charger.ask(*FLOAT) is None


async def test_a_problem_of_the_charge_alone_does_not_keep_the_load_off(plant):
    async with wired("modbus_tcp", plant) as charger:
        charger.unit.holding |= {CHARGE_STATUS: 1 << 11, OPERATION: 0}
        assert (await charger.ask(*FLOAT)).endswith("reports no battery")
        assert charger.unit.holding[OPERATION] == 1


async def test_an_outage_is_no_fault_of_the_drs_but_its_own_faults_are(plant):
    async with wired("modbus_tcp", plant) as charger:
        plant.mains = False
        plant.step(1)
        assert await charger.ask(*FLOAT, for_s=600) is None
        charger.unit.holding[FAULTS] = 0b10
        assert (await charger.ask(*FLOAT)).endswith("reports over-temperature")


def register_map(**changes):
    return {
        "set_voltage": {"address": 0xB1, "scale": 0.01},
        "set_current": {"address": 0xB0, "scale": 0.01},
        "voltage": {"address": 0x60, "scale": 0.01, "table": "input"},
        "current": {"address": 0xD4, "scale": 0.01, "table": "input", "signed": True},
        "current_is": "battery",
        **changes,
    }


async def test_a_register_map_from_the_site_file_replaces_the_models(plant):
    async with wired("modbus_tcp", plant, registers=register_map()) as charger:
        assert await charger.ask(Stage.BULK, 56.4, 4) is None
        assert charger.unit.writes == [(0xB1, 5640), (0xB0, 400)]


async def test_a_wrong_register_is_named(plant):
    registers = register_map(voltage={"address": 0x70, "scale": 0.01})
    async with wired("modbus_tcp", plant, registers=registers) as charger:
        assert "Modbus exception 2 at register 0x0070" in await charger.ask(*FLOAT)


async def test_pmbus_words_match_the_manual(plant):
    async with wired("pmbus", plant, feeds_load=False) as charger:
        await charger.ask(Stage.FLOAT, 54.0, 20)
        assert sorted(charger.unit.writes) == [b"\x22\x00\x0c", b"\x46\x50\xf0"]
        await charger.ask(Stage.FLOAT, 47.0, 20)
        assert charger.unit.writes[-1] == b"\x22\x00\xfe"


@pytest.mark.parametrize(("word", "value"), [(0xF050, 20), (0xF7FF, -0.25), (0x0803, 6)])
def test_linear11_is_signed_in_both_parts(word, value):
    assert from_linear11(word) == value


async def test_a_pmbus_unit_of_another_voltage_is_never_written_to(plant):
    async with wired("pmbus", plant, model="RPB-1600-24") as charger:
        assert "reads 48.0 V, not 24 V" in await charger.ask(Stage.FLOAT, 27.2, 20)
        assert charger.unit.writes == []


async def test_a_supply_is_switched_on_only_once_its_limits_are_set(plant):
    async with wired("scpi", plant) as charger:
        await charger.ask(*FLOAT)
        assert charger.unit.writes == ["VOLT 54.480", "CURR 14.000", "OUTP ON"]


async def test_a_supply_is_left_off_where_the_site_file_says_so(plant):
    async with wired("scpi", plant, switch_on=False) as charger:
        assert (await charger.ask(*FLOAT)).endswith("has its output switched off")
        assert not plant.charger.enabled


@pytest.mark.parametrize("reply", ["9.91E37", "nan", "", "Ünknown", "7" * 2000])
async def test_a_reply_that_is_no_reading_is_a_fault(plant, reply):
    async with wired("scpi", plant) as charger:
        charger.unit.replies["MEAS:VOLT?"] = reply
        assert "failed: it" in await charger.ask(*FLOAT)
        charger.unit.replies.clear()
        assert await charger.ask(*FLOAT) is None


@pytest.mark.parametrize("protocol", ["scpi", "modbus_tcp", "modbus_rtu"])
async def test_a_unit_that_is_not_there_is_a_fault(protocol, tmp_path):
    fields = {
        "scpi": {**SUPPLY, "port": free_port()},
        "modbus_tcp": {"model": "DRS-480-48", "host": "127.0.0.1", "port": free_port()},
        "modbus_rtu": {"model": "DRS-480-48", "device": str(tmp_path / "unplugged")},
    }[protocol]
    port = open_charger(charged_spec({"protocol": protocol, **fields}))
    async with running(port.run()):
        port.demand(ChargerDemand(*FLOAT))
        await port.flush()
        assert "failed: " in port.fault


def test_a_cabinet_that_only_observes_has_no_charger_port():
    assert open_charger(charged_spec()) is None
    assert open_charger(charged_spec({"protocol": "scpi", **SUPPLY}, charge_mode="observe")) is None


def test_no_protocols_library_is_loaded_until_it_is_needed():
    code = "import sys, jarwatch_edge.chargers; print({'pymodbus', 'smbus2'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
