"""What every charger must do, over each protocol's real bytes."""

import asyncio
import math
import random
import threading

import pytest

from jarwatch_edge.chargers.setpoint_sync import SETTLE_S
from jarwatch_edge.chargers.write_limits import BURST
from jarwatch_edge.ports import ChargerDemand
from jarwatch_schemas.messages import Stage
from jarwatch_simulator.plant import Plant
from tests.support.chargers import LOAD_A, PROTOCOLS, charged_spec, wired
from tests.support.waiting import until

FLOAT = (Stage.FLOAT, 54.48, 10)
BULK = (Stage.BULK, 57.6, 8)
TRICKLE = (Stage.TRICKLE, 54.48, 1)
OFF = (Stage.OFF, 50.88, 0)

every_protocol = pytest.mark.parametrize("protocol", PROTOCOLS)


def make_plant(soc=0.5):
    return Plant(charged_spec().profile, {"a": 4}, load_w=0, soc=soc)


def battery_a(plant):
    return plant.terminals.strings["a"].current_a


@every_protocol
async def test_the_battery_gets_the_demand_whether_or_not_the_limit_covers_the_load(protocol):
    async with wired(protocol, plant := make_plant()) as charger:
        assert await charger.ask(*BULK) is None
        assert plant.charger.voltage_v == pytest.approx(57.6, abs=0.005)
        assert battery_a(plant) == pytest.approx(8, abs=0.01)


@every_protocol
async def test_what_the_unit_holds_is_not_written_again(protocol):
    async with wired(protocol, make_plant()) as charger:
        await charger.ask(*FLOAT)
        written = list(charger.unit.writes)
        await charger.ask(*FLOAT, for_s=7200)
        await charger.ask(Stage.FLOAT, 54.55, 10.1)
        assert charger.unit.writes == written


async def test_a_day_of_noisy_compensation_costs_few_writes_and_never_exceeds_the_demand():
    noise = random.Random(0)
    async with wired("pmbus", plant := make_plant(soc=1)) as charger:
        for step in range(288):
            warmer_c = 2.5 * math.sin(math.tau * step / 288) + noise.gauss(0, 0.05)
            voltage_v = 54.48 - 0.072 * warmer_c
            assert await charger.ask(Stage.FLOAT, voltage_v, 10, for_s=300) is None
            assert 0 <= voltage_v - plant.charger.voltage_v < 0.1
        assert len(charger.unit.writes) <= 15


@pytest.mark.slow
@every_protocol
async def test_raises_are_rationed_and_a_move_down_never_is(protocol):
    async with wired(protocol, plant := make_plant(soc=1)) as charger:
        await charger.ask(*FLOAT)
        raised = 0
        while (fault := await charger.ask(Stage.OVERCHARGE, 57.6, 10)) is None:
            raised += 1
            assert raised <= BURST
            await charger.ask(*FLOAT)
            assert plant.charger.voltage_v == pytest.approx(54.48, abs=0.005)
        assert raised >= BURST - 1
        assert "min_interval_s" in fault
        await charger.ask(Stage.FLOAT, 54.46, 10)
        assert plant.charger.voltage_v <= 54.46
        assert await charger.ask(Stage.OVERCHARGE, 57.6, 10, for_s=1800) is None


@pytest.mark.slow
@every_protocol
async def test_the_demand_is_back_after_each_restart_however_many(protocol):
    async with wired(protocol, plant := make_plant()) as charger:
        await charger.ask(Stage.FLOAT, 54.48, 5)
        for _ in range(BURST + 2):
            charger.restart()
            await charger.port.flush()  # This round may only find the connection gone.
            assert await charger.ask(Stage.FLOAT, 54.48, 5) is None
            assert plant.charger.voltage_v == pytest.approx(54.48, abs=0.005)
            assert battery_a(plant) == pytest.approx(5, abs=0.01)


async def test_a_unit_that_reverts_is_set_again_with_no_new_demand():
    async with wired("pmbus", plant := make_plant()) as charger:
        await charger.ask(*BULK)
        charger.restart()
        await until(lambda: plant.charger.voltage_v > 57, "the next poll")


@every_protocol
async def test_off_neither_drops_the_load_nor_leaves_it_on_the_battery(protocol):
    async with wired(protocol, plant := make_plant(soc=0.9)) as charger:
        assert await charger.ask(*OFF, for_s=600) is None
        assert plant.charger.enabled
        assert battery_a(plant) >= -0.001
        assert plant.charger.output_a >= LOAD_A - 0.001


async def test_off_stops_a_unit_that_feeds_no_load_though_its_limit_cannot_reach_zero():
    async with wired("pmbus", plant := make_plant(), feeds_load=False) as charger:
        plant.load_a = 0
        assert await charger.ask(*OFF) is None
        assert battery_a(plant) == pytest.approx(0, abs=0.001)


