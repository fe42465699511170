"""The edge's charger ports, each wired to its emulator and running."""

from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass

from jarwatch.loopback import running
from jarwatch_edge.chargers import open_charger
from jarwatch_edge.ports import ChargerDemand
from jarwatch_simulator.chargers.modbus import EmulatedDrs
from jarwatch_simulator.chargers.pmbus import ADDRESS, EmulatedPmbusCharger
from jarwatch_simulator.chargers.scpi import EmulatedSupply
from jarwatch_simulator.chips.bus import EmulatedBus
from tests.support.frames import make_spec

PROTOCOLS = ["modbus_tcp", "modbus_rtu", "scpi", "pmbus"]
LOAD_A = 6.0


def charged_spec(charger=None, profile=None, **settings):
    """Four 100 Ah jars: 1 A of trickle and 10 A of bulk."""
    settings.setdefault("charge_mode", "four_state")
    return make_spec(profile={"capacity_ah": 100, **(profile or {})}, charger=charger, **settings)


@dataclass
class Wired:
    plant: object
    port: object
    unit: object
    bus: EmulatedBus

    async def ask(self, stage, voltage_v, current_a, for_s=1):
        """Deliver a demand, let time pass, and give the port's fault after another look."""
        self.port.demand(ChargerDemand(stage, voltage_v, current_a))
        await self.port.flush()
        self.plant.step(for_s)
        await self.port.flush()
        return self.port.fault

    def restart(self):
        if isinstance(self.unit, EmulatedPmbusCharger):
            self.bus.reset(self.unit)
        else:
            self.unit.restart()

    def hang(self):
        if isinstance(self.unit, EmulatedPmbusCharger):
            self.bus.hang()
        else:
            self.unit.answering.clear()

    def release(self):
        if isinstance(self.unit, EmulatedPmbusCharger):
            self.bus.release()
        else:
            self.unit.answering.set()


@asynccontextmanager
async def wired(protocol, plant, **overrides):
    """`overrides` are fields of the charger's section. The port keeps the plant's time."""
    plant.load_a = LOAD_A
    feeds_load = overrides.get("feeds_load", True)
    bus = EmulatedBus()
    async with AsyncExitStack() as stack:
        if protocol == "pmbus":
            unit = EmulatedPmbusCharger(plant, feeds_load=feeds_load)
            bus.attach(ADDRESS, unit)
            fields = {"model": "RPB-1600-48", "load_a": LOAD_A}
        elif protocol == "scpi":
            unit = EmulatedSupply(plant, feeds_load=feeds_load)
            port = await stack.enter_async_context(unit.serve())
            fields = {"host": "127.0.0.1", "port": port, "load_a": LOAD_A, "timeout_s": 5}
            fields |= {"max_voltage_v": 60, "max_current_a": 20}
        else:
            unit = EmulatedDrs(plant)
            fields = {"model": "DRS-480-48", "gap_s": 0, "timeout_s": 5}
            if protocol == "modbus_rtu":
                fields["device"] = await stack.enter_async_context(unit.serve_rtu())
            else:
                port = await stack.enter_async_context(unit.serve_tcp())
                fields |= {"host": "127.0.0.1", "port": port}
        spec = charged_spec({"protocol": protocol, **fields, **overrides})
        port = open_charger(spec, bus=bus, clock=lambda: plant.time_s)
        charger = Wired(plant, port, unit, bus)
        stack.callback(charger.release)
        await stack.enter_async_context(running(port.run()))
        yield charger