async def test_a_unit_too_large_to_trickle_says_so_and_spares_a_shorted_string():
    async with wired("pmbus", plant := make_plant(soc=0), feeds_load=False) as charger:
        plant.load_a = 0
        plant.jar("a", 2).shorted_cells = 1
        fault = await charger.ask(*TRICKLE, for_s=12 * 3600)
        assert "cannot limit its current to 1 A for trickle; it gives up to 5.5 A" in fault
        jar_v = plant.terminals.strings["a"].jar_v
        assert jar_v[1] < 10.8 < jar_v[0]
        assert max(jar_v) / 6 < 2.0
        assert battery_a(plant) < 2.5


async def test_a_unit_too_large_to_trickle_does_not_drain_the_battery_into_its_load():
    async with wired("modbus_tcp", plant := make_plant(soc=0.8)) as charger:
        assert "no more than 50.9 V" in await charger.ask(*TRICKLE)
        assert 0 < battery_a(plant) <= 2.001


async def test_a_unit_too_large_for_the_bulk_current_stays_at_float():
    async with wired("pmbus", plant := make_plant(), feeds_load=False) as charger:
        assert "cannot limit its current" in await charger.ask(Stage.BULK, 57.6, 2.4)
        assert plant.charger.voltage_v == pytest.approx(54.48, abs=0.005)


async def test_a_demand_past_the_units_range_is_clamped_and_reported():
    async with wired("scpi", plant := make_plant(), max_voltage_v=56) as charger:
        assert "cannot give 57.6 V" in await charger.ask(Stage.BULK, 57.6, 50)
        assert (plant.charger.voltage_v, plant.charger.current_a) == (56, 20)


@every_protocol
async def test_a_refused_setting_is_reported_and_the_other_still_lands(protocol):
    async with wired(protocol, plant := make_plant(), max_voltage_v=63) as charger:
        assert "did not accept 62.00 V" in await charger.ask(Stage.EQUALIZE, 62, 8)
        assert plant.charger.current_a in (8, 8 + LOAD_A)
        assert await charger.ask(*BULK) is None


@pytest.mark.failure(18)
@every_protocol
async def test_a_unit_that_reads_back_a_setting_and_ignores_it_is_caught_by_its_meter(protocol):
    async with wired(protocol, plant := make_plant(soc=1)) as charger:
        await charger.ask(Stage.OVERCHARGE, 57.6, 10)
        plant.charger.ignores_setpoints = True
        plant.jar("a", 1).soc = plant.jar("a", 2).soc = 0.9
        plant.step(1)
        assert await charger.ask(*FLOAT, for_s=SETTLE_S - 1) is None
        assert "is set to 54.48 V" in await charger.ask(*FLOAT)
        plant.charger.ignores_setpoints = False
        assert await charger.ask(Stage.FLOAT, 54.2, 10) is None


@every_protocol
async def test_a_hung_unit_blocks_nothing_and_gets_only_the_latest_demand(protocol):
    async with wired(protocol, plant := make_plant()) as charger:
        await charger.ask(*FLOAT)
        charger.hang()
        flushed = asyncio.create_task(charger.port.flush())
        for tenths in range(200):
            charger.port.demand(ChargerDemand(Stage.BULK, 57.6 - tenths / 100, 10))
            await asyncio.sleep(0)
        assert not flushed.done()
        held = [thread for thread in threading.enumerate() if thread.name.startswith("charger")]
        assert held and all(thread.daemon for thread in held), "or it would hold up the exit"
        written = len(charger.unit.writes)
        charger.release()
        await flushed
        await charger.port.flush()
        assert plant.charger.voltage_v == pytest.approx(55.61, abs=0.02)
        assert len(charger.unit.writes) - written <= 4


@pytest.mark.slow
@pytest.mark.parametrize("protocol", ["modbus_tcp", "modbus_rtu", "scpi"])
async def test_a_silent_unit_is_a_fault_until_it_answers_again(protocol):
    async with wired(protocol, plant := make_plant(), timeout_s=0.2) as charger:
        charger.hang()
        assert "failed" in await charger.ask(*BULK)
        charger.release()
        await until(lambda: charger.port.fault is None, "the unit to be found again")
        assert plant.charger.voltage_v == pytest.approx(57.6)


async def test_a_bus_that_refuses_is_a_fault_until_it_recovers():
    async with wired("pmbus", make_plant()) as charger:
        charger.bus.refuse()
        assert "0x47 on I²C bus 1 failed: Remote I/O error" in await charger.ask(*BULK)
        charger.bus.release()
        assert await charger.ask(*BULK) is None
